"""The equation of motion of moving orbitals.

Packed orbitals have shape (2, m, points): the real and imaginary parts of √w φ. Pair densities φ_i* φ_q are
Hermitian in (i, q), so they are packed, and every large product is real.
"""

import jax.numpy as jnp

from ...base import Array, dagger, gram, matmul, regularised_inverse, transform
from ...fock.packing import unpack

_NATURAL_GAP = 1e-6  # Natural populations closer than this count as degenerate.


def natural_gauge(v: Array, rho1: Array, rho2: Array, particles: Array) -> Array:
    """The h − g that keeps ρ₁ diagonal."""
    pairs = unpack(rho2.reshape(rho1.size, -1)).reshape(rho2.shape)
    half = (particles - 1) * jnp.einsum("ijqp,qpkj->ik", v, pairs)  # tr₂(v ρ₂)
    gaps = jnp.diagonal(rho1)[:, None] - jnp.diagonal(rho1)
    return (half - dagger(half)) * gaps / (gaps**2 + _NATURAL_GAP**2)


def mean_field(orbitals: Array, fields: Array, rho1: Array, rho2: Array, particles: Array, epsilon: Array) -> Array:
    """(N − 1) Σ [ρ₁⁻¹]_rl ⟨qp|ρ₂|rs⟩ W_sp φ_q for each orbital l, from ρ₁ and the tensor of ρ₂, both packed."""
    m = len(rho1)
    # The sum over (s, p) is a trace of two Hermitian matrices, and the result is Hermitian in (r, q).
    weights = rho2.transpose(2, 0, 3, 1)  # [r, q, s, p]
    weights = (weights + weights.transpose(1, 0, 3, 2) + weights.transpose(0, 1, 3, 2) - weights.swapaxes(0, 1)) / 2
    local = (weights.reshape(m * m, m * m) @ fields).reshape(m, m, -1)
    real, imaginary = orbitals
    plus = (real + imaginary) / 2
    minus = (real - imaginary) / 2
    first = sum(local[:, q] * minus[q] + local[q] * plus[q] for q in range(m))
    second = sum(local[:, q] * plus[q] - local[q] * minus[q] for q in range(m))
    force = jnp.stack([first, second])
    return transform((particles - 1) * regularised_inverse(unpack(rho1), epsilon).T, force)


def project_out(orbitals: Array, functions: Array) -> Array:
    """(1 − P) on the functions, with P = Φ (Φ†Φ)⁻¹ Φ†.

    Rounding keeps Φ†Φ from being exactly 1, and leaving it out lets that error grow. One Newton step inverts it.
    """
    overlaps = gram(orbitals, jnp.concatenate([orbitals, functions], axis=1))
    own, across = jnp.split(overlaps, 2, axis=1)
    return functions - transform(matmul(2 * jnp.eye(len(own)) - own, across).T, orbitals)
