"""What only some representations can do. A function that needs an ability asks for it with `able`."""

import abc
import dataclasses
from collections.abc import Sequence
from functools import reduce
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, PyTree

from ..base import Array, Devices, Linear, Mesh, mesh_over, radius, sharded, spread
from ..closures.base import Closure, Given
from ..fock.basis import dimension
from ..fock.interactions import Interaction
from ..fock.sectors import product_wave
from .bases import Basis, Elements
from .representation import Representation, direct_potential


class Truncation(NamedTuple):
    """How the particles beyond a state's order are accounted for."""

    closure: Closure | None
    particles: Array
    closed: bool  # Whether it is known that there are none.
    given: Given = {}


class Densities(NamedTuple):
    """What moving orbitals need of a state: ρ₁, and the tensor ⟨ij|ρ₂|qp⟩, both packed."""

    rho1: Array
    rho2: Array
    pieces: list[Array] | None = None  # A wavefunction split at order 2, which its own rate needs too.


class InOrbitals(Representation):
    """A representation in any few modes. So it can ride on moving orbitals, and has ground states and spectra."""

    offered_by = 'a whole number or "full"'

    @abc.abstractmethod
    def generators(self, elements: Elements, truncation: Truncation) -> PyTree:
        """All of the rate that does not depend on the coefficients. h is None where the orbitals take all of it."""

    @abc.abstractmethod
    def rate(self, coefficients: Array, generators: PyTree, truncation: Truncation) -> Array:
        """The time derivative of the coefficients."""

    def energy(self, coefficients: Array, elements: Elements, truncation: Truncation) -> Array:
        return self.mean(coefficients, elements.h, elements.v, truncation.particles)

    def is_closed(self, particles: Array) -> bool:
        """Whether it is known to hold all the particles, and so to need no closure."""
        return False

    def workspace(self, truncation: Truncation | None = None) -> int:
        """The bytes that a solve needs under this truncation, roughly."""
        return super().workspace()

    def frequency(self, coefficients: Array, elements: Elements, particles: Array) -> Array:
        """The highest Bogoliubov frequency within the modes, roughly."""
        field = direct_potential(self, coefficients, elements.v, particles)
        gap = spread(elements.h + field)
        return jnp.sqrt(gap * (gap + 2 * radius(field)))

    @abc.abstractmethod
    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        """ρ₁ and ρ₂ for the orbital equation. At order 1, ρ₂ is the closure's."""

    @abc.abstractmethod
    def embed(self, coefficients: Array, basis: Basis) -> Array:
        """The coefficients in a basis in which each species has further, empty modes."""

    @abc.abstractmethod
    def rotate(self, coefficients: Array, unitary: Array) -> Array:
        """The coefficients once every particle is acted on by the unitary."""

    def acted_on(self, coefficients: Array, unitary: Linear) -> Array:
        return self.rotate(coefficients, unitary(jnp.eye(self.modes, dtype=complex)).T)

    def rate_beside(self, coefficients: Array, generators: PyTree, truncation: Truncation, known: Densities) -> Array:
        """`rate`, where the densities have been computed anyway."""
        return self.rate(coefficients, generators, truncation)

    def pair_variance(self, coefficients: Array, v: Interaction, n: Array) -> Array:
        """The variance of Σ_{i<j} v among n particles."""
        sums = {o: v.among(o) for o in (2, 3, 4)}
        s2, s3, s4 = (jnp.vdot(x.anticommutator(x.matrix), self.reduce(coefficients, o)) / 2 for o, x in sums.items())
        # Two pairs are the same, share one particle, or share none.
        square = s2 + (n - 2) / 3 * ((s3 - 3 * s2) + (n - 3) / 4 * (s4 - 4 * s3 + 6 * s2))
        pairs = n * (n - 1) / 2
        return pairs * square - (pairs * sums[2].mean(self.reduce(coefficients, 2))) ** 2

    @property
    def dense_order(self) -> int:
        return min(self.order, 2)


