"""Order 1 with one orbital for each species: the orbitals are one classical field, and the coefficients rest.

Under loss, the orbitals stay normalised, and the coefficients hold the fraction of each species that is left.
"""

import dataclasses
from functools import reduce
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Scalar, Split
from ...fields.energy import Energy
from ...fields.kinetic import is_periodic
from ...fields.rows import Fields, Orbitals, along, as_field, as_orbitals, per_species
from ...fields.splitting import masses_of, splits
from ...fock.packing import to_complex, to_parts
from ...solver.equation import Equation
from ...solver.split_step.batches import Batch, Stretch, moved
from ...solver.split_step.solver import SplitStep
from ...systems.base import System
from ...systems.spaces import grid_of
from .equation import OrbitalEquation


def _beyond_kinetic(system: System, t: Scalar, rows: Split) -> Split:
    return Split(*system.beyond_kinetic(t, rows.stacked))


class GrossPitaevskii(OrbitalEquation):
    """The Gross-Pitaevskii equation. No closure has a say, as ρ₂ has only one state for each two species."""

    @property
    def tolerance(self) -> Scalar:
        """There is no depletion to resolve, so N has no part in it."""
        return self.representation.basis.tolerance

    def integrator(self, t: Array, adaptive: bool) -> diffrax.AbstractSolver:
        if splits(self.system, t, self.particles) and self.gauge != "zero":
            return SplitStep.for_batch(OneField(), self, t)
        return super().integrator(t, adaptive)

    def _survival(self, coefficients: Array) -> Array:
        """The fraction of each species that has not been lost, along the axis of the orbitals."""
        return jnp.diagonal(coefficients.reshape(len(self.counts), -1))[:, None]

    def field(self, coefficients: Array, orbitals: Orbitals) -> Split:
        """The classical field. Its norm is the fraction of the atoms that are left."""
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
        phi = self.field(coefficients, orbitals)
        space = self.system.space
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
        phi = self.field(coefficients, orbitals)
        species = len(self.counts)
        free = energy.h(phi)
        felt = energy.mean_field(phi)
        left_out = along(phi, free + felt if self.gauge == "zero" else felt, species)
        velocity = (free + felt - left_out).times_minus_i()
        rate = jnp.zeros_like(coefficients)
        if self.dissipation is not None:  # The coefficients take the mean rate of loss, and the orbitals the rest.
            losses = self.decay_at(t)(phi.square)
            mean = per_species(losses * phi.square, species) / per_species(phi.square, species)
            velocity -= phi * ((losses - mean) / 2)
            rate = -jnp.diag(mean.reshape(species, -1)[:, 0]).ravel() * coefficients
        of_orbitals = as_orbitals(velocity, self.counts)
        if self.representation.lossy:
            of_orbitals /= jnp.sqrt(self._survival(coefficients))
        return rate, of_orbitals, jnp.zeros(2)


class OneField(Batch):
    """The mean field, as the split-step solver moves it."""

    is_filled = False

    def monitored(self, equation: Equation, y: Array) -> Fields:
        return Fields(
            cast(GrossPitaevskii, equation).field(*cast(tuple[Array, Array], equation.representation.unflatten(y)))
        )

    def monitored_fraction(self, equation: Equation) -> float:
        return 1.0

    def moved(self, equation: Equation, stretch: Stretch, y: Array) -> Array:
        representation = equation.representation
        phi = moved(equation, stretch, self.monitored(equation, y)).phi
        return representation.flatten(*cast(GrossPitaevskii, equation).parts(representation.unflatten(y)[0], phi))
