"""The two passes of `correlations`. The first chooses the steps, and the second takes the gradients back along them.

The way back needs the field at each step. A fixed number of fields is kept for one segment, and the others are found
again from those. So the memory does not grow with the steps, and no lossy field ever runs backwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Split, branch, chosen, held, short_loop, with_row
from ...fields.rows import inner
from ...solver.control import Limits
from ...solver.drives.survey import skipped_spike
from ...solver.schedule import Clock, Span, Stops
from .flows import Flow, Slopes

MOST_STEPS = 2**17  # Of a run. Their ends take 1 MiB.
_KEPT_BYTES, _FEWEST_KEPT, _MOST_KEPT = 2**24, 16, 128
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 4.0
_FIRST = 0.01  # The first step, as a share of the run.
_SLIVER = 1e-6  # Of a step: a rest of a segment that is only rounding gets no step of its own.
_DECAY_A_STEP = 0.25  # In e-folds of the atoms. Simpson's rule then sums their noise to 1e-5.
_STIR = 1e-12  # Of the probe: noise in all modes, which shows the steps at which any of them would grow.


def kept_fields(points: int) -> int:
    return int(np.clip(_KEPT_BYTES // (16 * points), _FEWEST_KEPT, _MOST_KEPT))


class Leg(NamedTuple):
    """The way to one stop."""

    clock: Clock
    first: Array  # The index of its first step,
    steps: Array  # and their number. Each is taken in two halves.
    ended: Array  # Whether it was reached.


def _halves(flow: Flow, span: Span, y: Split) -> Split:
    def half(y: Split, start: Array) -> tuple[Split, None]:
        return flow.step(span.part(start, start + 0.5), y), None

    return jax.lax.scan(half, y, np.array([0, 0.5]))[0]


def _size(x: Split) -> Array:
    return jnp.sqrt(inner(x, x) + TINY)


# Choosing the steps


class _Walk(NamedTuple):
    y: Split
    probe: Split  # A tangent that obeys the same equation as the gradients. A field at rest says nothing of those.
    s: Array
    step: Array
    ends: Array  # The reading of the clock at the end of each step so far.
    taken: Array
    tried: Array


def _tried(flow: Flow, limits: Limits, clock: Clock, walk: _Walk) -> _Walk:
    longest = jnp.minimum(walk.step if limits.dt is None else limits.dt, limits.max_step)
    if limits.survey is not None:
        longest = jnp.minimum(longest, limits.survey.longest_step(clock.start + walk.s * clock.length))
    count = jnp.ceil((1 - walk.s) * clock.length / longest - _SLIVER)
    span = Span(clock, walk.s, jnp.where(count > 1, walk.s + (1 - walk.s) / jnp.maximum(count, 1), 1.0))

    fine = jax.jvp(lambda y: _halves(flow, span, y), (walk.y,), (walk.probe,))
    error = jnp.zeros(())
    if limits.dt is None:
        rough = jax.jvp(lambda y: flow.step(span, y), (walk.y,), (walk.probe,))
        distance = jnp.maximum(*(_size(a - b) / _size(a) for a, b in zip(fine, rough)))
        # Richardson's factor holds for a short step. For one that resolves nothing, the whole distance is the error.
        error = jnp.nan_to_num(distance * (1 / (2**flow.order - 1) + distance) / limits.rtol, nan=np.inf)
        error = jnp.maximum(error, skipped_spike(flow.equation, span.time(0.0), span.time(1.0)))
        if flow.equation.dissipation:  # The field follows any decay exactly, but the sum over its noise does not.
            density, rates = walk.y.square, flow.equation.decay_at(span.time(0.5))(walk.y.square)
            decay = span.duration * jnp.sqrt(density @ rates**2 / (density.sum() + TINY))
            error = jnp.maximum(error, (decay / _DECAY_A_STEP) ** (flow.order + 1))
    step = span.duration * jnp.clip(_SAFETY * error ** (-1 / (flow.order + 1)), _MOST_SHRINKING, _MOST_GROWTH)
    # A step that was shortened to land on the end says nothing against a longer one.
    step = jnp.where((error <= 1) & (span.duration < walk.step / 2), jnp.maximum(step, walk.step), step)
    onward = walk._replace(y=fine[0], probe=fine[1], s=jnp.asarray(span.end), taken=walk.taken + 1)
    kept = chosen(error <= 1, onward._replace(ends=np.zeros(0)), walk._replace(ends=np.zeros(0)))
    return kept._replace(step=step, ends=with_row(walk.ends, walk.taken, onward.s), tried=walk.tried + 1)


def _kicked(flow: Flow, walk: _Walk) -> Split:
    """The probe, with a part of what each operator does to the field. The signs are arbitrary, but fixed."""
    rows = flow.measured(walk.y)[1]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows.real))
    kick = rows.map(lambda x: signs * jax.lax.rsqrt(rows.square.sum(1) + TINY) @ x).times_minus_i()
    stir = _STIR * jnp.sin(jnp.arange(len(kick.real)) ** 2.0)
    return walk.probe * (1 / _size(walk.probe)) + kick * (1 / _size(kick)) + stir


def plan(flow: Flow, limits: Limits, start: Array, stops: Stops, y: Split) -> tuple[Array, Leg]:
    """The ends of all steps, and the legs. Nothing here may have a derivative."""
    most = jnp.minimum(limits.max_steps, MOST_STEPS)

    def to_stop(carry: tuple[_Walk, Array, Array], stop: Stops) -> tuple[tuple[_Walk, Array, Array], Leg]:
        walk, t, sound = carry
        clock, first = Clock(t, stop), walk.taken
        moves = sound & ~stop.idle & (clock.length > 0)
        walk = walk._replace(probe=_kicked(flow, walk), s=jnp.where(moves, 0.0, 1.0))

        def going(walk: _Walk) -> Array:
            return (walk.s < 1) & (walk.tried < most)

        walk = jax.lax.while_loop(going, lambda walk: _tried(flow, limits, clock, walk), walk)
        sound &= walk.s == 1
        if flow.equation.pulses:
            y, probe = jax.jvp(lambda y: flow.pulsed(stop.pulse, y), (walk.y,), (walk.probe,))
            walk = walk._replace(y=y, probe=probe)
        leg = Leg(clock, first, jnp.where(sound, walk.taken - first, 0), sound)
        return (walk, jnp.where(stop.idle, t, stop.time), sound), leg

    zero = jnp.zeros((), int)
    walk = _Walk(y, y * 0.0, jnp.zeros(()), _FIRST * limits.duration, jnp.zeros(MOST_STEPS), zero, zero)
    first: tuple[_Walk, Array, Array] = walk, start, jnp.asarray(True)
    (walk, _, _), legs = jax.lax.scan(to_stop, first, stops)
    return walk.ends, legs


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
    ends: Array

    def span(self, leg: Leg, index: Array) -> Span:
        start = jnp.where(index > 0, self.ends[leg.first + index - 1], 0.0)
        return Span(leg.clock, start, self.ends[leg.first + index])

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

    def step_back(self, span: Span, start: Split, earliest: Array, after: Gradients) -> Gradients:
        def half(y: Split, share: Array) -> tuple[Split, Split]:
            return self.flow.step(span.part(share, share + 0.5), y), y

        def noise(share: Array, y: Split, rows: Split) -> PyTree:
            slopes = after._replace(rows=rows).slopes
            return self.flow.noise(span.time(share), y, slopes) if self.flow.equation.dissipation else None

        def half_back(rows: Split, both: tuple[Array, Split]) -> tuple[Split, Array | None]:
            share, y = both
            rows = self._pulled(lambda y: half(y, share)[0], y, rows, earliest)
            return rows, noise(share, y, rows)

        shares = np.array([0, 0.5])
        end, fields = jax.lax.scan(half, start, shares)
        rows, rates = jax.lax.scan(half_back, after.rows, (shares, fields), reverse=True)
        if rates is None:
            return after._replace(rows=rows)
        outer = rates[0] + noise(np.ones(()), end, after.rows)
        rough = span.duration / 4 * jnp.diagonal(outer + 2 * rates[1]).real
        return Gradients(rows, after.noise + span.duration / 6 * (outer + 4 * rates[1]), after.rough + held(rough))

    def backward(self, legs: Leg, starts: Split, ends: Split, of_means: Split) -> Gradients:
        """From the gradients of the means at each save time, to those by the first field."""

        @jax.checkpoint
        def leg_back(found: Gradients, row: tuple[Leg, Split, Split, Array]) -> tuple[Gradients, None]:
            leg, start, end, earliest = row
            stop, rows = leg.clock.stop, found.rows
            if self.flow.equation.pulses:
                rows = self._pulled(lambda y: self.flow.pulsed(stop.pulse, y), end, rows, earliest)
            is_new = stop.saves & leg.ended & (jnp.arange(len(rows.real)) == earliest)
            rows = chosen(is_new[:, None, None], of_means, rows)

            def stride_back(found: Gradients, row: tuple[Split, Array, Array]) -> tuple[Gradients, None]:
                return short_loop(_one_back, (self, leg, earliest, *row), found, row[2]), None

            strides = self._across(leg, start)[1], *self._strides(leg, start)
            return jax.lax.scan(stride_back, found._replace(rows=rows), strides, reverse=True)

        saves, count = legs.clock.stop.saves, of_means.real[..., 0].size
        nothing = Gradients(of_means * 0.0, jnp.zeros((count, count), complex), jnp.zeros(count))
        return jax.lax.scan(leg_back, nothing, (legs, starts, ends, jnp.cumsum(saves) - saves), reverse=True)[0]


def _one_on(shared: tuple[Route, Leg, Array], index: Array, y: Split) -> Split:
    route, leg, first = shared
    return _halves(route.flow, route.span(leg, first + index), y)


def _one_back(shared: tuple[Route, Leg, Array, Split, Array, Array], done: Array, found: Gradients) -> Gradients:
    route, leg, earliest, kept, first, count = shared
    before = count - 1 - done
    y = route.advanced(leg, first, before, kept)
    return route.step_back(route.span(leg, first + before), y, earliest, found)
