"""From the distances between a run and its neighbours to its errors, each by its cause."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..base import TINY
from ..diagnostics.missing_modes import age_of, estimate, is_judged
from ..diagnostics.table import DEPLETED
from ..observables.correlations import over_momenta
from ..observables.distance import trace_distance
from ..observables.sampling import is_sampled
from ..observables.spectra import depletion
from ..results.result import Result
from ..states.state import State
from ..systems.base import System

SAFETY = 1.5  # The neighbours have errors of their own, often on the same side.
_OF_ALL_MODES = 1.2  # The same for the run on all modes, which lacks none.
_LIFETIME = 0.5  # The fraction of its life for which a run that blows up is believed, if another outlives it.
_MOST_COMPARED = 512  # Rows, up to which RDMs over all modes are compared as matrices.
Causes = dict[str, np.ndarray]  # Errors at each time. They are infinite where nothing is known.


def measured(run: Result) -> dict[str, np.ndarray]:
    return {name: np.asarray(x) for name, x in {"depletion": depletion(run), **run.observables}.items()}


def _least_distance(a: Result, b: Result) -> np.ndarray:
    """A lower bound on the distance of two ρ₁, from their depletions, their densities and their momenta."""
    found = [np.abs(depletion(a) - depletion(b))]
    if a.states.has_points and b.states.has_points:
        for f, weights in ((State.density, a.space.weights), (over_momenta, a.space.momentum_weights)):
            found.append(np.abs(a.map(f) - b.map(f)).reshape(len(a.times), -1) @ np.ravel(weights) / 2)
    return np.max(found, 0)


def distance(a: Result, b: Result, rdm: int) -> np.ndarray:
    """The trace distance. Where the RDMs are not to be had, each of the `rdm` atoms adds the least that it can."""
    on_all_modes = [x for x in (a, b) if not x.solved.dense_order]
    if not on_all_modes:
        return np.asarray(trace_distance(a, b, rdm))
    whole = all(x.representation.order and not is_sampled(x.solved) for x in on_all_modes)
    if whole and a.space.size**rdm <= _MOST_COMPARED:
        return np.asarray(trace_distance(a, b, rdm))
    return rdm * _least_distance(a, b)


def believed(runs: Mapping[str, Result], cause_of: Mapping[str, str]) -> dict[str, np.ndarray]:
    """For each neighbour, the times at which it counts."""
    found = {}
    for name, run in runs.items():
        times = np.asarray(run.times)
        found[name] = np.asarray(run.reached)
        if cause_of[name] == "modes":
            found[name] = np.maximum.accumulate(np.asarray(depletion(run))) <= DEPLETED
        elif any(cause_of[key] == cause_of[name] and other.t_end > run.t_end for key, other in runs.items()):
            found[name] = times - times[0] <= _LIFETIME * (run.t_end - times[0])
    return found


class Comparison(NamedTuple):
    """What is known besides the distances of one quantity."""

    cause_of: Mapping[str, str]  # For each neighbour that was wanted.
    believed: Mapping[str, np.ndarray]  # For each that was run.
    beyond_orbitals: float  # The depletion in all modes that is missing, over that in the next two.
    beyond_orders: np.ndarray  # How many times larger a Wigner ensemble finds the error than the next orders do.

    def _farthest(self, cause: str, distances: Mapping[str, np.ndarray], like: np.ndarray) -> np.ndarray:
        """NaN where no neighbour for this cause counts."""
        own = [name for name in distances if self.cause_of[name] == cause]
        masked = [np.where(self.believed[name], distances[name].T, np.nan).T for name in own]
        return np.fmax.reduce([np.full(like.shape, np.nan), *masked])

    def causes(self, distances: Mapping[str, np.ndarray], like: np.ndarray) -> Causes:
        order, orbitals, modes = (self._farthest(x, distances, like) for x in ("order", "orbitals", "modes"))
        found = {"order": SAFETY * (order.T * self.beyond_orders).T}
        found["orbitals"] = np.fmax(orbitals * self.beyond_orbitals, _OF_ALL_MODES * modes)
        asked = {"orbitals" if cause == "modes" else cause for cause in self.cause_of.values()}
        wanted = {cause: x for cause, x in found.items() if cause in asked}
        return {cause: np.where(np.isnan(x), np.inf, x) for cause, x in wanted.items()}


def beyond_orbitals(system: System, result: Result, more: Result | None) -> float:
    """How many times more the depletion lacks than two more orbitals show, by the local density."""
    if more is None or not is_judged(result.state) or not (result.ok and more.ok):
        return 1.0
    rho1 = np.asarray(result.rdm(1))
    fraction = np.asarray(depletion(result))
    age = age_of(result.solved.basis, rho1[0], float(np.ptp(np.asarray(result.times))))
    estimates = estimate(system, result.t_end, result.state, rho1[-1], age)
    missing = sum(x.missing * x.atoms for x in estimates) / float(result.state.count)
    return max(SAFETY * missing / (np.abs(np.asarray(depletion(more)) - fraction).max() + TINY), 1.0)
