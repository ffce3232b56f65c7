"""What a 3D grid leaves out of a force that reaches all momenta, such as a contact or a dipolar one.

Beyond the grid, pairs are fast and short, so they follow the uniform gas at the local density. With ν the pairing
energy in one direction, ε = k²/2m and E² = ε (ε + 2ν), the atoms and the energy in a unit volume are

    ∫_beyond (ε + ν − E) / 2E,        ∫_beyond (E − ε − ν) / 2 + ∫_all ν² / 4ε.

The last term takes the second Born term out, so that g = 4πa/m holds with the scattering length a. The integrals over k
are written in τ = 1 / (k + √(k² + 4mν)) at the edge, in which nothing cancels where the gas is thin.

With several components, ν is a matrix. Its pairs are weighted by tr ν², and are all given its mean eigenvalue under
that weight. That is exact for one channel, and else up to the order ν³ in the energy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base import DOUBLE, Array, Scalar, Split, is_traced, rounded
from ..fock.components import spin_matrices
from ..fock.kernels import opaque
from .base import System
from .drive import value_at
from .grids import AbstractGrid
from .interactions import Coupling, is_uniform
from .spaces import Space, grid_of, is_grid, partners_among
from .zone import Zone, zone_of

_COLLAPSED = 0.01  # Of k²: the least k² + 4mν. With less, an attraction makes the edge of the grid itself unstable.
_EMPTY = 1e-24  # Of the kinetic energy at the edge, squared: a tr ν² whose mean eigenvalue does not matter.
_ALIKE = 1e-9  # The relative difference of two masses that is only rounding.


def is_three_dimensional(space: Space) -> bool:
    return is_grid(space) and len(grid_of(space).axes) == 3


def _exchange_of(system: System) -> Array | None:
    return getattr(system, "exchange", None)


def reaches_beyond(system: System) -> bool:
    if not is_three_dimensional(system.space):
        return False
    return _exchange_of(system) is not None or any(any(force.limits) for force in system.forces.values())


def has_equal_masses(system: System) -> bool:
    """Traced ones pass."""
    masses = [part.mass for part in system.components]
    return is_traced(masses) or bool(np.ptp(masses) <= _ALIKE * max(masses))


def check_masses(system: System) -> None:
    if reaches_beyond(system) and not has_equal_masses(system):
        raise ValueError(
            'In 3D, the order "bogoliubov" adds the pairs beyond the grid, which are known only for equal masses. '
            'For unlike ones, use a numbered order, "wigner", or a PairPotential of finite range.'
        )


def limit_of(force: Coupling, t: Scalar, directions: np.ndarray) -> Array:
    """The force's Fourier transform at large momenta, by direction and point."""
    terms = [jnp.ravel(value_at(x, t)) * limit(directions) for x, limit in zip(force.strengths, force.limits) if limit]
    return jnp.atleast_2d(sum(terms))


class Continuum(eqx.Module):
    """The momenta beyond the grid, for one component."""

    limit: Array  # Times the partners of an atom.
    particles: Scalar
    mass: Scalar
    grid: AbstractGrid = eqx.field(static=True)
    isotropic: bool = eqx.field(static=True)

    @property
    def _zone(self) -> Zone:
        return opaque(zone_of(self.grid, self.isotropic))

    def _pairing(self, phi: Split) -> tuple[Array, Array]:
        """ν for each direction and point, and ν² for each component too."""
        pairing = self.limit * (phi.square / self.grid.weights.ravel())
        return pairing, pairing[None] ** 2

    def _at_the_edge(self, pairing: Array) -> tuple[Array, Array]:
        """(2m)² τ and 2mν τ²."""
        edges = self._zone.edges
        square = 2 * self.mass * pairing
        tau = 1 / (edges + jnp.sqrt(jnp.maximum(edges**2 + 2 * square, _COLLAPSED * edges**2)))
        return (2 * self.mass) ** 2 * tau, square * tau**2

    def _in_each_cell(self, integrand: Array) -> Array:
        # The volumes come last. XLA crashes on a sum that starts from a product of two constant tables.
        return ((self._zone.angles * integrand).sum(1) * self.grid.weights.ravel()).ravel()

    def atoms(self, phi: Split) -> Array:
        """The atoms beyond the grid, at each point."""
        pairing, squares = self._pairing(phi)
        leading, small = self._at_the_edge(pairing)
        return self._in_each_cell(squares * leading * (1 / 2 - small / 3))

    def energy(self, phi: Split) -> Array:
        pairing, squares = self._pairing(phi)
        leading, small = self._at_the_edge(pairing)
        born = self.mass * self._zone.edges / 2
        return self._in_each_cell(squares * (born + pairing * leading * (1 / 2 + small / 6 - small**2 / 5))).sum()

    def force(self, phi: Split) -> Split:
        """The slope of the energy of one atom. It moves the condensate, together with its atoms beyond the grid."""
        pairing = self._pairing(phi)[0]
        leading, small = self._at_the_edge(pairing)
        slope = pairing * (self.mass * self._zone.edges + pairing * leading * (3 / 2 - small / 3))
        return phi * ((self._zone.angles * self.limit * slope).sum(0) / self.particles)


