"""The panels of a run on all modes: the depleted atoms, beside the condensate."""

from typing import cast

import numpy as np

from ..base import Array
from ..dynamics.representations.profiles import Profiled
from ..observables.spectra import depletion
from ..results.result import Result
from ..states.state import MOMENTA, State
from ..systems.spaces import grid_of
from .canvas import Axes

_DECADES = 10  # Of the momentum distribution, below its peak.


def _profiles(state: State) -> Array:
    return cast(Profiled, state.representation).profiles(state.coefficients)


def depletion_panel(result: Result, axes: Axes) -> None:
    axes.plot(result.times, depletion(result), linewidth=1)
    axes.set(title="Depletion", xlabel="t", ylabel="share of the atoms")


def momentum_panel(result: Result, axes: Axes) -> None:
    """Along the first axis, at the first time and the last."""
    space, last = result.space, int(np.sum(result.reached)) - 1
    momenta = space.momenta[0].ravel()
    cells = grid_of(space).axes[0].momentum_cells if result.on_grid else 1.0
    for index, colour in {0: "C0", last: "C1"}.items():
        shares = np.asarray(result.state_at(index).map(_profiles))[:, MOMENTA]
        condensed, depleted = shares.reshape(2, len(momenta), -1).sum(-1) / cells
        axes.plot(momenta, condensed + depleted, colour, linewidth=1, label=f"t = {result.times[index]:g}")
        axes.plot(momenta, depleted, colour, linewidth=1, linestyle="--", label="its depleted atoms")
    top = 2 * (condensed + depleted).max()
    bottom = max(depleted.min() / 2, top * 10.0**-_DECADES)
    axes.set(title="Momentum distribution", xlabel="k", yscale="log", ylim=(bottom, top))
    axes.legend(loc="upper right", fontsize="small")
