"""The time loop: a scan over segments, each one diffrax solve.

Only segment ends are saved and nothing raises, so the loop holds no host callback. That lets it be
cached on disk and lowered for a GPU. Landing on each save time also spares it interpolation errors.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..base.checks import held
from ..corrections.base import AbstractProjection
from ..dynamics.representations.base import Representation
from ..dynamics.right_hand_side import Equation
from ..fock.kernels import isolated
from ..states.cursor import CORRECTION_TOTALS, Cursor, Status
from .control import AdaptiveSteps, FixedSteps, Limits
from .lawson import FreeFlight
from .schedule import Stops
from .unrolled import Unrolled

_KEPT_BYTES = 2**25
_LONG = 2**16  # From here, the vector is joined by plain copies. Fused, that would branch on every element.
_UNROLLED = 2**18  # From here, unrolled stages halve the time of a step, for 3 s more of compilation.


class Method(eqx.Module):
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    limits: Limits


@eqx.filter_jit  # diffrax traces its vector field several times. This makes all but the first free.
def _field(equation: Equation, t: Array, vector: Array, ceiling: Array) -> Array:
    # A rejected step may overflow, and its NaN would spoil the reverse gradient of a good run.
    rate, orbital_rate, correction_totals = equation(
        t, *equation.representation.unflatten(jnp.clip(vector, -ceiling, ceiling))
    )
    parts = [part.ravel() for part in (rate, orbital_rate, correction_totals) if part is not None]
    if len(vector) < _LONG:
        return jnp.concatenate(parts)
    return isolated(lambda *parts: jnp.concatenate(parts), *parts)


@eqx.filter_jit
def _coefficient_rate(equation: Equation, t: Array, coefficients: Array, ceiling: Array, length: Array) -> Array:
    return length * equation(t, jnp.clip(coefficients, -ceiling, ceiling), None)[0]


def _fitted(solver: diffrax.AbstractSolver, representation: Representation) -> diffrax.AbstractSolver:
    if representation.cheap_rate and representation.size >= _UNROLLED and isinstance(solver, diffrax.AbstractERK):
        return Unrolled(solver, representation.shape)
    return solver


def _segment(equation: Equation, method: Method, cursor: Cursor, stop: Stops, active: Array) -> Cursor:
    length, solver = stop.time - cursor.t, _fitted(method.solver, equation.representation)

    def field(s: Any, vector: Array, args: Any) -> Array:
        t = cursor.t + s * length
        still = jax.lax.stop_gradient(t)
        t = jnp.clip(still, stop.earliest, stop.latest) + (t - still)
        if vector.ndim > 1:
            return _coefficient_rate(equation, t, vector, 100 * method.limits.bound, length)
        return length * _field(equation, t, vector, 100 * method.limits.bound)

    control: Any = AdaptiveSteps if method.limits.dt is None else FixedSteps
    constants = held((equation, method.limits, cursor.t, length, (stop.earliest, stop.latest), cursor.step_state))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        0.0,
        jnp.where(active, 1.0, 0.0),
        None,
        jnp.concatenate([cursor.y, jnp.zeros(CORRECTION_TOTALS)]),
        args=None if equation.kinetic else FreeFlight(equation, length, method.limits.duration),
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=control(*constants),
        adjoint=method.adjoint,
        max_steps=2**16 if isinstance(method.adjoint, diffrax.DirectAdjoint) else None,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    step_state, s, vector = *jax.lax.stop_gradient((solution.controller_state, solution.ts[0])), solution.ys[0]
    unexplained = (step_state.status == Status.OK) & (solution.result != diffrax.RESULTS.successful)
    step_state = step_state._replace(status=jnp.where(unexplained, int(Status.SOLVER_FAILED), step_state.status))
    moved = cursor._replace(
        t=jnp.where(step_state.status == Status.OK, stop.time, cursor.t + s * length),
        y=vector[:-CORRECTION_TOTALS],
        correction_totals=cursor.correction_totals + jax.lax.stop_gradient(jnp.abs(vector[-CORRECTION_TOTALS:])),
        step_state=step_state,
    )
    return jax.tree.map(lambda new, old: jnp.where(active, new, old), moved, cursor)


def _project(equation: Equation, cursor: Cursor) -> Cursor:
    assert isinstance(equation.correction, AbstractProjection)
    coefficients, orbitals = equation.representation.unflatten(cursor.y)
    setting = equation.representation.setting(coefficients, equation.elements(cursor.t, orbitals), equation.particles)
    change, failed = equation.correction(coefficients, setting)
    correction_totals = jnp.stack([jnp.linalg.norm(jax.lax.stop_gradient(change)), failed])
    return cursor._replace(
        y=equation.representation.flatten(coefficients + change, orbitals),
        correction_totals=cursor.correction_totals + correction_totals,
    )


def _keeps_checkpoints(equation: Equation, method: Method, segments: int) -> bool:
    """Whether diffrax's checkpoints of all segments are small. Keeping them spares the backward pass one solve."""
    count = getattr(method.adjoint, "checkpoints", None)
    if count is None or isinstance(equation.correction, AbstractProjection):
        return False
    return (
        segments * count * 3 * 8 * equation.representation.size <= _KEPT_BYTES
    )  # Each holds y, its rate and the saved y.


def march(
    equation: Equation, method: Method, record: Callable[[Array, Array], Any], cursor: Cursor, stops: Stops
) -> tuple[Cursor, dict[str, Any]]:
    """Run through the stops. For each, return whether it was reached, the work done, and `record(t, y)`.

    After a failure, the records repeat those of the last good save time. So they are finite, as are their gradients.
    """
    equation = equation.hoisted()
    recorded = jax.checkpoint(lambda t, y: record(t, y), prevent_cse=False)  # A bound method would not hash.

    def advance(carry: tuple[Cursor, Array], stop: Stops) -> tuple[tuple[Cursor, Array], dict[str, Any]]:
        cursor, running = carry
        cursor = _segment(equation, method, cursor, stop, running & ~stop.idle)
        reached = running & (stop.idle | (cursor.step_state.status == Status.OK))
        if isinstance(equation.correction, AbstractProjection):
            cursor = jax.lax.cond(reached & stop.projects, lambda c: _project(equation, c), lambda c: c, cursor)
        work = {
            "reached": reached,
            "steps": cursor.step_state.steps - cursor.saved_steps,
            "correction_totals": cursor.correction_totals,
        }
        saved = cursor._replace(
            saved_t=cursor.t, saved_y=cursor.y, saved_steps=cursor.step_state.steps, correction_totals=0.0
        )
        cursor = jax.tree.map(lambda new, old: jnp.where(reached & stop.saves, new, old), saved, cursor)
        return (cursor, reached), work | recorded(cursor.saved_t, cursor.saved_y)

    # Under jax.checkpoint, the backward pass keeps one state a segment, and solves the segment again.
    keep = _keeps_checkpoints(equation, method, len(stops.time))
    step = advance if keep else jax.checkpoint(advance, prevent_cse=False)
    (cursor, _), records = jax.lax.scan(step, (cursor, cursor.step_state.status <= Status.PAUSED), stops)
    return cursor, records