class _OfComponents(Continuum):
    """The continuum of several components. Its `limit` has two further axes in front, over those."""

    exchange: Array | None

    def _pairing(self, phi: Split) -> tuple[Array, Array]:
        count = len(self.limit)
        field = phi.whole.reshape(count, 1, -1) / np.sqrt(self.grid.weights.ravel())
        created = self.limit * field[:, None] * field  # The amplitudes of the pairs,
        felt = self.limit * field[:, None] * field.conj()  # and the energy of each of their atoms.
        if self.exchange is not None:
            for spin in spin_matrices(count):
                turned = (spin[..., None, None] * field).sum(1)
                created += self.exchange * turned[:, None] * turned
                felt += self.exchange * turned[:, None] * turned.conj()
        squares = Split.of(created).square.sum(1)
        cube = (created.conj() * (felt[:, :, None] * created).sum(1)).real.sum((0, 1))
        floor = _EMPTY * (self._zone.edges**2 / self.mass) ** 2
        return cube / (squares.sum(0) + floor), squares

    def force(self, phi: Split) -> Split:
        return jax.grad(lambda phi: self.energy(phi))(rounded(phi, DOUBLE)) * (0.5 / self.particles)


def _is_isotropic(system: System) -> bool:
    limits = [limit for force in system.forces.values() for limit in force.limits if limit]
    return all(np.ndim(limit(np.eye(3))) == 0 for limit in limits)


class Bare(NamedTuple):
    """What a field that holds the vacuum of a grid needs, for g to mean the scattering length."""

    added: dict[tuple[int, int], Array]  # A contact between each two components, over the volume of a cell.
    of_exchange: Scalar  # The factor on spin exchange, to first order in that.


def bare_forces(system: System, t: Scalar) -> Bare | None:
    """The forces on the grid. For a contact, 1 / g₀ = 1 / g − ∫ d³k / (2π)³ (ε_a + ε_b) over the grid.

    That fails where the spacing nears the scattering length, but a dilute gas has more modes than atoms long before.
    """
    if not reaches_beyond(system):
        return None
    grid = grid_of(system.space)
    masses = [part.mass for part in system.components]
    zone = opaque(zone_of(grid, _is_isotropic(system)))
    added = {}
    fractions = {}
    cells = grid.weights.ravel()[: 1 if is_uniform(grid) else None]
    for (a, b), force in system.forces.items():
        limit = limit_of(force, t, zone_of(grid, _is_isotropic(system)).directions)
        weighted = 2 / (1 / masses[a] + 1 / masses[b]) * zone.angles * zone.edges * limit
        fractions[a, b] = weighted.sum(0)
        added[a, b] = (weighted * limit).sum(0) / (1 - fractions[a, b]) / cells
    typical = sum(fractions[a, a] for a in range(len(masses))) / len(masses)
    return Bare(added, (1 - typical) ** -2)


def continuum_of(system: System, t: Scalar, counts: Sequence[Scalar]) -> Continuum | None:
    """The continuum for so many atoms of each species, or None if no force reaches beyond the grid."""
    if not reaches_beyond(system):
        return None
    grid = grid_of(system.space)
    count = len(system.components)
    isotropic = _is_isotropic(system)
    each = {pair: limit_of(force, t, zone_of(grid, isotropic).directions) for pair, force in system.forces.items()}
    partners = partners_among(counts)
    shared = (sum(counts), system.components[0].mass, grid, isotropic)
    if count == 1:
        return Continuum(partners[0, 0] * each[0, 0], *shared)
    matrix = jnp.zeros((count, count, *np.broadcast_shapes(*(x.shape for x in each.values()))))
    for (a, b), limit in each.items():
        matrix = matrix.at[a, b].set(limit).at[b, a].set(limit)
    exchange = _exchange_of(system)
    exchange = None if exchange is None else partners[0, 0] * jnp.ravel(value_at(exchange, t))
    return _OfComponents(partners[..., None, None] * matrix, *shared, exchange)
