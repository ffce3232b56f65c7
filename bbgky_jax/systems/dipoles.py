"""The dipolar interaction, by FFT and without periodic images.

The kernel is cut off beyond the diagonal of the box, which makes its Fourier transform smooth, and is then brought to
a box of twice the size (Vico, Greengard and Ferrando, J. Comput. Phys. 323, 191).
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache

import equinox as eqx
import numpy as np
import scipy
from jaxtyping import PyTree

from ..base import Array, as_array, is_traced, like, require, show
from ..fock.kernels import opaque
from .drive import Term, TermLike
from .grids import AbstractGrid
from .interactions import AbstractInteraction, Coupling, as_strength, convolve, is_uniform


def _box(grid: PyTree) -> tuple[float, list[int]]:
    """The cut-off, and the points on each axis that keep images beyond it."""
    reach = math.hypot(*(axis.points * axis.spacing for axis in grid.axes))
    return reach, [2 * scipy.fft.next_fast_len(math.ceil((a.points + reach / a.spacing) / 2)) for a in grid.axes]


@lru_cache(4)
def _spectrum(grid: PyTree, direction: tuple[float, ...]) -> np.ndarray:
    reach, lengths = _box(grid)
    k: Sequence[np.ndarray] = [2 * np.pi * np.fft.fftfreq(n, axis.spacing) for n, axis in zip(lengths, grid.axes)]
    k = np.ix_(k[0], k[1], np.abs(k[2][: lengths[2] // 2 + 1]))
    square = sum(x**2 for x in k) + 1e-200
    x = np.maximum(reach * np.sqrt(square), 1e-3)
    shape = sum(n * x for n, x in zip(direction, k)) ** 2 / square - 1 / 3
    shape *= 1 + 3 * (np.cos(x) - np.sin(x) / x) / x**2
    shape[0, 0, 0] = 0
    offsets = (np.r_[: axis.points, -axis.points : 0] for axis in grid.axes)
    return scipy.fft.rfftn(scipy.fft.irfftn(shape, lengths)[np.ix_(*offsets)]).real / grid.weights.flat[0]


@dataclasses.dataclass(frozen=True)
class _Fields:
    direction: tuple[float, ...]

    def __call__(self, strength: Array, densities: Array, grid: AbstractGrid) -> Array:
        lengths = tuple(2 * n for n in grid.shape)
        return like(strength, densities) * convolve(opaque(_spectrum(grid, self.direction)), densities, grid, lengths)


@dataclasses.dataclass(frozen=True)
class DipolarLimit:
    direction: tuple[float, ...]

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        return np.tensordot(self.direction, directions, 1) ** 2 - 1 / 3


class Dipolar(AbstractInteraction):
    """The dipolar interaction strength · (1 − 3 cos²θ) / (4π r³), on a 3D grid of sine or Fourier axes.

    There are no periodic images, even along a `FourierGrid`.

    Args:
        strength: A number, a function of t or a `Drive`.
        axis: The direction of the dipoles, to which θ is the angle.

    Examples:
        >>> axis = bb.FourierGrid(8, -4, 4)
        >>> forces = bb.Contact(0.1) + bb.Dipolar(0.05, axis=(0, 0, 1))
        >>> gas = bb.GridSystem(bb.ProductGrid(axis, axis, axis), lambda x, y, z, t: x**2 + y**2 + z**2, forces)
    """

    strength: Term
    axis: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, strength: TermLike, axis: Sequence[float] | Array = (0, 0, 1)) -> None:
        direction = as_array("axis", axis, real=True)
        if is_traced(direction) or direction.shape != (3,) or not direction.any():
            raise ValueError(f"axis must be three fixed numbers, not all zero, such as (0, 0, 1). It is {show(axis)}.")
        self.strength = as_strength("strength", strength)
        self.axis = tuple(map(float, direction / np.linalg.norm(direction)))

    def on(self, grid: AbstractGrid) -> Coupling:
        if len(grid.axes) != 3:
            raise ValueError(
                f"Dipolar needs a 3D grid, but this one has {len(grid.axes)}D. Give the effective interaction of "
                "a lower dimension as a PairPotential."
            )
        if not is_uniform(grid):
            raise ValueError(
                "Dipolar works by FFT, so it cannot have a harmonic axis. Use SineGrid or FourierGrid axes."
            )
        require(36 * math.prod(_box(grid)[1]), f"The dipolar kernel on {grid.size:,} points", "Lower points.")
        return Coupling((self.strength,), (_Fields(self.axis),), (DipolarLimit(self.axis),))
