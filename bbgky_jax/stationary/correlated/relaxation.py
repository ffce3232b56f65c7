"""Ground states by the imaginary time of Krönke and Schmelcher.

For the hierarchy it is not variational. Its stiffness grows as N, and its rounding errors as N².
"""

import dataclasses
from typing import cast

import diffrax
import equinox as eqx
import jax
import numpy as np

from ...base import Array, Scalar, as_scalar, program, transform
from ...closures.base import Closure
from ...dynamics.imaginary import Relaxation
from ...dynamics.representations.abilities import NumberStates
from ...dynamics.representations.base import Representation
from ...fock.packing import to_complex
from ...solver.march import march
from ...solver.problem import make_problem
from ...solver.schedule import Stops, schedule
from ...solver.segment import Stepping
from ...states.arguments import pack_orbitals
from ...states.cursor import Cursor, Status, start
from ...states.state import State
from ...systems.base import System
from ..failure import NotConverged
from ..search.landscape import GOAL

_ROUNDING = 1e-13  # Times N² for the hierarchy: a residual below this that has stopped falling is noise.
_LONGEST = 3000.0  # In units of the scale. It resolves a gap of a hundredth of that.
_LOOSEST, _PER_PARTICLE = 1e-7, 1e-5  # The error of a step while the residual is large,
_SHARE = 1e-5  # and then its share of the residual. A larger one holds that up.


@program
def _relax(equation: Relaxation, stepping: Stepping, cursor: Cursor, stops: Stops) -> tuple[Cursor, Array]:
    cursor = march(equation, stepping, lambda t, y: {}, cursor, stops)[0]
    return cursor, equation.residual(*equation.representation.unflatten(cursor.y))


class _ByPopulation(eqx.Module):
    """Weighs the orbitals' errors by √ρ₁. The rate of a nearly empty orbital is noisy, and would force tiny steps."""

    root: Array
    representation: Representation = eqx.field(static=True)

    def __init__(self, state: State, least: float) -> None:
        populations, orbitals = np.linalg.eigh(state.rdm(1))
        self.root = (orbitals * np.sqrt(np.maximum(populations, least**2))) @ orbitals.conj().T
        self.representation = state.representation

    def __call__(self, error: Array) -> Array:
        coefficients, orbitals = self.representation.unflatten(error)
        return self.representation.flatten(coefficients, transform(self.root.T, cast(Array, orbitals)))


def _normalised(state: State, y: np.ndarray) -> State:
    """The state in `y`, rid of the drift in its norms."""
    representation = cast(NumberStates, state.representation)
    coefficients, orbitals = representation.unflatten(y)
    if orbitals is not None:
        left, _, right = np.linalg.svd(to_complex(orbitals).T, full_matrices=False)
        orbitals = pack_orbitals(left @ right)
    return State(representation.normalise(coefficients), orbitals, state.count, state.representation)


def relax(
    system: System, state: State, closure: Closure, scale: float, tolerance: Scalar | None, max_time: Scalar | None
) -> State:
    """`scale` is the unit of the residual."""
    representation, count = state.representation, state.count
    problem = make_problem(system, state, np.arange(2.0), closure=closure, solver=diffrax.Tsit5())
    if not problem.equation.closed:
        closure.check(representation.modes, representation.order + 1)
    equation = problem.equation.as_kind(Relaxation)
    representation.require(equation.workspace)
    noise = _ROUNDING * (1 if equation.closed else float(count) ** 2)
    loosest = min(_LOOSEST, _PER_PARTICLE / float(count))
    goal = GOAL if tolerance is None else tolerance
    max_time = _LONGEST / scale if max_time is None else as_scalar("max_time", max_time, above=0)
    limits = dataclasses.replace(problem.stepping.limits, duration=np.asarray(_LONGEST / scale), survey=None)

    cursor, best, least, residual, idle, at_floor = problem.cursor, state, np.inf, 1.0, 0, False
    while residual > goal and not at_floor and cursor.t < max_time and cursor.step_state.status == Status.OK:
        # Only the end point matters, so the steps need to be just accurate enough for the residual to fall.
        accuracy = np.asarray(np.clip(_SHARE * residual, 1e-15, loosest))
        weigh = _ByPopulation(state, float(accuracy / loosest)) if state.on_grid else None
        limits = dataclasses.replace(limits, rtol=accuracy, atol=accuracy, weigh=weigh)
        end = min(1.1 * cursor.t + 3 / scale, max_time)
        stops = schedule(np.array([cursor.t, end]), np.zeros(0))[0]
        stepping = dataclasses.replace(problem.stepping, limits=limits)
        cursor, rate = jax.device_get(_relax(equation, stepping, cursor, stops))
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
