"""Momenta between hard walls.

A function that ends at a wall has a kink there. So its momenta have fringes, which are finer than the `momenta` of its
grid, and a tail beyond those. A sum over the grid's own momenta can then miss half of the kinetic energy.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base import Array, Cause, Diagnostic
from .grids import Axis, SineGrid
from .spaces import Space, grid_of, is_grid

_NO_TAIL = 1e-14  # A weight beyond the grid's momenta that is left out. Its root is the error of p².
_TOUCHES = 0.01  # The fraction of the kinetic energy along an axis that its kinks may have.


class Momenta(NamedTuple):
    values: np.ndarray
    amplitudes: Array  # Shape (momenta, points). Its columns are orthonormal.


def has_walls(space: Space) -> bool:
    return is_grid(space) and any(isinstance(axis, SineGrid) for axis in grid_of(space).axes)


@lru_cache(4)
def _between_walls(axis: SineGrid) -> Momenta:
    """The Fourier transform at multiples of π / length, and a Gaussian rule for its tail that keeps p²."""
    n = axis.points
    unit = np.pi / (axis.high - axis.low)
    j = np.arange(-n, n + 1)[:, None]
    level = np.arange(1, n + 1)
    odd = (j + level) % 2 == 1
    cosines = np.where(odd, 2 * level / np.pi, 0) / np.where(odd, level**2 - j**2, 1)
    inner = cosines - 0.5j * np.sign(j) * (np.abs(j) == level)

    weights, shapes = np.linalg.eigh(np.eye(n) / 2 - cosines.T @ cosines)  # The sines hold the other half.
    shapes = shapes[:, weights > _NO_TAIL]
    weights = weights[weights > _NO_TAIL]
    second = np.diag(level**2) / 2 - cosines.T @ (j**2 * cosines)
    squares, mixtures = np.linalg.eigh(shapes.T @ second @ shapes / np.sqrt(np.outer(weights, weights)))
    tail = mixtures.T @ (shapes * np.sqrt(weights / 2)).T  # Half of it in each direction.
    fast = np.sqrt(np.abs(squares))

    values = unit * np.concatenate([-fast[::-1], j[:, 0], fast])
    return Momenta(values, np.concatenate([tail[::-1], inner, tail]) @ axis.sines)


def all_momenta(axis: Axis) -> Momenta:
    """The momenta over which a function of the momentum has its right mean."""
    if isinstance(axis, SineGrid):
        return _between_walls(axis)
    return Momenta(axis.k, axis.fourier(jnp.eye(axis.points)).T)


def touches_walls(space: Space, at_points: np.ndarray, at_momenta: np.ndarray) -> list[Diagnostic]:
    """A warning about sums over the grid's own momenta, from the fractions of the atoms in one or more states."""
    grid = grid_of(space)
    for index, axis in enumerate(grid.axes):
        if not isinstance(axis, SineGrid):
            continue
        others = tuple(k + 1 for k in range(len(grid.axes)) if k != index)
        points, momenta = (np.reshape(x, (-1, *grid.shape)).sum(others) for x in (at_points, at_momenta))
        kinks = (points[:, 0] + points[:, -1]) / axis.spacing**2
        if np.any(kinks > _TOUCHES * momenta @ axis.k**2):
            text = (
                "The gas touches the walls of its SineGrid, so its momentum distribution has fringes between the "
                "grid's momenta. Sums over those, such as a kinetic energy, are far off. "
                "Take the expectation of an OfMomentum in a whole state, or with observe."
            )
            return [Diagnostic(Cause.FRINGES, text)]
    return []
