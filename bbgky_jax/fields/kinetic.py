"""kinetic step on a grid: exp(−i τ (p²/2m − Ω L_z)), exactly.

Potential steps that come once a period pump a wave, even from rounding. So a kinetic step takes a `ceiling`, at which
it holds the kinetic energy of faster waves. Those then cannot resonate, and the error control sees to it that they are
empty.
"""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base import TINY, Array, Linear, Split
from ..systems.grids import AbstractGrid, FourierGrid
from .phases import phase

Each = Float[Array, " components"]


def is_periodic(grid: AbstractGrid) -> bool:
    """Whether all axes are rings. For many rows, an FFT then beats the dense matrices of `to_levels` at any size."""
    return all(isinstance(axis, FourierGrid) for axis in grid.axes)


def _levels(grid: AbstractGrid) -> tuple[np.ndarray, ...]:
    """The eigenvalues of p²/2 along each axis, in the order of `to_waves`. They broadcast to the grid's shape."""
    return np.ix_(*(np.fft.ifftshift(axis.k) ** 2 / 2 if is_periodic(grid) else axis.levels for axis in grid.axes))


def _over(grid: AbstractGrid, x: Each) -> Array:
    return x.reshape(-1, *[1] * len(grid.axes))


def to_waves(grid: AbstractGrid, values: Array, back: bool = False) -> Array:
    """Transform onto the eigenstates of p², or back. The last axes of the complex values have the grid's shape."""
    if is_periodic(grid):
        return (jnp.fft.ifftn if back else jnp.fft.fftn)(values, axes=range(-len(grid.axes), 0))
    parts = Split.of(values).stacked.reshape(2, -1, grid.size)
    return jax.lax.complex(*grid.to_levels(parts, back)).reshape(values.shape)


def kinetic_energies(grid: AbstractGrid, masses: Each) -> Array:
    """The kinetic energy of each wave of each component."""
    return reduce(jnp.add, [x / _over(grid, masses) for x in _levels(grid)])


def spectrum(grid: AbstractGrid, masses: Each, rows: Split) -> tuple[Array, Array]:
    """The kinetic energy of each wave of each component, and its fraction of the rows."""
    energies = kinetic_energies(grid, masses)
    weights = Split.of(to_waves(grid, rows.whole.reshape(-1, *energies.shape))).square.sum(0)
    return energies, weights / (weights.sum() + TINY)


def kinetic_step(grid: AbstractGrid, masses: Each, duration: Array, ceiling: Array, precision: np.dtype) -> Linear:
    """exp(−i τ p²/2m), as a function of complex rows.

    The phases of the axes are multiplied, which spares most sines.
    """
    energies = [x / _over(grid, masses) for x in _levels(grid)]
    *of_axes, capped = (phase(precision, -duration * x).whole for x in (*energies, ceiling))
    free = jnp.where(reduce(jnp.add, energies) <= ceiling, reduce(jnp.multiply, of_axes), capped)

    def propagated(rows: Array) -> Array:
        waves = to_waves(grid, rows.reshape(-1, *free.shape))
        return to_waves(grid, waves * free, back=True).reshape(rows.shape)

    return propagated


def rotating_kinetic_step(
    grid: AbstractGrid, masses: Each, duration: Array, ceiling: Array, precision: np.dtype, angles: Each
) -> Linear:
    """The kinetic step on a periodic grid, in a frame that turns by these angles meanwhile.

    L_z commutes with p², and a rotation is three shears: along y, x and y. Each is diagonal in the momentum along its
    axis, and takes a part of the kinetic energy with it.
    """
    count = len(grid.axes)
    angles = _over(grid, angles)
    energies = [x / _over(grid, masses) for x in _levels(grid)]
    fraction = ceiling / sum(x.max() for x in energies)  # The axes are never in momentum together, so each has its own.
    of_x, of_y, *of_z = (duration * jnp.minimum(x, fraction * x.max()) for x in energies)
    # The shortest wave of an even number of points has no slope.
    slopes = (np.fft.ifftshift(axis.k) * (2 * np.arange(axis.points) != axis.points) for axis in grid.axes)
    x, y = grid.coordinates[:2]
    kx, ky = np.ix_(*slopes)[:2]
    outer = phase(precision, jnp.tan(angles / 2) * x * ky - of_y / (1 + jnp.cos(angles))).whole
    outer = math.prod((phase(precision, -z / 2).whole for z in of_z), start=outer)
    inner = phase(precision, -jnp.sin(angles) * y * kx - jnp.cos(angles) * of_x).whole

    def propagated(rows: Array) -> Array:
        values = rows.reshape(-1, len(masses), *grid.shape)
        values = jnp.fft.ifft(jnp.fft.fftn(values, axes=range(1 - count, 0)) * outer, axis=1 - count)
        values = jnp.fft.ifft(jnp.fft.fft(values, axis=-count) * inner, axis=-count)
        values = jnp.fft.ifftn(jnp.fft.fft(values, axis=1 - count) * outer, axes=range(1 - count, 0))
        return values.reshape(rows.shape)

    return propagated
