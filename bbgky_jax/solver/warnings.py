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
from ..systems.trap import wall_height
from .problem import Problem

SAMPLED_TIMES = 4
_E_FOLDS = 4.0  # The amplification over a run from which it matters.
_CONDENSED = 0.6  # The least population of an orbital that counts as a condensate.


@program
def _mean_fields(equation: Equation, times: Any, states: State) -> Any:
    def one(t: Any, state: State) -> Any:
        return *equation.elements(t, state.packed_orbitals)[:2], state.packed(1)

    return jax.vmap(one)(times, states)


def _samples(problem: Problem, result: Result) -> tuple[np.ndarray, State]:
    """A few of the states that the run reached, and their times."""
    times = np.asarray(result.times)
    if problem.keep == 0 and result.on_grid:
        vectors = np.stack([problem.cursor.y, result.cursor.saved_y])
        states = State(*result.solved.unflatten(vectors), None, result.solved)
        return np.array([problem.cursor.t, result.t_end]), states
    index = np.linspace(0, np.sum(times <= result.t_end) - 1, SAMPLED_TIMES).astype(int)
    return times[index], jax.tree.map(lambda x: np.asarray(x)[index], result.states)


def instability(problem: Problem, result: Result) -> list[str]:
    equation, order = problem.equation, problem.representation.order
    if type(equation.closure) is not ClusterClosure or equation.closed or min(order, result.modes) < 2:
        return []
    rates = []
    for h, v, packed in zip(*jax.device_get(_mean_fields(equation, *_samples(problem, result)))):
        populations, natural = np.linalg.eigh(unpack(packed))
        if _CONDENSED < populations[-1] < 1.01:
            rates.append(spurious_growth(h, (float(equation.particles) - order) * v, natural, order))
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
    sizes = [np.abs(np.asarray(term)).max() if not isinstance(term, Drive) else None for term in system.terms]
    if survey is None and None in sizes:
        return []
    energy = sum(size * (float(problem.equation.particles) if k % 2 else 1) for k, size in enumerate(sizes) if size)
    energy += float(getattr(system, "kinetic_limit", 0)) + (0 if survey is None else float(survey.size))
    phase = energy * np.ptp(np.asarray(problem.times))
    if phase == 0 or 1e-12 < phase < 1e13:
        return []
    outcome = "nothing moves" if phase < 1 else "no run can follow them"
    return [
        f"The energies are about {energy:.1g}, so over these times {outcome}. "
        "Check the units: ħ = 1 here, so an energy is given as the angular frequency E/ħ, and a mass as m/ħ."
    ]


@program
def _lowest_rdms(states: State) -> list[Any]:
    return [states.map(State.packed, order) for order in (1, 2) if order <= states.representation.order]


def is_physical(result: Result) -> bool:
    """A quick test, also for stacked results: whether no eigenvalue of ρ₁ or ρ₂ is noticeably negative."""
    if result.solved.label == "full":
        return True
    try:
        for packed in jax.device_get(_lowest_rdms(result.states)):
            np.linalg.cholesky(unpack(packed) - NEGATIVE * np.eye(packed.shape[-1]))
    except np.linalg.LinAlgError:
        return False
    return not np.any(np.asarray(result.series.get("lowest_pair_population", 0)) < NEGATIVE)


def afterwards(problem: Problem, result: Result) -> list[str]:
    unphysical = [] if is_physical(result) else positivity_warnings(np.asarray(result.times), result.lowest_populations)
    return instability(problem, result) + unphysical + result.grid_warnings


def warn(texts: list[str]) -> None:
    """On behalf of the caller's caller."""
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=3)
