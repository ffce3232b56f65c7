"""The numbers of a run, with no verdict on them. `Result` adds that, and the ways to write them out."""

import dataclasses
import json
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, array_module, is_traced, tree_where
from ..systems.grids import AbstractGrid, described
from .cursor import Cursor
from .notes import Notes
from .pulses import PulseTrain
from .representation import Representation
from .state import Measurable, State, noting_closure

ERRORS = "errors/"  # The start of the names of those series that hold the error bars from `converge`.
_OF_ALL_ATOMS = (f"{ERRORS}depletion", "sampling_error", "beyond_grid")  # Series that one species does not inherit.


def _depletion(state: State) -> Scalar:
    return state.representation.depletion(state.coefficients)


def _plain(value: Array) -> PyTree:
    return value if is_traced(value) or np.ndim(value) else value.item()


class Run(Measurable):
    times: Array
    states: State
    series: dict[str, Array]
    observed: dict[str, Array]
    cursor: Cursor
    solved: Representation = eqx.field(static=True)  # The representation that was propagated. `states` may keep less.
    case: str = eqx.field(static=True, default="")
    notes: Notes = eqx.field(static=True, default=Notes())
    pulses: PulseTrain | None = None  # Those that acted. A file does not keep them.
    measured: dict[str, Array] | None = None  # What the host has measured for the checks, once the run has ended.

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
        """The state at `t_end`, ready for another solve. A pulse at the last time of the run has acted on it."""
        cursor = self.cursor
        ok = self.ok
        if isinstance(ok, bool):
            y = cursor.y if ok else cursor.saved_y
        else:
            y = tree_where(ok[(..., *[None] * len(self.solved.vector_shape))], cursor.y, cursor.saved_y)
        return noting_closure(State(*self.solved.unflatten(y), self.states.count[..., 0], self.solved), self.closure)

    @property
    def reached(self) -> Array:
        """For each time, whether the run got there."""
        return self.times <= self.cursor.saved_t[..., None]

    @property
    def energy(self) -> Array:
        return self.masked(self.series["energy"])

    @property
    def sampling_error(self) -> Array:
        """The standard error: of the depletion. For a closed "wigner" condensate on sites, of ρ₁ in trace distance."""
        if "sampling_error" not in self.series:
            raise ValueError('Only "wigner", and "bogoliubov" with samples, have a sampling error. Else use converge.')
        return self.masked(self.series["sampling_error"])

    @property
    def beyond_grid(self) -> Array:
        """The fraction of the atoms at momenta beyond a 3D grid. It is a part of the depletion."""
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
        failed = self.series["correction_failed"] > 0
        failing = self.cursor.correction_totals[..., 1:] > 0
        return begun & array_module(failed, failing).where(reached, failed, failing)

    def masked(self, values: PyTree) -> PyTree:
        """Series with NaN past `t_end`."""
        reached = self.reached
        xp = array_module(self.cursor, self.times, values)
        return jax.tree.map(lambda x: xp.where(reached[(..., *[None] * (x.ndim - reached.ndim))], x, np.nan), values)

    def map(self, f: Callable[..., PyTree], *arguments: object) -> PyTree:
        return self.masked(self.states.map(f, *arguments))

    def species(self, name: str) -> Self:
        """One species of a mixture, to which the usual observables apply. The energy stays that of the whole."""
        last = self.state.species(name)
        y = last.representation.flatten(last.coefficients, last.packed_orbitals)
        cursor = self.cursor._replace(y=y, saved_y=y)
        series = {key: x for key, x in self.series.items() if key not in _OF_ALL_ATOMS}
        states = self.states.species(name)
        if "depletion" in self.series:
            series["depletion"] = states.map(_depletion)
        own: PyTree = {"states": states, "solved": last.representation}
        return dataclasses.replace(self, series=series, cursor=cursor, **own)

    def state_at(self, index: int) -> State:
        """The state kept at `times[index]`."""
        if not is_traced(self.cursor, index) and not np.asarray(self.reached)[index]:
            raise ValueError(f"index = {index} is past t_end = {self.t_end:g}, where the run stopped.")
        return noting_closure(jax.tree.map(lambda x: x[index], self.states), self.closure)

    @property
    def lowest_populations(self) -> dict[int, np.ndarray]:
        """The lowest eigenvalue of ρ₁ and of ρ₂, by order."""
        orders = range(1, self.representation.dense_order + 1)
        lowest = {order: np.asarray(self.natural_populations(order))[:, -1] for order in orders}
        if "lowest_pair_population" in self.series:
            lowest[2] = self.masked(self.series["lowest_pair_population"])
        return lowest

    @property
    def closure(self) -> str:
        """The name of the closure's class. It is empty if the run needed none, or if its file does not say."""
        return self.notes.closure

    @property
    def in_laboratory(self) -> bool:
        """Whether its lengths are known to be in µm and its times in ms, as `Units` has them."""
        return self.notes.legend.in_laboratory

    @property
    def events(self) -> tuple[str, ...]:
        """Which of "pulses" and "dissipation" are known to have acted."""
        return self.notes.legend.events

    @property
    def labels(self) -> dict[str, str]:
        """What pictures say in place of a name."""
        return dict(self.notes.legend.labels)

    @property
    def flight(self) -> tuple[float, AbstractGrid] | None:
        """The duration and the grid of the observable "time_of_flight", if a case file has asked for it."""
        if not (text := self.notes.legend.flight):
            return None
        duration, axes, *_ = json.loads(text)
        return duration, described(axes)

    @property
    def flight_shot(self) -> int | None:
        """The index of the one sample that this flight shows, if it is not the mean."""
        shot = json.loads(self.notes.legend.flight or "[]")[2:]
        return shot[0] if shot else None
