"""The modes in which a state is written: the sites or points of its space, or orbitals that move on a grid."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, Split, T, gram
from ..fock.components import Rotated
from ..fock.interactions import DensityDensity, General, Interaction, pair_densities, pair_elements
from ..fock.packing import to_complex
from ..systems.base import System
from ..systems.dissipation import Rates
from ..systems.spaces import Sites, Space

GAUGES = ("h", "zero", "natural")
# From densities over the points, along the last axis, to the potentials they exert.
Potentials = Callable[[Array], Array]


class Elements(NamedTuple):
    """The Hamiltonian in the current modes. With moving orbitals, also hφ and the packed mean fields."""

    h: PyTree  # A matrix, or None where the orbitals take all of it.
    v: Interaction
    h_orbitals: PyTree = None
    fields: PyTree = None
    rates: Rates | None = None  # Those of the dissipation.
    exchange: tuple[tuple[Rotated, Array], ...] = ()  # Each of the system's, with its mean fields in its own frame.


class Species(NamedTuple):
    modes: int
    particles: int


@dataclasses.dataclass(frozen=True)
class Basis(abc.ABC):
    """Orbitals are packed with shape (2, modes, points): the real and imaginary parts of √w φ."""

    space: Space
    modes: int
    # Those of a mixture, whose modes follow one another. One species has no entry, so that its N can be traced.
    species: tuple[Species, ...] = ()

    moves: ClassVar[bool]
    tolerance: ClassVar[float]  # The default error of a step.

    @property
    def mode_counts(self) -> tuple[int, ...]:
        return tuple(species.modes for species in self.species) or (self.modes,)

    def particle_counts(self, total: T) -> tuple[int | T, ...]:
        return tuple(species.particles for species in self.species) or (total,)

    @property
    def owners(self) -> np.ndarray:
        """For each mode, whether it belongs to each species: shape (species, modes)."""
        return np.repeat(np.eye(len(self.mode_counts), dtype=bool), self.mode_counts, axis=1)

    @property
    def alike(self) -> np.ndarray:
        """For each two modes, whether they belong to one species."""
        return self.owners.T @ self.owners

    @property
    def size(self) -> int:
        """How many real numbers are propagated for the modes."""
        return 2 * self.modes * self.space.size * self.moves

    def of_species(self, index: int) -> Self:
        return type(self)(self.space.base, self.mode_counts[index])

    def frozen(self) -> "FixedBasis":
        """A fixed basis with as many modes."""
        return FixedBasis(Sites((self.modes,)), self.modes, self.species)

    def fits(self, space: Space) -> bool:
        """Whether its states can be used with a system, or another state, on `space`. Sites may be rearranged."""
        if isinstance(space, Sites) and isinstance(self.space, Sites):
            return space.size == self.modes
        return space == self.space

    @abc.abstractmethod
    def functions(self, orbitals: Array | None, weights: Array | None = None) -> Array:
        """The modes as orthonormal rows over the points of the space, or `weights` times those."""

    @abc.abstractmethod
    def elements(self, system: System, t: Scalar, orbitals: Array | None) -> Elements: ...

    @abc.abstractmethod
    def interaction(self, fields: Potentials, orbitals: Array | None) -> Interaction:
        """An interaction between the densities at the points, in these modes."""


class FixedBasis(Basis):
    """The sites of a lattice, the points of a grid, or any other modes that stay as they are."""

    moves = False
    tolerance = 1e-10  # Nothing else limits the accuracy, and at order 8 a tight one costs little.

    def functions(self, orbitals: Array | None, weights: Array | None = None) -> Array:
        return jnp.eye(self.modes, dtype=complex) if weights is None else weights

    def elements(self, system: System, t: Scalar, orbitals: Array | None) -> Elements:
        return Elements(*system.on_sites(t))

    def interaction(self, fields: Potentials, orbitals: Array | None) -> Interaction:
        return DensityDensity(fields(jnp.eye(self.modes)))


class MovingOrbitals(Basis):
    """Orbitals on a grid, which follow the equation of MCTDHB."""

    moves = True
    tolerance = 1e-8  # The regularisation of ρ₁⁻¹ errs by about as much.

    def functions(self, orbitals: Array | None, weights: Array | None = None) -> Array:
        rows = to_complex(_kept(orbitals))
        return rows if weights is None else weights @ rows

    def elements(self, system: System, t: Scalar, orbitals: Array | None) -> Elements:
        orbitals = _kept(orbitals)
        h_orbitals = system.one_body(t, orbitals)
        densities = pair_densities(orbitals)
        fields = system.fields(t, densities)
        v = pair_elements(densities, fields, self.modes)
        exchange = []
        for part in system.exchange_at(t):
            turned = pair_densities(part.into(Split(*orbitals)).stacked)
            exchange.append((part, part.values.fields(turned)))
            v += pair_elements(turned, exchange[-1][1], self.modes)
        return Elements(gram(orbitals, h_orbitals), General(v), h_orbitals, fields, exchange=tuple(exchange))

    def interaction(self, fields: Potentials, orbitals: Array | None) -> Interaction:
        densities = pair_densities(_kept(orbitals))
        return General(pair_elements(densities, fields(densities), self.modes))


def _kept(orbitals: Array | None) -> Array:
    if orbitals is None:
        raise ValueError("This result kept no orbitals. Solve with keep=1 or higher, or use observe.")
    return jnp.asarray(orbitals)
