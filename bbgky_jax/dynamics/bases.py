"""The modes in which a state is written: a fixed basis, or orbitals that move on a grid."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import check_choice
from ..base.linalg import dagger
from ..base.split import gram, times_minus_i, transform
from ..fock.packing import to_complex, unpack
from ..systems.spaces import Sites, Space, Stacked, is_grid
from .equations.orbitals import mean_field, pair_densities, pair_elements, project_out

GAUGES = ("h", "zero", "natural")
_NATURAL_GAP = 1e-6  # Natural populations closer than this count as degenerate.


class Elements(NamedTuple):
    """The Hamiltonian in the current modes. On a grid, also hφ and the packed mean fields."""

    h: Any
    v: Any
    h_orbitals: Any = None
    fields: Any = None
    rates: Any = None  # Those of the dissipation.


class Densities(NamedTuple):
    """What the orbitals need of a state: ρ₁, and the tensor ⟨ij|ρ₂|qp⟩, both packed."""

    rho1: Any
    rho2: Any
    pieces: Any = None  # A wavefunction split at order 2, which its own rate needs too.


LazyDensities = Callable[[], Densities]


class Species(NamedTuple):
    modes: int
    particles: int


@dataclasses.dataclass(frozen=True)
class Basis(abc.ABC):
    """Orbitals are packed with shape (2, modes, points): the real and imaginary parts of √w φ."""

    space: Space
    modes: int
    species: tuple[Species, ...] = ()  # Those of a mixture, whose modes follow one another.

    tolerance: ClassVar[float]  # The default error of a step.

    @property
    def mode_counts(self) -> tuple[int, ...]:
        return tuple(species.modes for species in self.species) or (self.modes,)

    @property
    def owners(self) -> np.ndarray:
        """For each mode, whether it belongs to each species: shape (species, modes)."""
        return np.repeat(np.eye(len(self.mode_counts), dtype=bool), self.mode_counts, axis=1)

    def frozen(self) -> "FixedBasis":
        """As many modes, which do not move."""
        return FixedBasis(Sites((self.modes,)), self.modes, self.species)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many real numbers are propagated for the modes."""

    @property
    @abc.abstractmethod
    def workspace(self) -> int:
        """The bytes that their equation needs."""

    @abc.abstractmethod
    def unflatten(self, vector: Any) -> Any:
        """The packed orbitals in these `size` numbers."""

    @abc.abstractmethod
    def functions(self, orbitals: Any) -> Array:
        """The modes as orthonormal rows over the points of the space."""

    @abc.abstractmethod
    def values(self, rows: Array) -> Array:
        """Such rows as columns of function values."""

    @abc.abstractmethod
    def shaped(self, values: Array) -> Array:
        """One value a point, in the shape that users get."""

    @abc.abstractmethod
    def shares(self, space: Space) -> bool:
        """Whether states in this basis can be used with a system, or another state, on `space`."""

    @abc.abstractmethod
    def into_common_modes(self, ours: Array, theirs: Array) -> list[Array] | None:
        """The matrices that take two sets of mode functions into one basis, or None if they are one."""

    @abc.abstractmethod
    def elements(self, system: Any, t: Any, orbitals: Any) -> Elements: ...

    @abc.abstractmethod
    def gauge(self, name: str | None) -> str:
        """The gauge of this name, or the default one."""

    @abc.abstractmethod
    def residual_one_body(self, now: Elements, gauge: str, densities: LazyDensities, particles: Array) -> Any:
        """h − g: the part of h that the modes leave to the coefficients, or None if they take all of it."""

    @abc.abstractmethod
    def force(self, now: Elements, orbitals: Any, densities: LazyDensities, particles: Array, epsilon: Array) -> Any:
        """The variational derivative of the energy by the orbitals, outside their span and divided by ρ₁."""

    @abc.abstractmethod
    def rate(
        self, now: Elements, orbitals: Any, h: Any, densities: LazyDensities, particles: Array, epsilon: Array
    ) -> Any:
        """The rate of the orbitals, where `h` is the residual one-body term."""


