"""A square matrix that acts on many rows, and may have only a few diagonals, as the hopping on a lattice has.

Shifted copies of a row are cheaper than gathers from it. The diagonals are read from the values at run time, so they
need no promise from the user, and hold for drives too.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from .numbers import Array

_WIDTHS = (3, 7, 11)  # The cyclic diagonals of a ring, a torus, and a periodic cubic lattice.
_SPARSE = 8  # Sites for each diagonal, from which shifts beat a matrix product.


class Banded(NamedTuple):
    matrix: Array  # It is real.
    present: Array  # How many of its diagonals are not zero. Those come first in the next two.
    offsets: Array
    diagonals: Array  # [k, i] = matrix[i, i + offsets[k]], cyclically.

    def apply(self, rows: Array) -> Array:
        """The matrix on the last axis."""
        return _apply(*self, rows)


def banded(matrix: Array) -> Banded:
    size, still = len(matrix), jax.lax.stop_gradient(matrix)
    # Rows that are one longer start one further along, so each diagonal becomes a column.
    skewed = jnp.pad(jnp.tile(still, 2).ravel(), (0, size)).reshape(size, -1)[:, :size]
    used = (skewed != 0).any(0)
    offsets = jnp.argsort(~used, stable=True)[: _WIDTHS[-1]]
    return Banded(matrix, used.sum(), offsets, skewed[:, offsets].T)


@jax.custom_jvp
def _apply(matrix: Array, present: Array, offsets: Array, diagonals: Array, rows: Array) -> Array:
    return _by_diagonals(matrix, present, offsets, diagonals, rows)


def _by_diagonals(matrix: Array, present: Array, offsets: Array, diagonals: Array, rows: Array) -> Array:
    size = len(matrix)
    widths = [width for width in _WIDTHS if _SPARSE * width <= size]

    def dense(rows: Array) -> Array:
        return jnp.tensordot(rows, matrix, (-1, 1))

    def shifted(width: int, rows: Array) -> Array:
        twice = jnp.concatenate([rows, rows], -1)
        copies = (jax.lax.dynamic_slice_in_dim(twice, offset, size, -1) for offset in offsets[:width])
        return jnp.asarray(sum(diagonal * copy for diagonal, copy in zip(diagonals[:width], copies)))

    def narrowest(rows: Array) -> Array:
        return jax.lax.switch((present > np.array(widths)).sum(), [*(partial(shifted, x) for x in widths), dense], rows)

    # A GPU would wait for the host to choose the branch.
    return jax.lax.platform_dependent(rows, cpu=narrowest, default=dense) if widths else dense(rows)


@partial(_apply.defjvp, symbolic_zeros=True)
def _apply_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    """An element that is zero still has a derivative. Only that costs a dense product."""
    (matrix, present, offsets, diagonals, rows), (changed, *_, moved) = primals, tangents
    terms = [] if isinstance(moved, SymbolicZero) else [_by_diagonals(matrix, present, offsets, diagonals, moved)]
    terms += [] if isinstance(changed, SymbolicZero) else [jnp.tensordot(rows, changed, (-1, 1))]
    return _apply(*primals), sum(terms, jnp.zeros_like(rows))
