"""−i[h, ·] and −i[v, ·] on the coordinates of labelled particles.

The first axes of every argument are the coordinates of the particles that are acted on. The last is carried along.
"""

import abc
from functools import lru_cache
from math import isqrt
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.linalg import matmul
from ..base.sparse import by_sparsity
from ..base.split import as_blocks
from ..fock.kernels import isolated, opaque, take
from ..fock.labelled import matrices, pair_coordinates, transposed
from ..fock.packing import pack, unpack

_DENSE_MAPS = 6  # Up to this many modes, maps on one particle are fastest as matrices over its coordinates.


def commutator(h: Array, x: Array) -> Array:
    """−i[H, X] = [A, X] − [S, Xᵀ] for each pair of columns: shape (coordinates, those of h, those of x).

    S and A are the real and the imaginary part of H.
    """
    h, x = matrices(h), matrices(x)
    symmetric, antisymmetric, flipped = (h + h.swapaxes(0, 1)) / 2, (h - h.swapaxes(0, 1)) / 2, x.swapaxes(0, 1)
    left, right = jnp.stack([antisymmetric, -symmetric]), jnp.stack([x, flipped])
    out = jnp.einsum("pika,pkjb->ijab", left, right) - jnp.einsum("pkja,pikb->ijab", left, right)
    return out.reshape(-1, *out.shape[2:])


def _dense_one_body(h: Array, x: Array) -> Array:
    m = len(h)

    def bracket(matrix: Array) -> Array:
        right = jnp.broadcast_to(matrix.T, (m, m, m)) @ matrices(x)
        return (matrix @ x.reshape(m, -1)).reshape(x.shape) - right.reshape(x.shape)

    return transposed(bracket(h.real)) + (bracket(h.imag) if jnp.iscomplexobj(h) else 0)


def _sparse_one_body(columns: Array, elements: Array, x: Array) -> Array:
    m = columns.shape[1]
    a, b = np.divmod(np.arange(m * m), m)
    terms = [(columns[:, b] * m + a, elements.real[:, b]), (b * m + columns[:, a], -elements.real[:, a])]
    if jnp.iscomplexobj(elements):
        terms += [(columns[:, a] * m + b, elements.imag[:, a]), (a * m + columns[:, b], elements.imag[:, b])]
    rows, weights = (jnp.concatenate(table) for table in zip(*terms))
    return isolated(
        lambda x, rows, w: jnp.asarray(sum(take(x, i) * f[:, None] for i, f in zip(rows, w))), x, rows, weights
    )


def one_body(h: Array, x: Any) -> Array:
    """−i[h, X] for one matrix h, which may be real."""
    m = len(h)
    if m > _DENSE_MAPS:
        return by_sparsity(_sparse_one_body, _dense_one_body, h, x) if x.size > 2**14 else _dense_one_body(h, x)
    real, imaginary = (jnp.kron(part, np.eye(m)) - jnp.kron(np.eye(m), part.T) for part in (h.real, h.imag))
    return matmul(imaginary + transposed(real), x)


class PairTerm(eqx.Module):
    """A linear map L₂ on two particles."""

    @abc.abstractmethod
    def __call__(self, q: Array) -> tuple[Array, Array]:
        """For a symmetric q: some Z with L₂ q = Z + (Z with the particles swapped), and tr₂ L₂ q."""

    @abc.abstractmethod
    def collide(self, x: Array, y: Array) -> Array:
        """tr₂ L₂ (x ⊗ y + y ⊗ x) for each pair of columns: shape (coordinates, those of x, those of y)."""


