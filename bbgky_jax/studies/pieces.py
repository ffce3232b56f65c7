"""Pieces of exact runs, and the error of a closure along one."""

import dataclasses
from collections.abc import Hashable, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..api.derivative import energy
from ..api.problem import check_pair
from ..api.solve import solve
from ..base import Array, dagger, show
from ..closures.base import Closure
from ..fock.operators import change_basis
from ..results.result import Result
from ..states.state import State
from ..systems.base import System
from .devices import signature, stack

Run = tuple[System, Result]
FLOOR = 1e-10  # Squared errors below this count as none.
_SAME_ENERGY = 1e-9  # Relative. A result's energies come from the same states, so they differ only by rounding.
_TOP_WEIGHT = 0.1  # Of the top RDM beside ρ₁. It keeps the state that the closure sees near the true one.
# Of a run: the first pieces. Short ones are cheap, and a poor closure does not blow up on them.
_FIRST_FRACTION = 1 / 16
_GROWN = 0.9  # The fraction of a training from which the runs are whole.
_COMPARED = 10  # The saves of a growing piece at which its error is taken.


class Piece(NamedTuple):
    system: System
    times: Array  # The last one is repeated where the run is shorter than the piece.
    exact: State


class Group(NamedTuple):
    """Runs that differ only in their numbers, and so go through one program together."""

    runs: list[Run]

    @property
    def lengths(self) -> np.ndarray:
        """The length of each run, in save intervals."""
        return np.array([len(exact.times) - 1 for _, exact in self.runs])

    def _piece(self, run: int, saves: np.ndarray) -> Piece:
        system, exact = self.runs[run]
        index = np.minimum(saves, len(exact.times) - 1)
        return Piece(system, *jax.tree.map(itemgetter(index), (exact.times, exact.states)))

    def whole(self) -> Piece:
        return stack([self._piece(run, np.arange(self.lengths.max() + 1)) for run in range(len(self.runs))])

    def draw(self, rng: np.random.Generator, count: int, offsets: np.ndarray) -> Piece:
        """A batch of pieces, which hold the saves at these offsets from their starts."""
        chosen = rng.choice(len(self.runs), count, replace=count > len(self.runs))
        lengths = self.lengths[chosen]
        length = offsets[-1]
        # Starts beyond the ends are moved inside, so that the ends are covered as often as the middle.
        starts = rng.integers(-length // 2, np.maximum(lengths - length // 2, 0) + 1)
        starts = np.clip(starts, 0, np.maximum(lengths - length, 0))
        return stack([self._piece(run, first + offsets) for run, first in zip(chosen, starts)])

    def fixed(self, window: int) -> np.ndarray:
        """The offsets of all saves in a window."""
        return np.arange(min(window, self.lengths.max()) + 1)

    def growing(self, rng: np.random.Generator, done: float) -> np.ndarray:
        """The offsets once this fraction of a training is done. Their number stays, so that one program serves."""
        longest = self.lengths.max()
        length = max(1, round(longest * _FIRST_FRACTION ** max(1 - done / _GROWN, 0)))
        compared = min(_COMPARED, longest)
        # They are drawn anew each time, because evenly spaced ones could sit on the nodes of an oscillating error.
        within = np.sort(rng.permutation(length - 1)[: compared - 1]) + 1
        return np.concatenate([[0], within, np.full(compared - len(within), length)])


def _check_own(subject: str, system: System, exact: Result) -> None:
    """Raise unless the system and the result's own pulses are all that has moved it."""
    if "dissipation" in exact.events or exact.solved.lossy:
        raise ValueError(f"{subject} has dissipation, which closures are not compared under. Solve it without.")
    if "pulses" in exact.events and not exact.pulses:
        raise ValueError(f"{subject} had pulses, which its file does not keep. Pass the result of solve itself.")
    stored = np.asarray(exact.energy)
    for k in (0, len(stored) // 2, len(stored) - 1):
        own = float(energy(system, exact.state_at(k), exact.times[k]))
        if abs(own - stored[k]) > _SAME_ENERGY * max(np.abs(stored).max(), 1.0):
            raise ValueError(
                f"{subject} has a result of another system: its energy at t = {exact.times[k]:g} is {stored[k]:.8g}, "
                f"and this system gives {own:.8g}. Pass the system that it was solved with."
            )


def as_run(subject: str, run: object) -> Run:
    match run:
        case [System() as system, Result() as exact]:
            if not exact.ok or len(exact.times) < 2:
                raise ValueError(f"{subject} must be a finished run over some time. {exact.message}")
            check_pair(system, exact.state_at(0))
            _check_own(subject, system, exact)
            return system, exact
    raise TypeError(f'{subject} must be a pair (system, result), with a result of order "full", not {show(run)}.')


def grouped(name: str, runs: Sequence[Run], order: int) -> list[Group]:
    """The runs in NumPy, with their RDMs of this order."""
    if not isinstance(runs, Sequence) or not runs:
        raise TypeError(f'{name} must be a list of pairs (system, result), with results of order "full".')
    groups: dict[Hashable, Group] = {}
    for system, exact in (as_run(f"Each of {name}", run) for run in runs):
        if exact.pulses:
            raise ValueError(f"Each of {name} must be a run without pulses. Cut it at their times into several.")
        exact = dataclasses.replace(exact, states=exact.states.truncate(order))
        group = groups.setdefault(signature((system, exact.state_at(0))), Group([]))
        group.runs.append(jax.device_get((system, exact)))
    return list(groups.values())


def _squared_error(state: State, exact: State) -> Array:
    """The squared error of ρ₁ and of the top RDM, in the Frobenius norm."""
    total = jnp.zeros(())
    for order, weight in ((1, 1.0), (state.representation.order, _TOP_WEIGHT)):
        ours = state.packed(order)
        theirs = exact.packed(order)
        if state.representation.basis.moves:
            u = change_basis(state.mode_functions.conj() @ exact.mode_functions.T, order)
            shared = jnp.vdot(state.rdm(order), u @ exact.rdm(order) @ dagger(u)).real
            total += weight * (jnp.vdot(ours, ours) + jnp.vdot(theirs, theirs) - 2 * shared)
        else:
            total += weight * ((ours - theirs) ** 2).sum()
    return total


def loss_along(closure: Closure, piece: Piece, options: dict[str, object]) -> tuple[Array, bool]:
    """log₁₀ of the rms error from the exact start, and whether the run has reached the end."""
    result = solve(piece.system, jax.tree.map(itemgetter(0), piece.exact), piece.times, closure=closure, **options)
    errors = jax.vmap(_squared_error)(result.states, piece.exact)[1:]
    counted = jnp.diff(piece.times) > 0
    # What a diverging run did not reach counts as wholly wrong. The part before still has its gradient.
    errors = jnp.where(result.reached[1:], errors, 1.0)
    return jnp.log10((counted * errors).sum() / counted.sum() + FLOOR) / 2, result.ok
