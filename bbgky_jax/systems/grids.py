"""Grids in one to three dimensions.

A function on a grid is stored as √w_j φ(x_j), with quadrature weights w, so scalar products are plain sums.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy

from ..base import Array, Json, array_module, as_count, as_scalar, check_type, like, require
from ..fock.packing import to_parts

_FFT_FROM = 200  # Below this many points a dense matrix is faster than an FFT.
LONG = 2048  # From so many points, no usual call forms a matrix over a uniform axis.
_TAIL = 6.0  # Oscillator lengths past the last point, within which the highest level falls to rounding.


class AbstractGrid(abc.ABC):
    """A product of one or more axes."""

    names: ClassVar[tuple[str, ...]] = ()  # One component needs none.
    species: ClassVar[tuple[str, ...]] = ()

    @property
    @abc.abstractmethod
    def axes(self) -> tuple["Axis", ...]: ...

    @property
    def base(self) -> "AbstractGrid":
        """The space of one component."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The coordinates, as one array for each axis. They broadcast to the grid's shape."""
        return np.ix_(*(axis.x for axis in self.axes))

    @property
    def weights(self) -> np.ndarray:
        """Quadrature weights, in the grid's shape: ∫f = Σ weights · f."""
        return reduce(np.multiply.outer, (axis.cells for axis in self.axes))

    @property
    def momenta(self) -> tuple[np.ndarray, ...]:
        return np.ix_(*(axis.k for axis in self.axes))

    @property
    def momentum_weights(self) -> np.ndarray:
        return reduce(np.multiply.outer, (axis.momentum_cells for axis in self.axes))

    def kinetic(self, packed: Array) -> Array:
        """p²/2 on functions of shape (2, ..., size), real and imaginary part first. Real ones may have one part."""
        values = packed.reshape(*packed.shape[:-1], *self.shape)
        terms = [axis.kinetic_along(values, a - len(self.axes)) for a, axis in enumerate(self.axes)]
        return reduce(jnp.add, terms).reshape(packed.shape)

    @property
    def kinetic_levels(self) -> np.ndarray:
        """The eigenvalues of p²/2, flat, in the order of `to_levels`."""
        return reduce(np.add.outer, (axis.levels for axis in self.axes)).ravel()

    def _axis_by_axis(self, f: Callable[["Axis", Array], Array], functions: Array) -> Array:
        """f acts along the last axis of what it is given."""
        values = functions.reshape(*functions.shape[:-1], *self.shape)
        for a, axis in enumerate(self.axes, -len(self.axes)):
            values = jnp.moveaxis(f(axis, jnp.moveaxis(values, a, -1)), -1, a)
        return values.reshape(functions.shape)

    def to_levels(self, functions: Array, back: bool = False) -> Array:
        """The orthogonal map of real functions of shape (..., size) onto the eigenstates of p²/2, or back."""
        values = functions.reshape(*functions.shape[:-1], *self.shape)
        for a, axis in enumerate(self.axes, -len(self.axes)):
            values = axis.diagonalise(values, a, back)
        return values.reshape(functions.shape)

    def curl(self, functions: Array) -> Array:
        """x ∂_y − y ∂_x, which is i L_z, on functions of shape (..., size)."""
        xp = array_module(functions)
        x, y = self.coordinates[:2]
        values = functions.reshape(*functions.shape[:-1], *self.shape)
        dx, dy = (
            xp.moveaxis(xp.moveaxis(values, a, -1) @ like(axis.slope_matrix.T, values), -1, a)
            for a, axis in enumerate(self.axes[:2], -len(self.axes))
        )
        return (like(x, dy) * dy - like(y, dx) * dx).reshape(functions.shape)

    def gradient(self, functions: Array) -> list[Array]:
        """The derivative along each axis, at the points, of complex functions of shape (..., size)."""
        values = functions.reshape(*functions.shape[:-1], *self.shape)
        slopes = (axis.slope_along(values, a) for a, axis in enumerate(self.axes, -len(self.axes)))
        return [slope.reshape(functions.shape) for slope in slopes]

    def plane_waves(self, values: Array) -> Array:
        """Σ_x exp(−ikx) values(x) at all `momenta`, for complex values of shape (..., size)."""
        return self._axis_by_axis(lambda axis, values: axis.wave_sums(values), values)

    def to_momentum(self, functions: Array) -> Array:
        """The unitary map of complex functions of shape (..., size) onto the grid of `momenta`."""
        if not all(isinstance(axis, UniformAxis) for axis in self.axes):
            return self._axis_by_axis(lambda axis, values: axis.fourier(values), functions)
        axes = tuple(range(-len(self.axes), 0))
        values = functions.reshape(*functions.shape[:-1], *self.shape)
        # One transform for all axes. Signs that alternate, or nearly, put its momenta in ascending order.
        before = np.ix_(*(np.exp(-1j * axis.k[0] * (axis.x - axis.x[0])) for axis in self.axes))
        after = np.ix_(*(np.exp(-1j * axis.k * axis.x[0]) for axis in self.axes))
        waves = jnp.fft.fftn(reduce(jnp.multiply, before, values), axes=axes, norm="ortho")
        return reduce(jnp.multiply, after, waves).reshape(functions.shape)