class Hierarchy(InOrbitals):
    """The RDMs up to an order. So it may be a mixed state, and takes a closure and a correction."""

    offered_by = "a whole number"

    def lowered(self, order: int) -> Self:
        return dataclasses.replace(self, order=order)

    def magnitudes(self, coefficients: Array) -> Array | None:
        """The unit in which the error of each entry counts, or None where that is 1."""
        return None

    @property
    def is_bosonic(self) -> bool:
        """Whether its RDMs over number states are all that it holds."""
        return True

    @abc.abstractmethod
    def from_rdms(self, rdms: Sequence[Array]) -> Array:
        """The coefficients of the bosonic state with these packed RDMs, from order 0 up."""

    @abc.abstractmethod
    def truncate(self, coefficients: Array, order: int) -> Array:
        """The coefficients at a lower order."""

    @abc.abstractmethod
    def average(self, coefficients: Array, weights: Array) -> Array:
        """The coefficients of a statistical mixture of the states along the first axis."""

    @abc.abstractmethod
    def setting(self, coefficients: Array, elements: Elements, particles: Array) -> PyTree:
        """What its corrections know besides the coefficients."""


class NumberStates(InOrbitals):
    """Coefficients over the number states of `order` particles. State constructors and imaginary time work on these."""

    @property
    def states(self) -> int:
        return dimension(self.modes, self.order)

    @abc.abstractmethod
    def pure(self, psi: Array) -> Array:
        """The coefficients of a state in which `order` particles have the wavefunction ψ."""

    @abc.abstractmethod
    def permanent(self, occupations: np.ndarray) -> Array:
        """The coefficients of one number state of all the particles."""

    @abc.abstractmethod
    def from_waves(self, rows: Array, weights: Array, whole: "NumberStates") -> Array:
        """The coefficients of a mixture of wavefunctions, which are in the representation `whole`."""

    @abc.abstractmethod
    def normalise(self, coefficients: Array) -> Array: ...

    @abc.abstractmethod
    def relaxation_rate(self, coefficients: Array, elements: Elements, truncation: Truncation) -> Array:
        """The rate in imaginary time."""

    def relaxation_workspace(self, truncation: Truncation) -> int:
        return self.workspace(truncation)

    def condensates(self, orbitals: Sequence[Array], noise: None = None) -> Array:
        return self.pure(reduce(jnp.kron, map(product_wave, orbitals, self.basis.particle_counts(self.order))))


class Sampled(Representation):
    """A state that may be made of random samples, whose scatter is its error. Several devices can share it."""

    offered_by = '"bogoliubov" or "wigner"'

    sharded_axis: ClassVar[int]  # That of the coefficients.

    @property
    def vector_shape(self) -> tuple[int, ...]:
        """A flat vector could not be shared along that axis."""
        return self.shape

    def placed(self, coefficients: Array, mesh: Mesh) -> Array:
        return sharded(coefficients, mesh, self.sharded_axis)

    @abc.abstractmethod
    def gains_from(self, devices: int) -> bool:
        """Whether so many share it by default."""

    @property
    def error_is_of_depletion(self) -> bool:
        """Whether the `sampling_error` that a run records is that of the depletion."""
        return True

    @property
    @abc.abstractmethod
    def sets(self) -> int:
        """How many independent ones it has, or 0 if it is not sampled."""

    @abc.abstractmethod
    def noise(self, seed: int, particles: Array, mesh: Mesh = None) -> PyTree:
        """The fluctuations that `condensates` needs, on these devices."""

    @abc.abstractmethod
    def without(self, coefficients: Array, index: Array) -> tuple[Array, Representation]:
        """The state that the other sets give."""


class Ensemble(Sampled):
    """A state that is made of classical fields, each of which stands for a single shot of an experiment."""

    samples: int
    has_vacuum = True

    @abc.abstractmethod
    def fields(self, coefficients: Array) -> Complex[Array, "samples points"]:
        """The fields, scaled so that their squares count atoms."""


class Pure(NumberStates):
    """A wavefunction of all the particles."""

    offered_by = '"full"'

    @abc.abstractmethod
    def amplitudes(self, coefficients: Array) -> Array:
        """The complex amplitudes of the number states, with one axis for each species."""


def mesh_for(representation: Representation, devices: Devices) -> Mesh:
    """The devices that share a new state."""
    if isinstance(representation, Sampled):
        return mesh_over(devices, representation.gains_from)
    if devices is not None:
        raise ValueError(
            'devices shares the mode functions of the order "bogoliubov", or the samples of "wigner". Leave it out.'
        )
    return None
