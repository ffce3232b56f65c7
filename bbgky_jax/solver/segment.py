"""The way from one stop to the next: one diffrax solve.

Only its end is saved and nothing raises, so it holds no host callback. That lets it be cached on disk and lowered for
a GPU. Landing on each save time also spares it interpolation errors.
"""

from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..base import Array, Scalar, held
from ..dynamics.right_hand_side import Equation
from ..fock.kernels import isolated
from ..states.cursor import CORRECTION_TOTALS, Cursor, Status, StepState
from .control import AdaptiveSteps, FixedSteps, Limits
from .schedule import Clock, Stops
from .steppers.base import AbstractDirect
from .steppers.lawson import FreeFlight, Lawson
from .steppers.scanned import Scanned

_CEILING = 100  # Times the bound: where the stages of a step are clipped. No step that is kept comes near it.
_DIRECT_STEPS = 2**16  # DirectAdjoint needs a bound on the steps of a segment.
_LONG = 2**16  # From here, the vector is joined by plain copies. Fused, that would branch on every element.


class Stepping(eqx.Module):
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint | None  # None leaves reverse gradients to `march`.
    limits: Limits


class End(NamedTuple):
    """Where a segment has ended, which is at s = 1 unless the run stops."""

    vector: Array
    s: Array
    step_state: StepState


@eqx.filter_jit  # diffrax traces its vector field several times. This makes all but the first free.
def _field(equation: Equation, t: Array, vector: Array, ceiling: Array) -> Array:
    # A rejected step may overflow, and its NaN would spoil the reverse gradient of a good run.
    rates = equation(t, *equation.representation.unflatten(jnp.clip(vector, -ceiling, ceiling)))
    parts = [part.ravel() for part in rates if part is not None]
    if len(vector) < _LONG:
        return jnp.concatenate(parts)
    return isolated(lambda *parts: jnp.concatenate(parts), *parts)


def fitted(equation: Equation, stepping: Stepping) -> diffrax.AbstractSolver:
    """An explicit Runge-Kutta solver, with the loop over its stages that suits the problem."""
    solver, adaptive = stepping.solver, stepping.limits.dt is None
    # diffrax's wrappers pass `isinstance` for what they wrap, but lack its attributes.
    if not issubclass(type(solver), diffrax.AbstractERK):
        return solver
    solver = cast(diffrax.AbstractERK, solver)
    if not isinstance(solver.tableau, diffrax.ButcherTableau):
        return solver
    scanned = Scanned(solver, adaptive)
    if not equation.kinetic:
        return Lawson(scanned)
    hands_on_a_stage = adaptive and solver.tableau.fsal and solver.tableau.b_error[-1]  # Only diffrax's loop does.
    return solver if hands_on_a_stage else scanned


def rate(equation: Equation, limits: Limits, clock: Clock, s: Scalar, vector: Array) -> Array:
    """By s."""
    return clock.length * _field(equation, clock(s), vector, _CEILING * limits.bound)


def as_vector(cursor: Cursor) -> Array:
    return jnp.concatenate([cursor.y, jnp.zeros(CORRECTION_TOTALS)])


def controller(equation: Equation, limits: Limits, cursor: Cursor, stop: Stops) -> FixedSteps:
    control: type[FixedSteps] = AdaptiveSteps if limits.dt is None else FixedSteps
    length, inside = Clock(cursor.t, stop).length, (stop.earliest, stop.latest)
    return control(*held((equation, limits, cursor.t, length, inside, cursor.step_state)))


def posed(equation: Equation, stepping: Stepping, clock: Clock) -> tuple[diffrax.ODETerm, PyTree]:
    """The term, and the `args` that the solver needs besides."""
    limits = stepping.limits
    term: diffrax.ODETerm = diffrax.ODETerm(lambda s, vector, args: rate(equation, limits, clock, s, vector))
    if isinstance(stepping.solver, AbstractDirect):
        return term, lambda: (equation, clock)  # In a closure, as diffrax warns of complex arrays among its arguments.
    return term, None if equation.kinetic else FreeFlight(equation, clock, limits.duration, limits.atol)


def integrate(equation: Equation, stepping: Stepping, cursor: Cursor, stop: Stops, active: Array) -> End:
    term, args = posed(equation, stepping, Clock(cursor.t, stop))
    solution = diffrax.diffeqsolve(
        term,
        fitted(equation, stepping),
        0.0,
        jnp.where(active, 1.0, 0.0),
        None,
        as_vector(cursor),
        args=args,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=controller(equation, stepping.limits, cursor, stop),
        adjoint=stepping.adjoint or diffrax.ForwardMode(),
        max_steps=_DIRECT_STEPS if isinstance(stepping.adjoint, diffrax.DirectAdjoint) else None,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    step_state, s = jax.lax.stop_gradient((solution.controller_state, solution.ts[0]))
    unexplained = (step_state.status == Status.OK) & (solution.result != diffrax.RESULTS.successful)
    status = jnp.where(unexplained, int(Status.SOLVER_FAILED), step_state.status)
    return End(solution.ys[0], s, step_state._replace(status=status))
