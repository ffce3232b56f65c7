"""The last steps of a run, kept for its reverse gradient.

The tape is a ring, so its memory does not grow with the run. Steps that have left it are taken again from the start of
their segment, by bisection. Under vmap a loop runs while any member needs it, as JAX would otherwise copy the whole
tape at each step.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...base import Array, T, for_any, tree_where, with_row
from ...states.cursor import Status, StepState
from ..control import NEVER, FixedSteps
from ..steppers.base import AbstractOneStep, Cotangents, Posed
from ..term import TERM, Segment

_DEPTH = 16  # Of the bisection. Beyond 2**16 tapes in one segment, steps are only taken again more often.


def _entry(rows: T, index: Array) -> T:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), rows)


class Tape(NamedTuple):
    """Step n is in row n modulo `room`. The last row is a bin, for steps that are not kept."""

    spans: Array  # Its two ends.
    notes: PyTree  # What the solver needs of it.

    @staticmethod
    def blank(rows: int, note: PyTree) -> "Tape":
        return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), Tape(jnp.zeros(2), note))

    @property
    def room(self) -> int:
        return len(self.spans) - 1

    def row(self, count: Array) -> Array:
        return jax.lax.rem(count, self.room)


class Point(NamedTuple):
    """The solver's state between two steps."""

    vector: PyTree  # It may be `Probed`.
    s: Array
    next_s: Array
    step_state: StepState
    kept: Array  # The count of the steps that the run has kept.


class _Rewind(NamedTuple):
    """How far the way back through a segment has come."""

    end: Array  # The count at which the cotangents stand. It is NEVER while the steps are yet to be counted.
    origins: Point  # A stack of points to start again from, each halfway to the end. Its last entry is a bin.
    top: Array  # The index of the latest.
    tape: Tape
    cotangents: Cotangents


class Walk(NamedTuple):
    """The steps of one segment, taken one at a time as `diffrax.diffeqsolve` would."""

    solver: AbstractOneStep
    segment: Segment
    control: FixedSteps

    def start(self, vector: PyTree, count: Array) -> Point:
        s = jnp.zeros(())
        return Point(vector, s, *self.control.init(TERM, s, jnp.ones(())), count)

    def step(self, point: Point) -> tuple[Point, Array, Tape]:
        """The next point, whether the step is kept, and its row of the tape."""
        span = point.s, point.next_s
        segment = dataclasses.replace(self.segment, memory=point.step_state.memory)
        vector, error, note = self.solver.noted_step(TERM, *span, point.vector, segment)
        order = cast(int, self.solver.error_order(TERM))
        verdict = self.control.adapt_step_size(*span, point.vector, vector, None, error, order, point.step_state)
        _, s, next_s, _, step_state, _ = verdict
        keep = s > point.s
        moved = Point(tree_where(keep, vector, point.vector), s, next_s, step_state, point.kept + keep)
        return moved, keep, Tape(jnp.stack(span), note)

    def forward(self, point: Point, tape: Tape, until: Array) -> tuple[Point, Tape]:
        """Step to the end of the segment, or until the count is reached."""

        def going(point: Point) -> Array:
            return (point.s < 1) & (point.step_state.status == Status.OK) & (point.kept < until)

        def step(carry: tuple[Point, Tape]) -> tuple[Point, Tape]:
            point, tape = carry
            moved, keep, entry = self.step(point)
            row = jnp.where(going(point) & keep, tape.row(point.kept), tape.room)
            return tree_where(going(point), moved, point), with_row(tape, row, entry)

        return jax.lax.while_loop(lambda carry: for_any(going(carry[0])), step, (point, tape))

    def _unwind(self, problem: Posed, tape: Tape, first: Array, end: Array, cotangents: Cotangents) -> Cotangents:
        """Carry the cotangents back from the count `end` to `first`, over steps that are on the tape."""

        def step(carry: tuple[Array, Cotangents]) -> tuple[Array, Cotangents]:
            count = carry[0] - 1
            span, note = _entry(tape, tape.row(count))
            return count, self.solver.retreat(problem, span[0], span[1], note, carry[1])

        return jax.lax.while_loop(lambda carry: carry[0] > first, step, (end, cotangents))[1]

    def backward(
        self, problem: Posed, start: Point, end: Array, is_taped: Array, tape: Tape, cotangents: Cotangents
    ) -> tuple[Tape, Cotangents]:
        """Carry the cotangents from the count `end` back to the start. `is_taped` if the tape holds all that way."""

        def going(end: Array) -> Array:
            return end > start.kept

        def stretch(now: _Rewind) -> _Rewind:
            """It either halves the way from the latest origin, or fills the tape from there and goes back over that."""
            origin = _entry(now.origins, now.top)
            too_long = going(now.end) & (now.end < NEVER) & (now.end - origin.kept > now.tape.room)
            halves = too_long & (now.top < _DEPTH - 1)
            goal = jnp.where(halves, (origin.kept + now.end) // 2, now.end)
            point, tape = self.forward(origin, now.tape, jnp.where(is_taped, 0, goal))
            origins = with_row(now.origins, jnp.where(halves, now.top + 1, _DEPTH), point)

            end = jnp.where(is_taped | halves, now.end, point.kept)
            first = jnp.where(halves, end, jnp.maximum(origin.kept, end - tape.room))
            cotangents = self._unwind(problem, tape, first, end, now.cotangents)
            used_up = first == origin.kept
            return _Rewind(first, origins, jnp.maximum(now.top + halves - used_up, 0), tape, cotangents)

        # Steps that are taken again may round differently, so their number is found afresh.
        end = jnp.where(is_taped | ~going(end), end, NEVER)
        origins = jax.tree.map(lambda x: jnp.broadcast_to(x, (_DEPTH + 1, *x.shape)), start)
        begun = _Rewind(end, origins, jnp.zeros_like(end), tape, cotangents)
        done = jax.lax.while_loop(lambda now: for_any(going(now.end)), stretch, begun)
        return done.tape, done.cotangents
