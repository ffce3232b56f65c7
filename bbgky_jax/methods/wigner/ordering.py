"""The energy of a field that has half a quantum of noise in each mode: the Weyl symbol of the Hamiltonian.

Each atom meets all N, but not that noise. So the field of half an atom in each mode is taken out again. In a contact
force, |ψ|² becomes |ψ|² − 1 for like atoms, and |ψ|² − ½ for unlike ones.
"""

import dataclasses

import jax.numpy as jnp

from ...base import Array, Scalar, Split, like
from ...fields.energy import elements_of
from ...fields.rows import Action
from ...fields.terms import Density, OfDensity, Term, pairs_of
from ...fock.components import Pointwise, Rotated, summed_up
from ...fock.interactions import Applied, DensityDensity, Interaction
from ...systems.base import System
from ...systems.continuum import bare_forces
from ...systems.drive import value_at
from ...systems.spaces import grid_of, is_grid


class Offset(OfDensity):
    """A fixed potential, and a constant."""

    values: Scalar
    constant: Scalar

    def of_density(self, density: Density) -> Array:
        return (self.potential(density) * density).sum() + self.constant

    def potential(self, density: Density) -> Density:
        return jnp.broadcast_to(like(self.values, density), density.shape)


class _OffsetMatrix(Term):
    values: Array
    constant: Scalar

    def energy(self, phi: Split) -> Array:
        return jnp.vdot(phi.whole, like(self.values, phi.real) @ phi.whole).real + self.constant


class _AtFixedNorm(Term):
    """A force between two atoms, which is as strong in any field as in one of this norm."""

    pairs: Term
    norm: Scalar

    def energy(self, phi: Split) -> Array:
        return self.pairs.energy(phi) * self.norm / phi.square.sum()

    def force(self, phi: Split) -> Split:
        """The force, without a part that only turns the whole phase."""
        return self.pairs.force(phi) * (self.norm / phi.square.sum())


def _field_of_noise(v: Interaction, modes: int) -> Array:
    """A potential, or else a matrix."""
    if isinstance(v, Rotated):  # Summed over the three axes, it is the same for all components.
        own = _field_of_noise(v.values, modes).reshape(len(v.frame), -1)
        return jnp.tile(own.mean(0), len(own))
    if isinstance(v, DensityDensity):
        return (v.fields(jnp.ones((1, modes)))[0] + v.on_site) / 2
    return v.field_of_identity / 2


def norm_of_pairs(particles: Scalar, modes: int) -> Scalar:
    """The one norm at which two atoms meet in every field, if their number is fixed."""
    return 1 + (modes + 1) / (2 * particles)


def ordered_terms(v: Interaction, particles: Scalar, modes: int, is_fixed: bool = False) -> tuple[Term, ...]:
    """The interaction, per atom.

    If the number of atoms `is_fixed`, a field's norm must not change its frequencies. The factors are then the only
    ones with which the direction of a field gives the exact energy of every condensate.
    """
    fraction = (particles - 1) / (particles - 1 / 2) if is_fixed else 1.0
    fields = [fraction * _field_of_noise(part, modes) for part in v.parts]
    terms: list[Term] = [pairs_of(part, particles) for part in v.parts]
    if is_fixed:
        terms = [_AtFixedNorm(term, fraction * norm_of_pairs(particles, modes)) for term in terms]
    potential = sum((x for x in fields if x.ndim == 1), jnp.zeros(modes))
    terms.append(Offset(-potential, potential.sum() / (4 * particles)))
    terms += [_OffsetMatrix(-x, jnp.trace(x).real / (4 * particles)) for x in fields if x.ndim == 2]
    return tuple(terms)


def trace_of_h(system: System, t: Scalar) -> Array:
    if not is_grid(system.space):
        return jnp.trace(system.on_sites(t)[0]).real
    grid = grid_of(system.space)
    rabi = system.rabi_at(t)
    parts = (grid.kinetic_levels.sum() / x.mass + value_at(x.potential, t).sum() for x in system.components)
    return jnp.asarray(sum(parts)) + (0.0 if rabi is None else grid.size * jnp.trace(rabi).real.mean())


def bare_elements(system: System, t: Scalar) -> tuple[Action, Interaction]:
    """h and v. In 3D, v is so much stronger that the modes of the grid scatter it down to the one that was given."""
    h, v = elements_of(system, t)
    if not is_grid(system.space):
        return h, v
    grid = grid_of(system.space)
    first, *exchange = v.parts
    if isinstance(first, Applied):
        first = dataclasses.replace(
            first, own=jnp.concatenate([x.coupling.on_site(t, grid) for x in system.components])
        )
    if (bare := bare_forces(system, t)) is None:
        return h, summed_up(first, tuple(exchange))
    added = Pointwise.of(bare.added, len(system.components), grid.size)
    return h, summed_up(first, (added, *(part.times(bare.of_exchange) for part in exchange)))
