"""Operators on labelled particles, as real symmetric tensors.

Each particle has the m² coordinates of a packed one-particle matrix. An operator on k particles that commutes with
their permutations is then a symmetric tensor of rank k. It need not vanish outside the bosonic subspace.
"""

from math import isqrt

import jax.numpy as jnp
import numpy as np

from ..base import Array
from .basis import number_states
from .kernels import isolated, opaque, take
from .operators import from_tensor, to_tensor
from .packing import pack, unpack
from .symmetric import fold, on_each_axis, orderings, place, tuples, unfold


def matrices(x: Array) -> Array:
    """A first axis of coordinates as the two axes of a matrix."""
    m = isqrt(len(x))
    return x.reshape(m, m, *x.shape[1:])


def transposed(x: Array) -> Array:
    """The matrix along the first axis, transposed."""
    return matrices(x).swapaxes(0, 1).reshape(x.shape)


def _pack(x: Array) -> Array:
    """The packing of a Hermitian matrix, extended to be linear over the complex numbers."""
    return (1 - 1j) / 2 * x + (1 + 1j) / 2 * transposed(x)


def _unpack(x: Array) -> Array:
    return (1 + 1j) / 2 * x + (1 - 1j) / 2 * transposed(x)


def _over_number_states(modes: int, order: int) -> tuple[Array, Array]:
    """For each stored entry, its element of a flat matrix over number states. And the weights of those elements."""
    occupations = number_states(modes, order)
    members = np.repeat(np.tile(np.arange(modes, dtype=np.int32), len(occupations)), occupations.ravel())
    places = place(members.reshape(-1, order).T, modes)
    state = np.argsort(places).astype(np.int32)
    rows, columns = (state[place(np.sort(x, axis=0), modes)] for x in np.divmod(tuples(modes**2, order), modes))
    index, weight = opaque((rows * len(state) + columns, orderings(modes, order)[places] ** -0.5))
    return index, jnp.outer(weight, weight)


def from_number_states(packed: Array, modes: int, order: int) -> Array:
    """The tensor of a bosonic operator."""
    if order == 2:  # The commonest case, in real arithmetic.
        x = isolated(lambda y: to_tensor(y, modes), packed).transpose(0, 2, 1, 3)
        half = (x - x.transpose(1, 0, 3, 2)) / 4 + x.swapaxes(0, 1) / 2
        return fold(half.reshape(modes**2, -1), modes**2, 1, 1)
    index, weight = _over_number_states(modes, order)
    return on_each_axis(_pack, take(unpack(packed * weight).ravel(), index), modes**2, order).real


def to_number_states(tensor: Array, modes: int, order: int) -> Array:
    """The bosonic block of the operator, packed. An element sums over all ways to pair its two states' particles."""
    if order == 2:
        return from_tensor(jnp.add(*pair_parts(unfold(tensor, modes**2, 2))))
    index, weight = _over_number_states(modes, order)
    elements = pack(on_each_axis(_unpack, tensor + 0j, modes**2, order)) * opaque(orderings(modes**2, order))
    return jnp.zeros(weight.size).at[index].add(elements, mode="promise_in_bounds").reshape(weight.shape) * weight


def change_modes(tensor: Array, matrix: Array, order: int) -> Array:
    """U X U† on each particle, for U of shape (new modes, old modes)."""

    def conjugate(x: Array) -> Array:
        out = jnp.einsum("ia,abn,jb->ijn", matrix, matrices(_unpack(x)), jnp.conj(matrix))
        return pack(out).reshape(-1, x.shape[-1])

    return on_each_axis(conjugate, tensor, matrix.shape[1] ** 2, order)


def pair_coordinates(v: Array) -> Array:
    """A Hermitian two-particle operator ⟨ij|v|qp⟩ as a matrix over the coordinates of its two particles."""
    x = v.transpose(0, 2, 1, 3)
    return (x.imag + x.real.swapaxes(0, 1)).reshape(len(v) ** 2, -1)


def pair_parts(q: Array) -> tuple[Array, Array]:
    """The real and imaginary part of ⟨ij|X|qp⟩, from shape (coordinates, coordinates, ...)."""
    a = isqrt(q.shape[0])
    b = isqrt(q.shape[1])
    x = q.reshape(a, a, b, b, *q.shape[2:]).swapaxes(1, 2)
    first = x.swapaxes(0, 2)
    second = x.swapaxes(1, 3)
    return (first + second) / 2, (x - first.swapaxes(1, 3)) / 2
