"""The Ursell cumulants of a mixture.

Its modes are those of all species in a row, and its RDMs are those of one species on all of them, whose particles
never leave their group of modes. So the kernels and the orbital equation are those of one species.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import scipy

from ...base import Array
from ...fock import labelled
from ...fock.interactions import Interaction
from ...fock.kernels import opaque
from ...fock.symmetric import place, to_cumulants, tuples
from ...states.abilities import Truncation
from .cumulants import Cumulants
from .equations.liouvillian import Liouvillian
from .equations.ursell import Partners, cumulant_rates


class MixedCumulants(Cumulants):
    """Each particle has a species, and c₁ holds the ρ₁ of each, with trace 1.

    Coordinates between two species are zero, and so are entries with more particles of a species than it has.
    """

    @property
    def _counts(self) -> np.ndarray:
        return np.array([species.particles for species in self.basis.species], float)

    def _species_counts(self, k: int) -> np.ndarray:
        """For each species and each entry of rank k, how many of its particles are of that species."""
        owners = self.basis.owners
        within = (owners[:, :, None] & owners[:, None]).reshape(len(owners), -1)
        return within[:, tuples(self.coordinates, k)].sum(1, dtype=float)

    def _exists(self, k: int) -> np.ndarray:
        of_species = self._species_counts(k)
        return (of_species.sum(0) == k) & (of_species <= self._counts[:, None]).all(0)

    def weights(self, order: int) -> np.ndarray:
        """The chance to draw particles of these species, in any order."""
        counts = self._counts
        ways = scipy.special.comb(counts[:, None], self._species_counts(order)).prod(0)
        return self._exists(order) * ways / scipy.special.comb(counts.sum(), order)

    def _arrangements(self, order: int) -> np.ndarray:
        """In how many orders the species of each entry can be drawn."""
        return math.factorial(order) / scipy.special.factorial(self._species_counts(order)).prod(0)

    def labelled_weights(self, order: int) -> np.ndarray:
        return self.weights(order) / self._arrangements(order)

    def pair_weights(self, among: slice) -> np.ndarray:
        counts = self._counts
        of_species = self._species_counts(1)[:, among]
        return (
            of_species.T
            @ (np.outer(counts, counts) - np.diag(counts))
            @ of_species
            / (counts.sum() * (counts.sum() - 1))
        )

    def from_rdms(self, rdms: Sequence[Array]) -> Array:
        moments = []
        for k, rho in enumerate(rdms[1:], 1):
            exists = self._exists(k)
            factor = exists / np.where(exists, self.labelled_weights(k), 1.0)
            moments.append(labelled.from_number_states(rho, self.modes, k) * opaque(factor))
        return self.merge([c * self._exists(k) for k, c in enumerate(to_cumulants(moments, self.coordinates), 1)])

    def species(self, coefficients: Array, index: int) -> tuple[Array, Cumulants]:
        """The coefficients and the representation of one species alone."""
        own = Cumulants(self.basis.of_species(index), min(self.order, self.basis.species[index].particles), self.lossy)
        places = np.flatnonzero(np.outer(*[self.basis.owners[index]] * 2))
        picks = (place(places[tuples(own.coordinates, k)], self.coordinates) for k in range(1, own.order + 1))
        return own.merge([c[opaque(pick)] for c, pick in zip(self.split(coefficients), picks)]), own

    def pair_variance(self, coefficients: Array, v: Interaction, n: Array) -> Array:
        raise ValueError("The variance of a two-body operator is known for one species. Use .species(name).")

    def rate(self, coefficients: Array, generators: Liouvillian, truncation: Truncation) -> Array:
        of_species = cache(self._species_counts)
        species = [
            Partners(count, modes, partial(lambda s, k: of_species(k)[s], s))
            for s, (count, modes) in enumerate(zip(self._counts, self.basis.owners))
        ]
        rates = cumulant_rates(self.split(coefficients), generators, species)
        return self.merge([rate * opaque(self._exists(k)) for k, rate in enumerate(rates, 1)])
