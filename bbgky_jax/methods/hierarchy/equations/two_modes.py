"""The equation of `ursell` for two modes, with all degrees in each operation.

At high orders, one operation for each pair of degrees costs far more than its arithmetic. A cumulant has zero trace
over each particle, so its last coordinate is minus its first. The three others leave a quarter of the products.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ....base import Array
from ....fock.basis import dimension
from ....fock.kernels import isolated, opaque
from ....fock.symmetric import insertion, pick, place, splits, tuples
from .liouvillian import Liouvillian

FROM_ORDER = 5  # Below, the general equation has few enough operations to be faster.
_ALL = np.vstack([np.eye(3), [-1, 0, 0]])  # A traceless vector from its first three coordinates.


class _Products(NamedTuple):
    left: np.ndarray
    right: Array
    weight: np.ndarray


def _start(degree: int) -> int:
    """Where this degree begins in a polynomial of three variables."""
    return dimension(4, degree - 1) if degree else 0


def _products(top: int, wanted: Callable[[int, int], float]) -> _Products:
    """For each entry up to degree `top`, its splits into degrees p and q, with the weight wanted(p, q)."""
    columns: list[list[tuple[int, int, float]]] = [[] for _ in range(_start(top + 1))]
    degrees = [(p, q) for p in range(top + 1) for q in range(top + 1 - p) if wanted(p, q)]
    for p, q in degrees:
        left, right, weight = splits(3, p, q)
        for (way, entry), w in np.ndenumerate(np.ones(left.shape) if weight is None else weight):
            if w:
                term = _start(p) + left[way, entry], _start(q) + right[way, entry], w * wanted(p, q)
                columns[_start(p + q) + entry].append(term)
    width = max(map(len, columns))
    table = np.array([column + [(0, 0, 0.0)] * (width - len(column)) for column in columns]).T
    return _Products(table[0].astype(np.int32), table[1].astype(np.int32), table[2])


class _Tables(NamedTuple):
    kept: np.ndarray  # The places of the entries without the last coordinate, after one that is ignored.
    source: np.ndarray  # For every entry, the kept one that it equals, up to a sign.
    sign: np.ndarray
    degree: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # Where c_{o+1} would be, it points at degree 0, which is zero.
    single: _Products  # Multiplies by λ.
    square: _Products  # Half of the square of ∂C.
    weighted: _Products  # Multiplies by λ·∂ of the left factor.


@lru_cache(16)
def _tables(order: int) -> _Tables:
    degrees = range(1, order + 1)
    kept = np.concatenate([[0], *(dimension(5, k - 1) - 1 + np.arange(dimension(3, k)) for k in degrees)])
    source = np.concatenate([_start(k) + place(np.sort(tuples(4, k) % 3, axis=0), 3) for k in degrees])
    sign = np.concatenate([(-1.0) ** (tuples(4, k) == 3).sum(0) for k in degrees])
    degree = np.concatenate([np.full(dimension(3, k), float(k)) for k in range(order + 1)])
    slope = np.hstack([_start(k) + insertion(3, k - 1) for k in degrees])
    curvature = np.pad(slope, ((0, 0), (0, dimension(3, order))))[:, slope]
    single = _products(order, lambda p, q: p == 1)
    single = single._replace(left=np.maximum(single.left - 1, 0) * slope.shape[1] + single.right)
    square = _products(order - 1, lambda p, q: (p < q) + 0.5 * (p == q))
    weighted = _products(order, lambda p, q: p * (q > 0))
    return _Tables(kept, source, sign, degree, slope, curvature, single, square, weighted)


def _rows(terms: Array) -> Array:
    """The sum over the last axis but one, as one fused loop."""
    return jnp.asarray(sum(terms[..., row, :] for row in range(terms.shape[-2])))


def two_mode_rates(cumulants: Array, order: int, maps: Liouvillian, particles: Array) -> Array:
    """The rates of all cumulants, one after the other."""
    t = opaque(_tables(order))

    def times_lambda(y: Array) -> Array:
        return isolated(lambda y: _rows(pick(y, t.single.left) * t.single.weight), y.reshape(*y.shape[:-2], -1))

    c = pick(cumulants, t.kept) * (t.degree > 0)
    u = pick(c, t.slope)
    left = isolated(lambda u: pick(u, t.square.left) * t.square.weight, u)
    right = isolated(lambda u: pick(u, t.square.right), u)
    products = isolated(lambda a, b: _rows(a[:, None] * b[None]), left, right) + pick(c, t.curvature) / 2
    # The last coordinate of ρ₁ is 1 less the first. So Q is linear in the products, in ∂C and in a constant.
    inputs = jnp.concatenate([products.reshape(9, -1), u, np.eye(1, u.shape[1])])
    last = np.eye(4)[3]
    of_products = np.einsum("ac,bd->abcd", _ALL, _ALL).reshape(4, 4, 9)
    q = np.concatenate([of_products, _ALL[:, None] * last[:, None], np.outer(last, last)[..., None] / 2], -1)
    half = maps.pair.half(both := jnp.asarray(q + q.swapaxes(0, 1)))
    collision = maps.pair.traced(both, half, np.ones(2, bool))
    free = maps.one(np.hstack([np.zeros((4, 9)), _ALL, last[:, None]]))
    outputs = jnp.concatenate([half[:3, :3].reshape(9, -1), collision[:3], free[:3]]) @ inputs
    lifted = times_lambda(outputs.reshape(5, 3, -1))
    f = lifted[3]
    free = lifted[4]
    terms = pick(c, t.weighted.left) * pick(f, t.weighted.right) * t.weighted.weight
    rate = free + times_lambda(lifted[:3, : u.shape[1]]) + (particles - t.degree) * f - terms.sum(0)
    return pick(rate, t.source) * t.sign
