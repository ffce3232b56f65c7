"""What a solve returns."""

import dataclasses
import json
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Cause, Doubt, beyond, is_traced, namespace
from ..dynamics.methods import label
from ..dynamics.representations.base import Representation
from ..states.cursor import Cursor, Status
from ..states.state import Measurable, State, noting_closure
from ..storage.notes import SIZE, Notes, read_notes
from ..storage.results import ERRORS, Contents, new_file, open_file, read_result, write_result
from ..systems.grids import AbstractGrid, described
from .health import WALL, diagnose, grid_signs, is_unphysical, lowest_rdms
from .labelled import labelled, to_dataset

if TYPE_CHECKING:
    import xarray

_THINNED_BYTES, _LEAST_ROWS = 2**24, 20  # What is read of a thinned run, for a picture.
_REASONS = {
    Status.PAUSED: "the run was interrupted near t = {t:.6g}. `bbgky resume` finishes it.",
    Status.BLEW_UP: "the solution blew up near t = {t:.6g}. {remedy} With fixed steps, lower dt.",
    Status.STEP_VANISHED: "the solution blew up near t = {t:.6g}, where the step shrank to nothing. {remedy}",
    Status.NOT_FINITE: "the equations gave NaN or infinity near t = {t:.6g}. Check the drives and the closure there.",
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
    Status.OUT_OF_STEPS: "max_steps ran out near t = {t:.6g}. Raise it, or loosen the tolerance.",
    Status.SOLVER_FAILED: "the diffrax solver failed near t = {t:.6g}. Try the default solver and adjoint.",
}
# More steps or a looser tolerance would only carry such a run further astray.
_ASTRAY = "the steps ran out near t = {t:.6g}, as the solution had become unphysical. {remedy}"


