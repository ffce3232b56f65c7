"""Moving orbitals: their matrix elements and their equation of motion.

A frame has shape (2, m, points): the real and imaginary parts of √w φ. Pair densities φ_i* φ_q are
Hermitian in (i, q), so they are packed, and every large product is real.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..base.linalg import matmul, regularised_inverse
from ..base.split import gram, transform
from ..fock.operators import to_tensor
from ..fock.packing import unpack
from ..systems.trap import GridSystem, System


class Elements(NamedTuple):
    """The Hamiltonian in the current modes. On a grid, also hφ and the packed mean fields."""

    h: Array
    v: Array
    h_frame: Any = None
    fields: Any = None


def pair_densities(frame: Array) -> Array:
    """φ_i* φ_q, packed in (i, q): shape (m², points)."""
    real, imaginary = frame
    return (real[:, None] * (real + imaginary) + imaginary[:, None] * (imaginary - real)).reshape(-1, frame.shape[-1])


def pair_elements(densities: Array, fields: Array, modes: int) -> Array:
    """v[i, j, q, p] from the packed pair densities and the fields that they exert."""
    x = (densities @ fields.T).reshape((modes,) * 4).transpose(0, 2, 1, 3)
    first, second, both = x.swapaxes(0, 2), x.swapaxes(1, 3), x.transpose(2, 3, 0, 1)
    return jax.lax.complex((first + second) / 2, (x - both) / 2)


def elements(system: System, t: Any, frame: Any) -> Elements:
    if not isinstance(system, GridSystem):
        return Elements(*map(jnp.asarray, system.at(t)))
    h_frame, densities = system.one_body(t, frame), pair_densities(frame)
    fields = system.fields(t, densities)
    return Elements(gram(frame, h_frame), pair_elements(densities, fields, frame.shape[1]), h_frame, fields)


def mean_field(frame: Array, fields: Array, rho1: Array, rho2: Array, particles: Array, epsilon: Array) -> Array:
    """(N − 1) Σ [ρ₁⁻¹]_rl ⟨qp|ρ₂|rs⟩ W_sp φ_q for each orbital l, from packed RDMs."""
    m = len(rho1)
    # The sum over (s, p) is a trace of two Hermitian matrices, and the result is Hermitian in (r, q).
    weights = to_tensor(rho2, m).transpose(2, 0, 3, 1)  # [r, q, s, p]
    weights = (weights + weights.transpose(1, 0, 3, 2) + weights.transpose(0, 1, 3, 2) - weights.swapaxes(0, 1)) / 2
    local = (weights.reshape(m * m, m * m) @ fields).reshape(m, m, -1)
    real, imaginary = frame
    plus, minus = (real + imaginary) / 2, (real - imaginary) / 2
    force = jnp.stack(
        [
            sum(local[:, q] * minus[q] + local[q] * plus[q] for q in range(m)),
            sum(local[:, q] * plus[q] - local[q] * minus[q] for q in range(m)),
        ]
    )
    return transform((particles - 1) * regularised_inverse(unpack(rho1), epsilon).T, force)


def project_out(frame: Array, functions: Array) -> Array:
    """(1 − P) on the functions, with P = Φ (Φ†Φ)⁻¹ Φ†.

    Rounding keeps Φ†Φ from being exactly 1, and leaving it out lets that error grow. One Newton step inverts it.
    """
    overlaps = gram(frame, jnp.concatenate([frame, functions], axis=1))
    own, across = jnp.split(overlaps, 2, axis=1)
    return functions - transform(matmul(2 * jnp.eye(len(own)) - own, across).T, frame)
