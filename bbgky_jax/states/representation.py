"""What every representation of a state provides: its layout in memory, and what observables ask of it."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, Protocol, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..base import TINY, Array, Linear, Mesh, Scalar, array_module, bytes_in_one_memory, eigh, require
from ..fock.basis import dimension
from ..fock.interactions import Interaction
from ..fock.kernels import family
from ..fock.packing import to_complex, to_parts, unpack
from ..systems.spaces import Space
from .bases import Basis, Potentials

Order = int | str  # A whole number, or the word of a method.
Able = TypeVar("Able", bound="Representation")
_STAGES = 40  # Copies of the state that a solve holds: the stages of a step, its errors and diffrax's buffers.
_ON_HOST = 6  # Copies of the state there: a cursor has two, and is written to a file twice.


class Fluctuating(Protocol):
    """A formula for the fluctuations of a state."""

    def variance(self, apply: Linear) -> Array:
        """The variance of Σ o, for a Hermitian o that `apply` applies to rows over the points."""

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

    word: ClassVar[str | None] = None  # The name of its order, or None if that is a whole number.
    remark: ClassVar[str] = ""  # What a refusal says about that order.

    @property
    def label(self) -> Order:
        """The order, as users name it."""
        return self.word or self.order

    @property
    def is_mean_field(self) -> bool:
        """Whether it is one classical field on a grid: order 1, with one orbital for each species."""
        return self.order == 1 and self.basis.moves and max(self.basis.mode_counts) == 1

    @classmethod
    def refusal(cls, what: str, others: str) -> ValueError:
        """The error which says that `what` does not work with this order, but with the `others`."""
        own = f'the order "{cls.word}"' if cls.word else "a whole number as the order"
        return ValueError(f"{what} does not work with {own}. {cls.remark}Use {others}.")

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the coefficients."""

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
        """The shape of the one array that the solver moves."""
        return (self.size,)

    def flatten(self, coefficients: Array, orbitals: Array | None) -> Array:
        xp = array_module(coefficients, orbitals)
        batch = coefficients.shape[: -len(self.shape)]
        if len(self.vector_shape) > 1:
            return coefficients
        parts = [xp.asarray(part).reshape(*batch, -1) for part in (coefficients, orbitals) if part is not None]
        return xp.concatenate(parts, -1)

    def unflatten(self, vector: Array) -> tuple[Array, Array | None]:
        """A flat vector may end in further numbers, such as the totals of a correction."""
        if len(self.vector_shape) > 1:
            return vector, None
        cut = math.prod(self.shape)
        batch = vector.shape[:-1]
        coefficients = vector[..., :cut].reshape(*batch, *self.shape)
        if not self.basis.moves:
            return coefficients, None
        return coefficients, vector[..., cut : self.size].reshape(*batch, 2, self.modes, self.space.size)

    def workspace(self) -> int:
        """The least memory that a solve needs, roughly, in bytes."""
        pair_fields = 64 * self.modes**2 * self.space.size + 160 * self.modes**4  # Eight and twenty copies.
        return 8 * _STAGES * self.size + pair_fields * self.basis.moves

    def memory_remedy(self, fraction: float) -> str:
        """What to do if there is room for only this fraction of the memory that it needs."""
        if self.order == 1:
            return "Lower the number of modes. At order 1, ClusterClosure() and UrsellClosure() need the least."
        return "Lower the order or the number of modes."

    def require(self, size: int, mesh: Mesh = None) -> None:
        """Raise unless `size` bytes fit on the devices, and the host has room for its own copies of a state."""
        require(bytes_in_one_memory(size, mesh), self.description, self.memory_remedy, on_host=False)
        require(min(size, 8 * _ON_HOST * self.size), self.description, self.memory_remedy)


