"""A proof that a mean field is the lowest, which spares the search for others.

If the interaction repels every modulation of the density, the energy is convex in ρ₁. A condensate in the lowest level
of its own field is then the global minimum.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...base import Array, Split, array_module, is_positive, program
from ...fock.interactions import DensityDensity
from ...fock.packing import to_complex
from ...states.bases import FixedBasis
from ...systems.base import System
from ...systems.drive import shape_of
from ...systems.spaces import is_grid, is_spinor, of_one_species
from ...systems.spectrum import initial_value
from .field import Field, MeanField

_SLACK = 1e-9  # In units of the scale: how far below the condensate a level may lie.
_NODELESS = 1e-6  # How far the phase of an orbital may vary, as a fraction of its weight.


def _pairs(particles: Array) -> Array:
    """The ordered pairs of atoms between each two species."""
    xp = array_module(particles)
    return xp.outer(particles, particles) - xp.diag(particles)


def is_convex_on_grid(system: System, particles: Array) -> ArrayLike:
    """Whether the energy is known to be convex. That needs uniform contacts, no rotation and no spinor."""
    parts = system.components
    couplings = system.forces
    uniform = all(x.is_contact and all(shape_of(g) == () for g in x.strengths) for x in couplings.values())
    if not uniform or is_spinor(system.space) or any(part.rotation is not None for part in parts):
        return False
    one = np.eye(len(parts))
    matrix = np.zeros((len(parts),) * 2)
    for (a, b), coupling in couplings.items():
        place = np.maximum(np.outer(one[a], one[b]), np.outer(one[b], one[a]))
        matrix = matrix + place * sum(initial_value("g", g) for g in coupling.strengths)
    return is_positive(matrix * _pairs(particles))


@program
def _is_global_on_sites(field: MeanField, phi: Field) -> Array:
    system = field.system
    counts = field.counts
    h, v = FixedBasis(system.space, system.space.size).elements(system, 0.0, None)[:2]
    if not isinstance(v, DensityDensity):  # No other is known to repel.
        return jnp.asarray(False)
    owners = np.repeat(np.arange(len(counts)), of_one_species(system.space).size)
    rows = to_complex(field.as_wave(phi).orbitals)
    h = h + jnp.diag(field.field_energy.potential(Split(*phi).square))
    chemical = (rows.conj() * (rows @ h.T)).real.sum(1)
    lowest = jnp.linalg.eigvalsh(h - jnp.diag(chemical[owners]))[0]
    return v.repels(_pairs(counts)[owners][:, owners]) & (lowest >= -_SLACK * field.scale)


def is_global(field: MeanField, phi: Field) -> ArrayLike:
    """Whether this roughly stationary field is proved to have the least energy."""
    system = field.system
    counts = field.counts
    if system.further_terms(0.0, field.particles):
        return False
    if system.lee_huang_yang and len(counts) > 1:  # For one species, that term is convex too.
        return False
    if not is_grid(system.space):
        return _is_global_on_sites(field, phi)
    # Without rotation, the lowest level is the one without a node.
    xp = array_module(phi)
    rows = to_complex(xp.asarray(phi)).reshape(len(counts), -1)
    aligned = xp.abs((rows * xp.abs(rows)).sum(1)) * field.particles / counts
    return is_convex_on_grid(system, counts) & (aligned.min() > 1 - _NODELESS)
