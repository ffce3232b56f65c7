"""Order 1 on many modes: the cluster closure contracted into the collision term, without forming ρ₂.

The closure is ρ₂ = (1 + P₁₂) (2 ρ⊗ρ + B⊗1 + 1⊗B) / 4, where B restores compatibility and vanishes for a condensate.
With W(X) = tr₂ [v (1 + P₁₂) X], that gives

    i dρ/dt = [h + (N − 1) W(ρ) / 2, ρ] + (N − 1) [W(1), B] / 4.

Memory is O(m²), unless v itself is larger. All matrices are packed.
"""

import jax.numpy as jnp
from jax import Array

from ...fock.operators import field_of_identity, hartree_fock_matrix
from ...fock.packing import liouville, pack, parts, sparse_liouville, unpack


def _field(v: Array, rho: Array) -> Array:
    """W(ρ)."""
    return pack(hartree_fock_matrix(v, unpack(rho))) if v.ndim == 4 else hartree_fock_matrix(v, rho)


def _repair(rho: Array) -> Array:
    """B, from (m + 2) B + tr B = 4 ρ − 2 ρ tr ρ − 2 ρ²."""
    m, (real, imaginary) = len(rho), parts(rho)
    missing = (4 - 2 * jnp.trace(rho)) * rho - 2 * (real @ rho + imaginary @ rho.T)
    return (missing - jnp.trace(missing) / (2 * m + 2) * jnp.eye(m)) / (m + 2)


def first_order_rate(h: Array | None, v: Array, rho: Array, particles: Array) -> Array:
    """dρ₁/dt. `h` is None where the orbitals take all of it."""
    felt = (particles - 1) / 2 * _field(v, rho) + (0 if h is None else pack(h))
    uniform = pack(field_of_identity(v))
    if v.ndim < 4:
        uniform = jnp.diagonal(uniform)
    return sparse_liouville(felt, rho) + (particles - 1) / 4 * liouville(uniform, _repair(rho))


def first_order_energy(h: Array, v: Array, rho: Array, particles: Array) -> Array:
    pair = (jnp.vdot(_field(v, rho), rho) + jnp.vdot(pack(field_of_identity(v)), _repair(rho))) / 2
    return particles * jnp.vdot(pack(h), rho) + particles * (particles - 1) / 2 * pair
