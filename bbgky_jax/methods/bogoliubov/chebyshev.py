"""Functions of a positive operator that is known only by its action, as Chebyshev series.

A series holds within the interval that it was made for, and its terms grow exponentially on any level outside. That
growth is how the interval is found, and checked.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Linear, bounded_loop, by_rows, in_blocks, like

# Terms between two decisions.
_CHUNK = 16
_MOST_CHUNKS = 2**11
_NODES = 2 * _CHUNK * _MOST_CHUNKS
_RUNG = 2 ** (1 / 4)  # The ends are powers of this, so that a small change of the operator leaves the series as it is.
# Factors on a squared norm: that no level within can give, and that settles the matter.
_GROWN = 4.0
_EXPLODED = 1e8
_TESTED = 3.0  # The depth at which an interval is checked.
_ROUNDS = 60  # Of the search. Each moves one end by a rung or more.
_TAPER = (
    0.25  # The fraction of the terms that fade out. That keeps the error of the lowest levels away from the others.
)
_CACHED = 2**16  # Points that stay in a CPU's cache through a whole series.


class Term(NamedTuple):
    value: Array
    change: Array  # From the one before.


class Interval(NamedTuple):
    """Bounds on an operator's spectrum. They are NaN if it is not positive, or too nearly singular."""

    low: Array
    high: Array

    def chunks(self, depth: float) -> Array:
        """A function that is singular at zero is then right to about exp(−2 depth) at the lowest level."""
        return jnp.ceil(depth * jnp.sqrt(self.high / self.low) / _CHUNK)

    def _height(self, apply: Linear, x: Array) -> Array:
        """The operator, with the interval mapped onto [0, 2]. The series is in 1 minus that."""
        low, factor = like((self.low, 2 / (self.high - self.low)), x)
        return (apply(x) - low * x) * factor

    def first_term(self, apply: Linear, x: Array) -> Term:
        return Term(x, self._height(apply, x))

    def next_term(self, apply: Linear, term: Term) -> Term:
        """Reinsch's form of the recurrence. The usual one would round the lowest levels beside a 1."""
        change = term.change - 2 * self._height(apply, term.value)
        return Term(term.value + change, change)


Search = tuple[Array, Interval, Array, Array]  # The round, the interval, the probe, and whether the interval holds.


def _rung(x: Array) -> Array:
    return _RUNG ** jnp.round(jnp.log(x) / np.log(_RUNG))


def _last_term(apply: Linear, norm: Callable[[Array], Array], interval: Interval, start: Array) -> Array:
    """The last term of a series on `start`, whose norm is 1. It stops early if the terms explode."""

    def going(carry: tuple[Array, Term]) -> Array:
        return (carry[0] < interval.chunks(_TESTED)) & (jnp.abs(norm(carry[1].value)) < _EXPLODED)

    def chunk(carry: tuple[Array, Term]) -> tuple[Array, Term]:
        return carry[0] + 1, jax.lax.fori_loop(0, _CHUNK, lambda _, term: interval.next_term(apply, term), carry[1])

    first: tuple[Array, Term] = jnp.zeros(()), interval.first_term(apply, start)
    return jax.lax.while_loop(going, chunk, first)[1].value


def interval_of(apply: Linear, start: Array, widest: float, metric: Linear = jnp.asarray) -> Interval:
    """An interval that holds all the levels that `start` has a part of, with a ratio of its ends up to `widest`.

    The operator is symmetric in the scalar product of `metric`. Nothing here may have a derivative.
    """

    def norm(x: Array) -> Array:
        return jnp.vdot(x, metric(x))

    def level(x: Array) -> Array:
        return jnp.vdot(metric(x), apply(x)) / norm(x)

    def going(carry: Search) -> Array:
        rounds, (low, high), _, holds = carry
        return ~holds & (rounds < _ROUNDS) & (high < widest * low)

    def test(carry: Search) -> Search:
        rounds, (low, high), x, _ = carry
        x = x / jnp.sqrt(norm(x))
        grown = _last_term(apply, norm, Interval(low, high), x)
        holds = jnp.abs(norm(grown)) < _GROWN
        outside = level(grown)
        above = ~holds & (outside > high)
        lower = _rung(jnp.minimum(low, jnp.maximum(outside, 0)) / _RUNG)
        interval = Interval(jnp.where(holds | above, low, lower), jnp.where(above, _rung(outside * _RUNG), high))
        # The levels below the interval have been amplified, and the next round sees them all the better.
        return rounds + 1, interval, jnp.where(above, x, grown), holds

    typical = _rung(level(start))
    first: Search = jnp.zeros(()), Interval(typical / 2, 2 * typical), start, jnp.asarray(False)
    _, (low, high), _, holds = jax.lax.while_loop(going, test, first)
    return Interval(jnp.where(holds, low, np.nan), high)


def _coefficients(f: Linear, interval: Interval, terms: Array) -> Array:
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    levels = interval.low + (interval.high - interval.low) * np.sin(angles / 2) ** 2
    found = jax.scipy.fft.dct(jnp.asarray(f(levels)))[: _NODES // 2].at[0].multiply(0.5) / _NODES
    return found * jnp.sin(np.pi / 2 * jnp.clip((1 - jnp.arange(len(found)) / terms) / _TAPER, 0, 1)) ** 2


def _series(weights: Array, apply: Linear, interval: Interval, chunks: Array, x: Array) -> Array:
    """`weights` runs over the chunks, their terms and the functions."""
    Terms = tuple[Term, list[Array]]  # This one, and the sums.

    def term(carry: Terms, weight: Array) -> tuple[Terms, None]:
        now, sums = carry
        return (interval.next_term(apply, now), [y + w * now.value for w, y in zip(weight, sums)]), None

    def chunk(carry: tuple[Array, Terms]) -> tuple[Array, Terms]:
        return carry[0] + 1, jax.lax.scan(term, carry[1], weights[carry[0]])[0]

    sums: list[Array] = [jnp.zeros_like(x) for _ in range(weights.shape[-1])]
    start: tuple[Array, Terms] = jnp.asarray(0), (interval.first_term(apply, x), sums)
    _, (_, sums) = bounded_loop(lambda carry: carry[0] < chunks, chunk, start, _MOST_CHUNKS)
    return jnp.stack(sums)


def apply_functions(functions: Sequence[Linear], apply: Linear, interval: Interval, depth: float, rows: Array) -> Array:
    """Each function of the operator, along a new first axis. NaN if the series would be too long.

    `rows` has the shape (2, count, length).
    """
    chunks = interval.chunks(depth)
    fits = chunks <= _MOST_CHUNKS
    weights = jnp.stack([_coefficients(f, interval, _CHUNK * chunks) for f in functions], -1)
    weights = like(weights, rows).reshape(_MOST_CHUNKS, _CHUNK, -1)
    series = partial(_series, weights, apply, interval, jnp.where(fits, chunks, 0))

    def by_blocks(rows: Array, at_once: int) -> Array:
        _, count, length = rows.shape
        blocks = -(-count // at_once)
        padded = jnp.pad(rows, ((0, 0), (0, -count % blocks), (0, 0))).reshape(2, blocks, -1, length)
        sums = jnp.moveaxis(jax.lax.map(series, jnp.moveaxis(padded, 1, 0)), 0, 2)
        return sums.reshape(2 * len(functions), -1, length)[:, :count]

    def own_part(rows: Array) -> Array:
        _, count, length = rows.shape
        return in_blocks(partial(by_blocks, rows), count, length, _CACHED)

    return jnp.where(fits, by_rows(own_part, rows, 1), np.nan).reshape(len(functions), *rows.shape)
