"""How close a gas comes to the limits of its grid: to its edges, and to exciting the axes that it leaves out."""

import math

import jax.numpy as jnp
import numpy as np

from ..base import ROUNDING, Array, Scalar
from ..states.state import MOMENTA, POINTS, State
from ..systems.base import System
from ..systems.drive import value_at
from ..systems.grids import FourierGrid
from ..systems.spaces import Space, grid_of, over_components
from ..systems.trap import frozen_axes

_OUTER = 1 / 40  # The fraction of an axis, at each end, that counts as its edge.
_LAST = 2  # Points at each end. A cloud that has no atoms there has not reached the edge, however long the axis is.
_FILLED = 0.3  # Of the mean density: with more at its seam, a gas fills its ring.


def _ends(points: int, depth: int) -> np.ndarray:
    return 1.0 * ((np.arange(points) < depth) | (np.arange(points) >= points - depth))


def outermost(space: Space) -> np.ndarray:
    """1 at the points of a grid that count as its edge, and 0 at the others."""
    inner = math.prod(np.ix_(*(1 - _ends(n, math.ceil(_OUTER * n)) for n in space.base.shape)))
    return np.broadcast_to(1 - inner, space.shape).ravel()


def _is_seamless(system: System, t: Scalar, axis: int) -> Array:
    """Whether the potential goes smoothly across the ends of this axis. That of a trap has a kink or a jump there."""
    potential = jnp.stack([jnp.moveaxis(value_at(part.potential, t), axis, 0) for part in system.components], 1)
    bends = jnp.abs(jnp.roll(potential, 1, 0) - 2 * potential + jnp.roll(potential, -1, 0))
    at_seam = jnp.maximum(bends[0], bends[-1]).max()
    return at_seam <= 2 * bends[1:-1].max(initial=0.0) + ROUNDING * jnp.abs(potential).max()


def _in_position(fractions: Array, system: System, t: Scalar) -> Array:
    grid = grid_of(system.space)
    fractions = fractions.reshape(-1, *grid.shape).sum(0)
    inner: Array = jnp.ones(grid.shape)
    for index, axis in enumerate(grid.axes):
        along = jnp.moveaxis(fractions, index, 0).reshape(axis.points, -1).sum(1)
        depth = math.ceil(_OUTER * axis.points)
        ends = _ends(axis.points, depth)
        at_edge = along @ ends
        # Beside a hard wall, the atoms within some distance grow as its cube.
        counts = along @ _ends(axis.points, _LAST) * (depth / _LAST) ** 3 >= at_edge / 2 if depth > _LAST else True
        if isinstance(axis, FourierGrid):
            counts &= ~((at_edge > _FILLED * ends.mean()) & _is_seamless(system, t, index))
        inner *= (1 - counts * ends).reshape(-1, *[1] * (len(grid.axes) - 1 - index))
    return (fractions * (1 - inner)).sum() * system.confines


def edge_fractions(state: State, system: System, t: Scalar) -> Array:
    """The fraction of the atoms in the outermost points, in position and in momentum.

    Where a gas is meant to fill its box or its ring, none count in position.
    """
    fractions = state.representation.edge_distributions(state.coefficients, state.packed_orbitals)
    return jnp.stack([_in_position(fractions[POINTS], system, t), fractions[MOMENTA] @ outermost(state.space)])


def has_frozen_axes(system: System) -> bool:
    return any(across is not None and len(across) for across in frozen_axes(system))


def transverse_excitation(state: State, system: System, t: Scalar) -> Array:
    """The mean field at the densest point, over the level spacing of the frozen axes: the most of any species."""
    fields = system.fields(t, (state.count - 1) * state.distributions[POINTS][None])
    peaks = over_components(state.space, fields[0]).max(-1)
    softest = [np.inf if x is None else jnp.min(x, initial=np.inf) for x in frozen_axes(system)]
    return (peaks / jnp.array(softest)).max()
