"""Order 1 with one orbital for each species: the orbitals are one classical field, and the coefficients rest.

Under loss, the orbitals stay normalised, and the coefficients hold the share of each species that is left.
"""

import dataclasses
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base import Array, Scalar, Split, like, namespace
from ..fields.energy import Energy, energy_of
from ..fields.flight import is_periodic
from ..fields.rows import along, per_species
from ..fields.splitting import masses_of
from ..fock.packing import to_complex, to_parts
from ..systems.base import System
from ..systems.continuum import check_masses
from ..systems.spaces import grid_of
from .methods import Steps, label, method_of
from .precision import is_field
from .representations.base import Layout
from .right_hand_side import Equation

Orbitals = Float[Array, "2 species points"]  # Each is zero at the points of the other species.


def check_carried(system: System, kind: Layout, particles: Scalar) -> None:
    if method_of(kind).steps is Steps.COLUMNS:
        check_masses(system)
    if is_field(kind) or method_of(kind).steps is Steps.COLUMNS:
        return
    if system.lee_huang_yang:
        why = "which has those fluctuations already" if label(kind) == "wigner" else "as it is a term of one field"
        raise ValueError(
            f"lee_huang_yang does not work with the order {label(kind)!r} on {kind.modes:,} modes, {why}. "
            'Leave it out, or use "bogoliubov", or order 1 with one orbital for each species.'
        )
    if system.further_terms(0.0, particles):
        raise ValueError(
            'The energy of this system has terms that only a field carries. Use "bogoliubov", or order 1 on a grid.'
        )


def as_field(orbitals: Orbitals, counts: Array) -> Split:
    return Split(*(orbitals * like(namespace(counts).sqrt(counts / counts.sum())[:, None], orbitals)).sum(1))


def as_orbitals(field: Split, counts: Array) -> Orbitals:
    """The inverse of `as_field`."""
    weights = np.eye(len(counts)) / jnp.sqrt(counts / counts.sum())
    parts = field.stacked.reshape(2, 1, len(counts), -1)
    return (parts * like(weights[..., None], parts)).reshape(2, len(counts), -1)


def _beyond_kinetic(system: System, t: Scalar, rows: Split) -> Split:
    return Split(*system.beyond_kinetic(t, rows.stacked))


class FieldEquation(Equation):
    """The Gross-Pitaevskii equation. No closure has a say, as ρ₂ has only one state for each two species."""

    @property
    def tolerance(self) -> Scalar:
        """There is no depletion to resolve, so N has no part in it."""
        return self.representation.basis.tolerance

    def energy_at(self, t: Scalar) -> Energy:
        return energy_of(self.system, t, self.counts)

    def _survival(self, coefficients: Array) -> Array:
        """The share of each species that has not been lost, along the axis of the orbitals."""
        return jnp.diagonal(coefficients.reshape(len(self.counts), -1))[:, None]

    def field(self, coefficients: Array, orbitals: Orbitals) -> Split:
        """Its norm is the share of the atoms that are left."""
        if self.representation.lossy:
            orbitals = orbitals * jnp.sqrt(self._survival(coefficients))
        return as_field(orbitals, self.counts)

    def parts(self, coefficients: Array, field: Split) -> tuple[Array, Orbitals]:
        """The inverse of `field`, from the coefficients of an earlier state."""
        orbitals = as_orbitals(field, self.counts)
        if not self.representation.lossy:
            return coefficients, orbitals
        left = field.square.reshape(len(self.counts), -1).sum(1) * self.counts.sum() / self.counts
        return jnp.diag(left).ravel(), orbitals * jax.lax.rsqrt(left)[:, None]

    def energy(self, t: Scalar, coefficients: Array, orbitals: Orbitals) -> Array:  # type: ignore[override]
        phi, space = self.field(coefficients, orbitals), self.system.space
        if not is_periodic(grid_of(space)):
            return self.particles * self.energy_at(t)(phi)
        # The check of the grid's edges takes this transform too, and the compiler shares it.
        waves = self.field(coefficients, to_parts(space.to_momentum(to_complex(orbitals))))
        levels = reduce(np.add, (k**2 / 2 for k in space.momenta)).ravel() / masses_of(self.system)[:, None]
        return self.particles * (jnp.vdot(levels, waves.square) + self._potential_energy_at(t)(phi))

    def _potential_energy_at(self, t: Scalar) -> Energy:
        return dataclasses.replace(self.energy_at(t), h=eqx.Partial(_beyond_kinetic, self.system, t))

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Orbitals) -> tuple[Array, Array, Array]:  # type: ignore[override]
        energy = self.energy_at(t) if self.kinetic else self._potential_energy_at(t)
        phi, species = self.field(coefficients, orbitals), len(self.counts)
        free, felt = energy.h(phi), energy.mean_field(phi)
        left_out = along(phi, free + felt if self.gauge == "zero" else felt, species)
        velocity, rate = (free + felt - left_out).times_minus_i(), jnp.zeros_like(coefficients)
        if self.dissipation is not None:  # The coefficients take the mean rate of loss, and the orbitals the rest.
            losses = self.decay_at(t)(phi.square)
            mean = per_species(losses * phi.square, species) / per_species(phi.square, species)
            velocity -= phi * ((losses - mean) / 2)
            rate = -jnp.diag(mean.reshape(species, -1)[:, 0]).ravel() * coefficients
        of_orbitals = as_orbitals(velocity, self.counts)
        if self.representation.lossy:
            of_orbitals /= jnp.sqrt(self._survival(coefficients))
        return rate, of_orbitals, jnp.zeros(2)
