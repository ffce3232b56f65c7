"""What the host measures of a finished run, beyond the series that the run has recorded."""

from collections.abc import Mapping

import numpy as np

from ..base import Array, in_windows, program
from ..fock.packing import unpack
from ..observables.time_of_flight import FLIGHT, fraction_on_grid
from ..solver.problem import Problem
from ..states.abilities import Hierarchy
from ..states.run import Run
from ..states.state import State, spare_populations
from ..systems.lee_huang_yang import could_be_droplet
from .drift import measure_drift
from .missing_modes import age_of, excess, is_judged, measure_missing
from .record import Record


@program
def reduced_states(states: State, top: int) -> list[Array]:
    return [states.map(State.packed, order) for order in range(1, top + 1)]


def packed_rdms(states: State, top: int) -> list[np.ndarray]:
    """The packed RDMs of the orders up to `top`, for the states of one run or of many."""
    if np.ndim(states.count) > 1:
        return [np.asarray(x) for x in reduced_states(states, top)]
    return in_windows(lambda window: reduced_states(window, top), states)


def lowest_rdms(run: Run) -> list[np.ndarray]:
    """The packed ρ₁ and ρ₂ of each time, as far as the checks need them and they were kept."""
    states = run.states
    kept = run.states.representation
    is_hierarchy = isinstance(run.solved, Hierarchy)
    if not is_hierarchy and not kept.basis.moves:
        return []
    if isinstance(kept, Hierarchy) and kept.order == 1 and kept.shape == (kept.modes, kept.modes):  # They are ρ₁.
        return [np.asarray(states.coefficients)]
    return packed_rdms(states, kept.dense_order if is_hierarchy else 1)


def _missing_modes(problem: Problem, run: Run, rho1: np.ndarray) -> dict[str, Array]:
    """The missing depletion at the last time, or at the first if nothing is missing there.

    `rho1` has ρ₁ of all times.
    """
    times = np.asarray(run.times)
    first = run.state.with_vector(np.asarray(problem.cursor.y))
    for state, index in ((run.state, -1), (first, 0)):
        age = age_of(run.solved.basis, unpack(rho1[0]), times[index] - times[0])
        found = measure_missing(problem.equation.system, times[index], state, unpack(rho1[index]), age)
        if np.any(excess(found) > 0):
            break
    is_then = np.arange(len(times))[:, None] == index % len(times)
    return {name: np.where(is_then, x, np.nan) for name, x in found.items()}


def measure(run: Run, rdms: list[np.ndarray], problem: Problem | None) -> dict[str, Array]:
    """The numbers that the checks of every method need. `rdms` is what `lowest_rdms` gives.

    A run that was traced or killed has no `problem`, and is judged by its states alone.
    """
    found: dict[str, Array] = {}
    if run.solved.basis.moves:
        found["spare_population"] = spare_populations(unpack(rdms[0]), run.solved.basis).max(-1)
    if problem is None:
        return found
    found |= measure_drift(problem, run)
    if not run.on_grid:
        return found
    found["could_be_droplet"] = np.asarray(could_be_droplet(problem.equation.system) and not run.solved.has_vacuum)
    if run.flight and run.flight_shot is None:  # The total of one shot is noisy.
        flying = 1 - np.asarray(run.series.get("beyond_grid", 0.0))
        found["flight_total"] = np.asarray(fraction_on_grid(run.flight[1], run.observables[FLIGHT], flying))
    if is_judged(run.state) and run.ok:
        found |= _missing_modes(problem, run, rdms[0])
    return found


def record_of(run: Run, measured: Mapping[str, Array]) -> Record:
    # On the host, as each operation on a device array would be compiled by itself.
    numbers = {name: np.asarray(x) for name, x in (*run.series.items(), *measured.items())}
    times = np.asarray(run.times)
    reached = times <= np.asarray(run.cursor.saved_t)
    if not reached.all():
        numbers |= {name: np.where(reached, numbers[name].T, np.nan).T for name in run.series}
        numbers["correction_failed"][reached.sum()] = np.asarray(run.cursor.correction_totals)[1] > 0
    return Record(times, numbers, run.solved)
