"""The warnings that a run issues, before it starts and when it is done."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Cause, Doubt, beyond, program
from ..dynamics.equations.stability import E_FOLDS, may_grow, spurious_growth
from ..dynamics.right_hand_side import Equation
from ..fock.interactions import as_interaction
from ..fock.packing import unpack
from ..observables.time_of_flight import FLIGHT, leaves
from ..results import missing_modes
from ..results.health import WALL, diagnose, lowest_rdms, packed_rdms
from ..results.result import Result
from ..systems.drive import Drive
from ..systems.lee_huang_yang import against_collapse
from ..systems.modes import ModeSystem
from ..systems.spaces import is_grid
from ..systems.trap import UNITS, implausible, spins_apart, wall_height
from .drift import energy_drift
from .problem import Problem

SAMPLED_TIMES = 4  # Enough to see a ramp, and cheap beside a short run.
_NO_CONDENSATE = (Cause.CLOSURE, Cause.NEGATIVE, Cause.CONDENSATE, Cause.DRIFT)  # They leave none to estimate from.
_LEAST_PHASE, _MOST_PHASE = 1e-12, 1e13  # Energy times duration: below is rounding, and above would take years.


@program
def _elements(equation: Equation, times: Array, orbitals: Array | None) -> PyTree:
    def at(t: Array, orbitals: Array | None) -> tuple[Array, Array]:
        now = equation.elements(t, orbitals)
        return now.h, now.v.array

    return jax.vmap(at)(times, orbitals)


_spurious_growth = program(spurious_growth)


def _spurious_rate(
    equation: Equation, times: np.ndarray, rho1: np.ndarray, orbitals: np.ndarray | None, duration: float
) -> float:
    """The largest rate at some times with these packed ρ₁ and orbitals, or 0 if it does not matter over the run."""
    system, order = equation.system, equation.representation.order
    partners = np.asarray(equation.particles - order)
    if isinstance(system, ModeSystem) and not system.driven:
        hs = np.broadcast_to(np.asarray(system.h), rho1.shape)
        vs = [as_interaction(np.asarray(system.v))] * len(times)
    else:
        hs, stacked = jax.device_get(_elements(equation, times, orbitals))
        vs = [as_interaction(values) for values in stacked]
    # This settles most weakly coupled runs, of which a sweep may have thousands, and compiles nothing.
    suspect = may_grow(hs, partners * np.array([v.bound for v in vs]), unpack(rho1), order)
    rates = np.zeros(len(times))
    for k in np.flatnonzero(suspect):
        rates[k] = _spurious_growth(hs[k], vs[k], partners, unpack(rho1[k]), order)
    return rates.max() if rates.mean() * duration >= E_FOLDS else 0.0


def instability(problem: Problem, result: Result, rho1: np.ndarray | None = None) -> Doubt | None:
    """Judged at a few of the save times that the run reached. `rho1` holds the packed ρ₁ of all, if it is at hand."""
    if not problem.equation.may_be_unstable or problem.equation.stops_if_unstable:
        return None
    times, orbitals = np.asarray(result.times), result.states.packed_orbitals
    rho1 = packed_rdms(result.states, 1)[0] if rho1 is None else rho1
    index = np.linspace(0, np.sum(times <= result.t_end) - 1, SAMPLED_TIMES).astype(int)
    if orbitals is not None:
        orbitals = np.asarray(orbitals)[index]
    elif not result.states.has_points:  # Only the first and the last are known.
        ends = np.stack([problem.cursor.y, result.cursor.saved_y])
        index, orbitals = index[[0, -1]], result.solved.unflatten(ends)[1]
    rate = _spurious_rate(problem.equation, times[index], rho1[index], orbitals, np.ptp(np.asarray(problem.times)))
    if not rate:
        return None
    return Doubt(
        Cause.CLOSURE,
        f"The cluster closure is spuriously unstable here: it amplifies errors as exp({rate:.2g} t), which the "
        "mean field does not. Distrust this run, and use closure=UrsellClosure(), "
        'or [closure] kind = "ursell" in a case file.',
    )


def _absurd_phase(problem: Problem) -> list[Doubt]:
    system, survey = problem.equation.system, problem.stepping.limits.survey
    if survey is None and problem.equation.driven:
        return []
    weighted = zip(problem.equation.terms, (1, float(problem.equation.particles)))
    energy = sum(n * np.abs(np.asarray(x)).max() for terms, n in weighted for x in terms if not isinstance(x, Drive))
    if is_grid(system.space):
        energy += float(system.kinetic_limit)
    if survey is not None:
        energy += float(survey.size)
    phase = energy * np.ptp(np.asarray(problem.times))
    if phase == 0 or _LEAST_PHASE < phase < _MOST_PHASE:
        return []
    outcome = "nothing moves" if phase < 1 else "no run can follow them"
    return [Doubt(Cause.UNITS, f"The energies are about {energy:.1g}, so over these times {outcome}. {UNITS}")]


def _mistake(problem: Problem) -> list[Doubt]:
    """The first sign of a mistake that the run would hide, or take very long to show."""
    system, start = problem.equation.system, problem.times[0]
    if height := wall_height(system, start):
        return [Doubt(Cause.WALL, f"This run will be slow, as the potential reaches {height:.2g}. {WALL}")]
    return spins_apart(system, start) or _absurd_phase(problem) or implausible(system, problem.times)


def beforehand(problem: Problem) -> list[Doubt]:
    return [*_mistake(problem), *problem.doubts]


def _interacts(equation: Equation) -> bool:
    """Without forces or losses between pairs, every order is exact."""
    forces = any(isinstance(term, Drive) or np.any(term) for term in equation.system.terms[1])
    return forces or (equation.dissipation is not None and max(equation.dissipation.bodies) > 1)


def _missing_modes(problem: Problem, result: Result, rho1: np.ndarray) -> list[Doubt]:
    """Judged at the last time, and else at the first. `rho1` holds the packed ρ₁ of all."""
    first, times = result.state.with_vector(np.asarray(problem.cursor.y)), np.asarray(result.times)
    ends = [(result.state, -1), (first, 0)]
    for state, index in ends:
        t, system = times[index], problem.equation.system
        age = missing_modes.age_of(result.solved.basis, unpack(rho1[0]), t - times[0])
        if doubts := missing_modes.too_few_orbitals(system, t, state, unpack(rho1[index]), f"at t = {t:g}", age):
            return doubts
    return []


def afterwards(problem: Problem, result: Result, rdms: list[np.ndarray], unstable: Doubt | None) -> list[Doubt]:
    interacts, drift = _interacts(problem.equation), energy_drift(problem, result)
    found = diagnose(result.contents, rdms, interacts=interacts, unstable=unstable, drift=drift)
    if not is_grid(result.solved.space):
        return found
    remedy = against_collapse(problem.equation.system) * (result.state.order != "wigner")
    found = [x._replace(text=x.text + remedy) if x.cause is Cause.MOMENTUM else x for x in found]
    if (flight := result.flight) and result.flight_shot is None:  # The total of one shot is noisy.
        found += leaves(flight[1], result.observables[FLIGHT], 1 - result.series.get("beyond_grid", 0.0))
    broken = not result.ok or any(doubt.cause in _NO_CONDENSATE for doubt in found)
    if missing_modes.is_judged(result.state) and not broken:
        return found + _missing_modes(problem, result, rdms[0])
    return found


def judged(problem: Problem, result: Result, before: Sequence[Doubt], rdms: list[np.ndarray] | None = None) -> Result:
    """The result with all its warnings. `before` holds those that were known at its start."""
    rdms = lowest_rdms(result.contents) if rdms is None else rdms
    found = afterwards(problem, result, rdms, instability(problem, result, *rdms[:1]))
    return dataclasses.replace(result, notes=problem.notes._replace(before=before, after=beyond(before, found)).array)