class Result(Measurable):
    """The states along a run. Each series has time as its first axis, and is NaN past `t_end`."""

    times: Array
    states: State
    series: dict[str, Array]
    observed: dict[str, Array]
    cursor: Cursor
    solved: Representation = eqx.field(static=True)  # The representation that was propagated. `states` may keep less.
    case: str = eqx.field(static=True, default="")
    notes: Array = eqx.field(default_factory=lambda: Notes().array)

    @property
    def representation(self) -> Representation:
        return self.states.representation

    @property
    def t_end(self) -> float:
        """The last of `times` that was reached."""
        return _plain(self.cursor.saved_t)

    @property
    def ok(self) -> bool:
        """Whether the run reached the last time."""
        return _plain(self.cursor.saved_t >= self.times[..., -1])

    @property
    def steps(self) -> int:
        """The integrator's steps, rejected ones included."""
        return _plain(self.cursor.step_state.steps)

    @property
    def state(self) -> State:
        """The state at `t_end`, ready for another solve."""
        return self._noted(State(*self.solved.unflatten(self.cursor.saved_y), self.states.count[..., 0], self.solved))

    def _noted(self, state: State) -> State:
        return state if is_traced(self.notes) else noting_closure(state, self.closure)

    @property
    def reached(self) -> Array:
        """For each time, whether the run got there."""
        return self.times <= self.cursor.saved_t[..., None]

    @property
    def energy(self) -> Array:
        return self.masked(self.series["energy"])

    @property
    def sampling_error(self) -> Array:
        """The standard error: of the depletion with "bogoliubov", and of ρ₁ in trace distance with "wigner"."""
        if "sampling_error" not in self.series:
            raise ValueError('Only "wigner", and "bogoliubov" with samples, have a sampling error. Else use converge.')
        return self.masked(self.series["sampling_error"])

    @property
    def beyond_grid(self) -> Array:
        """The share of the atoms at momenta beyond a 3D grid. It is a part of the depletion."""
        if "beyond_grid" not in self.series:
            raise ValueError('Atoms beyond the grid are counted only in 3D, for contact or dipoles, at "bogoliubov".')
        return self.masked(self.series["beyond_grid"])

    @property
    def observables(self) -> dict[str, Array]:
        """The values of the functions in `solve`'s `observe`."""
        return self.masked(self.observed)

    @property
    def errors(self) -> dict[str, Array]:
        """The error bars by name, if `converge` has judged this run. Else there are none."""
        return {name.removeprefix(ERRORS): self.masked(x) for name, x in self.series.items() if name.startswith(ERRORS)}

    @property
    def steps_per_interval(self) -> Array:
        """The steps taken since the previous save time."""
        return self.masked(self.series["steps"])

    @property
    def correction_size(self) -> Array:
        """How far the correction moved the top RDM since the previous save time, in the Frobenius norm."""
        return self.masked(self.series["correction_size"])

    @property
    def correction_failed(self) -> Array:
        """Whether, since the previous save time, constraints contradicted or a purification did not converge.

        It includes the interval in which a run stopped early.
        """
        reached = self.reached
        begun = np.arange(reached.shape[-1]) <= reached.sum(-1, keepdims=True)
        failed, failing = self.series["correction_failed"] > 0, self.cursor.correction_totals[..., 1:] > 0
        return begun & namespace(failed, failing).where(reached, failed, failing)

    def masked(self, values: PyTree) -> PyTree:
        """Series with NaN past `t_end`."""
        reached, xp = self.reached, namespace(self.cursor, self.times, values)
        return jax.tree.map(lambda x: xp.where(reached[(..., *[None] * (x.ndim - reached.ndim))], x, np.nan), values)

    def map(self, f: Callable[..., PyTree], *arguments: object) -> PyTree:
        return self.masked(self.states.map(f, *arguments))

    def species(self, name: str) -> "Result":
        """One species of a mixture, to which the usual observables apply. The energy stays that of the whole."""
        last = self.state.species(name)
        cursor = self.cursor._replace(y=last.vector, saved_y=last.vector)
        series = {key: x for key, x in self.series.items() if key != f"{ERRORS}depletion"}  # That is of all atoms.
        own: PyTree = {"states": self.states.species(name), "solved": last.representation}
        return dataclasses.replace(self, series=series, cursor=cursor, **own)

    def state_at(self, index: int) -> State:
        """The state kept at `times[index]`."""
        if not is_traced(self.cursor, index) and not np.asarray(self.reached)[index]:
            raise ValueError(f"index = {index} is past t_end = {self.t_end:g}, where the run stopped.")
        return self._noted(jax.tree.map(lambda x: x[index], self.states))

    @property
    def message(self) -> str:
        """How the run ended, and what to try if it stopped early."""
        if np.ndim(self.ok):
            return f"{np.sum(self.ok)} of {np.size(self.ok)} runs finished."
        if self.ok:
            return f"Finished at t = {self.t_end:g}."
        status = Status(int(self.cursor.step_state.status) or Status.PAUSED)
        reason = _ASTRAY if status in (Status.OUT_OF_STEPS, Status.STALLED) and self._is_astray() else _REASONS[status]
        reason = reason.format(t=float(self.cursor.t), remedy=self.solved.unstable_remedy)
        return f"Stopped early, with results up to t = {self.t_end:g}: {reason}"

    @property
    def lowest_populations(self) -> dict[int, np.ndarray]:
        """The lowest eigenvalue of ρ₁ and of ρ₂, by order."""
        orders = range(1, self.representation.dense_order + 1)
        lowest = {order: np.asarray(self.natural_populations(order))[:, -1] for order in orders}
        if "lowest_pair_population" in self.series:
            lowest[2] = self.masked(self.series["lowest_pair_population"])
        return lowest

    def _is_astray(self) -> bool:
        """Whether a run without a correction was unphysical where it stopped, or before."""
        if np.any(np.asarray(self.series["correction_size"]) > 0) or self.cursor.correction_totals[0] > 0:
            return False
        if any(doubt.cause in (Cause.NEGATIVE, Cause.CLOSURE) for doubt in self.doubts):
            return True
        return is_unphysical(self.state.with_vector(self.cursor.y))

    @property
    def closure(self) -> str:
        """The name of the closure's class. It is empty if the run needed none, or if its file does not say."""
        return self._first_notes.closure

    @property
    def in_laboratory(self) -> bool:
        """Whether its lengths are known to be in µm and its times in ms, as `Units` has them."""
        return self._first_notes.legend.in_laboratory

    @property
    def labels(self) -> dict[str, str]:
        """What pictures say in place of a name."""
        return dict(self._first_notes.legend.labels)

    @property
    def flight(self) -> tuple[float, AbstractGrid] | None:
        """The duration and the grid of the observable "time_of_flight", if a case file has asked for it."""
        if not (text := self._first_notes.legend.flight):
            return None
        duration, axes = json.loads(text)
        return duration, described(axes)

    @property
    def _first_notes(self) -> Notes:
        return read_notes(np.reshape(self.notes, (-1, SIZE))[0])

    @property
    def doubts(self) -> list[Doubt]:
        """The warnings with their causes. A run that was traced or killed is judged now, by its numbers alone."""
        if np.ndim(self.times) > 1:
            raise ValueError("This result holds several runs, from vmap. Ask each for its warnings, or use sweep.")
        _, before, after, _ = read_notes(self.notes)
        if after is None:
            after = beyond(before, diagnose(self.contents, lowest_rdms(self.contents)))
        return [*before, *after]

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the numbers, although the run produced them."""
        return [doubt.text for doubt in self.doubts]

    @property
    def grid_warnings(self) -> list[str]:
        if not self.on_grid:
            return []
        signs = grid_signs(np.asarray(self.times), self.masked(self.series["edges"]), self.spare_populations)
        return [sign.doubt.text for sign in signs]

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

    @property
    def contents(self) -> Contents:
        return Contents(*(getattr(self, name) for name in Contents._fields))

    def to_xarray(self) -> "xarray.Dataset":
        """Every series with its named axes. It needs the package xarray."""
        return to_dataset(labelled(self))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `load` reads back."""
        with new_file(path, "result", overwrite) as file:
            write_result(file, self.contents)


def _plain(value: Array) -> PyTree:
    return value if is_traced(value) or np.ndim(value) else value.item()


def load_result(path: Path, *, light: bool = False, most: int | None = None) -> Result:
    """A single run. See `read_result` for the ways to read less of it."""
    with open_file(path) as file:
        if file.attrs["kind"] != "result":
            raise ValueError(f"{path} holds a {file.attrs['kind']}, not a single run. Read it in Python with load.")
        if most is not None and "states/body" in file:
            rows = sum(data.nbytes // len(data) for data in file["states"].values())
            most = min(most, max(_LEAST_ROWS, _THINNED_BYTES // rows))
        return Result(*read_result(file, light=light, most=most))
