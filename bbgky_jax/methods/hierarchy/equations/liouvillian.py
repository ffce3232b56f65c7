"""−i[h, ·] and −i[v, ·] on the coordinates of labelled particles.

The first axes of every argument are the coordinates of the particles that are acted on. The last is carried along.
"""

import abc
from functools import lru_cache, singledispatch
from math import isqrt

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ....base import Array, as_blocks, banded, like, matmul
from ....fock.interactions import DensityDensity, Interaction
from ....fock.kernels import isolated, opaque, take
from ....fock.labelled import matrices, pair_coordinates, transposed
from ....fock.packing import pack, sparse_liouville, unpack
from ....systems.dissipation import Rates

_DENSE_MAPS = 6  # Up to this many modes, maps on one particle are fastest as matrices over its coordinates.


def commutator(h: Array, x: Array) -> Array:
    """−i[H, X] = [A, X] − [S, Xᵀ] for each pair of columns: shape (coordinates, those of h, those of x).

    S and A are the real and the imaginary part of H.
    """
    h = matrices(h)
    x = matrices(x)
    symmetric = (h + h.swapaxes(0, 1)) / 2
    antisymmetric = (h - h.swapaxes(0, 1)) / 2
    flipped = x.swapaxes(0, 1)
    left = jnp.stack([antisymmetric, -symmetric])
    right = jnp.stack([x, flipped])
    out = jnp.einsum("pika,pkjb->ijab", left, right) - jnp.einsum("pkja,pikb->ijab", left, right)
    return out.reshape(-1, *out.shape[2:])


def _bracket(matrix: Array, x: Array) -> Array:
    """[matrix, X], for a real matrix that may be sparse."""
    return (banded(matrix).apply(matrices(x), 0) - banded(matrix.T).apply(matrices(x), 1)).reshape(x.shape)


def one_body(h: Array, x: Array) -> Array:
    """−i[h, X] for one matrix h, which may be real."""
    m = len(h)
    if m > _DENSE_MAPS and x.shape[1] == 1:  # Whole rows are shifted far faster than the entries within them.
        return sparse_liouville(pack(h), x.reshape(m, m)).reshape(x.shape)
    if m > _DENSE_MAPS:
        return transposed(_bracket(h.real, x)) + (_bracket(h.imag, x) if jnp.iscomplexobj(h) else 0)
    real, imaginary = (jnp.kron(part, np.eye(m)) - jnp.kron(np.eye(m), part.T) for part in (h.real, h.imag))
    return matmul(imaginary + transposed(real), x)


class PairTerm(eqx.Module):
    """A linear map L₂ on two particles. `among` marks the modes of the second particle that a trace runs over."""

    @abc.abstractmethod
    def half(self, q: Array) -> Array:
        """For a symmetric q: some Z with L₂ q = Z + (Z with the particles swapped)."""

    @abc.abstractmethod
    def traced(self, q: Array, half: Array, among: np.ndarray) -> Array:
        """tr₂ L₂ q."""

    @abc.abstractmethod
    def collide(self, x: Array, y: Array, among: np.ndarray) -> Array:
        """tr₂ L₂ (x ⊗ y + y ⊗ x) for each pair of columns: shape (coordinates, those of x, those of y)."""


class DensityInteraction(PairTerm):
    """v = Σ w[a, b] |ab⟩⟨ab|. Every map is elementwise."""

    w: Array

    @property
    def _gap(self) -> Array:
        """[(a, A), b] = w_Ab − w_ab."""
        return (self.w[None] - self.w[:, None]).reshape(-1, len(self.w))

    def half(self, q: Array) -> Array:
        return ((self._gap[:, :, None] + self._gap[:, None]) / 2).reshape(*q.shape[:2], 1) * transposed(q)

    def traced(self, q: Array, half: Array, among: np.ndarray) -> Array:
        return ((self._gap * among)[:, :, None] * transposed(q[:, :: len(self.w) + 1])).sum(1)

    def collide(self, x: Array, y: Array, among: np.ndarray) -> Array:
        def gap(source: Array) -> Array:
            field = jnp.tensordot(like(self.w * among, source), source[:: len(self.w) + 1], 1)
            return (field[None] - field[:, None]).reshape(source.shape)

        return gap(x)[:, :, None] * transposed(y)[:, None] + transposed(x)[:, :, None] * gap(y)[:, None]


