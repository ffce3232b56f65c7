"""The time loop: a scan over segments, each one diffrax solve.

Only segment ends are saved and nothing raises, so the loop holds no host callback. That lets it be
cached on disk and lowered for a GPU. Landing on each save time also spares it interpolation errors.
"""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, held
from ..dynamics.right_hand_side import Equation
from ..fock.kernels import isolated
from ..states.cursor import CORRECTION_TOTALS, Cursor, Status
from .columns import ByColumns
from .control import AdaptiveSteps, FixedSteps, Limits
from .lawson import FreeFlight, Lawson
from .scanned import Scanned
from .schedule import Clock, Stops
from .unrolled import Unrolled

_CEILING = 100  # Times the bound: where the stages of a step are clipped. No step that is kept comes near it.
_FEWEST_CHECKPOINTS, _CHECKPOINTS_IN_ALL = 16, 1024  # Unused ones are copied too, so there is no gain from more.
_DIRECT_STEPS = 2**16  # DirectAdjoint needs a bound on the steps of a segment.
_KEPT_BYTES = 2**25  # Up to this, checkpoints are small beside the compiled program itself.
_LONG = 2**16  # From here, the vector is joined by plain copies. Fused, that would branch on every element.
_UNROLLED = 2**18  # From here, unrolled stages halve the time of a step, for 3 s more of compilation.


class Stepping(eqx.Module):
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    limits: Limits


@eqx.filter_jit  # diffrax traces its vector field several times. This makes all but the first free.
def _field(equation: Equation, t: Array, vector: Array, ceiling: Array) -> Array:
    # A rejected step may overflow, and its NaN would spoil the reverse gradient of a good run.
    rates = equation(t, *equation.representation.unflatten(jnp.clip(vector, -ceiling, ceiling)))
    parts = [part.ravel() for part in rates if part is not None]
    if len(vector) < _LONG:
        return jnp.concatenate(parts)
    return isolated(lambda *parts: jnp.concatenate(parts), *parts)


@eqx.filter_jit
def _coefficient_rate(equation: Equation, t: Array, coefficients: Array, ceiling: Array, length: Array) -> Array:
    return length * equation(t, jnp.clip(coefficients, -ceiling, ceiling), None)[0]


def _fitted(equation: Equation, stepping: Stepping) -> diffrax.AbstractSolver:
    """An explicit Runge-Kutta solver, with the loop over its stages that suits the problem."""
    solver, kind, adaptive = stepping.solver, equation.representation, stepping.limits.dt is None
    if not isinstance(solver, diffrax.AbstractERK) or not isinstance(solver.tableau, diffrax.ButcherTableau):
        return solver
    if kind.cheap_rate and kind.size >= _UNROLLED:
        return Unrolled(solver, kind.shape)
    scanned = Scanned(solver, adaptive)
    if not equation.kinetic:
        return Lawson(scanned)
    hands_on_a_stage = adaptive and solver.tableau.fsal and solver.tableau.b_error[-1]  # Only diffrax's loop does.
    return solver if hands_on_a_stage else scanned


def _arguments(equation: Equation, stepping: Stepping, clock: Clock) -> PyTree:
    """What a solver needs besides the vector field."""
    if isinstance(stepping.solver, ByColumns):
        return lambda: (equation, clock)  # In a closure, as diffrax warns of any complex array among its arguments.
    return None if equation.kinetic else FreeFlight(equation, clock, stepping.limits.duration, stepping.limits.atol)


def _segment(equation: Equation, stepping: Stepping, cursor: Cursor, stop: Stops, active: Array) -> Cursor:
    clock, solver = Clock(cursor.t, stop), _fitted(equation, stepping)
    length, ceiling = clock.length, _CEILING * stepping.limits.bound

    def field(s: Scalar, vector: Array, args: object) -> Array:
        if vector.ndim > 1:  # `Unrolled` passes the coefficients in their own shape.
            return _coefficient_rate(equation, clock(s), vector, ceiling, length)
        return length * _field(equation, clock(s), vector, ceiling)

    control: type[FixedSteps] = AdaptiveSteps if stepping.limits.dt is None else FixedSteps
    constants = held((equation, stepping.limits, cursor.t, length, (stop.earliest, stop.latest), cursor.step_state))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        0.0,
        jnp.where(active, 1.0, 0.0),
        None,
        jnp.concatenate([cursor.y, jnp.zeros(CORRECTION_TOTALS)]),
        args=_arguments(equation, stepping, clock),
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=control(*constants),
        adjoint=stepping.adjoint,
        max_steps=_DIRECT_STEPS if isinstance(stepping.adjoint, diffrax.DirectAdjoint) else None,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    step_state, s, vector = *jax.lax.stop_gradient((solution.controller_state, solution.ts[0])), solution.ys[0]
    unexplained = (step_state.status == Status.OK) & (solution.result != diffrax.RESULTS.successful)
    step_state = step_state._replace(status=jnp.where(unexplained, int(Status.SOLVER_FAILED), step_state.status))
    moved = cursor._replace(
        t=jnp.where(step_state.status == Status.OK, stop.time, cursor.t + s * length),
        y=equation.settled(clock(s), vector[:-CORRECTION_TOTALS]),
        correction_totals=cursor.correction_totals + jax.lax.stop_gradient(jnp.abs(vector[-CORRECTION_TOTALS:])),
        step_state=step_state,
    )
    return jax.tree.map(lambda new, old: jnp.where(active, new, old), moved, cursor)


