"""Whether the axes that a 1D or 2D gas leaves out are really frozen."""

import numpy as np

from ..base import Array, Cause, Doubt, program
from ..states.state import POINTS, State
from ..systems.base import System
from ..systems.spaces import by_species
from ..systems.trap import frozen_axes


@program
def _peak_fields(system: System, t: Array, state: State) -> Array:
    """For each species. It is the chemical potential of a gas at rest that the interaction dominates."""
    fields = system.fields(t, (state.count - 1) * state.shares[POINTS][None])
    return by_species(state.space, fields[0]).max(-1)


def thawed(system: System, t: float, state: State) -> list[Doubt]:
    softest = np.array([np.inf if x is None else np.min(x, initial=np.inf) for x in frozen_axes(system)])
    if np.all(np.isinf(softest)):
        return []
    ratio = np.max(np.asarray(_peak_fields(system, np.asarray(t, float), state)) / softest)
    if not ratio > 1:
        return []
    text = (
        f"The chemical potential would excite the frozen axes at t = {t:g}: it is {ratio:.2g} times their level "
        "spacing. Use a grid in 3D, fewer atoms, or higher frequencies in across."
    )
    return [Doubt(Cause.FROZEN, text)]
