"""Free flight on a grid: exp(−i τ p²/2), exactly."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Scalar, Split
from ..systems.grids import AbstractGrid, FourierGrid

Flight = Split  # The phase of each level of p².


def phase(angle: Array) -> Split:
    return Split(jnp.cos(angle), jnp.sin(angle))


def _is_periodic(grid: AbstractGrid) -> bool:
    """For many rows, an FFT then beats the dense matrices of `to_levels` at any size."""
    return all(isinstance(axis, FourierGrid) for axis in grid.axes)


def flight(grid: AbstractGrid, duration: Scalar) -> Flight:
    """The phases of the axes are multiplied, which spares most of the sines."""
    levels = [np.fft.ifftshift(axis.k) ** 2 / 2 if _is_periodic(grid) else axis.levels for axis in grid.axes]
    return reduce(Split.__mul__, (phase(-duration * x) for x in np.ix_(*levels)))


def fly(grid: AbstractGrid, free: Flight, rows: Split) -> Split:
    if _is_periodic(grid):
        values, axes = jax.lax.complex(rows.real, rows.imag).reshape(-1, *grid.shape), range(-len(grid.axes), 0)
        flown = jnp.fft.ifftn(jnp.fft.fftn(values, axes=axes) * free.whole, axes=axes)
        return Split.of(flown.reshape(rows.real.shape))
    levels = Split(*grid.to_levels(rows.stacked)) * free.map(jnp.ravel)
    return Split(*grid.to_levels(levels.stacked, True))
