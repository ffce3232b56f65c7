"""Order 1 on many modes: the cluster closure contracted into the collision term, without forming ρ₂.

The closure is ρ₂ = (1 + P₁₂) (2 ρ⊗ρ + B⊗1 + 1⊗B) / 4, where B restores compatibility and vanishes for a condensate.
With W(X) = tr₂ [v (1 + P₁₂) X], that gives

    i dρ/dt = [h + (N − 1) W(ρ) / 2, ρ] + (N − 1) [W(1), B] / 4.

Memory is O(m²), unless v itself is larger. All matrices are packed.
"""

from functools import singledispatch

import jax.numpy as jnp

from ....base import Array, like
from ....fock.interactions import DensityDensity, Interaction
from ....fock.operators import Diagonal, Operator
from ....fock.packing import pack, parts, sparse_liouville, unpack


@singledispatch
def _fields(v: Interaction, rho: Array) -> tuple[Array, Operator]:
    """W(ρ) and W(1)."""
    return pack(v.hartree_fock(unpack(rho))), Operator(pack(v.field_of_identity))


@_fields.register
def _real_fields(v: DensityDensity, rho: Array) -> tuple[Array, Operator]:
    return v.hartree_fock(rho), Diagonal(jnp.diagonal(v.field_of_identity))


def _repair(rho: Array) -> Array:
    """B, from (m + 2) B + tr B = 4 ρ − 2 ρ tr ρ − 2 ρ²."""
    m = len(rho)
    real, imaginary = parts(rho)
    missing = (4 - 2 * jnp.trace(rho)) * rho - 2 * (real @ rho + imaginary @ rho.T)
    return (missing - jnp.trace(missing) / (2 * m + 2) * jnp.eye(m, dtype=rho.dtype)) / (m + 2)


def first_order_rate(h: Array | None, v: Interaction, rho: Array, particles: Array) -> Array:
    """dρ₁/dt. `h` is None where the orbitals take all of it."""
    h, v, particles = like((h, v, particles), rho)
    field, uniform = like(_fields(v, rho), rho)
    felt = (particles - 1) / 2 * field + (0 if h is None else pack(h))
    return sparse_liouville(felt, rho) + (particles - 1) / 4 * uniform.liouville(_repair(rho))


def first_order_energy(h: Array, v: Interaction, rho: Array, particles: Array) -> Array:
    field, uniform = _fields(v, rho)
    pair = (jnp.vdot(field, rho) + uniform.mean(_repair(rho))) / 2
    return particles * jnp.vdot(pack(h), rho) + particles * (particles - 1) / 2 * pair
