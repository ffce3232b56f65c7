"""The reverse gradient of a whole run, from a tape of its steps.

The sizes of the steps count as constants. So this is the exact derivative of the steps that were taken.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, is_traced, tree_add
from ...states.cursor import Cursor
from ..arrival import Progress, Record, arrive
from ..control import NEVER, Limits
from ..equation import Equation
from ..probe import split_probe, with_probe
from ..schedule import Clock, Stops
from ..segment import End, Stepping, controller, with_stage_loop
from ..steppers.base import AbstractOneStep, Cotangents, Posed
from ..term import Segment, rate
from .tape import Tape, Walk

# A tape must be cleared, which a short run would feel.
_FEWEST_ROWS = 5
_MOST_ROWS = 1024
_TAPE_BYTES = 2**24
_SPLIT_ROWS = 48
_SPLIT_BYTES = 2**28


class Inputs(NamedTuple):
    """All that a run can be differentiated by."""

    equation: Equation
    record: Record
    cursor: Cursor
    stops: PyTree  # All `Stops`, or one.


class _Leg(NamedTuple):
    """What the way back needs to know of a segment."""

    progress: Progress  # At its start.
    end: End
    first: Array  # The count of the steps that were kept before it,
    last: Array  # and up to its end.


def closes_over_tracers(run: Inputs, stepping: Stepping) -> bool:
    """Whether a user's closure or correction does. A derivative rule of our own would miss those arrays."""

    def work(vector: Array, equation: Equation, limits: Limits, clock: Clock) -> PyTree:
        projected = (
            None if equation.interval is None else equation.projected(clock.start, equation.split_totals(vector)[0])
        )
        return rate(0.0, vector, Segment(equation, limits, clock)), projected

    clock = Clock(run.cursor.t, jax.tree.map(lambda x: x[0], run.stops))
    vector = run.equation.with_totals(run.cursor.y)
    return is_traced(eqx.filter_make_jaxpr(work)(vector, run.equation, stepping.limits, clock)[0].consts)


def can_tape(run: Inputs, stepping: Stepping) -> bool:
    return run.equation.interval is None and isinstance(
        with_stage_loop(run.equation, stepping.differentiated()), AbstractOneStep
    )


def walk_of(equation: Equation, stepping: Stepping, cursor: Cursor, stop: Stops) -> Walk:
    solver = with_stage_loop(equation, stepping)
    control = controller(equation, stepping, cursor, stop)
    return Walk(cast(AbstractOneStep, solver), Segment(equation, stepping.limits, Clock(cursor.t, stop)), control)


