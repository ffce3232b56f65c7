"""The warnings that a finished run issues."""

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
from ..results.result import Result
from ..states.state import State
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


def warn(texts: list[str]) -> None:
    """On behalf of the caller's caller."""
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=3)