class WithJumps(PairTerm):
    """An interaction, with the two-particle parts of dephasing and of pair loss. Lost pairs leave the coordinates."""

    interaction: PairTerm
    dephasing: Array
    loss: Array  # Between each two modes.

    def _jumps(self, q: Array) -> Array:
        one = np.eye(len(self.loss))
        even, odd = ((one[:, None] + sign * one[None]).reshape(len(q), -1) for sign in (1, -1))
        direct = even @ self.loss @ even.T / 4
        crossed = odd @ (self.loss / 4 + jnp.diag(self.dephasing) / 2) @ odd.T
        both = transposed(transposed(q).swapaxes(0, 1)).swapaxes(0, 1)
        return crossed[..., None] * both - direct[..., None] * q

    def half(self, q: Array) -> Array:
        return self.interaction.half(q) + self._jumps(q)

    def traced(self, q: Array, half: Array, among: np.ndarray) -> Array:
        def diagonal(x: Array) -> Array:
            return (x[:, :: len(among) + 1] * among[:, None]).sum(1)

        jumps = self._jumps(q)
        return self.interaction.traced(q, half - jumps, among) + 2 * diagonal(jumps)

    def collide(self, x: Array, y: Array, among: np.ndarray) -> Array:
        def decay(source: Array) -> Array:
            field = (self.loss * among) @ source[:: len(among) + 1]
            return (field[None] + field[:, None]).reshape(source.shape)

        conserving = self.interaction.collide(x, y, among)
        return conserving - decay(x)[:, :, None] * y[:, None] - x[:, :, None] * decay(y)[:, None]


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
    collision: Array | None  # For few modes, tr₂ L₂ as a tensor.

    def __init__(self, v: Array) -> None:
        m = len(v)
        self.blocks = as_blocks(v.reshape(m * m, -1)) / 4
        self.coordinates = pair_coordinates(v)
        self.collision = None
        if m <= _DENSE_MAPS:
            self.collision = jnp.einsum("abc,bd->acd", _structure_constants(m), self.coordinates)

    def half(self, q: Array) -> Array:
        m = isqrt(len(q))
        first, second, sign, *outward = _rearrangements(m)

        def split(rows: Array) -> Array:
            return take(rows, opaque(first)) + opaque(sign)[:, None] * take(rows, opaque(second))

        def commute(parts: Array) -> Array:
            product = (self.blocks @ parts.reshape(len(self.blocks), -1)).reshape(parts.shape)
            a, b, c, d = (take(product, index) for index in opaque(outward))
            return a + b + c - d

        return isolated(commute, isolated(split, q.reshape(m**4, -1))).reshape(q.shape)

    def traced(self, q: Array, half: Array, among: np.ndarray) -> Array:
        return 2 * jnp.asarray(sum(half[:, mode * (len(among) + 1)] for mode in np.flatnonzero(among)))

    def collide(self, x: Array, y: Array, among: np.ndarray) -> Array:
        block = np.outer(among, among).ravel()
        if self.collision is None:
            v = self.coordinates * block
            return commutator(v @ x, y) + commutator(v @ y, x).swapaxes(1, 2)
        linear = jnp.einsum("acd,ci->aid", self.collision * block + (self.collision * block).swapaxes(1, 2), x)
        return matmul(linear.reshape(-1, len(y)), y).reshape(len(x), -1, y.shape[1])


@lru_cache(8)
def _structure_constants(m: int) -> Array:
    """[a, b, c]: coordinate a of −i[B_b, B_c]."""
    basis = unpack(np.eye(m * m).reshape(-1, m, m))
    return pack(-1j * (basis[:, None] @ basis - basis @ basis[:, None])).reshape((m * m,) * 3).transpose(2, 0, 1)


@singledispatch
def _pair_term(v: Interaction) -> PairTerm:
    return DenseInteraction(v.tensor)


@_pair_term.register
def _elementwise_term(v: DensityDensity) -> PairTerm:
    return DensityInteraction(v.couplings)


class Liouvillian(eqx.Module):
    """L₁ and L₂."""

    h: Array | None  # None where the orbitals take all of it.
    decay: Array | None  # The rate at which jumps damp each coordinate.
    pair: PairTerm

    def __init__(self, h: Array | None, v: Interaction, rates: Rates | None = None) -> None:
        self.h = h
        self.decay = None
        self.pair = _pair_term(v)
        if rates is not None:
            dephasing, single = (jnp.zeros(v.modes) if x is None else x for x in rates[:2])
            double = jnp.zeros((v.modes,) * 2) if rates.two_body is None else rates.two_body
            each = dephasing + single
            self.decay = ((each[:, None] + each) / 2 - jnp.diag(dephasing)).reshape(-1, 1)
            if rates.dephasing is not None or rates.two_body is not None:
                self.pair = WithJumps(self.pair, dephasing, double)

    def one(self, x: Array) -> Array:
        moved = jnp.zeros(x.shape) if self.h is None else one_body(self.h, x)
        return moved if self.decay is None else moved - self.decay * x
