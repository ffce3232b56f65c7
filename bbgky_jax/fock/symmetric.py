"""Symmetric tensors, with each distinct entry stored once.

A tensor of rank k over d coordinates is a last axis of `dimension(d, k)` entries. They belong to the ascending
k-tuples of coordinates, ordered by their last member first. Any axes before the last are carried along.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations
from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base import Array, Scalar
from .basis import dimension
from .kernels import isolated, opaque


class Splits(NamedTuple):
    """The ways to split each tuple in two. Rows are the ways, and columns the tuples."""

    left: np.ndarray
    right: np.ndarray
    weight: np.ndarray | None  # How many subsets of the positions give this split. None stands for ones.


def _last_and_rest(d: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """For each k-tuple, its last member and the place of the others among the tuples of k − 1."""
    counts = np.array([dimension(last + 1, k - 1) for last in range(d)])
    rest = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(np.arange(d, dtype=np.int32), counts), rest.astype(np.int32)


@lru_cache(32)
def tuples(d: int, k: int) -> np.ndarray:
    """Shape (k, entries)."""
    if k == 0:
        return np.zeros((0, 1), np.int32)
    last, rest = _last_and_rest(d, k)
    return np.vstack([tuples(d, k - 1)[:, rest], last])


def place(members: Sequence[np.ndarray] | np.ndarray, d: int) -> np.ndarray:
    """Where the ascending tuples with these members are stored."""
    before = (np.array([comb(t + p, p + 1) for t in range(d)], np.int32)[member] for p, member in enumerate(members))
    return np.asarray(sum(before, np.zeros(1, np.int32)))


@lru_cache(32)
def orderings(d: int, k: int) -> np.ndarray:
    """How many entries of the whole tensor each stored one stands for."""
    members = tuples(d, k)
    count = np.ones(dimension(d, k))
    run = np.ones(dimension(d, k))
    for p in range(1, k):
        run = np.where(members[p] == members[p - 1], run + 1, 1)
        count *= (p + 1) / run
    return np.round(count)


@lru_cache(32)
def insertion(d: int, k: int) -> np.ndarray:
    """The place of each k-tuple once a coordinate joins it: shape (d, entries)."""
    new = np.arange(d, dtype=np.int32)[:, None]
    bounds = [0, *tuples(d, k), d]
    return place([np.minimum(np.maximum(new, bounds[p]), bounds[p + 1]) for p in range(k + 1)], d)


@lru_cache(128)
def splits(d: int, p: int, q: int) -> Splits:
    if comb(p + q, p) <= dimension(d, min(p, q)) and p + q <= 4 and p and q:  # Few subsets coincide, so all are listed.
        members = tuples(d, p + q)
        subsets = list(combinations(range(p + q), p))
        left = [place([members[i] for i in subset], d) for subset in subsets]
        right = [place([members[i] for i in range(p + q) if i not in subset], d) for subset in subsets]
        return Splits(np.stack(left), np.stack(right), None)
    joined = np.arange(dimension(d, q))[None]
    for added, member in enumerate(tuples(d, p)):
        joined = insertion(d, q + added)[member[:, None], joined]
    weights = comb(p + q, p) * np.outer(orderings(d, p), orderings(d, q)) / orderings(d, p + q)[joined]
    pairs = np.argsort(joined.ravel(), kind="stable")
    counts = np.bincount(joined.ravel())
    where = np.arange(len(pairs)) - np.repeat(np.cumsum(counts) - counts, counts), joined.ravel()[pairs]
    index = np.zeros((counts.max(), len(counts)), np.int32)
    weight = np.zeros((counts.max(), len(counts)))
    index[where] = pairs
    weight[where] = np.round(weights.ravel()[pairs])
    return Splits(index // dimension(d, q), index % dimension(d, q), weight)


def pick(x: Array, index: Array) -> Array:
    """x[..., index], for indices that are known to be valid."""
    return jnp.asarray(x).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _hidden(table: np.ndarray) -> Array:
    return opaque(table) if table.size > 2**14 else table


def _total(term: Callable[[int | slice], Array], ways: Splits) -> Array:
    """The weighted sum over the ways. `term` takes an index into the rows of the tables."""

    def weighted(rows: int | slice) -> Array:
        return term(rows) if ways.weight is None else term(rows) * ways.weight[rows]

    if len(ways.left) > 6:
        return weighted(slice(None)).sum(-2)
    return jnp.asarray(sum(map(weighted, range(len(ways.left)))))  # Written out, it becomes one fused loop.


def unfold(x: Array, d: int, k: int) -> Array:
    """A tensor of rank k with one axis written out: shape (..., d, entries of rank k − 1)."""
    return x[..., None] if k == 1 else isolated(lambda x: pick(x, _hidden(insertion(d, k - 1))), x)


def fold(x: Array, d: int, p: int, q: int) -> Array:
    """The last two axes, of ranks p and q, as one: summed over all ways to hand p of the particles to the first."""
    shape = *x.shape[:-2], -1
    if p == 0 or q == 0:
        return x.reshape(shape)
    ways = splits(d, p, q)
    index = ways.left * np.int32(x.shape[-1]) + ways.right
    return isolated(lambda x: _total(lambda rows: pick(x.reshape(shape), _hidden(index[rows])), ways), x)


def join(a: Array, b: Array, d: int, p: int, q: int) -> Array:
    """`fold` of the outer product, which is not formed. The leading axes broadcast."""
    if p == 0 or q == 0:
        return a * b
    ways = splits(d, p, q)

    def product(a: Array, b: Array) -> Array:
        return _total(lambda rows: pick(a, _hidden(ways.left[rows])) * pick(b, _hidden(ways.right[rows])), ways)

    return isolated(product, a, b)


def on_each_axis(f: Callable[[Array], Array], x: Array, d: int, k: int) -> Array:
    """The tensor once a linear map has acted on each of its axes. f maps shape (d, n) to (new coordinates, n)."""
    x = x[None]  # [the axes that are done, those that are not]
    for done in range(k):
        opened = jnp.moveaxis(unfold(x, d, k - done), 1, 0)
        mapped = f(opened.reshape(d, -1)).reshape(-1, opened.shape[-1])
        last, rest = _last_and_rest(len(mapped) // len(x), done + 1)
        x = mapped[_hidden(last * np.int32(len(x)) + rest)]
    return x[:, 0]


def _products(cumulants: Sequence[Array], moments: Sequence[Array], d: int, k: int) -> Scalar:
    """What moment k holds besides its cumulant. Entry j − 1 of either list has rank j."""
    return sum(join(j / k * cumulants[j - 1], moments[k - j - 1], d, j, k - j) for j in range(1, k))


def to_moments(cumulants: Sequence[Array], d: int) -> list[Array]:
    """The moments from the cumulants, both from rank 1 up."""
    moments: list[Array] = []
    for k, cumulant in enumerate(cumulants, 1):
        moments.append(cumulant + _products(cumulants, moments, d, k))
    return moments


def to_cumulants(moments: Sequence[Array], d: int) -> list[Array]:
    cumulants: list[Array] = []
    for k, moment in enumerate(moments, 1):
        cumulants.append(moment - _products(cumulants, moments, d, k))
    return cumulants
