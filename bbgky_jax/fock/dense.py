"""Operators on labelled particles as dense tensors, with a row and a column index for each: x[a, A, b, B] = ⟨ab|x|AB⟩.

This is the form in which users see them. `labelled` has the form in which they are stored.
"""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array
from .basis import dimension
from .kernels import opaque, take
from .symmetric import insertion, orderings


@lru_cache(16)
def _places(d: int, k: int) -> np.ndarray:
    """For each entry of the whole tensor, the stored one that stands for it."""
    return np.zeros(1, np.int32) if k == 0 else insertion(d, k - 1)[:, _places(d, k - 1)].ravel()


def _mixed(x: Array, factor: complex) -> Array:
    """Packing and unpacking both mix each particle's matrix with its transpose."""
    for row in range(0, x.ndim, 2):
        x = factor * x + np.conj(factor) * x.swapaxes(row, row + 1)
    return x


def to_dense(tensor: Array, modes: int, order: int) -> Array:
    return _mixed(take(tensor, opaque(_places(modes**2, order))).reshape((modes,) * 2 * order), (1 + 1j) / 2)


def from_dense(x: Array) -> Array:
    """The part that is Hermitian, and symmetric under relabelling."""
    d = len(x) ** 2
    order = x.ndim // 2
    total = jax.ops.segment_sum(_mixed(x, (1 - 1j) / 2).real.ravel(), opaque(_places(d, order)), dimension(d, order))
    return total / orderings(d, order)


def as_matrix(x: Array) -> Array:
    """The tensor as a matrix over the product states of the particles."""
    return x.transpose(*range(0, x.ndim, 2), *range(1, x.ndim, 2)).reshape(len(x) ** (x.ndim // 2), -1)


def adjoint(x: Array) -> Array:
    return x.transpose(np.arange(x.ndim) ^ 1).conj()


def conjugated(u: Array, x: Array) -> Array:
    """U x U† on each particle."""
    for axis in range(x.ndim):
        x = jnp.tensordot(x, u.conj() if axis % 2 else u, (0, 1))
    return x
