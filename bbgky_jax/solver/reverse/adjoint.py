"""The reverse gradient of a whole run, from a tape of its steps.

The sizes of the steps count as constants. So this is the exact derivative of the steps that were taken.
"""

from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, is_traced, plus
from ...dynamics.right_hand_side import Equation
from ...states.cursor import CORRECTION_TOTALS, Cursor
from ..arrival import Progress, Record, arrive
from ..schedule import Clock, Stops
from ..segment import End, Stepping, as_vector, controller, fitted, posed, rate
from ..steppers.base import AbstractOneStep, Cotangents, Posed
from .tape import NEVER, Tape, Walk

_FEWEST_ROWS, _MOST_ROWS, _TAPE_BYTES = 5, 1024, 2**24  # A tape must be cleared, which a short run would feel.


class Run(NamedTuple):
    equation: Equation
    record: Record
    cursor: Cursor
    stops: Stops


class _Leg(NamedTuple):
    """What the way back needs to know of a segment."""

    progress: Progress  # At its start.
    end: End
    counts: tuple[Array, Array]  # Of the steps that were kept, at its start and at its end.


def can_tape(run: Run, stepping: Stepping) -> bool:
    """A rule of our own misses any array that a user's code closes over. That of a projection would go unseen here."""
    if run.equation.interval is not None or not isinstance(fitted(run.equation, stepping), AbstractOneStep):
        return False
    arguments = run.equation, stepping.limits, Clock(run.cursor.t, jax.tree.map(lambda x: x[0], run.stops))
    return not is_traced(eqx.filter_make_jaxpr(rate)(*arguments, jnp.zeros(()), as_vector(run.cursor))[0].consts)


def _walk(equation: Equation, stepping: Stepping, cursor: Cursor, stop: Stops) -> Walk:
    solver, control = fitted(equation, stepping), controller(equation, stepping.limits, cursor, stop)
    return Walk(cast(AbstractOneStep, solver), *posed(equation, stepping, Clock(cursor.t, stop)), control)


def _blank_tape(run: Run, stepping: Stepping) -> Tape:
    noted, size = cast(AbstractOneStep, fitted(run.equation, stepping)).noted, len(run.cursor.y) + CORRECTION_TOTALS
    return Tape.blank(int(np.clip(_TAPE_BYTES // (8 * noted * size), _FEWEST_ROWS, _MOST_ROWS)), noted, size)


def forward(perturbed: PyTree, run: Run, stepping: Stepping) -> tuple[tuple[Cursor, PyTree], tuple[Tape, _Leg]]:
    """The outcome of the run, and what is kept for `backward`."""

    def advance(carry: tuple[Progress, Tape, Array], stop: Stops) -> tuple[PyTree, PyTree]:
        progress, tape, count = carry
        walk = _walk(run.equation, stepping, progress.cursor, stop)
        start = walk.start(as_vector(progress.cursor), count)
        point, tape = walk.forward(start, tape, jnp.where(progress.heads_for(stop), NEVER, 0))
        end = End(point.vector, point.s, point.step_state)
        onward, records = arrive(run.equation, run.record, progress, stop, end)
        return (onward, tape, point.kept), (records, _Leg(progress, end, (count, point.kept)))

    carry = Progress.at(run.cursor), _blank_tape(run, stepping), jnp.zeros((), int)
    (progress, tape, _), (records, legs) = jax.lax.scan(advance, carry, run.stops)
    return (progress.cursor, records), (tape, legs)


def _numbers(run: Run) -> tuple[Equation, Clock]:
    """Those that the steps of one segment depend on."""
    return run.equation, Clock(run.cursor.t, run.stops)


def backward(kept: tuple[Tape, _Leg], cotangents: PyTree, perturbed: Run, run: Run, stepping: Stepping) -> Run:
    """The cotangents of all that is `perturbed`. A name that starts with `of_` is a cotangent."""
    (tape, legs), (of_last, of_records) = kept, cotangents
    timed = perturbed.cursor.t or perturbed.cursor.saved_t or perturbed.stops.time
    unmoved = jax.tree.map(lambda _: False, run)
    moving = unmoved.cursor._replace(y=True, saved_y=True, t=timed, saved_t=timed)
    # Of one segment: the equation, the record, the cursor at its start, and its stop.
    varied = perturbed._replace(cursor=moving, stops=unmoved.stops._replace(time=timed))
    seen = jax.tree.map(lambda x: x is not None, of_records, is_leaf=lambda x: x is None)

    def retreat(carry: tuple[Run, Tape], row: tuple[_Leg, Stops, PyTree]) -> tuple[tuple[Run, Tape], Stops]:
        (total, tape), (leg, stop, of_record) = carry, row
        free, fixed = eqx.partition(run._replace(cursor=leg.progress.cursor, stops=stop), varied)

        def arrival(free: Run, vector: Array) -> tuple[Cursor, PyTree]:
            equation, record, cursor, stop = eqx.combine(free, fixed)
            progress, end = leg.progress._replace(cursor=cursor), leg.end._replace(vector=vector)
            onward, records = arrive(equation, record, progress, stop, end)
            return eqx.filter(onward.cursor, moving), eqx.filter(records, seen)

        def pose(numbers: tuple[Equation, Clock]) -> tuple[diffrax.ODETerm, PyTree]:
            equation, clock = eqx.combine(numbers, _numbers(fixed))
            return posed(equation, stepping, clock)

        found, of_vector = jax.vjp(arrival, free, leg.end.vector)[1]((total.cursor, of_record))
        after = Cotangents(_numbers(found._replace(equation=plus(total.equation, found.equation))), of_vector)
        walk = _walk(run.equation, stepping, leg.progress.cursor, stop)
        start = walk.start(as_vector(leg.progress.cursor), leg.counts[0])
        is_taped = legs.counts[1][-1] - start.kept <= tape.room
        tape, before = walk.backward(Posed(pose, _numbers(free)), start, leg.counts[1], is_taped, tape, after)
        of_equation, of_clock = before.numbers
        of_cursor = found.cursor._replace(t=of_clock.start, y=found.cursor.y + before.state[:-CORRECTION_TOTALS])
        return (Run(of_equation, plus(total.record, found.record), of_cursor, total.stops), tape), of_clock.stop

    nothing = jax.tree.map(jnp.zeros_like, eqx.filter(run, varied._replace(stops=unmoved.stops)))
    total = nothing._replace(cursor=eqx.combine(eqx.filter(of_last, moving), nothing.cursor))
    (total, _), of_stops = jax.lax.scan(retreat, (total, tape), (legs, run.stops, of_records), reverse=True)
    return total._replace(stops=of_stops)
