"""Single-particle spaces: the sites of a fixed basis, a grid, or one copy of either for each species."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np

from ..base import Array, T
from .grids import AbstractGrid


@dataclasses.dataclass(frozen=True)
class Sites:
    """A fixed basis, whose modes are the sites of a lattice of this shape, in C order."""

    shape: tuple[int, ...]
    names: ClassVar[tuple[str, ...]] = ()  # One species needs none.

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
        """The space of one species."""
        return self

    def to_momentum(self, functions: Array) -> Array:
        values = functions.reshape(-1, *self.shape)
        for axis in range(1, values.ndim):
            values = jnp.fft.fftshift(jnp.fft.fft(values, axis=axis, norm="ortho"), axis)
        return values.reshape(functions.shape)


@dataclasses.dataclass(frozen=True)
class Stacked:
    """The space of a mixture. It acts as one species whose first coordinate, which never changes, names the species."""

    base: Sites | AbstractGrid
    names: tuple[str, ...]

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
        """Those of the base, which broadcast over the species."""
        return self.base.coordinates

    @property
    def momenta(self) -> tuple[np.ndarray, ...]:
        return self.base.momenta

    def to_momentum(self, functions: Array) -> Array:
        return self.base.to_momentum(by_species(self, functions)).reshape(functions.shape)


Space = Sites | AbstractGrid | Stacked


def by_species(space: Space, functions: Array) -> Array:
    """The last axis as two: the species, and the points of one."""
    return functions.reshape(*functions.shape[:-1], -1, space.base.size)


def is_grid(space: Space) -> bool:
    return isinstance(space.base, AbstractGrid)


def grid_of(space: Space) -> AbstractGrid:
    """That of one species, for a space that is known to be a grid."""
    return cast(AbstractGrid, space.base)


def axis_names(space: Space) -> list[str]:
    """Those of one species. A lattice may have more than three."""
    return ["xyz"[k] if k < 3 else f"x{k}" for k in range(len(space.base.shape))]


def by_name(space: Space, values: Sequence[T]) -> T | dict[str, T]:
    """One value for each species, as users give and get them: a dict in a mixture, and else the value itself."""
    return dict(zip(space.names, values)) if space.names else values[0]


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
