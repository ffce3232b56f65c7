"""One- and two-body operators over number states."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base import Array
from .kernels import computed_once, gather, opaque, take
from .packing import anticommutator, liouville
from .tables import Table, addition, compact_removal


class Operator(eqx.Module):
    """A Hermitian operator over number states, packed."""

    values: Array

    @property
    def matrix(self) -> Array:
        return self.values

    def times(self, factor: Array) -> Self:
        return type(self)(factor * self.values)

    def mean(self, rho: Array) -> Array:
        return (self.values * rho).sum()

    def liouville(self, x: Array) -> Array:
        return liouville(self.values, x)

    def anticommutator(self, x: Array) -> Array:
        return anticommutator(self.values, x)


class Diagonal(Operator):
    """An operator that is given by its diagonal, so that every product is elementwise."""

    @property
    def matrix(self) -> Array:
        return jnp.diag(self.values)

    def mean(self, rho: Array) -> Array:
        return (self.values * jnp.diagonal(rho)).sum()

    def liouville(self, x: Array) -> Array:
        return (self.values - self.values[:, None]) * x.T

    def anticommutator(self, x: Array) -> Array:
        return (self.values + self.values[:, None]) * x


def open_pair(x: Array, modes: int) -> Array:
    """Write the first axis, over two-particle number states, as two axes over the modes."""
    index, weight = addition(modes, 1, 1)
    return take(computed_once(x), index) * (weight / np.sqrt(2)).reshape(index.shape + (1,) * (x.ndim - 1))


def _pair_tables(modes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each two-particle number state: its two product states, flattened, and their weight."""
    i, j = (index.astype(np.int32) for index in np.triu_indices(modes))
    return i * modes + j, j * modes + i, np.where(i == j, 0.5, np.sqrt(0.5))


def close_pair(x: Array) -> Array:
    """The adjoint of `open_pair`, on an array of three axes."""
    ij, ji, weight = _pair_tables(len(x))
    rows = computed_once(x.reshape(-1, x.shape[-1]))
    return (take(rows, ij) + take(rows, ji)) * weight[:, None]


def to_tensor(pair: Array, modes: int) -> Array:
    """A two-body operator over number states, as the tensor [i, j, q, p] = ⟨ij|B|qp⟩."""
    index, weight = addition(modes, 1, 1)
    return gather(pair, Table(index.reshape(1, -1), weight.reshape(1, -1)), 0.5).reshape((modes,) * 4)


def from_tensor(tensor: Array) -> Array:
    """The bosonic block of a two-body tensor, over number states. It is the adjoint of `to_tensor`."""
    ij, ji, weight = _pair_tables(len(tensor))
    columns = computed_once(close_pair(tensor.reshape(*tensor.shape[:2], -1)).T)
    return (take(columns, ij) + take(columns, ji)).T * weight


def change_basis(unitary: Array, order: int) -> Array:
    """U ⊗ … ⊗ U between number states, for a matrix U of shape (new modes, old modes)."""
    new, old = unitary.shape
    out = jnp.ones((1, 1), unitary.dtype)
    for o in range(order):
        # Take any one particle out of the old state, and put its image into the new one.
        mode, (index, weight) = compact_removal(old, o)
        columns = take(out.T, index[0]).T
        images = take(unitary.T, mode[0]).T / weight[0]
        mode, (index, weight) = opaque(compact_removal(new, o))
        out = (take(columns, index) * take(images, mode) * weight[:, :, None]).sum(0)
    return out
