"""What a solve returns."""

import dataclasses
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import PyTree

from ..base import Array, Cause, Diagnostic, is_traced, new_file, not_explained, open_file
from ..diagnostics.measure import lowest_rdms, measure, record_of
from ..diagnostics.stops import ASTRAY, REASONS, UNSOUND
from ..diagnostics.table import diagnose
from ..methods.hierarchy.checks import is_unphysical
from ..methods.table import method_of
from ..solver.problem import Problem
from ..states.cursor import Soundness, Status
from ..states.run import Run
from ..storage.results import read_result, write_result
from .labelled import labelled, to_dataset

if TYPE_CHECKING:
    import xarray

# What is read of a thinned run, for a picture.
_THINNED_BYTES = 2**24
_LEAST_ROWS = 20


def _measured(run: Run, problem: Problem | None, rdms: list[np.ndarray]) -> dict[str, Array]:
    return measure(run, rdms, problem) | method_of(run.solved).measure(run, rdms, problem)


class Result(Run):
    """What `solve` returns: the states along a run, with its series and its warnings.

    Each series has time as its first axis, and is NaN past `t_end`. Every observable takes a result as it takes a
    state.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> result = bb.solve(system, state, np.linspace(0, 1, 11))
        >>> result.ok, result.warnings, result.density().shape
        (True, [], (11, 2))
    """

    @classmethod
    def of(cls, run: Run, **changes: PyTree) -> Self:
        return cls(**{field.name: getattr(run, field.name) for field in dataclasses.fields(Run)} | changes)

    @classmethod
    def from_file(cls, run: Run) -> Self:
        """A stored run. It keeps the stored warnings as text only if its numbers do not give them again."""
        result = cls.of(run, notes=run.notes._replace(after=None))
        return result if run.measured is not None and result._about_the_run() == run.notes.after else cls.of(run)

    @classmethod
    def judged(
        cls, problem: Problem, run: Run, before: Sequence[Diagnostic], rdms: list[np.ndarray] | None = None
    ) -> Self:
        """The run with all the numbers for its checks. `before` holds the warnings that were known at its start."""
        measured = _measured(run, problem, lowest_rdms(run) if rdms is None else rdms)
        return cls.of(run, measured=measured, notes=problem.notes._replace(before=tuple(before)))

    @property
    def message(self) -> str:
        """How the run ended, and what to try if it stopped early."""
        if np.ndim(self.ok):
            return f"{np.sum(self.ok)} of {np.size(self.ok)} runs finished."
        if self.ok:
            return f"Finished at t = {self.t_end:g}."
        status = Status(int(self.cursor.step_state.status) or Status.PAUSED)
        reason = ASTRAY if status in (Status.OUT_OF_STEPS, Status.STALLED) and self._is_astray() else REASONS[status]
        reason = reason.format(
            t=float(self.cursor.t), step=0.8 * float(self.cursor.step_state.step), remedy=self.solved.unstable_remedy
        )
        return f"Stopped early, with results up to t = {self.t_end:g}: {reason}"

    def _is_astray(self) -> bool:
        """Whether a run without a correction was unphysical where it stopped, or before."""
        if np.any(np.asarray(self.series["correction_size"]) > 0) or self.cursor.correction_totals[0] > 0:
            return False
        if any(diagnostic.cause in (Cause.NEGATIVE, Cause.CLOSURE) for diagnostic in self.diagnostics):
            return True
        return is_unphysical(self.state.with_vector(self.cursor.y))

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """The warnings with their causes. A run that was traced or killed is judged now, by its numbers alone."""
        if np.ndim(self.times) > 1:
            raise ValueError("This result holds several runs, from vmap. Ask each for its warnings, or use sweep.")
        found = [*self.notes.before, *self._about_the_run()]
        if soundness := Soundness(int(self.cursor.step_state.soundness)):
            found.append(Diagnostic(Cause.STEPS, UNSOUND[soundness]))
        return found

    def _about_the_run(self) -> tuple[Diagnostic, ...]:
        if self.notes.after is not None:
            return self.notes.after
        measured = _measured(self, None, lowest_rdms(self)) if self.measured is None else self.measured
        return tuple(
            not_explained(self.notes.before, diagnose(record_of(self, measured), method_of(self.solved).checks))
        )

    def in_words(self) -> Self:
        """The result with its warnings as text, as a file keeps them."""
        if is_traced(self) or np.ndim(self.times) > 1:
            return self
        return dataclasses.replace(self, notes=self.notes._replace(after=self._about_the_run()))

    def species(self, name: str) -> Self:
        """One species of a mixture, to which the usual observables apply. The energy stays that of the whole."""
        return Run.species(self.in_words(), name)

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the numbers, although the run produced them."""
        return [diagnostic.text for diagnostic in self.diagnostics]

    def __repr__(self) -> str:
        return self.summary()

    def summary(self, without: Collection[Diagnostic] = ()) -> str:
        """`without` holds warnings that have been shown already."""
        head = f"Result: order {self.solved.label}, {self.modes} modes, {self.times.shape[-1]} times"
        if is_traced(self):
            return head
        if np.ndim(self.ok):
            return f"{head}\n  {self.message}"
        energy = np.asarray(self.energy)
        last = int(np.sum(self.reached)) - 1
        lines = [
            f"{head}, {self.state.particles} particles, {self.steps:,} steps",
            self.message,
            f"Energy {energy[0]:.10g}, changing by up to {np.nanmax(np.abs(energy - energy[0])):.2g}.",
            self._condensation(last),
        ]
        return "\n  ".join(
            lines + [f"Warning: {diagnostic.text}" for diagnostic in self.diagnostics if diagnostic not in without]
        )

    def _condensation(self, last: int) -> str:
        if "depletion" in self.series:
            depletion = self.series["depletion"]
            error = self.series.get("sampling_error")
            first, final = (f"{depletion[k]:.5g}" + ("" if error is None else f" ± {error[k]:.2g}") for k in (0, last))
            return f"Depletion {first} at first, and {final} last."
        populations = np.asarray(self.natural_populations(1))[last]
        shown = ", ".join(f"{p:.5g}" for p in populations[:4])
        return f"Last natural populations: {shown}" + (", …" if self.modes > 4 else "")

    def to_xarray(self) -> "xarray.Dataset":
        """Every series with its named axes. It needs the package xarray."""
        return to_dataset(labelled(self, self.message, self.warnings))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `load` reads back."""
        with new_file(path, "result", overwrite) as file:
            write_result(file, self.in_words())


def load_result(path: Path, *, light: bool = False, most: int | None = None) -> Result:
    """A single run. See `read_result` for the ways to read less of it."""
    with open_file(path) as file:
        if file.attrs["kind"] != "result":
            raise ValueError(f"{path} holds a {file.attrs['kind']}, not a single run. Read it in Python with load.")
        if most is not None and "states/body" in file:
            rows = sum(data.nbytes // len(data) for data in file["states"].values())
            most = min(most, max(_LEAST_ROWS, _THINNED_BYTES // rows))
        return Result.from_file(read_result(file, light=light, most=most))
