"""The panels of a run on all modes: the depleted atoms, beside the condensate."""

from typing import cast

import numpy as np

from ..base import Array
from ..dynamics.representations.profiles import Profiled
from ..observables.spectra import depletion
from ..results.result import Result
from ..states.state import MOMENTA, POINTS, State
from ..systems.spaces import grid_of
from .canvas import Axes, band, image

_DECADES = 10  # Of the momentum distribution, below its peak.


def _profiles(state: State) -> Array:
    return cast(Profiled, state.representation).profiles(state.coefficients)


def depletion_panel(result: Result, axes: Axes) -> None:
    values = np.asarray(depletion(result))
    axes.plot(result.times, values, linewidth=1, label="all")
    if "sampling_error" in result.series:
        band(result.times, values, result.sampling_error, axes)
    if "beyond_grid" in result.series:
        axes.plot(result.times, result.beyond_grid, linewidth=1, linestyle="--", label="beyond the grid")
        axes.legend(fontsize="small")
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


def column_panel(result: Result, depleted: bool, axes: Axes) -> None:
    """The atoms of the condensate or outside it, over the first two axes and summed along any third."""
    space, shares = result.space, np.asarray(result.state.map(_profiles))[int(depleted), POINTS]
    x, y = (points.ravel() for points in space.coordinates[:2])
    areas = np.outer(*(axis.cells for axis in grid_of(space).axes[:2])) if result.on_grid else 1.0
    image(axes, x, y, float(result.state.count) * shares.reshape(len(x), len(y), -1).sum(-1) / areas, cmap="magma")
    what, whose = (
        "Column density" if len(space.shape) > 2 else "Density",
        "depleted atoms" if depleted else "condensate",
    )
    axes.set(title=f"{what} of the {whose} at t = {result.t_end:g}", xlabel="x", ylabel="y", aspect="equal")
