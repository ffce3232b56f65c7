"""The two representations of a mixture.

Its modes are those of all species in a row, and its RDMs are those of one species on all of them, whose particles
never leave their group of modes. So the kernels and the orbital equation are those of one species.
"""

import functools
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ...base.memory import magnitude
from ...base.split import times_minus_i
from ...fock import labelled
from ...fock.basis import dimension, number_states, state_index
from ...fock.kernels import opaque, partial_trace
from ...fock.operators import to_tensor
from ...fock.packing import pack
from ...fock.sectors import Fock, Sector, fock_tables
from ...fock.symmetric import place, to_cumulants, tuples
from ...fock.tables import addition
from ...fock.waves import density, product_wave
from ..bases import Basis, Densities, LazyDensities, basis_on
from ..equations.ursell import Partners, cumulant_rates
from .base import Truncation
from .cumulants import Cumulants
from .rdm import Rdm
from .wavefunction import Wavefunction


class MixedCumulants(Cumulants):
    """Each particle has a species, and c₁ holds the ρ₁ of each, with trace 1.

    Coordinates between two species are zero, and so are entries with more particles of a species than it has.
    """

    name = "mixed-cumulants"

    @property
    def _counts(self) -> np.ndarray:
        return np.array([species.particles for species in self.basis.species], float)

    def _shares(self, k: int) -> np.ndarray:
        """For each species and each entry of rank k, how many of its particles are of that species."""
        owners = self.basis.owners
        return (owners[:, :, None] & owners[:, None]).reshape(len(owners), -1)[:, tuples(self.coordinates, k)].sum(
            1
        ) * 1.0

    def _exists(self, k: int) -> np.ndarray:
        shares = self._shares(k)
        return (shares.sum(0) == k) & (shares <= self._counts[:, None]).all(0)

    def weights(self, order: int) -> np.ndarray:
        """The chance to draw particles of these species, in any order."""
        counts = self._counts
        ways = scipy.special.comb(counts[:, None], self._shares(order)).prod(0)
        return self._exists(order) * ways / scipy.special.comb(counts.sum(), order)

    def _arrangements(self, order: int) -> np.ndarray:
        """In how many orders the species of each entry can be drawn."""
        return math.factorial(order) / scipy.special.factorial(self._shares(order)).prod(0)

    def labelled_weights(self, order: int) -> np.ndarray:
        return self.weights(order) / self._arrangements(order)

    def pair_weights(self, among: slice) -> np.ndarray:
        counts, shares = self._counts, self._shares(1)[:, among]
        return shares.T @ (np.outer(counts, counts) - np.diag(counts)) @ shares / (counts.sum() * (counts.sum() - 1))

    def pair_tensor(self, coefficients: Array) -> Array:
        """With the exchange of unlike particles, which an operator that changes the species sees."""
        direct, owners = self._labelled_pair_tensor(coefficients), self.basis.owners
        unlike = ~(owners.T @ owners)
        return direct + unlike[:, :, None, None] * direct.swapaxes(2, 3)

    def from_rdms(self, rdms: Sequence[Array]) -> Array:
        moments = []
        for k, rho in enumerate(rdms[1:], 1):
            exists = self._exists(k)
            factor = exists / np.where(exists, self.labelled_weights(k), 1.0)
            moments.append(labelled.from_number_states(rho, self.modes, k) * opaque(factor))
        return self.merge([c * self._exists(k) for k, c in enumerate(to_cumulants(moments, self.coordinates), 1)])

    def species(self, coefficients: Array, index: int) -> tuple[Array, Cumulants]:
        """The coefficients and the representation of one species alone."""
        modes, particles = self.basis.species[index]
        own = Cumulants(basis_on(self.space.base, modes), min(self.order, particles), self.lossy)
        places = np.flatnonzero(np.outer(*[self.basis.owners[index]] * 2))
        picks = (place(places[tuples(own.coordinates, k)], self.coordinates) for k in range(1, own.order + 1))
        return own.merge([c[opaque(pick)] for c, pick in zip(self.split(coefficients), picks)]), own

    def pair_variance(self, coefficients: Array, v: Array, n: Array) -> Array:
        raise ValueError("The variance of a two-body operator is known for one species. Use .species(name).")

    def rate(self, coefficients: Array, generators: Any, densities: LazyDensities, truncation: Truncation) -> Array:
        shares = cache(self._shares)
        species = [
            Partners(count, modes, partial(lambda s, k: shares(k)[s], s))
            for s, (count, modes) in enumerate(zip(self._counts, self.basis.owners))
        ]
        rates = cumulant_rates(self.split(coefficients), generators, species)
        return self.merge([rate * opaque(self._exists(k)) for k, rate in enumerate(rates, 1)])