class DensityInteraction(PairTerm):
    """v = Σ w[a, b] |ab⟩⟨ab|. Every map is elementwise."""

    w: Array

    def _field(self, y: Array) -> Array:
        """W_A − W_a, for the potential W that the diagonal of y exerts."""
        field = jnp.tensordot(self.w, y[:: len(self.w) + 1], 1)
        return (field[None] - field[:, None]).reshape(y.shape)

    def __call__(self, q: Array) -> tuple[Array, Array]:
        gap = (self.w[None] - self.w[:, None]).reshape(len(q), -1)  # [(a, A), b] = w_Ab − w_ab
        half = ((gap[:, :, None] + gap[:, None]) / 2).reshape(*q.shape[:2], 1) * transposed(q)
        return half, (gap[:, :, None] * transposed(q[:, :: len(self.w) + 1])).sum(1)

    def collide(self, x: Array, y: Array) -> Array:
        return self._field(x)[:, :, None] * transposed(y)[:, None] + transposed(x)[:, :, None] * self._field(y)[:, None]


@lru_cache(16)
def _rearrangements(m: int) -> tuple[np.ndarray, ...]:
    """Row indices, because XLA copies whole rows faster than it follows a transposition of several short axes.

    The first two and the sign give the real and the imaginary part of ⟨ij|q|qp⟩, and the last four pack −i[v, q].
    """
    rows = np.arange(m**4, dtype=np.int32).reshape((m,) * 4)
    x = rows.swapaxes(1, 2)
    inward = np.append(x.swapaxes(0, 2), x), np.append(x.swapaxes(1, 3), x.transpose(2, 3, 0, 1))
    outward = (rows.swapaxes(0, 2) + m**4, rows.swapaxes(1, 3) + m**4, rows.transpose(2, 3, 0, 1), rows)
    return *inward, np.repeat([1.0, -1.0], m**4), *(index.swapaxes(1, 2).ravel() for index in outward)


class DenseInteraction(PairTerm):
    """Any v, as the user gave it: its part outside the bosonic subspace acts too."""

    blocks: Array  # v as a real matrix on stacked real and imaginary parts.
    coordinates: Array
    collision: Array | None  # For few modes, `collide` as a tensor.

    def __init__(self, v: Array) -> None:
        m = len(v)
        self.blocks, self.coordinates = as_blocks(v.reshape(m * m, -1)) / 4, pair_coordinates(v)
        self.collision = None
        if m <= _DENSE_MAPS:
            tensor = jnp.einsum("abc,bd->acd", _structure_constants(m), self.coordinates)
            self.collision = tensor + tensor.swapaxes(1, 2)

    def __call__(self, q: Array) -> tuple[Array, Array]:
        m = isqrt(len(q))
        first, second, sign, *outward = _rearrangements(m)

        def split(rows: Array) -> Array:
            return take(rows, opaque(first)) + opaque(sign)[:, None] * take(rows, opaque(second))

        def commute(parts: Array) -> Array:
            product = (self.blocks @ parts.reshape(len(self.blocks), -1)).reshape(parts.shape)
            a, b, c, d = (take(product, index) for index in opaque(outward))
            return a + b + c - d

        half = isolated(commute, isolated(split, q.reshape(m**4, -1))).reshape(q.shape)
        return half, 2 * jnp.asarray(sum(half[:, i] for i in range(0, m * m, m + 1)))

    def collide(self, x: Array, y: Array) -> Array:
        if self.collision is None:
            return commutator(self.coordinates @ x, y) + commutator(self.coordinates @ y, x).swapaxes(1, 2)
        return matmul(jnp.einsum("acd,ci->aid", self.collision, x).reshape(-1, len(y)), y).reshape(
            len(x), -1, y.shape[1]
        )


@lru_cache(8)
def _structure_constants(m: int) -> np.ndarray:
    """[a, b, c]: coordinate a of −i[B_b, B_c]."""
    basis = unpack(np.eye(m * m).reshape(-1, m, m))
    return np.moveaxis(pack(-1j * (basis[:, None] @ basis - basis @ basis[:, None])).reshape((m * m,) * 3), 2, 0)


def pair_term(v: Any) -> PairTerm:
    """For any of the three forms of an interaction."""
    return DenseInteraction(v) if v.ndim == 4 else DensityInteraction(jnp.diag(v) if v.ndim == 1 else v)
