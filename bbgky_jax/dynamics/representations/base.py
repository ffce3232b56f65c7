"""What every representation of a state provides, in parts: for files, for observables and for the solver."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Linear, Mesh, Scalar, as_count, eigh, held_here, namespace, radius, require, spread
from ...closures.base import Closure, Given
from ...fock.basis import dimension
from ...fock.interactions import Interaction
from ...fock.kernels import family
from ...fock.packing import to_complex, to_parts, unpack
from ...systems.base import System
from ...systems.spaces import Space
from ..bases import Basis, Elements, Fields

_STAGES = 40  # Copies of the state that a solve holds: the stages of a step, its errors and diffrax's buffers.
_ON_HOST = 6  # Copies of the state there: a cursor has two, and is written to a file twice.
_PER_PARTICLE = 1e-7  # Depletion is of order 1/N, so the default tolerance is at most this over N.
_TIGHTEST = 1e-13  # Below this, rounding takes over.
_AT_KINKS = 1e-8  # A correction with kinks makes a tighter tolerance dear.


class Truncation(NamedTuple):
    """How the particles beyond a state's order are accounted for."""

    closure: Closure | None
    particles: Array
    closed: bool  # Whether it is known that there are none.
    given: Given = {}


class Fluctuating(Protocol):
    """A formula for the fluctuations of a state."""

    def variance(self, apply: Linear) -> Array:
        """That of Σ o, for a Hermitian o that `apply` applies to rows over the points."""

    def connected(self, second: np.ndarray, in_momentum: bool = False) -> Array:
        """The covariance of the numbers of atoms at all points and at the `second` ones, without its shot noise."""

    def structure(self, waves: Linear, counted: Array) -> Array:
        """⟨|δn_k|²⟩ without its shot noise. `waves` gives all n_k from the numbers at the points that are `counted`."""