def _blank_tape(run: Inputs, stepping: Stepping) -> Tape:
    note = cast(AbstractOneStep, with_stage_loop(run.equation, stepping)).blank_note(
        run.equation.with_totals(run.cursor.y)
    )
    row = 8 * sum(x.size for x in jax.tree.leaves(note))
    # A row of the split-step solver stands for many kinetic steps and their checks, so it is worth more memory.
    fewest = np.clip(_SPLIT_BYTES // row, _FEWEST_ROWS, _SPLIT_ROWS) if stepping.splits else _FEWEST_ROWS
    most = _MOST_ROWS if run.equation.smooth else None  # A run with kinks takes thousands of steps.
    return Tape.blank(int(np.clip(_TAPE_BYTES // row, fewest, most)), note)


def forward(perturbed: PyTree, run: Inputs, stepping: Stepping) -> tuple[tuple[Cursor, PyTree], tuple[Tape, _Leg]]:
    """The outcome of the run, and what is kept for `backward`."""
    stepping = stepping.differentiated()

    def advance(carry: tuple[Progress, Tape, Array], stop: Stops) -> tuple[PyTree, PyTree]:
        progress, tape, count = carry
        walk = walk_of(run.equation, stepping, progress.cursor, stop)
        start = walk.start(with_probe(run.equation.with_totals(progress.cursor.y), progress.probe), count)
        point, tape = walk.forward(start, tape, jnp.where(progress.heads_for(stop), NEVER, 0))
        vector, probe = split_probe(point.vector)
        end = End(vector, point.s, point.step_state, probe)
        onward, records = arrive(run.equation, run.record, progress, stop, end)
        return (onward, tape, point.kept), (records, _Leg(progress, end._replace(probe=None), count, point.kept))

    carry = Progress.at(run.cursor, run.equation, stepping), _blank_tape(run, stepping), jnp.zeros((), int)
    (progress, tape, _), (records, legs) = jax.lax.scan(advance, carry, run.stops)
    return (progress.cursor, records), (tape, legs)


# The way back. A name that starts with `of_` is a cotangent.


def _varied(perturbed: Inputs) -> Inputs:
    """Which numbers of one segment have a derivative: of the equation, the record, its first cursor and its stop."""
    timed = perturbed.cursor.t or perturbed.cursor.saved_t or perturbed.stops.time
    cursor, stops = jax.tree.map(lambda _: False, (perturbed.cursor, perturbed.stops))
    cursor = cursor._replace(y=True, saved_y=True, t=timed, saved_t=timed)
    return perturbed._replace(cursor=cursor, stops=stops._replace(time=timed))


def _numbers(run: Inputs) -> tuple[Equation, Clock]:
    """The numbers that the steps of one segment depend on."""
    return run.equation, Clock(run.cursor.t, run.stops)


def _before_arrival(
    run: Inputs, varied: Inputs, leg: _Leg, of_cursor: Cursor, of_record: PyTree
) -> tuple[Inputs, Array]:
    """The transpose of `arrive`: the cotangents of the segment's numbers, and of the vector at its end."""
    free, fixed = eqx.partition(run, varied)
    seen = jax.tree.map(lambda x: x is not None, of_record, is_leaf=lambda x: x is None)

    def arrival(free: Inputs, vector: Array) -> tuple[Cursor, PyTree]:
        equation, record, cursor, stop = eqx.combine(free, fixed)
        progress = leg.progress._replace(cursor=cursor)
        end = leg.end._replace(vector=vector)
        onward, records = arrive(equation, record, progress, stop, end)
        return eqx.filter(onward.cursor, varied.cursor), eqx.filter(records, seen)

    return jax.vjp(arrival, free, leg.end.vector)[1]((of_cursor, of_record))


def _posed(run: Inputs, varied: Inputs, stepping: Stepping) -> Posed:
    free, fixed = map(_numbers, eqx.partition(run, varied))

    def segment(numbers: tuple[Equation, Clock]) -> Segment:
        equation, clock = eqx.combine(numbers, fixed)
        return Segment(equation, stepping.limits, clock)

    return Posed(segment, free)


def backward(kept: tuple[Tape, _Leg], cotangents: PyTree, perturbed: Inputs, run: Inputs, stepping: Stepping) -> Inputs:
    """The cotangents of all that is `perturbed`, segment by segment from the last."""
    tape, legs = kept
    of_last, of_records = cotangents
    varied = _varied(perturbed)
    stepping = stepping.differentiated()

    def retreat(carry: tuple[Inputs, Tape], row: tuple[_Leg, Stops, PyTree]) -> tuple[tuple[Inputs, Tape], Stops]:
        total, tape = carry
        leg, stop, of_record = row
        cursor = leg.progress.cursor
        own = run._replace(cursor=cursor, stops=stop)
        of_own, of_vector = _before_arrival(own, varied, leg, total.cursor, of_record)
        after = Cotangents(_numbers(of_own._replace(equation=tree_add(total.equation, of_own.equation))), of_vector)

        walk = walk_of(run.equation, stepping, cursor, stop)
        start = walk.start(with_probe(run.equation.with_totals(cursor.y), leg.progress.probe), leg.first)
        is_taped = legs.last[-1] - leg.first <= tape.room
        tape, before = walk.backward(_posed(own, varied, stepping), start, leg.last, is_taped, tape, after)

        of_equation, of_clock = before.numbers
        of_cursor = of_own.cursor._replace(
            t=of_clock.start, y=of_own.cursor.y + run.equation.split_totals(before.state)[0]
        )
        return (Inputs(of_equation, tree_add(total.record, of_own.record), of_cursor, None), tape), of_clock.stop

    nothing = jax.tree.map(jnp.zeros_like, eqx.filter(run, varied)._replace(stops=None))
    total = nothing._replace(cursor=eqx.combine(eqx.filter(of_last, varied.cursor), nothing.cursor))
    (total, _), of_stops = jax.lax.scan(retreat, (total, tape), (legs, run.stops, of_records), reverse=True)
    return total._replace(stops=of_stops)
