"""Signs that a run should not be trusted."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..states.state import State, diagonal

NEGATIVE = -1e-4  # An eigenvalue below this is noticeably negative.
EDGE = 1e-4  # The share of the particles that may sit in the outer twentieth of an axis.
SPARE_ORBITAL = 1e-2  # The population that the least occupied orbital may reach.
WALL = (
    "The potential has a wall far above the kinetic energies of the grid, and its height sets the step. "
    "Use a SineGrid, whose ends are hard walls, or lower the wall to some hundred times the chemical potential."
)


def edge_shares(state: State) -> Array:
    """The share of the particles in the outermost points, in position and in momentum."""
    grid = state.space.base
    outer = np.ones(grid.shape)
    outer[tuple(slice(math.ceil(n / 40), n - math.ceil(n / 40)) for n in grid.shape)] = 0
    outer = np.broadcast_to(outer, state.space.shape).ravel()
    return jnp.stack(
        [
            diagonal(state, rows) @ outer.ravel()
            for rows in (state.mode_functions, state.space.to_momentum(state.mode_functions))
        ]
    )


def _onset(times: np.ndarray | None, flagged: np.ndarray) -> str:
    return "in this state" if times is None else f"from t = {times[flagged.argmax()]:g}"


def positivity_warnings(times: np.ndarray, lowest: dict[int, np.ndarray]) -> list[str]:
    return [
        f"The {order}-RDM is not physical {_onset(times, values < NEGATIVE)}: an eigenvalue goes negative, down to "
        f"{np.nanmin(values):.2g}. Distrust later times. Try another order, or a correction."
        for order, values in lowest.items()
        if np.any(values < NEGATIVE)
    ]


def grid_warnings(times: np.ndarray | None, edges: np.ndarray, spare: np.ndarray) -> list[str]:
    found = [
        f"The cloud reaches the edge of the grid in {where} {_onset(times, share > EDGE)}: "
        f"up to {np.nanmax(share):.2g} of it is in the outermost points. {remedy}"
        for share, where, remedy in (
            (edges[:, 0], "position", "Widen the grid, unless its walls or its ring are physical."),
            (edges[:, 1], "momentum", "Use more points, unless an attraction makes the gas collapse."),
        )
        if np.any(share > EDGE)
    ]
    least = spare.max(-1)
    if np.any(least > SPARE_ORBITAL):
        found.append(
            f"The least occupied orbital holds up to {np.nanmax(least):.2g} of the "
            f"particles {_onset(times, least > SPARE_ORBITAL)}, so there may be too few. Raise modes and compare."
        )
    return found
