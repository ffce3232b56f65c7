"""What every representation of a state provides. Each is a subclass, in a file of its own."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.checks import is_traced, namespace
from ...base.linalg import radius, spread
from ...base.memory import require
from ...closures.base import AbstractClosure
from ...closures.cluster import ClusterClosure
from ...corrections.base import AbstractCorrection
from ...fock.basis import dimension
from ...fock.kernels import family
from ...fock.operators import as_matrix, interaction, mean, mean_field_matrix, to_tensor
from ...fock.packing import anticommutator, unpack
from ...fock.waves import product_wave
from ...systems.spaces import Space
from ..bases import Basis, Densities, Elements, LazyDensities


class Truncation(NamedTuple):
    """How the particles beyond a state's order are accounted for."""

    closure: AbstractClosure
    particles: Any
    closed: bool  # Whether it is known that there are none.


@dataclasses.dataclass(frozen=True)
class Representation(abc.ABC):
    """A state is two real arrays: the coefficients that this describes, and the packed orbitals of its basis."""

    basis: Basis
    order: int  # That of the highest RDM that the coefficients hold.

    name: ClassVar[str]  # In result files.
    format_version: ClassVar[int] = 1  # The first that knows this name.
    can_go_negative: ClassVar[bool] = True  # Whether its RDMs must be watched for that.
    cheap_rate: ClassVar[bool] = False  # Whether it is all that moves, at a few operations an entry.
    order_remedy: ClassVar[str] = "Solve at, and keep, a higher order."  # For one who asks for a higher RDM.

    @property
    def space(self) -> Space:
        return self.basis.space

    @property
    def modes(self) -> int:
        return self.basis.modes

    @property
    def label(self) -> Any:
        """The order, as users name it."""
        return self.order

    @property
    def unstable_remedy(self) -> str:
        """For one whose run has gone unphysical, or blown up."""
        return "Check the drives and the tolerances."

    # Shapes and memory

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of the coefficients."""

    @property
    def size(self) -> int:
        return math.prod(self.shape) + self.basis.size

    def flatten(self, coefficients: Any, orbitals: Any) -> Any:
        parts = [part.ravel() for part in (coefficients, orbitals) if part is not None]
        return namespace(parts).concatenate(parts)

    def unflatten(self, vector: Any) -> tuple[Any, Any]:
        cut = math.prod(self.shape)
        coefficients = vector[..., :cut].reshape(*vector.shape[:-1], *self.shape)
        return coefficients, self.basis.unflatten(vector[..., cut : self.size])

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The subject of a sentence about its size."""

    def workspace(self, truncation: Truncation | None = None) -> int:
        """The bytes that a solve needs, roughly. Without a truncation, the least that any needs."""
        return 8 * 40 * self.size + self.basis.workspace

    def reduction_bytes(self, order: int) -> int:
        """The bytes that `reduce` needs."""
        return 48 * dimension(self.modes, order) ** 2

    @property
    def memory_remedy(self) -> str:
        if self.order == 1:
            return "Lower the number of modes. At order 1, ClusterClosure() and UrsellClosure() need the least."
        return "Lower the order or the number of modes."

    def require(self, size: int) -> None:
        """Raise unless `size` bytes fit in memory."""
        require(size, self.description, self.memory_remedy)

    # Measuring

    @abc.abstractmethod
    def reduce(self, coefficients: Array, order: int) -> Array:
        """The packed RDM of this order, over number states."""

    def rdms(self, coefficients: Array, order: int) -> list[Array]:
        """Those of orders 0 to `order`."""
        return family(self.reduce(coefficients, order), self.modes, order)

    def pair_tensor(self, coefficients: Array) -> Array:
        """⟨ij|ρ₂|qp⟩, packed."""
        return to_tensor(self.reduce(coefficients, 2), self.modes)

    def pair_variance(self, coefficients: Array, v: Array, n: Array) -> Array:
        """The variance of Σ_{i<j} v among n particles."""
        operators = {o: as_matrix(interaction(v, o)) for o in (2, 3, 4)}
        s2, s3, s4 = (mean(anticommutator(x, x), self.reduce(coefficients, o)) / 2 for o, x in operators.items())
        # Two pairs are the same, share one particle, or share none.
        square = s2 + (n - 2) / 3 * ((s3 - 3 * s2) + (n - 3) / 4 * (s4 - 4 * s3 + 6 * s2))
        pairs = n * (n - 1) / 2
        return pairs * square - (pairs * mean(operators[2], self.reduce(coefficients, 2))) ** 2

    def series(self, coefficients: Array) -> dict[str, Array]:
        """What a run records besides the energy."""
        return {}

    def survival(self, coefficients: Array, order: int) -> Any:
        """The chance that this many given particles have not been lost, or None if none can be."""
        return None

    def amplitudes(self, coefficients: Array) -> Array:
        raise ValueError(f'A state of order {self.label} has no wavefunction. Use order="full".')

    # The same state, written otherwise

    @abc.abstractmethod
    def lowered(self, order: int) -> "Representation":
        """The representation that holds only the RDMs up to `order`."""

    def truncate(self, coefficients: Array, order: int) -> Array:
        """The coefficients in `lowered(order)`."""
        return self.reduce(coefficients, order)

    @abc.abstractmethod
    def condensates(self, orbitals: Sequence[Any]) -> Array:
        """The coefficients with each species in one orbital, which is given over its own modes."""

    def from_rdms(self, rdms: Sequence[Array]) -> Array:
        """The coefficients of the bosonic state with these packed RDMs, from order 0 up."""
        raise NotImplementedError

    def average(self, coefficients: Any, weights: Any) -> Any:
        """The coefficients of a statistical mixture of the states along the first axis."""
        return np.tensordot(weights, coefficients, 1)

    @abc.abstractmethod
    def embed(self, coefficients: Array, basis: Basis) -> Array:
        """The coefficients in a basis in which each species has further, empty modes."""

    @abc.abstractmethod
    def rotate(self, coefficients: Array, unitary: Any) -> Array:
        """The coefficients once every particle is acted on by a concrete unitary."""

    # Moving

    @property
    def default_closure(self) -> AbstractClosure:
        return ClusterClosure()

    @property
    def default_keep(self) -> int | None:
        """The order that a run stores at each time, or None for the whole state."""
        return None

    def tolerance(self, particles: Any, smooth: bool) -> Any:
        """The default error of a step. Depletion is of order 1/N, so it tightens with N, until rounding takes over."""
        return namespace(particles).clip(1e-7 / particles, 1e-13, self.basis.tolerance if smooth else 1e-8)

    def magnitudes(self, coefficients: Array) -> Array | None:
        """The unit in which the error of each entry of the vector counts, or None where that is 1."""
        return None

    def is_closed(self, particles: Any) -> bool:
        """Whether it is known to hold all the particles."""
        return not is_traced(particles) and bool(particles == self.order)

    def check_closure(self, closure: AbstractClosure) -> None:
        """Raise ValueError unless the closure can close these coefficients."""
        closure.check(self.modes, self.order)

    @abc.abstractmethod
    def check_correction(self, correction: AbstractCorrection) -> None:
        """Raise ValueError unless the correction can act on these coefficients."""

    def setting(self, coefficients: Array, now: Elements, particles: Array) -> Any:
        """What its corrections know besides the coefficients."""
        raise NotImplementedError

    @abc.abstractmethod
    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        """At order 1, ρ₂ is the closure's."""

    @abc.abstractmethod
    def energy(self, coefficients: Array, h: Any, v: Any, truncation: Truncation) -> Array: ...

    def mean_field(self, coefficients: Array, v: Array, particles: Array) -> Array:
        """The direct potential that a particle feels from the others."""
        rho1 = unpack(self.reduce(coefficients, 1))
        field = particles * mean_field_matrix(v, rho1)
        for own in self.basis.owners:
            block = np.outer(own, own)
            field -= block * mean_field_matrix(v, block * rho1) / (jnp.diagonal(rho1).real @ own + 1e-300)
        return field

    def frequency(self, coefficients: Array, now: Elements, particles: Array) -> Array:
        """The highest Bogoliubov frequency within the modes, roughly."""
        field = self.mean_field(coefficients, now.v, particles)
        gap = spread(now.h + field)
        return jnp.sqrt(gap * (gap + 2 * radius(field)))

    def generators(self, now: Elements, truncation: Truncation) -> Any:
        """All of the rate that does not depend on the coefficients. h is None where the orbitals take all of it."""
        return now.h, now.v

    @abc.abstractmethod
    def rate(self, coefficients: Array, generators: Any, densities: LazyDensities, truncation: Truncation) -> Array: ...


class NumberStates(Representation):
    """Coefficients over the number states of `order` particles. State constructors and imaginary time work on these."""

    @property
    def states(self) -> int:
        return dimension(self.modes, self.order)

    @abc.abstractmethod
    def pure(self, psi: Any) -> Any:
        """The coefficients of a state in which `order` particles have the wavefunction ψ."""

    @abc.abstractmethod
    def permanent(self, occupations: Any) -> Any:
        """Those of one number state of all the particles."""

    @abc.abstractmethod
    def from_waves(self, rows: Any, weights: Any, whole: "NumberStates") -> Any:
        """Those of a mixture of wavefunctions in the representation `whole`."""

    @abc.abstractmethod
    def normalise(self, coefficients: Any) -> Any: ...

    @abc.abstractmethod
    def relaxation_rate(
        self, coefficients: Array, now: Elements, densities: LazyDensities, truncation: Truncation
    ) -> Array:
        """The rate in imaginary time."""

    def relaxation_workspace(self, truncation: Truncation) -> int:
        return self.workspace(truncation)

    def condensates(self, orbitals: Sequence[Any]) -> Array:
        return self.pure(product_wave(jnp.asarray(orbitals[0]), self.order))
