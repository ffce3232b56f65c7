"""From the functions of one grid to those of another."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy

from ..base import Array, array_module, check_type
from .grids import AbstractGrid, Axis

_SPARE_NODES = 32  # Beyond the π to a wavelength that Gauss's rule needs.


def gauss_rule(wave_number: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that integrate waves up to this wave number from −1 to 1."""
    return scipy.special.roots_legendre(int(0.6 * wave_number) + _SPARE_NODES)


@functools.lru_cache(3)  # The axes of a grid are often alike.
def overlaps(new: Axis, old: Axis) -> np.ndarray:
    """The matrix that projects the functions of `old` on those of `new`."""
    if new == old:
        return np.eye(new.points)
    low, high, momentum = new.reach
    start, end, other = old.reach
    low = max(low, start)
    high = min(high, end)
    half = max(high - low, 0) / 2
    nodes, weights = gauss_rule((momentum + other) * half)
    x = low + half * (nodes + 1)
    return (new.cardinals(x).conj().T * half * weights) @ old.cardinals(x)


def along_axes(matrices: Sequence[Array], rows: Array) -> Array:
    """Apply one matrix to each axis of functions whose flat points are the last axis."""
    values = rows.reshape(-1, *(matrix.shape[1] for matrix in matrices))
    for matrix in matrices:  # Each takes the first of the axes and puts it last.
        values = array_module(values, matrix).tensordot(values, matrix, (1, 1))
    return values.reshape(*rows.shape[:-1], -1)


def check_other_grid(what: str, grid: AbstractGrid, own: object) -> AbstractGrid:
    """Raise unless a state on `own` can be moved to this grid. It returns the state's own grid."""
    check_type("grid", grid, AbstractGrid, "a grid, such as FourierGrid(256, -40, 40)")
    if not isinstance(own, AbstractGrid):
        raise ValueError(f"{what} needs a gas on a grid. On a lattice, see momentum_distribution.")
    if len(grid.axes) != len(own.axes):
        raise ValueError(f"grid has {len(grid.axes)} axes, but the state has {len(own.axes)}. Give one for each.")
    return own