class MixedWavefunction(Wavefunction):
    """ψ over the products of each species' number states, with the last species varying fastest."""

    name = "mixed-wavefunction"
    format_version = 2

    @property
    def sector(self) -> Sector:
        modes, particles = zip(*self.basis.species)
        return Sector(modes, particles, particles)

    @property
    def states(self) -> int:
        return self.sector.size

    @property
    def description(self) -> str:
        return f"The wavefunction of this mixture ({magnitude(self.states)} number states)"

    def reduction_bytes(self, order: int) -> int:
        return 48 * (dimension(self.modes, order) ** 2 + self.sector.work(order))

    def _fock(self, order: int) -> Fock:
        return opaque(fock_tables(self.sector, order))

    def reduce(self, coefficients: Array, order: int) -> Array:
        return pack(self._fock(order).density(coefficients)) if order else jnp.ones((1, 1))

    def condensates(self, orbitals: Sequence[Any]) -> Array:
        return self.pure(functools.reduce(jnp.kron, map(product_wave, orbitals, self.sector.particles)))

    def embed(self, coefficients: Array, basis: Basis) -> Array:
        psi = coefficients.reshape(2, *self.sector.shape)
        for axis, (old, new) in enumerate(zip(self.basis.species, basis.species), 1):
            index = state_index(np.pad(number_states(*old), ((0, 0), (0, new.modes - old.modes))))
            moved = jnp.moveaxis(psi, axis, 0)
            psi = jnp.moveaxis(jnp.zeros((dimension(*new), *moved.shape[1:])).at[index].set(moved), 0, axis)
        return psi.reshape(2, -1)

    def amplitudes(self, coefficients: Array) -> Array:
        return super().amplitudes(coefficients).reshape(*coefficients.shape[:-2], *self.sector.shape)

    def lowered(self, order: int) -> Any:
        return MixedCumulants(self.basis, order)

    def truncate(self, coefficients: Array, order: int) -> Array:
        return self.lowered(order).from_rdms(self.rdms(coefficients, order))

    def species(self, coefficients: Array, index: int) -> tuple[Array, Rdm]:
        """One species alone is mixed. Its RDM is given at order 2, and up to order 4 where that is small."""
        modes, particles = self.basis.species[index]
        order = min(particles, max(k for k in (2, 3, 4) if k == 2 or self.sector.work(k) < 2**18))
        parts = jnp.moveaxis(coefficients.reshape(2, *self.sector.shape), index + 1, 1).reshape(
            2, dimension(modes, particles), -1
        )
        table, weight = opaque(addition(modes, order, particles - order))
        rho = density((parts[:, table] * weight[..., None]).reshape(2, len(table), -1))
        return pack(rho), Rdm(basis_on(self.space.base, modes), order)

    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        rho2 = self.reduce(coefficients, 2)
        return Densities(partial_trace(rho2, self.modes, 2), to_tensor(rho2, self.modes))

    def _hamiltonian_on(self, psi: Array, h: Any, v: Array) -> Array:
        fock = self._fock(2 if v.ndim == 4 else 1)
        return fock.apply(fock.hamiltonian(h, v), psi)

    def energy(self, coefficients: Array, h: Any, v: Any, truncation: Truncation) -> Array:
        return jnp.vdot(coefficients, self._hamiltonian_on(coefficients, h, v)) / jnp.vdot(coefficients, coefficients)

    def rate(self, coefficients: Array, generators: Any, densities: LazyDensities, truncation: Truncation) -> Array:
        psi, image = coefficients, self._hamiltonian_on(coefficients, *generators)
        return times_minus_i(image - jnp.vdot(psi, image) / jnp.vdot(psi, psi) * psi)
