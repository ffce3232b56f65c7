"""Whether the axes that a 1D or 2D gas leaves out are really frozen."""

import jax.numpy as jnp
import numpy as np

from ..base import Array, Cause, Doubt, Scalar
from ..states.state import POINTS, State
from ..systems.base import System
from ..systems.spaces import over_components
from ..systems.trap import frozen_axes
from .signs import Sign, onset_of, since


def has_frozen_axes(system: System) -> bool:
    return any(across is not None and len(across) for across in frozen_axes(system))


def thawing(state: State, system: System, t: Scalar) -> Array:
    """The mean field at the densest point, over the level spacing of the frozen axes: the most of any species."""
    fields = system.fields(t, (state.count - 1) * state.shares[POINTS][None])
    peaks = over_components(state.space, fields[0]).max(-1)
    softest = [np.inf if x is None else jnp.min(x, initial=np.inf) for x in frozen_axes(system)]
    return (peaks / jnp.array(softest)).max()


def thawed(times: np.ndarray | None, ratios: np.ndarray) -> list[Sign]:
    """From the `thawing` at each time."""
    if (onset := onset_of(ratios > 1)) is None:
        return []
    text = (
        f"The chemical potential would excite the frozen axes {since(times, onset)}: it is up to "
        f"{np.nanmax(ratios):.2g} times their level spacing. Use a grid in 3D, fewer atoms, or higher frequencies in "
        "across."
    )
    return [Sign(onset, Doubt(Cause.FROZEN, text))]
