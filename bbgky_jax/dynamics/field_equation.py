"""Order 1 with one orbital for each species: the coefficients rest, and the orbitals are one classical field."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base import Array, Scalar, Split, like, namespace
from ..fields.energy import Energy, energy_of
from ..fields.rows import along
from ..systems.base import System
from .methods import Steps, method_of
from .precision import is_field
from .representations.base import Layout
from .right_hand_side import Equation

Orbitals = Float[Array, "2 species points"]  # Each is zero at the points of the other species.


def check_carried(system: System, kind: Layout, particles: Scalar) -> None:
    if system.further_terms(0.0, particles) and not (is_field(kind) or method_of(kind).steps is Steps.COLUMNS):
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
    def counts(self) -> Array:
        """The atoms of each species."""
        return 1.0 * jnp.stack(self.representation.basis.particle_counts(self.particles))

    @property
    def tolerance(self) -> Scalar:
        """There is no depletion to resolve, so N has no part in it."""
        return self.representation.basis.tolerance

    def energy_at(self, t: Scalar) -> Energy:
        return energy_of(self.system, t, self.counts)

    def energy(self, t: Scalar, coefficients: Array, orbitals: Orbitals) -> Array:  # type: ignore[override]
        return self.particles * self.energy_at(t)(as_field(orbitals, self.counts))

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Orbitals) -> tuple[Array, Array, Array]:  # type: ignore[override]
        energy, phi = self.energy_at(t), as_field(orbitals, self.counts)
        if not self.kinetic:
            energy = dataclasses.replace(energy, h=eqx.Partial(_beyond_kinetic, self.system, t))
        free, felt = energy.h(phi), energy.mean_field(phi)
        left_out = along(phi, free + felt if self.gauge == "zero" else felt, len(self.counts))
        rate = as_orbitals((free + felt - left_out).times_minus_i(), self.counts)
        return jnp.zeros_like(coefficients), rate, jnp.zeros(2)