@dataclasses.dataclass(frozen=True)
class Layout(abc.ABC):
    """A state is two real arrays: the coefficients that this describes, and the packed orbitals of its basis.

    Its fields are all that a file needs to read them again.
    """

    basis: Basis
    order: int  # That of the highest RDM that the coefficients determine.

    @classmethod
    def plan(cls, basis: Basis, order: int | str, particles: Scalar) -> Self:
        """From the arguments of a constructor of states."""
        return cls(basis, as_count("order", order))

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """That of the coefficients."""

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The subject of a sentence about its size."""

    @property
    def space(self) -> Space:
        return self.basis.space

    @property
    def modes(self) -> int:
        return self.basis.modes

    @property
    def size(self) -> int:
        return math.prod(self.shape) + self.basis.size

    @property
    def vector_shape(self) -> tuple[int, ...]:
        """That of the one array that the solver moves."""
        return (self.size,)

    def flatten(self, coefficients: Array, orbitals: Array | None) -> Array:
        xp, batch = namespace(coefficients, orbitals), coefficients.shape[: -len(self.shape)]
        if len(self.vector_shape) > 1:
            return coefficients
        parts = [xp.asarray(part).reshape(*batch, -1) for part in (coefficients, orbitals) if part is not None]
        return xp.concatenate(parts, -1)

    def unflatten(self, vector: Array) -> tuple[Array, Array | None]:
        """A flat vector may end in further numbers, such as the totals of a correction."""
        if len(self.vector_shape) > 1:
            return vector, None
        cut, batch = math.prod(self.shape), vector.shape[:-1]
        coefficients = vector[..., :cut].reshape(*batch, *self.shape)
        if not self.basis.moves:
            return coefficients, None
        return coefficients, vector[..., cut : self.size].reshape(*batch, 2, self.modes, self.space.size)

    def memory_remedy(self, share: float) -> str:
        """For one who has room for only this share of it."""
        if self.order == 1:
            return "Lower the number of modes. At order 1, ClusterClosure() and UrsellClosure() need the least."
        return "Lower the order or the number of modes."

    def require(self, size: int, mesh: Mesh = None) -> None:
        """Raise unless `size` bytes fit on the devices, and the host has room for its own copies of a state."""
        require(held_here(size, mesh), self.description, self.memory_remedy, on_host=False)
        require(min(size, 8 * _ON_HOST * self.size), self.description, self.memory_remedy)


class Distributed(Layout):
    """The least that is kept of a state: where its atoms are, and how many are outside the condensate."""

    lossy = False  # Whether atoms may have been lost.
    can_go_negative: ClassVar[bool] = False  # Whether its RDMs must be watched for that.
    order_remedy: ClassVar[str] = "Solve at, and keep, a higher order."  # For one who asks for a higher RDM.

    @property
    def dense_order(self) -> int:
        """The highest RDM whose populations are stored and drawn."""
        return 1

    @abc.abstractmethod
    def shares(self, coefficients: Array, orbitals: Array | None) -> Array:
        """Those of the atoms at each point and at each momentum, of shape (2, points).

        Stack the two rows last. The compiler then drops the Fourier transforms for whoever reads only the first.
        """

    @abc.abstractmethod
    def depletion(self, coefficients: Array) -> Scalar: ...

    def edge_shares(self, coefficients: Array, orbitals: Array | None) -> Array:
        """The part of `shares` that must stay clear of the edges of a grid."""
        return self.shares(coefficients, orbitals)

    def survival(self, coefficients: Array, order: int) -> Scalar:
        """The chance that this many given particles have not been lost."""
        return 1.0


class Measured(Distributed):
    """What observables, warnings and files ask of a state. They need no RDM above `dense_order`, unless a user asks."""

    has_vacuum: ClassVar[bool] = False  # Whether its `factors` and `fluctuations` count half a quantum in each mode.

    @abc.abstractmethod
    def reduce(self, coefficients: Array, order: int) -> Array:
        """The packed RDM of this order, over number states."""

    @abc.abstractmethod
    def mean(self, coefficients: Array, h: Array, v: Interaction, particles: Array) -> Array:
        """⟨Σ_i h + Σ_{i<j} v⟩ for Hermitian operators in the modes."""

    def pair_mean(self, coefficients: Array, v: Interaction, particles: Array) -> Array:
        return self.mean(coefficients, jnp.zeros((self.modes,) * 2), v, particles)

    def factors(self, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array]:
        """Rows over the points with ρ₁ = Σ_k |left_k⟩⟨right_k|. The mean of A is Σ_k ⟨right_k|A|left_k⟩."""
        return self.basis.functions(orbitals, unpack(self.reduce(coefficients, 1)).T), self.basis.functions(orbitals)

    def slow_factors(self, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array]:
        """The `factors`, without any atoms whose momenta are beyond the grid."""
        return self.factors(coefficients, orbitals)

    def floor(self, coefficients: Array) -> Scalar:
        """The multiple of the identity by which the `factors` exceed ρ₁, if it `has_vacuum`."""
        return 0.0

    def shares(self, coefficients: Array, orbitals: Array | None) -> Array:
        factors = self.factors(coefficients, orbitals)
        if orbitals is None:
            pairs = factors, tuple(map(self.space.to_momentum, factors))
        else:  # Both factors are made of the orbitals, which are then transformed only once.
            pairs = factors, self.factors(coefficients, to_parts(self.space.to_momentum(to_complex(orbitals))))
        return jnp.stack([(left * right.conj()).real.sum(0) for left, right in pairs])

    def depletion(self, coefficients: Array) -> Scalar:
        rho1 = unpack(self.reduce(coefficients, 1))
        return 1 - sum(eigh(rho1[np.ix_(own, own)])[0][-1] for own in self.basis.owners)

    def fluctuations(self, coefficients: Array, particles: Array) -> Fluctuating | None:
        """Its own formula for variances and covariances. Without one, they follow from `mean`."""
        return None

    def interaction(self, fields: Fields, orbitals: Array | None) -> Interaction:
        """One between the densities at the points, in the form that `mean` takes."""
        return self.basis.interaction(fields, orbitals)

    def reduction_bytes(self, order: int) -> int:
        """The bytes that `reduce` needs. It raises if that would give no answer."""
        return 48 * dimension(self.modes, order) ** 2

    def rdms(self, coefficients: Array, order: int) -> list[Array]:
        """Those of orders 0 to `order`."""
        return family(self.reduce(coefficients, order), self.modes, order)

    def series(self, coefficients: Array, now: Elements, system: System, particles: Array) -> dict[str, Array]:
        """What a run records besides the energy."""
        return {}


def direct_potential(kind: Measured, coefficients: Array, v: Interaction, particles: Array) -> Array:
    """That which a particle feels from the others, as a matrix over the modes."""
    rho1 = unpack(kind.reduce(coefficients, 1))
    field = particles * v.direct(rho1)
    for own in kind.basis.owners:
        block = np.outer(own, own)
        field -= block * v.direct(block * rho1) / (jnp.diagonal(rho1).real @ own + TINY)
    return field


class Representation(Measured):
    """With what the solver needs: a state to start from, its rate, and hints for the steps."""

    @abc.abstractmethod
    def condensates(self, orbitals: Sequence[Array], noise: PyTree = None) -> Array:
        """The coefficients with each species in one orbital, which is given over its own modes."""

    @abc.abstractmethod
    def rate(self, coefficients: Array, generators: PyTree, truncation: Truncation) -> Array: ...

    def elements(self, system: System, t: Scalar, orbitals: Array | None, particles: Scalar) -> Elements:
        """The Hamiltonian, in the form that `generators` and `mean` take."""
        return self.basis.elements(system, t, orbitals)

    def generators(self, now: Elements, truncation: Truncation) -> PyTree:
        """All of the rate that does not depend on the coefficients. h is None where the orbitals take all of it."""
        return now.h, now.v

    def energy(self, coefficients: Array, now: Elements, truncation: Truncation) -> Array:
        return self.mean(coefficients, now.h, now.v, truncation.particles)

    def settled(self, coefficients: Array, now: Callable[[], Elements], particles: Array) -> Array:
        """With what has no rate, but follows the rest at once, brought up to date. `now` gives the Hamiltonian."""
        return coefficients

    def acted_on(self, coefficients: Array, unitary: Linear) -> Array:
        """On a fixed basis, once a one-body unitary has acted on every particle. It is given on complex rows."""
        raise ValueError(f"{self.description} takes no pulse.")

    def is_closed(self, particles: Array) -> bool:
        """Whether it is known to hold all the particles, and so to need no closure."""
        return False

    def workspace(self, truncation: Truncation | None = None) -> int:
        """The bytes that a solve needs, roughly. Without a truncation, the least that any needs."""
        pair_fields = 64 * self.modes**2 * self.space.size + 160 * self.modes**4  # Eight and twenty copies.
        return 8 * _STAGES * self.size + pair_fields * self.basis.moves

    def tolerance(self, particles: Array, smooth: bool) -> Scalar:
        """The default error of a step."""
        loosest = self.basis.tolerance if smooth else _AT_KINKS
        return namespace(particles).clip(_PER_PARTICLE / particles, _TIGHTEST, loosest)

    def magnitudes(self, coefficients: Array) -> Array | None:
        """The unit in which the error of each entry counts, or None where that is 1. It broadcasts over the vector."""
        return None

    def frequency(self, coefficients: Array, now: Elements, particles: Array) -> Array:
        """The highest Bogoliubov frequency within the modes, roughly."""
        field = direct_potential(self, coefficients, now.v, particles)
        gap = spread(now.h + field)
        return jnp.sqrt(gap * (gap + 2 * radius(field)))

    def default_keep(self, saves: int) -> int | None:
        """The order that a run stores at each of so many times, or None for the whole state."""
        return None

    @property
    def unstable_remedy(self) -> str:
        """For one whose run has gone unphysical, or blown up."""
        return "Check the drives and the tolerances."
