"""Ground states by the imaginary time of Krönke and Schmelcher.

For the hierarchy it is not variational. Its stiffness grows as N, and its rounding errors as N².
"""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..base.checks import as_scalar
from ..base.compiling import program
from ..base.split import transform
from ..closures.base import AbstractClosure
from ..dynamics.imaginary import Relaxation
from ..dynamics.representations.base import Representation
from ..solver.march import Method, march
from ..solver.problem import make_problem
from ..solver.schedule import Stops, schedule
from ..states.arguments import pack_orbitals
from ..states.cursor import Cursor, Status, start
from ..states.state import State
from ..systems.base import System
from .failure import NotConverged

_ROUNDING = 1e-13  # Times N² for the hierarchy: a residual below this that has stopped falling is noise.


@program
def _relax(equation: Relaxation, method: Method, cursor: Cursor, stops: Stops) -> tuple[Cursor, Array]:
    cursor = march(equation, method, lambda t, y: {}, cursor, stops)[0]
    return cursor, equation.residual(*equation.representation.unflatten(cursor.y))


class _ByPopulation(eqx.Module):
    """Weighs the orbitals' errors by √ρ₁. The rate of a nearly empty orbital is noisy, and would force tiny steps."""

    root: Any
    representation: Representation = eqx.field(static=True)

    def __init__(self, state: State, least: float) -> None:
        populations, orbitals = np.linalg.eigh(state.rdm(1))
        self.root = (orbitals * np.sqrt(np.maximum(populations, least**2))) @ orbitals.conj().T
        self.representation = state.representation

    def __call__(self, error: Array) -> Array:
        coefficients, orbitals = self.representation.unflatten(error)
        return self.representation.flatten(coefficients, transform(self.root.T, orbitals))


def _normalised(state: State, y: np.ndarray) -> State:
    """The state in `y`, rid of the drift in its norms."""
    representation: Any = state.representation
    coefficients, orbitals = representation.unflatten(y)
    if orbitals is not None:
        left, _, right = np.linalg.svd((orbitals[0] + 1j * orbitals[1]).T, full_matrices=False)
        orbitals = pack_orbitals(left @ right)
    return State(representation.normalise(coefficients), orbitals, state.count, state.representation)


def relax(system: System, state: State, closure: AbstractClosure, scale: float, tolerance: Any, max_time: Any) -> State:
    """`scale` is the unit of the residual."""
    representation, count = state.representation, state.count
    problem = make_problem(system, state, [0.0, 1.0], closure=closure, solver=diffrax.Tsit5())
    if not problem.equation.closed:
        closure.check(representation.modes, representation.order + 1)
    equation = Relaxation(**{f.name: getattr(problem.equation, f.name) for f in dataclasses.fields(problem.equation)})
    representation.require(equation.workspace)
    noise = _ROUNDING * (1 if equation.closed else count**2)
    loosest = min(1e-7, 1e-5 / count)
    goal = 1e-9 if tolerance is None else as_scalar("tolerance", tolerance, above=0)
    max_time = 3000 / scale if max_time is None else as_scalar("max_time", max_time, above=0)

    cursor, best, least, residual, idle, at_floor = problem.cursor, state, np.inf, 1.0, 0, False
    while residual > goal and not at_floor and cursor.t < max_time and cursor.step_state.status == Status.OK:
        # Only the end point matters, so the steps need to be just accurate enough for the residual to fall.
        accuracy = np.asarray(np.clip(1e-5 * residual, 1e-15, loosest))
        weigh = _ByPopulation(state, float(accuracy / loosest)) if state.on_grid else None
        limits = dataclasses.replace(
            problem.method.limits, rtol=accuracy, atol=accuracy, duration=3000 / scale, weigh=weigh, survey=None
        )
        end = min(1.1 * cursor.t + 3 / scale, max_time)
        stops = schedule(np.array([cursor.t, end]), np.zeros(0))[0]
        cursor, rate = jax.device_get(
            _relax(equation, dataclasses.replace(problem.method, limits=limits), cursor, stops)
        )
        state, residual = _normalised(state, cursor.y), float(rate) / scale
        cursor = start(cursor.t, state.vector)._replace(step_state=cursor.step_state)
        best, least, idle = (state, residual, 0) if residual < least else (best, least, idle + 1)
        at_floor = idle >= 3 and least < noise and residual < 10 * noise
    if not (least <= goal or (at_floor and tolerance is None)):
        if cursor.step_state.status != Status.OK:
            why, remedy = "the equations became unstable or too stiff", "Try the default method."
        elif at_floor:
            why, remedy = "only rounding errors were left", "Raise tolerance, or leave it out."
        else:
            why, remedy = "max_time ran out", "Raise max_time or tolerance, or give a better guess."
        raise NotConverged(
            f"The ground state did not converge: {why} at τ = {cursor.t:.4g}, and the least residual was "
            f"{least:.2g}, against a tolerance of {goal:.2g}. {remedy}",
            best,
            least,
        )
    return best