def _along(matrix: np.ndarray, values: Array, axis: int) -> Array:
    """values @ matrix, on one axis that counts from the end."""
    matrix = like(matrix, values)
    behind = math.prod(values.shape[axis:][1:])
    if behind < len(matrix) / 2:  # The copies of the matrix would outweigh the values.
        return jnp.moveaxis(jnp.moveaxis(values, axis, -1) @ matrix, -1, axis)
    # Moving the axis and back would cost more than the product.
    slabs = values.reshape(-1, len(matrix), behind)
    return (jnp.broadcast_to(matrix.T, (len(slabs), *matrix.shape)) @ slabs).reshape(values.shape)


@dataclasses.dataclass(frozen=True)
class Axis(AbstractGrid):
    """A grid in one dimension."""

    points: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", as_count("points", self.points, 2))
        require(800 * self.points, f"A grid axis of {self.points:,} points", "Lower points.")

    def require_matrices(self) -> None:
        require(48 * self.points**2, f"A matrix over a grid axis of {self.points:,} points", "Lower points.")

    @property
    def axes(self) -> tuple["Axis", ...]:
        return (self,)

    @property
    @abc.abstractmethod
    def x(self) -> np.ndarray:
        """The points."""

    @property
    @abc.abstractmethod
    def cells(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def k(self) -> np.ndarray:
        """The momenta, ascending."""

    @property
    @abc.abstractmethod
    def momentum_cells(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def kinetic_matrix(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def slope_matrix(self) -> np.ndarray:
        """d/dx."""

    @property
    def slopes_at_points(self) -> np.ndarray:
        """d/dx, where the derivative need not be one of the grid's own functions."""
        return self.slope_matrix

    @abc.abstractmethod
    def fourier(self, values: Array) -> Array: ...

    def wave_sums(self, values: Array) -> Array:
        return values @ np.exp(-1j * np.outer(self.x, self.k))

    @property
    @abc.abstractmethod
    def reach(self) -> tuple[float, float, float]:
        """The ends of the interval in which its functions live, and their largest momentum."""

    @abc.abstractmethod
    def cardinals(self, x: np.ndarray) -> np.ndarray:
        """The orthonormal function that belongs to each point, as a column of its values at x within the `reach`."""

    @cached_property
    def _eigenstates(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self.kinetic_matrix)

    @property
    def levels(self) -> np.ndarray:
        return self._eigenstates[0]

    def diagonalise(self, values: Array, axis: int, back: bool) -> Array:
        """`to_levels` along one axis, which counts from the end."""
        return _along(self._eigenstates[1].T if back else self._eigenstates[1], values, axis)

    def kinetic_along(self, values: Array, axis: int) -> Array:
        return _along(self.kinetic_matrix, values, axis)

    def slope_along(self, values: Array, axis: int) -> Array:
        return _along(self.slopes_at_points.T, values, axis)


def _oscillator_levels(count: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The oscillator's eigenfunctions at x, as rows that lack a factor, and its logarithm.

    Else they would underflow.
    """
    phi = np.zeros((count + 1, len(x)))
    log_factor = -(x**2) / 2 - np.log(np.pi) / 4
    phi[1] = 1.0
    for k in range(1, count):
        phi[k + 1] = np.sqrt(2 / k) * x * phi[k] - np.sqrt((k - 1) / k) * phi[k - 1]
        large = np.abs(phi[k + 1]) > 1e100
        phi[:, large] *= 1e-100
        log_factor[large] += np.log(1e100)
    return phi[1:], log_factor


@dataclasses.dataclass(frozen=True)
class HarmonicGrid(Axis):
    """The discrete variable representation of a harmonic oscillator.

    Args:
        points: Their number, which is that of the oscillator's levels.
        length: The oscillator length.

    Examples:
        >>> bb.HarmonicGrid(2).x.round(4)
        array([-0.7071,  0.7071])
    """

    length: float = dataclasses.field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_matrices()
        object.__setattr__(self, "length", float(as_scalar("length", self.length, above=0)))

    @cached_property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Nodes, weights w_j = 1 / Σ_k φ_k(x_j)², and the orthogonal matrix √w_j φ_k(x_j)."""
        n = self.points
        x = scipy.linalg.eigvalsh_tridiagonal(np.zeros(n), np.sqrt(np.arange(1, n) / 2))
        x = (x - x[::-1]) / 2
        phi, log_factor = _oscillator_levels(n, x)  # They keep their digits at the outer nodes, unlike eigenvectors.
        norm = np.linalg.norm(phi, axis=0)
        return x, np.exp(-2 * (log_factor + np.log(norm))), phi / norm

    @property
    def reach(self) -> tuple[float, float, float]:
        end = self._quadrature[0][-1] + _TAIL
        return -end * self.length, end * self.length, end / self.length

    def cardinals(self, x: np.ndarray) -> np.ndarray:
        phi, log_factor = _oscillator_levels(self.points, x / self.length)
        return (phi * np.exp(log_factor)).T @ self._quadrature[2] / np.sqrt(self.length)

    @property
    def x(self) -> np.ndarray:
        return self._quadrature[0] * self.length

    @property
    def cells(self) -> np.ndarray:
        return self._quadrature[1] * self.length

    @property
    def k(self) -> np.ndarray:
        return self._quadrature[0] / self.length

    @property
    def momentum_cells(self) -> np.ndarray:
        return self._quadrature[1] / self.length

    @cached_property
    def kinetic_matrix(self) -> np.ndarray:
        x, _, basis = self._quadrature
        return ((basis.T * (np.arange(self.points) + 0.5)) @ basis - np.diag(x**2 / 2)) / self.length**2

    @cached_property
    def slope_matrix(self) -> np.ndarray:
        basis = self._quadrature[2]
        ladder = np.diag(np.sqrt(np.arange(1, self.points) / 2), 1)
        return basis.T @ (ladder - ladder.T) @ basis / self.length

    def fourier(self, values: Array) -> Array:
        basis = self._quadrature[2]
        return (values @ basis.T * (-1j) ** (np.arange(self.points) % 4)) @ basis


@dataclasses.dataclass(frozen=True)
class UniformAxis(Axis):
    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "low", float(as_scalar("low", self.low)))
        object.__setattr__(self, "high", float(as_scalar("high", self.high, above=self.low)))

    @property
    def spacing(self) -> float:
        return float(self.x[-1] - self.x[0]) / (self.points - 1)

    @property
    def cells(self) -> np.ndarray:
        return np.full(self.points, self.spacing)

    @property
    def reach(self) -> tuple[float, float, float]:
        return self.low, self.high, np.pi / self.spacing

    @property
    def k(self) -> np.ndarray:
        return np.fft.fftshift(2 * np.pi * np.fft.fftfreq(self.points, self.spacing))

    @property
    def momentum_cells(self) -> np.ndarray:
        return np.full(self.points, 2 * np.pi / (self.points * self.spacing))

    def fourier(self, values: Array) -> Array:
        return jnp.fft.fftshift(jnp.fft.fft(values, norm="ortho"), -1) * np.exp(-1j * self.k * self.x[0])

    def wave_sums(self, values: Array) -> Array:
        return math.sqrt(self.points) * self.fourier(values)


@dataclasses.dataclass(frozen=True)
class SineGrid(UniformAxis):
    """Equally spaced points between two hard walls, which are not on the grid.

    Args:
        points: Their number.
        low: The place of the first wall.
        high: The place of the second.

    Examples:
        >>> bb.SineGrid(3, 0.0, 4.0).x
        array([1., 2., 3.])
    """

    @property
    def x(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.points + 2)[1:-1]

    @property
    def sines(self) -> np.ndarray:
        """The levels at the points: a symmetric, orthogonal matrix."""
        self.require_matrices()
        j = np.arange(1, self.points + 1)
        return np.sqrt(2 / (self.points + 1)) * np.sin(np.pi * np.outer(j, j) / (self.points + 1))

    def cardinals(self, x: np.ndarray) -> np.ndarray:
        waves = np.sin(np.outer(x - self.low, np.sqrt(2 * self.levels)))
        return waves @ self.sines * np.sqrt(2 / (self.high - self.low))

    @property
    def levels(self) -> np.ndarray:
        return (np.pi * np.arange(1, self.points + 1) / (self.high - self.low)) ** 2 / 2

    @cached_property
    def kinetic_matrix(self) -> np.ndarray:
        return (self.sines * self.levels) @ self.sines

    @cached_property
    def slope_matrix(self) -> np.ndarray:
        j, k = np.ix_(*[np.arange(1, self.points + 1)] * 2)
        odd = (j + k) % 2
        return self.sines @ (4 * odd * j * k / ((j**2 - k**2) * odd + 1 - odd)) @ self.sines / (self.high - self.low)

    @cached_property
    def slopes_at_points(self) -> np.ndarray:
        """The derivative of a sine is a cosine, which does not vanish at the walls."""
        k = np.sqrt(2 * self.levels)
        return np.sqrt(2 / (self.points + 1)) * (k * np.cos(np.outer(self.x - self.low, k))) @ self.sines

    def diagonalise(self, values: Array, axis: int, back: bool) -> Array:
        if self.points < _FFT_FROM:
            return _along(self.sines, values, axis)
        padded = jnp.pad(jnp.moveaxis(values, axis, -1), [(0, 0)] * (values.ndim - 1) + [(1, self.points + 1)])
        return jnp.moveaxis(jnp.fft.rfft(padded).imag[..., 1:-1], -1, axis) * -math.sqrt(2 / (self.points + 1))

    def kinetic_along(self, values: Array, axis: int) -> Array:
        if self.points < LONG:
            return super().kinetic_along(values, axis)
        levels = self.diagonalise(jnp.moveaxis(values, axis, -1), -1, False)
        return jnp.moveaxis(self.diagonalise(levels * like(self.levels, values), -1, True), -1, axis)


@dataclasses.dataclass(frozen=True)
class FourierGrid(UniformAxis):
    """Equally spaced points on a ring, whose kinetic energy is applied by FFT.

    Args:
        points: Their number.
        low: The first point.
        high: The end of the ring. It is the same point as `low`, and is left out.

    Examples:
        >>> bb.FourierGrid(4, 0.0, 2.0).x
        array([0. , 0.5, 1. , 1.5])
    """

    @property
    def x(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.points, endpoint=False)

    def cardinals(self, x: np.ndarray) -> np.ndarray:
        waves = np.exp(1j * np.outer(x - self.low, np.fft.ifftshift(self.k)))
        return np.fft.fft(waves, norm="ortho") / np.sqrt(self.high - self.low)

    @cached_property
    def kinetic_matrix(self) -> np.ndarray:
        self.require_matrices()
        return scipy.linalg.circulant(np.fft.ifft(np.fft.ifftshift(self.k) ** 2 / 2).real)

    @cached_property
    def slope_matrix(self) -> np.ndarray:
        self.require_matrices()
        return scipy.linalg.circulant(np.fft.ifft(1j * np.fft.ifftshift(self.k)).real)

    def slope_along(self, values: Array, axis: int) -> Array:
        if self.points < LONG:
            return super().slope_along(values, axis)
        slopes = 1j * np.fft.ifftshift(self.k) * (2 * np.arange(self.points) != self.points)  # As the matrix has them.
        return jnp.moveaxis(jnp.fft.ifft(slopes * jnp.fft.fft(jnp.moveaxis(values, axis, -1))), -1, axis)

    @property
    def levels(self) -> np.ndarray:
        return super().levels if self.points < _FFT_FROM else np.fft.ifftshift(self.k) ** 2 / 2

    def diagonalise(self, values: Array, axis: int, back: bool) -> Array:
        if self.points < _FFT_FROM:
            return super().diagonalise(values, axis, back)
        # Hartley's transform, which is real and its own inverse.
        waves = jnp.fft.rfft(jnp.moveaxis(values, axis, -1), norm="ortho")
        mirrored = (waves.real + waves.imag)[..., (self.points - 1) // 2 : 0 : -1]
        return jnp.moveaxis(jnp.concatenate([waves.real - waves.imag, mirrored], -1), -1, axis)

    def kinetic_along(self, values: Array, axis: int) -> Array:
        if self.points < _FFT_FROM:
            return super().kinetic_along(values, axis)
        spectrum = jnp.fft.fft(jnp.moveaxis(values[0] + 1j * values[-1], axis, -1))
        return to_parts(jnp.moveaxis(jnp.fft.ifft(spectrum * like(self.levels, values)), -1, axis))[: len(values)]


@dataclasses.dataclass(frozen=True, init=False)
class ProductGrid(AbstractGrid):
    """A grid in two or three dimensions. No matrix over all its points is ever formed.

    Args:
        *grids: One grid for each axis.

    Examples:
        >>> bb.ProductGrid(bb.FourierGrid(32, -8, 8), bb.SineGrid(16, -4, 4)).shape
        (32, 16)
    """

    grids: tuple[Axis, ...]

    def __init__(self, *grids: AbstractGrid) -> None:
        for grid in grids:
            check_type("each argument of ProductGrid", grid, AbstractGrid, "a grid, such as FourierGrid(64, -8, 8)")
        object.__setattr__(self, "grids", tuple(axis for grid in grids for axis in grid.axes))
        if not 1 <= len(self.grids) <= 3:
            raise ValueError(f"ProductGrid takes 1 to 3 axes, not {len(self.grids)}.")
        require(800 * self.size, f"A grid of {self.size:,} points", "Lower points.")

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.grids


AXES: dict[str, Callable[..., Axis]] = {"harmonic": HarmonicGrid, "sine": SineGrid, "fourier": FourierGrid}


def describe(grid: AbstractGrid) -> list[dict[str, Json]]:
    """The grid's axes as JSON."""
    kinds = {kind: name for name, kind in AXES.items()}
    return [{"kind": kinds[type(axis)], **dataclasses.asdict(axis)} for axis in grid.axes]


def described(axes: list[dict[str, Json]]) -> ProductGrid:
    return ProductGrid(*(AXES[x["kind"]](**{key: x[key] for key in x.keys() - {"kind"}}) for x in axes))
