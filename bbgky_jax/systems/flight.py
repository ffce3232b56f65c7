"""Free flight on a grid: exp(−i τ p²/2), exactly."""

import jax.numpy as jnp

from ..base import Array, Scalar, Split
from .grids import AbstractGrid

Flight = Split


def phase(angle: Array) -> Split:
    return Split(jnp.cos(angle), jnp.sin(angle))


def flight(grid: AbstractGrid, duration: Scalar) -> Flight:
    return phase(-duration * grid.kinetic_levels)


def fly(grid: AbstractGrid, free: Flight, rows: Array) -> Array:
    levels = Split(*grid.to_levels(rows)) * free
    return grid.to_levels(jnp.stack([levels.real, levels.imag]), True)
