"""Single-particle spaces: the sites of a fixed basis, a grid, or one copy of either for each component."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np

from ..base import Array, Scalar, T
from .grids import AbstractGrid


@dataclasses.dataclass(frozen=True)
class Sites:
    """A fixed basis, whose modes are the sites of a lattice of this shape, in C order."""

    shape: tuple[int, ...]
    names: ClassVar[tuple[str, ...]] = ()  # One component needs none.
    species: ClassVar[tuple[str, ...]] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The site indices, one array an axis."""
        return np.ix_(*(np.arange(n, dtype=float) for n in self.shape))

    @property
    def momenta(self) -> tuple[np.ndarray, ...]:
        """The quasi-momenta, ascending within [−π, π)."""
        return np.ix_(*(np.fft.fftshift(2 * np.pi * np.fft.fftfreq(n)) for n in self.shape))

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.shape)

    momentum_weights = weights

    @property
    def base(self) -> "Sites":
        """The space of one component."""
        return self

    def to_momentum(self, functions: Array) -> Array:
        values = functions.reshape(-1, *self.shape)
        for axis in range(1, values.ndim):
            values = jnp.fft.fftshift(jnp.fft.fft(values, axis=axis, norm="ortho"), axis)
        return values.reshape(functions.shape)

    def plane_waves(self, values: Array) -> Array:
        """Σ_x exp(−ikx) values(x) at all `momenta`."""
        return math.sqrt(self.size) * self.to_momentum(values)


@dataclasses.dataclass(frozen=True)
class Stacked:
    """The space of several components. It acts as that of one, whose first coordinate names the component.

    In a mixture that coordinate never changes, so each component is a species. A spinor is one species.
    """

    base: Sites | AbstractGrid
    names: tuple[str, ...]
    is_spinor: bool = False

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the components, if each keeps its atoms."""
        return () if self.is_spinor else self.names

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.names), *self.base.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def weights(self) -> np.ndarray:
        return np.broadcast_to(self.base.weights, self.shape)

    @property
    def momentum_weights(self) -> np.ndarray:
        return np.broadcast_to(self.base.momentum_weights, self.shape)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The coordinates of the base, which broadcast over the components."""
        return self.base.coordinates

    @property
    def momenta(self) -> tuple[np.ndarray, ...]:
        return self.base.momenta

    def to_momentum(self, functions: Array) -> Array:
        return self.base.to_momentum(over_components(self, functions)).reshape(functions.shape)


Space = Sites | AbstractGrid | Stacked


def is_spinor(space: Space) -> bool:
    return space.names != space.species


def species_count(space: Space) -> int:
    return len(space.species) or 1


def partners_among(counts: Sequence[Scalar] | Array) -> Array:
    """The atoms that one meets, over their fraction of all: every one of another species, and one less of its own."""
    numbers = jnp.stack([1.0 * count for count in counts])
    return numbers.sum() - jnp.diag(numbers.sum() / numbers)


def of_one_species(space: Space) -> Space:
    return space.base if space.species else space


def by_species(space: Space, functions: Array) -> Array:
    """The last axis as two: the species, and the points of one. Those of a spinor are of all its components."""
    return functions.reshape(*functions.shape[:-1], species_count(space), of_one_species(space).size)


def over_components(space: Space, functions: Array) -> Array:
    """The last axis as two: the components, and the points of one."""
    return functions.reshape(*functions.shape[:-1], len(space.names) or 1, space.base.size)


def with_base(space: Space, base: Sites | AbstractGrid) -> Space:
    """The same components, on other points."""
    return dataclasses.replace(space, base=base) if isinstance(space, Stacked) else base


def is_grid(space: Space) -> bool:
    return isinstance(space.base, AbstractGrid)


def grid_of(space: Space) -> AbstractGrid:
    """The grid of one component, for a space that is known to be a grid."""
    return cast(AbstractGrid, space.base)


def axis_names(space: Space) -> list[str]:
    """The names of the axes of one component. A lattice may have more than three."""
    return ["xyz"[k] if k < 3 else f"x{k}" for k in range(len(space.base.shape))]


def by_name(space: Space, values: Sequence[T]) -> T | dict[str, T]:
    """One value for each species, as users give and get them: a dict in a mixture, and else the value itself."""
    return dict(zip(space.species, values)) if space.species else values[0]


def shaped(space: Space, values: Array) -> Array:
    """One value a point, as users get them. The sites of a lattice stay in a row."""
    if is_grid(space):
        return values.reshape(space.shape)
    return values.reshape(len(space.names), -1) if space.names else values


def function_values(space: Space, rows: Array) -> Array:
    """Orthonormal rows over the points, as columns of function values."""
    if not is_grid(space):
        return rows.T
    return rows.T.reshape(*space.shape, -1) / np.sqrt(space.weights)[..., None]