def _project(equation: Equation, cursor: Cursor) -> Cursor:
    coefficients, orbitals = equation.representation.unflatten(cursor.y)
    change, totals = equation.correct(coefficients, equation.elements(cursor.t, orbitals))
    y = equation.representation.flatten(coefficients + change, orbitals)
    return cursor._replace(y=y, correction_totals=cursor.correction_totals + totals)


def _checkpoint_bytes(equation: Equation) -> int:
    return 3 * 8 * equation.representation.size  # It holds y, its rate and the saved y.


def checkpoints_for(equation: Equation, segments: int) -> int:
    """Those of each segment. A gradient takes again the steps that have none, so long segments get more."""
    in_all = min(_CHECKPOINTS_IN_ALL, _KEPT_BYTES // (2 * _checkpoint_bytes(equation)))  # Drives may add segments.
    return max(in_all // segments, _FEWEST_CHECKPOINTS)


def _keeps_checkpoints(equation: Equation, stepping: Stepping, segments: int) -> bool:
    """Whether diffrax's checkpoints of all segments are small. Keeping them spares the backward pass one solve."""
    count = getattr(stepping.adjoint, "checkpoints", None)
    if count is None or equation.interval is not None:
        return False
    return segments * count * _checkpoint_bytes(equation) <= _KEPT_BYTES


def _work(cursor: Cursor) -> dict[str, Array]:
    """The series that say what was done since the last save time."""
    steps, (size, failures) = cursor.step_state.steps - cursor.saved_steps, cursor.correction_totals
    return {"steps": 1.0 * steps, "correction_size": size, "correction_failed": 1.0 * (failures > 0)}


def march(
    equation: Equation, stepping: Stepping, record: Callable[[Array, Array], PyTree], cursor: Cursor, stops: Stops
) -> tuple[Cursor, dict[str, PyTree]]:
    """Run through the stops. For each, return whether it was reached, the work done, and `record(t, y)`.

    After a failure, the records repeat those of the last good save time. So they are finite, as are their gradients.
    """
    equation = equation.hoisted()
    recorded = jax.checkpoint(lambda t, y: record(t, y), prevent_cse=False)  # A bound method would not hash.

    def advance(carry: tuple[Cursor, Array], stop: Stops) -> tuple[tuple[Cursor, Array], dict[str, PyTree]]:
        cursor, running = carry
        cursor = _segment(equation, stepping, cursor, stop, running & ~stop.idle)
        reached = running & (stop.idle | (cursor.step_state.status == Status.OK))
        if equation.interval is not None:
            cursor = jax.lax.cond(reached & stop.projects, lambda c: _project(equation, c), lambda c: c, cursor)
        records = {"reached": reached, "work": _work(cursor)}
        saved = cursor._replace(
            saved_t=cursor.t, saved_y=cursor.y, saved_steps=cursor.step_state.steps, correction_totals=np.zeros(())
        )
        cursor = jax.tree.map(lambda new, old: jnp.where(reached & stop.saves, new, old), saved, cursor)
        return (cursor, reached), records | recorded(cursor.saved_t, cursor.saved_y)

    # Under jax.checkpoint, the backward pass keeps one state a segment, and solves the segment again.
    keep = _keeps_checkpoints(equation, stepping, len(stops.time))
    step = advance if keep else jax.checkpoint(advance, prevent_cse=False)
    (cursor, _), records = jax.lax.scan(step, (cursor, cursor.step_state.status <= Status.PAUSED), stops)
    return cursor, records
