"""−i[h, ·] and −i[v, ·] on the coordinates of labelled particles.

The first axes of every argument are the coordinates of the particles that are acted on. The last is carried along.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..base.split import as_blocks
from ..fock.kernels import computed_once
from ..fock.labelled import matrices, pair_coordinates, pair_parts, transposed
from ..fock.packing import pack

_WRITTEN_OUT = 6  # Up to this many modes, a product of matrices is faster as one fused sum.


def _product(a: Array, b: Array) -> Array:
    """The matrix product over the first two axes. The others broadcast."""
    if len(a) <= _WRITTEN_OUT:
        return jnp.asarray(sum(a[:, k, None] * b[None, k] for k in range(len(a))))
    return jnp.einsum("ik...,kj...->ij...", a, b)


def commutator(h: Array, x: Array) -> Array:
    """−i[H, X] = [A, X] − [S, Xᵀ], with S and A the real and imaginary part of H. The last axes broadcast."""
    h, x = matrices(h), matrices(x)
    symmetric, antisymmetric, flipped = (h + h.swapaxes(0, 1)) / 2, (h - h.swapaxes(0, 1)) / 2, x.swapaxes(0, 1)
    out = _product(antisymmetric, x) - _product(x, antisymmetric)
    out += _product(flipped, symmetric) - _product(symmetric, flipped)
    return out.reshape(-1, *out.shape[2:])


def one_body(h: Array, x: Array) -> Array:
    """−i[h, X] for one matrix h, which may be real."""
    if len(h) <= _WRITTEN_OUT:
        return (commutator(pack(h).reshape(-1, 1), jnp.eye(len(x)))) @ x
    m, flipped = len(h), transposed(x)

    def left(matrix: Array, y: Array) -> Array:
        return (matrix @ y.reshape(m, -1)).reshape(x.shape)

    direct, mirrored = -left(h.real, flipped), left(h.real, x)
    if jnp.iscomplexobj(h):
        direct, mirrored = direct + left(h.imag, x), mirrored + left(h.imag, flipped)
    return direct + transposed(mirrored)


class PairTerm(eqx.Module):
    """A linear map L₂ on two particles."""

    @abc.abstractmethod
    def half(self, q: Array) -> Array:
        """Z with L₂ q = Z + (Z with the particles swapped), for a symmetric q."""

    @abc.abstractmethod
    def traced(self, q: Array) -> Array:
        """tr₂ L₂ q."""

    @abc.abstractmethod
    def traced_product(self, x: Array, y: Array) -> Array:
        """tr₂ L₂ (x ⊗ y), where the last axes of x and y broadcast."""


class DensityInteraction(PairTerm):
    """v = Σ w[a, b] |ab⟩⟨ab|. Every map is elementwise."""

    w: Array

    def half(self, q: Array) -> Array:
        gap = (self.w[:, None] - self.w[None]).reshape(len(q), -1)  # [(a, A), b] = w_ab − w_Ab
        return ((gap[:, :, None] + gap[:, None]) * -0.5).reshape(*q.shape[:2], 1) * transposed(q)

    def traced(self, q: Array) -> Array:
        gap = (self.w[:, None] - self.w[None]).reshape(len(q), -1, 1)
        return -(gap * transposed(q[:, :: self.w.shape[1] + 1])).sum(1)

    def traced_product(self, x: Array, y: Array) -> Array:
        field = jnp.tensordot(self.w, y[:: self.w.shape[1] + 1], 1)
        return (field[None] - field[:, None]).reshape(len(x), *y.shape[1:]) * transposed(x)


class DenseInteraction(PairTerm):
    """Any v, as the user gave it: its part outside the bosonic subspace acts too."""

    blocks: Array  # v as a real matrix on stacked real and imaginary parts.
    coordinates: Array

    def __init__(self, v: Array) -> None:
        self.blocks, self.coordinates = as_blocks(v.reshape(v.shape[0] * v.shape[1], -1)), pair_coordinates(v)

    def half(self, q: Array) -> Array:
        parts = jnp.stack(pair_parts(q))
        real, imaginary = (self.blocks @ parts.reshape(len(self.blocks), -1)).reshape(parts.shape)
        z = imaginary.swapaxes(0, 2) + imaginary.swapaxes(1, 3) - real + real.swapaxes(0, 2).swapaxes(1, 3)
        return (z / 2).swapaxes(1, 2).reshape(q.shape)

    def traced(self, q: Array) -> Array:
        return 2 * matrices(self.half(q).swapaxes(0, 1)).trace()

    def traced_product(self, x: Array, y: Array) -> Array:
        return commutator(computed_once(jnp.tensordot(self.coordinates, y, 1)), x)


def pair_term(v: Any) -> PairTerm:
    """For any of the three forms of an interaction."""
    return DenseInteraction(v) if v.ndim == 4 else DensityInteraction(jnp.diag(v) if v.ndim == 1 else v)
