"""Moving orbitals: their matrix elements and their equation of motion.

Packed orbitals have shape (2, m, points): the real and imaginary parts of √w φ. Pair densities φ_i* φ_q are
Hermitian in (i, q), so they are packed, and every large product is real.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ...base.linalg import matmul, regularised_inverse
from ...base.split import gram, transform
from ...fock.packing import unpack


def pair_densities(orbitals: Array) -> Array:
    """φ_i* φ_q, packed in (i, q): shape (m², points)."""
    real, imaginary = orbitals
    return (real[:, None] * (real + imaginary) + imaginary[:, None] * (imaginary - real)).reshape(
        -1, orbitals.shape[-1]
    )


def pair_elements(densities: Array, fields: Array, modes: int) -> Array:
    """v[i, j, q, p] from the packed pair densities and the fields that they exert."""
    x = (densities @ fields.T).reshape((modes,) * 4).transpose(0, 2, 1, 3)
    first, second, both = x.swapaxes(0, 2), x.swapaxes(1, 3), x.transpose(2, 3, 0, 1)
    return jax.lax.complex((first + second) / 2, (x - both) / 2)


def mean_field(orbitals: Array, fields: Array, rho1: Array, rho2: Array, particles: Array, epsilon: Array) -> Array:
    """(N − 1) Σ [ρ₁⁻¹]_rl ⟨qp|ρ₂|rs⟩ W_sp φ_q for each orbital l, from ρ₁ and the tensor of ρ₂, both packed."""
    m = len(rho1)
    # The sum over (s, p) is a trace of two Hermitian matrices, and the result is Hermitian in (r, q).
    weights = rho2.transpose(2, 0, 3, 1)  # [r, q, s, p]
    weights = (weights + weights.transpose(1, 0, 3, 2) + weights.transpose(0, 1, 3, 2) - weights.swapaxes(0, 1)) / 2
    local = (weights.reshape(m * m, m * m) @ fields).reshape(m, m, -1)
    real, imaginary = orbitals
    plus, minus = (real + imaginary) / 2, (real - imaginary) / 2
    force = jnp.stack(
        [
            sum(local[:, q] * minus[q] + local[q] * plus[q] for q in range(m)),
            sum(local[:, q] * plus[q] - local[q] * minus[q] for q in range(m)),
        ]
    )
    return transform((particles - 1) * regularised_inverse(unpack(rho1), epsilon).T, force)


def project_out(orbitals: Array, functions: Array) -> Array:
    """(1 − P) on the functions, with P = Φ (Φ†Φ)⁻¹ Φ†.

    Rounding keeps Φ†Φ from being exactly 1, and leaving it out lets that error grow. One Newton step inverts it.
    """
    overlaps = gram(orbitals, jnp.concatenate([orbitals, functions], axis=1))
    own, across = jnp.split(overlaps, 2, axis=1)
    return functions - transform(matmul(2 * jnp.eye(len(own)) - own, across).T, orbitals)