class Distributed(Layout):
    """The least that is kept of a state: where its atoms are, and how many are outside the condensate."""

    lossy = False  # Whether atoms may have been lost.
    order_remedy: ClassVar[str] = "Solve at, and keep, a higher order."  # For one who asks for a higher RDM.

    @property
    def dense_order(self) -> int:
        """The highest RDM whose populations are stored and drawn."""
        return 1

    @abc.abstractmethod
    def distributions(self, coefficients: Array, orbitals: Array | None) -> Float[Array, "2 points"]:
        """The fraction of the atoms at each position (row 0) and at each momentum (row 1).

        Stack the two rows last. The compiler then drops the Fourier transforms for whoever reads only the first.
        """

    @abc.abstractmethod
    def depletion(self, coefficients: Array) -> Scalar: ...

    def edge_distributions(self, coefficients: Array, orbitals: Array | None) -> Array:
        """The part of `distributions` that must stay clear of the edges of a grid."""
        return self.distributions(coefficients, orbitals)

    def survival(self, coefficients: Array, order: int) -> Scalar:
        """The chance that this many given particles have not been lost."""
        return 1.0


class Representation(Distributed):
    """What the coefficients of a state mean. How they move is the business of an `Equation`.

    A subclass defines `shape`, `description`, `condensates`, `reduce` and `mean`. All observables follow from those,
    and the other members are overridden where a representation has a faster or a more accurate formula.
    """

    has_vacuum: ClassVar[bool] = False  # Whether its `factors` and `fluctuations` count half a quantum in each mode.

    offered_by: ClassVar[str]  # The orders that have an optional ability, as a refusal lists them.

    @property
    def unstable_remedy(self) -> str:
        """What to try if a run has gone unphysical, or blown up."""
        return "Check the drives and the tolerances."

    @abc.abstractmethod
    def condensates(self, orbitals: Sequence[Array], noise: PyTree = None) -> Array:
        """The coefficients with each species in one orbital, which is given over its own modes."""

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

    def distributions(self, coefficients: Array, orbitals: Array | None) -> Float[Array, "2 points"]:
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
        """A formula of its own for variances and covariances. Without one, they follow from `mean`."""
        return None

    def interaction(self, fields: Potentials, orbitals: Array | None) -> Interaction:
        """An interaction between the densities at the points, in the form that `mean` takes."""
        return self.basis.interaction(fields, orbitals)

    def reduction_bytes(self, order: int) -> int:
        """The bytes that `reduce` needs. It raises if that would give no answer."""
        return 48 * dimension(self.modes, order) ** 2

    def rdms(self, coefficients: Array, order: int) -> list[Array]:
        """The packed RDMs of the orders 0 to `order`."""
        return family(self.reduce(coefficients, order), self.modes, order)

    def lowered(self, order: int) -> "Representation":
        """The representation that holds only the RDMs up to `order`."""
        raise ValueError(f"{self.description} cannot be truncated. Leave keep out.")

    def acted_on(self, coefficients: Array, unitary: Linear) -> Array:
        """On a fixed basis, the coefficients once a one-body unitary, given on complex rows, has acted."""
        raise ValueError(f"{self.description} takes no pulse.")

    def species(self, coefficients: Array, index: int) -> tuple[Array, "Representation"]:
        """The coefficients and the representation of one species of a mixture."""
        raise ValueError(f"{self.description} gives no single species.")


def check_ability(what: str, representation: type[Representation], ability: type[Representation]) -> None:
    if not issubclass(representation, ability):
        raise representation.refusal(what, ability.offered_by)


def with_ability(what: str, representation: Representation, ability: type[Able]) -> Able:
    """The representation, if it has the ability that `what` needs."""
    check_ability(what, type(representation), ability)
    return cast(Able, representation)


def direct_potential(representation: Representation, coefficients: Array, v: Interaction, particles: Array) -> Array:
    """The mean field that a particle feels from the others, as a matrix over the modes."""
    rho1 = unpack(representation.reduce(coefficients, 1))
    field = particles * v.direct(rho1)
    for own in representation.basis.owners:
        block = np.outer(own, own)
        field -= block * v.direct(block * rho1) / (jnp.diagonal(rho1).real @ own + TINY)
    return field
