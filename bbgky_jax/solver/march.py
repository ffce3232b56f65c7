"""The time loop: a scan over the stops, and the choice of how a reverse gradient goes back through it."""

import dataclasses
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, stop_gradient, with_row
from ..states.cursor import Cursor, Soundness
from .arrival import Progress, Record, arrive
from .equation import Equation
from .reverse import adjoint
from .reverse.adjoint import Inputs
from .schedule import Stops
from .segment import Stepping, integrate

# Unused ones are copied too, so there is no gain from more.
_FEWEST_CHECKPOINTS = 16
_CHECKPOINTS_IN_ALL = 1024
_KEPT_BYTES = 2**25  # Up to this, checkpoints are small beside the compiled program itself.


def _checkpoint_bytes(equation: Equation) -> int:
    return 3 * 8 * equation.representation.size  # It holds y, its rate and the saved y.


def _checkpoints_for(equation: Equation, segments: int) -> int:
    """The number of checkpoints in each segment. Steps that have none are taken again, so long segments get more."""
    in_all = min(_CHECKPOINTS_IN_ALL, _KEPT_BYTES // (2 * _checkpoint_bytes(equation)))  # Drives may add segments.
    return max(in_all // segments, _FEWEST_CHECKPOINTS)


def _keeps_checkpoints(equation: Equation, stepping: Stepping, segments: int) -> bool:
    """Whether diffrax's checkpoints of all segments are small. Keeping them spares the backward pass one solve."""
    count = getattr(stepping.adjoint, "checkpoints", None)
    if count is None or equation.interval is not None:
        return False
    return segments * count * _checkpoint_bytes(equation) <= _KEPT_BYTES


def _to_stop(run: Inputs, stepping: Stepping, progress: Progress, stop: Stops) -> tuple[Progress, dict[str, PyTree]]:
    end = integrate(run.equation, stepping, progress.cursor, progress.probe, stop, progress.heads_for(stop))
    return arrive(run.equation, run.record, progress, stop, end)


def _scan(run: Inputs, stepping: Stepping) -> tuple[Cursor, dict[str, PyTree]]:
    def advance(progress: Progress, stop: Stops) -> tuple[Progress, dict[str, PyTree]]:
        return _to_stop(run, stepping, progress, stop)

    # Under jax.checkpoint, the backward pass keeps one state a segment, and solves the segment again.
    keep = _keeps_checkpoints(run.equation, stepping, len(run.stops.time))
    step = advance if keep else jax.checkpoint(advance, prevent_cse=False)
    progress, records = jax.lax.scan(step, Progress.at(run.cursor, run.equation, stepping), run.stops)
    return progress.cursor, records


_taped_scan = eqx.filter_custom_vjp(_scan)
_taped_scan.def_fwd(adjoint.forward)
_taped_scan.def_bwd(adjoint.backward)


_probed_scan = eqx.filter_custom_jvp(_scan)


@_probed_scan.def_jvp
def _probed_scan_jvp(primals: tuple[Inputs, Stepping], tangents: tuple[Inputs, Stepping]) -> PyTree:
    """JAX's own derivative, of a run that carries the probe. A run that is not differentiated never traces that."""
    run, stepping = primals
    is_moving = jax.tree.map(lambda _, tangent: tangent is not None, run, tangents[0])
    moving, constant = eqx.partition(run, is_moving)

    def scan(moving: Inputs) -> tuple[Cursor, dict[str, PyTree]]:
        return _scan(eqx.combine(moving, constant), stepping.differentiated())

    return eqx.filter_jvp(scan, (moving,), (tangents[0],))


@jax.custom_jvp
def _nan_derivative_if(condition: Array, x: Array) -> Array:
    return x


_nan_derivative_if.defjvps(None, lambda tangent, _, condition, x: tangent * jnp.where(condition, jnp.nan, 1.0))


def _differentiable_scan(run: Inputs, stepping: Stepping) -> tuple[Cursor, dict[str, PyTree]]:
    has_rules = not adjoint.closes_over_tracers(run, stepping)
    if stepping.adjoint is None and has_rules and adjoint.can_tape(run, stepping):
        return _taped_scan(run, stepping)
    # diffrax would derive its default number from a bound on the steps, and a segment has none.
    if stepping.adjoint in (None, diffrax.RecursiveCheckpointAdjoint()):
        checkpointed = diffrax.RecursiveCheckpointAdjoint(_checkpoints_for(run.equation, len(run.stops.time)))
        stepping = dataclasses.replace(stepping, adjoint=checkpointed)
    # Without a rule, nothing tells whether a derivative is being taken.
    return _probed_scan(run, stepping) if has_rules else _scan(run, stepping.differentiated())


def march(
    equation: Equation, stepping: Stepping, record: Record, cursor: Cursor, stops: Stops
) -> tuple[Cursor, dict[str, PyTree]]:
    """Run through the stops. For each, return whether it was reached, the work done, and `record(t, y)`.

    After a failure, the records repeat those of the last good save time. So they are finite, as are their gradients.
    A derivative that the steps cannot follow is NaN.
    """
    cursor, records = _differentiable_scan(Inputs(equation.hoisted(), record, cursor, stops), stop_gradient(stepping))
    unsound = cursor.step_state.soundness != Soundness.SOUND
    numbers, rest = eqx.partition((cursor, records), eqx.is_inexact_array)
    return eqx.combine(jax.tree.map(partial(_nan_derivative_if, unsound), numbers), rest)


def march_through(
    equation: Equation, stepping: Stepping, record: Record, cursor: Cursor, stops: Stops, count: Array
) -> tuple[Cursor, dict[str, PyTree]]:
    """`march` through the first `count` stops, or until one is not reached. The other records are zero.

    One program then serves every number of stops. It has no reverse derivative, so it traces no rule for one.
    """
    run = Inputs(equation.hoisted(), record, cursor, jax.tree.map(jnp.asarray, stops))

    @jax.jit  # It is traced only once, for its shapes and for the loop.
    def advance(progress: Progress, index: Array) -> tuple[Progress, dict[str, PyTree]]:
        return _to_stop(run, stepping, progress, jax.tree.map(lambda x: x[index], run.stops))

    def is_going(carry: tuple[Array, Progress, PyTree]) -> Array:
        index, progress, _ = carry
        return (index < count) & progress.running

    def step(carry: tuple[Array, Progress, PyTree]) -> tuple[Array, Progress, PyTree]:
        index, progress, records = carry
        progress, row = advance(progress, index)
        return index + 1, progress, with_row(records, index, row)

    first: Array = np.zeros((), np.uint32)
    progress = Progress.at(cursor, run.equation, stepping)
    row = advance.eval_shape(progress, first)[1]
    records = jax.tree.map(lambda x: jnp.zeros((len(stops.time), *x.shape), x.dtype), row)
    _, progress, records = jax.lax.while_loop(is_going, step, (first, progress, records))
    return progress.cursor, records