class FixedBasis(Basis):
    """The sites of a lattice, or any other modes that stay as they are. There are no orbitals to propagate."""

    tolerance = 1e-10
    size = 0
    workspace = 0

    def unflatten(self, vector: Any) -> None:
        return None

    def functions(self, orbitals: Any) -> Array:
        return jnp.eye(self.modes, dtype=complex)

    def values(self, rows: Array) -> Array:
        return rows.T

    def shaped(self, values: Array) -> Array:
        return values.reshape(len(self.species), -1) if self.species else values.reshape(-1)

    def shares(self, space: Space) -> bool:
        if isinstance(space, Stacked) or isinstance(self.space, Stacked):
            return space == self.space
        return not is_grid(space) and space.size == self.modes

    def into_common_modes(self, ours: Array, theirs: Array) -> None:
        return None

    def elements(self, system: Any, t: Any, orbitals: Any) -> Elements:
        return Elements(*map(jnp.asarray, system.at(t)))

    def gauge(self, name: str | None) -> str:
        check_choice("gauge", name or "zero", GAUGES)
        if name and name != "zero":
            raise ValueError(
                f"gauge = {name!r} moves the orbitals, but a fixed basis has none to move. Leave gauge out."
            )
        return "zero"

    def residual_one_body(self, now: Elements, gauge: str, densities: LazyDensities, particles: Array) -> Any:
        return now.h

    def force(self, *unused: Any) -> None:  # type: ignore[override]
        return None

    def rate(self, *unused: Any) -> None:  # type: ignore[override]
        return None


class MovingOrbitals(Basis):
    """Orbitals on a grid, which follow the equation of MCTDHB."""

    tolerance = 1e-8

    @property
    def size(self) -> int:
        return 2 * self.modes * self.space.size

    @property
    def workspace(self) -> int:
        return 64 * self.modes**2 * self.space.size + 160 * self.modes**4

    def unflatten(self, vector: Any) -> Any:
        return vector.reshape(*vector.shape[:-1], 2, self.modes, self.space.size)

    def functions(self, orbitals: Any) -> Array:
        if orbitals is None:
            raise ValueError("This result kept no orbitals. Solve with keep=1 or higher, or use observe.")
        return to_complex(jnp.asarray(orbitals))

    def values(self, rows: Array) -> Array:
        return rows.T.reshape(*self.space.shape, -1) / np.sqrt(self.space.weights)[..., None]

    def shaped(self, values: Array) -> Array:
        return values.reshape(self.space.shape)

    def shares(self, space: Space) -> bool:
        return space == self.space

    def into_common_modes(self, ours: Array, theirs: Array) -> list[Array]:
        # A basis of the joint span. Its derivative drops out of whatever is invariant.
        columns = jnp.concatenate([ours, theirs]).T
        coordinates = dagger(jnp.linalg.qr(jax.lax.stop_gradient(columns))[0]) @ columns
        return jnp.split(coordinates, [len(ours)], axis=1)

    def elements(self, system: Any, t: Any, orbitals: Any) -> Elements:
        h_orbitals, densities = system.one_body(t, orbitals), pair_densities(orbitals)
        fields = system.fields(t, densities)
        return Elements(gram(orbitals, h_orbitals), pair_elements(densities, fields, self.modes), h_orbitals, fields)

    def gauge(self, name: str | None) -> str:
        check_choice("gauge", name or "h", GAUGES)
        return name or "h"

    def residual_one_body(self, now: Elements, gauge: str, densities: LazyDensities, particles: Array) -> Any:
        if gauge != "natural":
            return now.h if gauge == "zero" else None
        rho1, rho2 = densities()[:2]
        pairs = unpack(rho2.reshape(self.modes**2, -1)).reshape(rho2.shape)
        half = (particles - 1) * jnp.einsum("ijqp,qpkj->ik", now.v, pairs)  # tr₂(v ρ₂)
        gaps = jnp.diagonal(rho1)[:, None] - jnp.diagonal(rho1)
        return (half - dagger(half)) * gaps / (gaps**2 + _NATURAL_GAP**2)

    def force(self, now: Elements, orbitals: Any, densities: LazyDensities, particles: Array, epsilon: Array) -> Array:
        return project_out(
            orbitals, now.h_orbitals + mean_field(orbitals, now.fields, *densities()[:2], particles, epsilon)
        )

    def rate(
        self, now: Elements, orbitals: Any, h: Any, densities: LazyDensities, particles: Array, epsilon: Array
    ) -> Array:
        rho1, rho2 = densities()[:2]
        force = now.h_orbitals + project_out(orbitals, mean_field(orbitals, now.fields, rho1, rho2, particles, epsilon))
        rate = times_minus_i(force if h is None else force - transform(h.T, orbitals))
        return rate * np.repeat(self.owners.T, self.space.base.size, axis=1) if self.species else rate


def basis_on(space: Space, modes: int, species: tuple[Species, ...] = ()) -> Basis:
    return (MovingOrbitals if is_grid(space) else FixedBasis)(space, modes, species)
