"""A square matrix that acts on many rows, and may have only a few diagonals, as the hopping on a lattice has.

Shifted copies of a row are cheaper than gathers from it. The diagonals are read from the values at run time, so they
need no promise from the user, and hold for drives too. A CPU then picks the product by their number. A GPU would
wait for the host to do that, so it takes the dense one unless a width is known beforehand.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from .blocks import by_platform
from .numbers import Array
from .precision import full_products, like

_WIDTHS = (3, 7, 11)  # The cyclic diagonals of a ring, a torus, and a periodic cubic lattice.
_SPARSE = 8  # Sites for each diagonal, from which shifts beat a matrix product.
_TINY = 4  # Up to this size, a product is written out, and fuses with its neighbours.


class Banded(eqx.Module):
    matrix: Array  # It is real.
    present: Array  # How many of its diagonals are not zero. Those come first in the next two.
    offsets: Array
    diagonals: Array  # [k, i] = matrix[i, i + offsets[k]], cyclically.
    width: int | None = eqx.field(static=True)  # One that is known to hold them all.

    def apply(self, x: Array, axis: int = -1) -> Array:
        """The matrix on one axis."""
        return _apply(axis % x.ndim, self.width, self.matrix, self.present, self.offsets, self.diagonals, x)


def _widths(size: int) -> list[int]:
    return [width for width in _WIDTHS if _SPARSE * width <= size]


def width_of(pattern: np.ndarray) -> int | None:
    """A band width that holds the diagonals of a matrix with these elements, if it is narrow enough to pay."""
    rows, columns = np.nonzero(pattern)
    present = len(np.unique(np.append((columns - rows) % len(pattern), 0)))
    return next((width for width in _widths(len(pattern)) if width >= present), None)


def _skewed(matrix: Array) -> Array:
    """Rows that are one longer start one further along, so each diagonal becomes a column."""
    size = len(matrix)
    return jnp.pad(jnp.tile(matrix, 2).ravel(), (0, size)).reshape(size, -1)[:, :size]


def banded(matrix: Array, width: int | None = None) -> Banded:
    skewed = _skewed(jax.lax.stop_gradient(matrix))
    used = (skewed != 0).any(0).at[0].set(True)
    offsets = jnp.argsort(~used, stable=True)[: width or _WIDTHS[-1]]
    diagonals = skewed[:, offsets].T
    if width is not None:  # A wrong width must not give a wrong number.
        diagonals = jnp.where(used.sum() > width, np.nan, diagonals)
    return Banded(matrix, used.sum(), offsets, diagonals, width)


def _dense(axis: int, matrix: Array, x: Array) -> Array:
    with full_products(x.dtype):
        if axis == x.ndim - 1:
            return jnp.tensordot(x, like(matrix, x), (-1, 1))
        return (like(matrix, x) @ x.reshape(*x.shape[: axis + 1], -1)).reshape(x.shape)


def _by_diagonals(
    axis: int, width: int | None, matrix: Array, present: Array, offsets: Array, diagonals: Array, x: Array
) -> Array:
    size = len(matrix)
    along = (-1, *[1] * (x.ndim - axis - 1))
    if size <= _TINY:
        matrix = like(matrix, x)
        return jnp.asarray(sum(matrix[:, k].reshape(along) * jax.lax.index_in_dim(x, k, axis) for k in range(size)))

    def shifted(offset: Array) -> Array:
        if axis == x.ndim - 1:
            return jax.lax.dynamic_slice_in_dim(jnp.concatenate([x, x], axis), offset, size, axis)
        return jnp.take(x, (np.arange(size) + offset) % size, axis, mode="clip")  # Whole rows are cheap to gather.

    def sparse(width: int) -> Array:
        return jnp.asarray(sum(like(diagonals[k], x).reshape(along) * shifted(offsets[k]) for k in range(width)))

    if width is not None:
        return sparse(width)
    dense = partial(_dense, axis, matrix, x)
    widths = _widths(size)
    if not widths:
        return dense()
    choice = (present > np.array(widths)).sum()
    narrowest = partial(jax.lax.switch, choice, [*(partial(sparse, width) for width in widths), dense])
    return by_platform(cpu=narrowest, gpu=dense)


@jax.custom_jvp
def _following(diagonals: Array, matrix: Array, present: Array, offsets: Array) -> Array:
    """The diagonals, with the derivative that they have by their matrix. Only a second derivative needs that."""
    return diagonals


@_following.defjvp
def _following_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The tangent is NaN for a change in a diagonal that is not there."""
    present, offsets = primals[2:]
    skewed = _skewed(tangents[1])
    changes = skewed[:, offsets].T
    is_there = np.arange(len(offsets)) < present
    is_whole = (skewed != 0).any(0).sum() == ((changes != 0).any(1) & is_there).sum()
    return _following(*primals), jnp.where(is_whole, changes, jnp.nan)


_apply = jax.custom_jvp(_by_diagonals, nondiff_argnums=(0, 1))


@partial(_apply.defjvp, symbolic_zeros=True)
def _apply_jvp(axis: int, width: int | None, primals: PyTree, tangents: PyTree) -> PyTree:
    """An element that is zero still has a derivative. Only that costs a dense product."""
    matrix, present, offsets, diagonals, x = primals
    changed, *_, moved = tangents
    terms = []
    if not isinstance(moved, SymbolicZero):
        following = _following(diagonals, matrix, present, offsets)
        terms.append(_by_diagonals(axis, width, matrix, present, offsets, following, moved))
    if not isinstance(changed, SymbolicZero):
        terms.append(_dense(axis, changed, x))
    return _apply(axis, width, *primals), sum(terms, jnp.zeros_like(x))
