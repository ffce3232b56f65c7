"""The two passes of `correlations`. The solver chooses the steps, and the gradients go back along them.

The way back needs the field at each step. A fixed number of fields is kept for one segment, and the others are found
again from those. So the memory does not grow with the steps, and no lossy field ever runs backwards.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Split, branch, short_loop, stop_gradient, tree_where, with_row
from ...solver.arrival import Progress, arrive
from ...solver.equation import Equation
from ...solver.probe import split_probe, with_probe
from ...solver.problem import Problem
from ...solver.reverse.adjoint import walk_of
from ...solver.reverse.tape import Point
from ...solver.schedule import Clock, Span, Stops
from ...solver.segment import End
from ...solver.split_step.solver import SplitStep
from ...solver.split_step.step_sizes import Plan
from ...states.cursor import Status
from ...states.state import POINTS
from .flows import Flow, Slopes

MOST_STEPS = 2**17  # Of a run. Their ends and plans take 10 MiB.
_KEPT_BYTES = 2**24
_FEWEST_KEPT = 16
_MOST_KEPT = 128
_DECAY_A_STEP = 0.25  # In e-folds of the atoms. Simpson's rule then sums their noise to 1e-5.


def kept_fields(points: int) -> int:
    return int(np.clip(_KEPT_BYTES // (16 * points), _FEWEST_KEPT, _MOST_KEPT))


class Leg(NamedTuple):
    """The way to one stop."""

    clock: Clock
    first: Array  # The index of its first step,
    steps: Array  # and their number. Each is taken in two halves.
    ended: Array  # Whether it was reached.


class Steps(NamedTuple):
    """One entry for each step of the run."""

    ends: Array  # The reading of the clock.
    plans: Plan | None  # Those of a split-step method, for one of its halves.


# Choosing the steps


def _decay_rate(equation: Equation, t: Array, y: Array) -> Array:
    """The root mean square over the atoms."""
    representation = equation.representation
    coefficients, orbitals = representation.unflatten(y)
    density = representation.distributions(coefficients, orbitals)[POINTS] * representation.survival(coefficients, 1)
    return jnp.sqrt(density @ equation.decay_at(t)(density) ** 2 / (density.sum() + TINY))


def choose_steps(problem: Problem) -> tuple[Steps, Leg]:
    """The steps that the solver takes under a derivative. Nothing here may have one."""
    equation = problem.equation.hoisted()
    stepping = problem.stepping.differentiated()

    def to_stop(carry: tuple[Progress, Steps, Array], stop: Stops) -> tuple[tuple[Progress, Steps, Array], Leg]:
        progress, steps, first = carry
        walk = walk_of(equation, stepping, progress.cursor, stop)
        clock = Clock(progress.cursor.t, stop)
        moves = progress.heads_for(stop) & (clock.length > 0)

        def going(carry: tuple[Point, Steps]) -> Array:
            point = carry[0]
            return moves & (point.s < 1) & (point.step_state.status == Status.OK) & (point.kept < MOST_STEPS)

        def step(carry: tuple[Point, Steps]) -> tuple[Point, Steps]:
            point, steps = carry
            if equation.dissipation:  # The field follows any decay exactly, but the sum over its noise does not.
                rate = _decay_rate(equation, clock(point.s), split_probe(point.vector)[0]) * clock.length
                point = point._replace(next_s=jnp.minimum(point.next_s, point.s + _DECAY_A_STEP / (rate + TINY)))
            onward, _, entry = walk.step(point)
            plan = entry.notes[1]._replace(steps=(entry.notes[1].steps + 1) // 2) if stepping.splits else None
            return onward, with_row(steps, point.kept, Steps(onward.s, plan))

        start = walk.start(with_probe(progress.cursor.y, progress.probe), first)
        point, steps = jax.lax.while_loop(going, step, (start, steps))
        vector, probe = split_probe(point.vector)
        end = End(vector, point.s, point.step_state, probe)
        onward = arrive(equation, lambda t, y: {}, progress, stop, end)[0]
        ended = onward.running & (~moves | (point.s == 1))
        leg = Leg(clock, first, jnp.where(ended, point.kept - first, 0), ended)
        return (onward._replace(running=ended), steps, point.kept), leg

    plan = cast(SplitStep, stepping.solver).blank_note(problem.cursor.y)[1] if stepping.splits else None
    blank = jax.tree.map(lambda x: jnp.zeros(MOST_STEPS, x.dtype), Steps(np.zeros(()), plan))
    first: tuple[Progress, Steps, Array] = Progress.at(problem.cursor, equation, stepping), blank, jnp.zeros((), int)
    (_, steps, _), legs = jax.lax.scan(to_stop, first, problem.stops)
    return steps, legs


# Taking them


class Gradients(NamedTuple):
    rows: Split  # Of shape (times, operators, points). Those of times that are not yet reached are zero.
    noise: Array  # What loss has added to the correlations, by Simpson's rule,
    rough: Array  # and to the variances by the trapezoidal one.

    @property
    def slopes(self) -> Slopes:
        return self.rows.whole.conj().reshape(-1, self.rows.real.shape[-1]) / 2


class Route(eqx.Module):
    """The steps of a run, once they are chosen."""

    flow: Flow
    steps: Steps

    def span(self, leg: Leg, index: Array) -> Span:
        start = jnp.where(index > 0, self.steps.ends[leg.first + index - 1], 0.0)
        return Span(leg.clock, start, self.steps.ends[leg.first + index])

    def half(self, leg: Leg, index: Array, y: Split, fraction: Array) -> tuple[Split, Split]:
        """The field after the half of a step that begins at this fraction of it, and the field before."""
        plan = jax.tree.map(lambda x: x[leg.first + index], self.steps.plans)
        return self.flow.step(self.span(leg, index).part(fraction, fraction + 0.5), plan, y), y

    def advanced(self, leg: Leg, first: Array, count: Array, y: Split) -> Split:
        return short_loop(_one_on, (self, leg, first), y, count)

    def _strides(self, leg: Leg, y: Split) -> tuple[Array, Array]:
        """The first step after each kept field, and the number up to the next."""
        kept = kept_fields(len(y.real))
        stride = -(-leg.steps // kept)
        firsts = stride * jnp.arange(kept)
        return firsts, jnp.clip(leg.steps - firsts, 0, stride)

    def _across(self, leg: Leg, y: Split) -> tuple[Split, Split]:
        """The field at the end of a leg, and the kept ones."""
        return jax.lax.scan(lambda y, stride: (self.advanced(leg, *stride, y), y), y, self._strides(leg, y))

    def onward(self, legs: Leg, y: Split) -> tuple[Split, Split]:
        """The field at the start and at the end of each leg, which is before its pulse."""

        @jax.checkpoint
        def over(y: Split, leg: Leg) -> tuple[Split, tuple[Split, Split]]:
            end = self._across(leg, y)[0]
            return self.flow.pulsed(leg.clock.stop.pulse, end) if self.flow.equation.pulses else end, (y, end)

        return jax.lax.scan(over, y, legs)[1]

    def _pulled(self, f: Callable[[Split], Split], y: Split, rows: Split, earliest: Array) -> Split:
        """The gradients before f. All share one linearisation, and those of times before the `earliest` are skipped."""
        pull = jax.vjp(f, y)[1]

        def of_time(both: tuple[Array, Split]) -> Split:
            index, block = both
            return branch(index >= earliest, lambda: jax.vmap(pull)(block)[0], lambda: block)

        return jax.lax.map(of_time, (jnp.arange(len(rows.real)), rows))

    def step_back(self, leg: Leg, index: Array, start: Split, earliest: Array, after: Gradients) -> Gradients:
        span = self.span(leg, index)
        half = partial(self.half, leg, index)

        def noise(fraction: Array, y: Split, rows: Split) -> PyTree:
            slopes = after._replace(rows=rows).slopes
            return self.flow.noise(span.time(fraction), y, slopes) if self.flow.equation.dissipation else None

        def half_back(rows: Split, both: tuple[Array, Split]) -> tuple[Split, Array | None]:
            fraction, y = both
            rows = self._pulled(lambda y: half(y, fraction)[0], y, rows, earliest)
            return rows, noise(fraction, y, rows)

        fractions = np.array([0, 0.5])
        end, fields = jax.lax.scan(half, start, fractions)
        rows, rates = jax.lax.scan(half_back, after.rows, (fractions, fields), reverse=True)
        if rates is None:
            return after._replace(rows=rows)
        outer = rates[0] + noise(np.ones(()), end, after.rows)
        rough = span.duration / 4 * jnp.diagonal(outer + 2 * rates[1]).real
        return Gradients(
            rows, after.noise + span.duration / 6 * (outer + 4 * rates[1]), after.rough + stop_gradient(rough)
        )

    def backward(self, legs: Leg, starts: Split, ends: Split, of_means: Split) -> Gradients:
        """Carry the gradients of the means at each save time back to the first field."""

        @jax.checkpoint
        def leg_back(found: Gradients, row: tuple[Leg, Split, Split, Array]) -> tuple[Gradients, None]:
            leg, start, end, earliest = row
            stop = leg.clock.stop
            rows = found.rows
            if self.flow.equation.pulses:
                rows = self._pulled(lambda y: self.flow.pulsed(stop.pulse, y), end, rows, earliest)
            is_new = stop.saves & leg.ended & (jnp.arange(len(rows.real)) == earliest)
            rows = tree_where(is_new[:, None, None], of_means, rows)

            def stride_back(found: Gradients, row: tuple[Split, Array, Array]) -> tuple[Gradients, None]:
                return short_loop(_one_back, (self, leg, earliest, *row), found, row[2]), None

            strides = self._across(leg, start)[1], *self._strides(leg, start)
            return jax.lax.scan(stride_back, found._replace(rows=rows), strides, reverse=True)

        saves = legs.clock.stop.saves
        count = of_means.real[..., 0].size
        nothing = Gradients(of_means * 0.0, jnp.zeros((count, count), complex), jnp.zeros(count))
        return jax.lax.scan(leg_back, nothing, (legs, starts, ends, jnp.cumsum(saves) - saves), reverse=True)[0]


def _one_on(shared: tuple[Route, Leg, Array], index: Array, y: Split) -> Split:
    route, leg, first = shared
    return jax.lax.scan(partial(route.half, leg, first + index), y, np.array([0, 0.5]))[0]


def _one_back(shared: tuple[Route, Leg, Array, Split, Array, Array], done: Array, found: Gradients) -> Gradients:
    route, leg, earliest, kept, first, count = shared
    before = count - 1 - done
    y = route.advanced(leg, first, before, kept)
    return route.step_back(leg, first + before, y, earliest, found)
