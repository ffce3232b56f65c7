"""What a solve returns."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..base import Cause, Doubt, beyond, is_traced
from ..dynamics.methods import label
from ..states.cursor import Soundness, Status
from ..storage.notes import read_notes
from ..storage.results import new_file, open_file, read_result, write_result
from .health import WALL, diagnose, is_unphysical, lowest_rdms
from .labelled import labelled, to_dataset
from .run import Run

if TYPE_CHECKING:
    import xarray

_THINNED_BYTES, _LEAST_ROWS = 2**24, 20  # What is read of a thinned run, for a picture.
_REASONS = {
    Status.PAUSED: "the run was interrupted near t = {t:.6g}. `bbgky resume` finishes it.",
    Status.BLEW_UP: "the solution blew up near t = {t:.6g}. {remedy} With fixed steps, lower dt.",
    Status.STEP_VANISHED: "the solution blew up near t = {t:.6g}, where the step shrank to nothing. {remedy}",
    Status.NOT_FINITE: (
        "the equations gave NaN or infinity near t = {t:.6g}. "
        "Check the drives and the closure there, and whether a drive leaves the range of a table."
    ),
    Status.STALLED: (
        "the steps became too small to finish near t = {t:.6g}, as the equations turned stiff. "
        "Try correction=PositivityFlow(), a wider switch in EomCorrection, or a looser tolerance."
    ),
    Status.STALLED_AT_WALL: "the steps became too small to finish near t = {t:.6g}. " + WALL,
    Status.NOT_HERMITIAN: (
        "the Hamiltonian is not Hermitian near t = {t:.6g}, or its interaction lacks the exchange symmetry. "
        "Check the signs and conjugates in the drives there."
    ),
    Status.SYMMETRY_BROKEN: "a drive breaks the correction's symmetry near t = {t:.6g}. Leave symmetry out.",
    Status.NEGATIVE_RATE: "a rate of the dissipation is negative near t = {t:.6g}. Check its drive there.",
    Status.UNSTABLE_CLOSURE: (
        "the cluster closure is spuriously unstable here, and by t = {t:.6g} it has amplified errors fiftyfold. "
        "It is the default only with a correction of RDMs, or at a high order. Use UrsellClosure() at a lower order, "
        "with CumulantDamping() or no correction. To go on regardless, name ClusterClosure()."
    ),
    Status.TOO_FEW_ATOMS: (
        'near t = {t:.6g}, a component has fewer atoms than modes, and "wigner" cannot lose two or three of them at '
        "once from such empty modes. Use fewer points, order 1, or no such loss for that component."
    ),
    Status.RESONANT: (
        "near t = {t:.6g}, the fixed step is beyond the resonance of the grid's fastest waves, and makes them grow. "
        "Use dt = {step:.2g} or less, or leave dt out."
    ),
    Status.OUT_OF_STEPS: "max_steps ran out near t = {t:.6g}. Raise it, or loosen the tolerance.",
    Status.SOLVER_FAILED: "the diffrax solver failed near t = {t:.6g}. Try the default solver and adjoint.",
}
UNSOUND = {
    Soundness.UNSTABLE_STEP: (
        "The fixed step dt is unstable for the derivative, although the value may be good. "
        "Lower dt, or leave it out for adaptive steps."
    ),
    Soundness.HIDDEN_JUMP: (
        "A drive jumps at a time that depends on what is being differentiated, and the derivative would miss that. "
        "Name that time, as a function of the same parameters, in the breaks of a Drive."
    ),
    Soundness.NOISE_AT_ZERO: (
        'At the order "wigner", the noise of a jump grows as the root of its rate, so it has no slope by a rate of 0. '
        "Differentiate at a small positive rate."
    ),
    Soundness.UNCONVERGED: (
        "A purification did not converge, and the derivative of such an iteration means nothing. "
        "Shorten its interval, or use PositivityFlow()."
    ),
    Soundness.TOO_SENSITIVE: (
        "This run amplifies small changes so much that its derivative depends on the errors of the steps. "
        "Shorten the run. A lower rtol reaches only a little further."
    ),
}
# More steps or a looser tolerance would only carry such a run further astray.
_ASTRAY = "the steps ran out near t = {t:.6g}, as the solution had become unphysical. {remedy}"


class Result(Run):
    """The states along a run. Each series has time as its first axis, and is NaN past `t_end`."""

    @property
    def message(self) -> str:
        """How the run ended, and what to try if it stopped early."""
        if np.ndim(self.ok):
            return f"{np.sum(self.ok)} of {np.size(self.ok)} runs finished."
        if self.ok:
            return f"Finished at t = {self.t_end:g}."
        status = Status(int(self.cursor.step_state.status) or Status.PAUSED)
        reason = _ASTRAY if status in (Status.OUT_OF_STEPS, Status.STALLED) and self._is_astray() else _REASONS[status]
        reason = reason.format(
            t=float(self.cursor.t), step=0.8 * float(self.cursor.step_state.step), remedy=self.solved.unstable_remedy
        )
        return f"Stopped early, with results up to t = {self.t_end:g}: {reason}"

    def _is_astray(self) -> bool:
        """Whether a run without a correction was unphysical where it stopped, or before."""
        if np.any(np.asarray(self.series["correction_size"]) > 0) or self.cursor.correction_totals[0] > 0:
            return False
        if any(doubt.cause in (Cause.NEGATIVE, Cause.CLOSURE) for doubt in self.doubts):
            return True
        return is_unphysical(self.state.with_vector(self.cursor.y))

    @property
    def doubts(self) -> list[Doubt]:
        """The warnings with their causes. A run that was traced or killed is judged now, by its numbers alone."""
        if np.ndim(self.times) > 1:
            raise ValueError("This result holds several runs, from vmap. Ask each for its warnings, or use sweep.")
        _, before, after, _ = read_notes(self.notes)
        if after is None:
            after = beyond(before, diagnose(self.contents, lowest_rdms(self.contents)))
        if soundness := Soundness(int(self.cursor.step_state.soundness)):
            after = [*after, Doubt(Cause.STEPS, UNSOUND[soundness])]
        return [*before, *after]

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the numbers, although the run produced them."""
        return [doubt.text for doubt in self.doubts]

    def __repr__(self) -> str:
        return self.summary()

    def summary(self, without: Collection[Doubt] = ()) -> str:
        """`without` holds warnings that have been shown already."""
        head = f"Result: order {label(self.solved)}, {self.modes} modes, {self.times.shape[-1]} times"
        if is_traced(self):
            return head
        if np.ndim(self.ok):
            return f"{head}\n  {self.message}"
        energy, last = np.asarray(self.energy), int(np.sum(self.reached)) - 1
        lines = [
            f"{head}, {self.state.particles} particles, {self.steps:,} steps",
            self.message,
            f"Energy {energy[0]:.10g}, changing by up to {np.nanmax(np.abs(energy - energy[0])):.2g}.",
            self._condensation(last),
        ]
        return "\n  ".join(lines + [f"Warning: {doubt.text}" for doubt in self.doubts if doubt not in without])

    def _condensation(self, last: int) -> str:
        if "depletion" in self.series:
            depletion, error = self.series["depletion"], self.series.get("sampling_error")
            first, final = (f"{depletion[k]:.5g}" + ("" if error is None else f" ± {error[k]:.2g}") for k in (0, last))
            return f"Depletion {first} at first, and {final} last."
        populations = np.asarray(self.natural_populations(1))[last]
        return f"Last natural populations: {', '.join(f'{p:.5g}' for p in populations[:4])}{', …' * (self.modes > 4)}"

    def to_xarray(self) -> "xarray.Dataset":
        """Every series with its named axes. It needs the package xarray."""
        return to_dataset(labelled(self, self.message, self.warnings))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `load` reads back."""
        with new_file(path, "result", overwrite) as file:
            write_result(file, self.contents)


def load_result(path: Path, *, light: bool = False, most: int | None = None) -> Result:
    """A single run. See `read_result` for the ways to read less of it."""
    with open_file(path) as file:
        if file.attrs["kind"] != "result":
            raise ValueError(f"{path} holds a {file.attrs['kind']}, not a single run. Read it in Python with load.")
        if most is not None and "states/body" in file:
            rows = sum(data.nbytes // len(data) for data in file["states"].values())
            most = min(most, max(_LEAST_ROWS, _THINNED_BYTES // rows))
        return Result(*read_result(file, light=light, most=most))
