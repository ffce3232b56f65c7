"""What a 3D grid leaves out of a force that reaches all momenta, such as a contact or a dipolar one.

Beyond the grid, pairs are fast and short, so they follow the uniform gas at the local density. With ν the pairing
energy in one direction, ε = k²/2m and E² = ε (ε + 2ν), the atoms and the energy in a unit volume are

    ∫_beyond (ε + ν − E) / 2E,        ∫_beyond (E − ε − ν) / 2 + ∫_all ν² / 4ε.

The last term takes the second Born term out, so that g = 4πa/m holds with the scattering length a. The integrals over k
are written in τ = 1 / (k + √(k² + 4mν)) at the edge, in which nothing cancels where the gas is thin.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base import Array, Scalar
from ..fock.interactions import Applied
from ..fock.kernels import opaque
from .base import System
from .drive import value_at
from .grids import AbstractGrid
from .spaces import Space, grid_of, is_grid
from .zone import Zone, zone_of

_COLLAPSED = 0.01  # Of k²: the least k² + 4mν. With less, an attraction makes the edge of the grid itself unstable.


def is_three_dimensional(space: Space) -> bool:
    return is_grid(space) and len(grid_of(space).axes) == 3


def reaches_beyond(system: System) -> bool:
    return is_three_dimensional(system.space) and any(system.coupling.limits)


class Continuum(Applied):
    """An interaction that also knows its part beyond the grid. `others` are N − 1 times the shares at the points."""

    limit: Array  # Its Fourier transform at large momenta, in each direction of the zone.
    mass: Scalar
    grid: AbstractGrid = eqx.field(static=True)
    isotropic: bool = eqx.field(static=True)

    @staticmethod
    def of(system: System, t: Scalar, fields: eqx.Partial) -> "Continuum":
        grid, coupling = grid_of(system.space), system.coupling
        terms = [(value_at(x, t), limit) for x, limit in zip(coupling.strengths, coupling.limits) if limit]
        isotropic = all(np.ndim(limit(np.eye(3))) == 0 for _, limit in terms)
        directions = zone_of(grid, isotropic).directions
        total = jnp.asarray(sum(strength * limit(directions) for strength, limit in terms))
        return Continuum(fields, total, system.mass, grid, isotropic)

    @property
    def _zone(self) -> Zone:
        return opaque(zone_of(self.grid, self.isotropic))

    def _at_the_edge(self, others: Array) -> tuple[Array, Array, Array]:
        """ν, (2mν)² τ and 2mν τ², for each direction and point."""
        pairing, edges = self.limit * (others / self.grid.weights.ravel()), self._zone.edges
        square = 2 * self.mass * pairing
        tau = 1 / (edges + jnp.sqrt(jnp.maximum(edges**2 + 2 * square, _COLLAPSED * edges**2)))
        return pairing, square**2 * tau, square * tau**2

    def _in_each_cell(self, integrand: Array) -> Array:
        # The volumes come last. XLA crashes on a sum that starts from a product of two constant tables.
        return (self._zone.angles * integrand).sum(0) * self.grid.weights.ravel()

    def atoms(self, others: Array) -> Array:
        """At each point."""
        _, leading, small = self._at_the_edge(others)
        return self._in_each_cell(leading * (1 / 2 - small / 3))

    def energy(self, others: Array) -> Array:
        pairing, leading, small = self._at_the_edge(others)
        born = self.mass * self._zone.edges * pairing / 2
        return self._in_each_cell(pairing * (born + leading * (1 / 2 + small / 6 - small**2 / 5))).sum()

    def potential(self, others: Array) -> Array:
        """The slope of the energy. It moves the condensate, together with its atoms beyond the grid."""
        pairing, leading, small = self._at_the_edge(others)
        born = self.mass * self._zone.edges * pairing
        return (self._zone.angles * self.limit * (born + leading * (3 / 2 - small / 3))).sum(0)
