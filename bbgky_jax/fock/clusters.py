"""The symmetrised cluster expansion.

With join as the product, it says ρ = exp(c), order by order. Differentiating that gives a recursion
with O(o²) joins, in place of a sum over integer partitions:

    η_o = (1/o) Σ_{k<o} k J(c_k, ρ_{o−k}),    c_o = ρ_o − η_o.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, Split
from .basis import dimension
from .decomposition import DENSE_MAP, trace_matrix
from .kernels import family, join
from .packing import pack, parts, unpack
from .samples import sample_maps

# Up to which joins are taken at sample points.
_SAMPLED_STATES = 400
_SAMPLED_ORDERS = 12
Element: TypeAlias = PyTree  # Of an algebra: a matrix under joins, or its samples under products.


def _recursion(rdms: Sequence[Element], product: Callable[..., Element]) -> tuple[list[Element], Element]:
    """The clusters of rdms[1:], and η of the next order."""
    clusters: list[Element] = [None]
    weighted: list[Element] = [None]
    eta: Element = 0.0
    for o in range(1, len(rdms)):
        clusters.append(rdms[o] - eta)
        weighted.append(o * clusters[o])
        eta = (1 / (o + 1)) * sum(product(weighted[k], rdms[o + 1 - k], k, o + 1 - k) for k in range(1, o + 1))
    return clusters, eta


def expand(rdms: Sequence[Array], modes: int) -> tuple[list[Array], Array]:
    """The clusters c_1 to c_o (entry 0 is None) and η_{o+1}, from complex RDMs of orders 0 to o."""
    return _recursion(rdms, lambda a, b, p, q: join(a, b, modes, p, q))


def _sample(v: np.ndarray, op: Array) -> Array:
    if v.size**2 <= DENSE_MAP // 4:
        return jnp.matmul(np.kron(v, v), op.ravel()).reshape(len(v), len(v))
    return v @ op @ v.T


def _elementwise(values: Sequence[Array]) -> Array:
    """The samples of η from those of ρ_1, ρ_2, …, all packed."""
    return pack(_recursion([None, *(Split(*parts(x)) for x in values)], lambda a, b, p, q: a * b)[1])


@lru_cache(16)
def _dense_maps(modes: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from the flat top RDM to the samples of every order, and from samples back to η.

    They act from the right, which under vmap keeps the batch as the first axis.
    """
    maps, inverse = sample_maps(modes, order + 1)
    down = np.eye(dimension(modes, order) ** 2)
    blocks = []
    for o in range(order, 0, -1):
        blocks.append(np.kron(maps[o], maps[o]) @ down)
        down = trace_matrix(modes, o) @ down
    return np.concatenate(blocks[::-1]).T, np.kron(inverse, inverse).T


def sum_of_joins(tops: Sequence[Array], partners: Sequence[Array], order: int) -> Array:
    """Σ_k J(tops[k], partners[k]) for packed operators of the given order and of order 1."""
    maps, inverse = sample_maps(len(partners[0]), order + 1)
    left, right = ([Split(*parts(_sample(maps[k], x))) for x in xs] for k, xs in ((order, tops), (1, partners)))
    return _sample(inverse, pack(reduce(Split.__add__, map(Split.__mul__, left, right))))


def uncorrelated(top: Array, modes: int, order: int, weights: Sequence[Scalar] | None = None) -> Array:
    """η_{o+1} from the top RDM ρ_o, both packed. `weights[k]` scales ρ_k before the expansion."""
    size = dimension(modes, order + 1)
    weights = weights or [1.0] * (order + 1)
    if order * (size * len(top)) ** 2 <= DENSE_MAP // 2:
        forward, back = _dense_maps(modes, order)
        values = (top.ravel() @ forward).reshape(order, size, size)
        return (_elementwise([w * v for w, v in zip(weights[1:], values)]).ravel() @ back).reshape(size, size)
    rdms = [w * rho for w, rho in zip(weights, family(top, modes, order))]
    if order == 1 or size > _SAMPLED_STATES * order or order > _SAMPLED_ORDERS:
        # Tables win where joins are few and small, and keep their digits where sampling is ill-conditioned.
        return pack(expand([unpack(rho) for rho in rdms], modes)[1])
    maps, inverse = sample_maps(modes, order + 1)
    return _sample(inverse, _elementwise([_sample(v, rho) for v, rho in zip(maps[1:], rdms[1:])]))
