"""Roughly the inverse of the one-body Hamiltonian, which makes a search as fast on a fine grid as on a coarse one."""

import jax.numpy as jnp

from ...base import Array, Linear, Scalar
from ...fock.packing import to_complex, to_parts
from ...systems.drive import value_at
from ...systems.spaces import grid_of, over_components
from .descent import Objective


def kinetic_energy(objective: Objective, rows: Array, one_body: Array) -> Scalar:
    """The kinetic energy of one atom, in orbitals whose squares sum to 1. On sites, h's mean above its lowest level."""
    if objective.levels is not None:
        levels, vectors = objective.levels
        return jnp.sum(levels * jnp.abs(to_complex(rows).conj() @ vectors) ** 2)
    return one_body - jnp.vdot(rows, objective.system.beyond_kinetic(0.0, rows))


def inverse_of_h(objective: Objective, shift: Array, mean_field: Scalar) -> Linear:
    """Roughly (h + mean field − their minimum + shift)⁻¹, on rows of shape (2, count, points).

    `shift` is one number, or one for the real and one for the imaginary part.
    """
    system = objective.system
    space = objective.system.space
    shift = jnp.reshape(shift, (-1, 1, 1))
    if objective.levels is not None:
        levels, vectors = objective.levels

        def on_sites(rows: Array) -> Array:
            weighted = to_parts((to_complex(rows).conj() @ vectors).conj()) / (levels + shift)
            return to_parts(to_complex(weighted) @ vectors.T)

        return on_sites

    # The kinetic and the potential term each get their own factor, as in Antoine, Levitt and Tang (2017).
    grid = grid_of(space)
    shift = shift[..., None]
    trap = jnp.stack([jnp.ravel(value_at(part.potential, 0.0)) for part in system.components])
    potential = (trap.ravel() + mean_field).reshape(trap.shape)
    root = jnp.sqrt(shift / (potential - potential.min(1, keepdims=True) + shift))
    kinetic = jnp.stack([grid.kinetic_levels / part.mass for part in system.components])

    def on_grid(rows: Array) -> Array:
        waves = grid.to_levels(root * over_components(space, rows)) / (kinetic + shift)
        return (root * grid.to_levels(waves, True)).reshape(rows.shape)

    return on_grid
