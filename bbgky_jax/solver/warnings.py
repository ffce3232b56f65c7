"""The warnings that a run issues, before it starts and when it is done."""

import warnings
from typing import Any

import jax
import numpy as np

from ..base.checks import AccuracyWarning
from ..base.compiling import program
from ..closures.cluster import ClusterClosure
from ..dynamics.equation import Equation
from ..dynamics.stability import spurious_growth
from ..fock.packing import unpack
from ..results.health import NEGATIVE, WALL, positivity_warnings
from ..results.result import Result
from ..states.state import State
from ..systems.drive import Drive
from ..systems.modes import ModeSystem
from ..systems.spaces import is_grid
from ..systems.trap import spins_apart, wall_height
from .problem import Problem

SAMPLED_TIMES = 4
_E_FOLDS = 4.0  # The amplification over a run from which it matters.
_CONDENSED = 0.6  # The least population of an orbital that counts as a condensate.


@program
def _lowest_rdms(states: State) -> list[Any]:
    return [states.map(State.packed, order) for order in (1, 2) if order <= states.representation.order]


@program
def _elements(equation: Equation, times: Any, orbitals: Any) -> Any:
    return jax.vmap(lambda t, x: equation.elements(t, x)[:2])(times, orbitals)


def _hamiltonians(problem: Problem, result: Result) -> tuple[Any, Any]:
    """A few of the save times that the run reached, by index, and h and v at each."""
    times, equation = np.asarray(result.times), problem.equation
    index = np.linspace(0, np.sum(times <= result.t_end) - 1, SAMPLED_TIMES).astype(int)
    if isinstance(system := equation.system, ModeSystem) and not system.driven:
        return index, [(np.asarray(system.h), np.asarray(system.v))] * len(index)
    orbitals = result.states.packed_orbitals
    if orbitals is not None:
        orbitals = np.asarray(orbitals)[index]
    elif result.on_grid:  # Only the first and the last are known.
        index, orbitals = (
            index[[0, -1]],
            result.solved.unflatten(np.stack([problem.cursor.y, result.cursor.saved_y]))[1],
        )
    return index, zip(*jax.device_get(_elements(equation, times[index], orbitals)))


def instability(problem: Problem, result: Result, rho1: Any = None) -> list[str]:
    """`rho1` holds the packed ρ₁ of each time, if it is at hand."""
    equation, order = problem.equation, problem.representation.order
    if type(equation.closure) is not ClusterClosure or equation.closed or min(order, result.modes) < 2:
        return []
    rho1 = np.asarray(result.states.map(State.packed, 1)) if rho1 is None else rho1
    (index, hamiltonians), partners = _hamiltonians(problem, result), float(equation.particles) - order
    rates = [
        spurious_growth(h, partners * v, natural, order)
        for (h, v), populations, natural in zip(hamiltonians, *np.linalg.eigh(unpack(rho1[index])))
        if _CONDENSED < populations[-1] < 1.01
    ]
    if not rates or np.mean(rates) * np.ptp(np.asarray(problem.times)) < _E_FOLDS:
        return []
    return [
        f"The cluster closure is spuriously unstable here: it amplifies errors as exp({max(rates):.2g} t), which the "
        "mean field does not. Distrust this run, and use closure=UrsellClosure(), "
        'or [closure] kind = "ursell" in a case file.'
    ]


def beforehand(problem: Problem) -> list[str]:
    """Signs of a mistake that the run would hide, or take very long to show."""
    system, survey = problem.equation.system, problem.method.limits.survey
    if height := wall_height(system, problem.times[0]):
        return [f"This run will be slow, as the potential reaches {height:.2g}. {WALL}"]
    if found := spins_apart(system, problem.times[0]):
        return found
    if survey is None and problem.equation.driven:
        return []
    weighted = zip(problem.equation.terms, (1, float(problem.equation.particles)))
    energy = sum(n * np.abs(np.asarray(x)).max() for terms, n in weighted for x in terms if not isinstance(x, Drive))
    energy += (float(system.kinetic_limit) if is_grid(system.space) else 0) + (
        0 if survey is None else float(survey.size)
    )
    phase = energy * np.ptp(np.asarray(problem.times))
    if phase == 0 or 1e-12 < phase < 1e13:
        return []
    outcome = "nothing moves" if phase < 1 else "no run can follow them"
    return [
        f"The energies are about {energy:.1g}, so over these times {outcome}. "
        "Check the units: ħ = 1 here, so an energy is given as the angular frequency E/ħ, and a mass as m/ħ."
    ]


def is_physical(result: Result, rdms: Any = None) -> bool:
    """A quick test, also for stacked results: whether no eigenvalue of ρ₁ or ρ₂ is noticeably negative."""
    if not result.solved.can_go_negative:
        return True
    try:
        for packed in jax.device_get(_lowest_rdms(result.states)) if rdms is None else rdms:
            np.linalg.cholesky(unpack(packed) - NEGATIVE * np.eye(packed.shape[-1]))
    except np.linalg.LinAlgError:
        return False
    return not np.any(np.asarray(result.series.get("lowest_pair_population", 0)) < NEGATIVE)


def afterwards(problem: Problem, result: Result) -> list[str]:
    if not result.solved.can_go_negative:
        return result.grid_warnings
    rdms = [np.asarray(x) for x in _lowest_rdms(result.states)]
    found = instability(problem, result, rdms[0])
    if not is_physical(result, rdms):
        found += positivity_warnings(np.asarray(result.times), result.lowest_populations)
    return found + result.grid_warnings


def warn(texts: list[str]) -> None:
    """On behalf of the caller's caller."""
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=3)
