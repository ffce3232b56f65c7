"""Panels of the structure factor and of the current."""

from functools import partial

import numpy as np

from ..observables.sampling import is_sampled, sampling_error
from ..observables.structure import structure_factor
from ..results.result import Result
from ..states.state import State
from .canvas import Axes, Panel, dashes, legend
from .clouds import FEW, column, summed
from .labels import Labels

_FLAT = 1e-6  # Of a density: a spread below this is only the error of the integration.
_NOISE = 2  # Nor does a spread count that is within this many sampling errors.
_ARROWS = 16  # Along an axis.


def is_uniform(result: Result) -> bool:
    """Whether no picture of its density would show more than noise."""
    if result.space.base.size <= FEW or not result.states.has_points or result.solved.order < 2:
        return False
    densities = np.reshape(result.density(), (len(result.times), -1, result.space.base.size))[
        np.asarray(result.reached)
    ]
    allowed = _FLAT * densities.mean()
    if is_sampled(result.solved):
        allowed += _NOISE * np.sqrt(np.mean(np.square(sampling_error(State.density, result.state))))
    return bool(densities.std(-1).max() <= allowed)


def _along_x(result: Result, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positive momenta along the first axis, with the others nearest to zero."""
    first, *others = (k.ravel() for k in result.space.momenta)
    line = np.reshape(values, result.space.base.shape)[(slice(None), *(np.abs(k).argmin() for k in others))]
    return first[first > 0], line[first > 0]


def structure_panel(result: Result, axes: Axes) -> None:
    """Draw the structure factor at the last time, and at the first if that is known."""
    labels = Labels(result)
    curves = {}
    if "structure_factor" in result.observed:
        curves[float(result.times[0])] = result.observables["structure_factor"][0]
    elif result.representation.order > 1:
        curves[float(result.times[0])] = structure_factor(result.state_at(0))
    curves[result.t_end] = structure_factor(result.state)
    for (t, values), style in zip(curves.items(), dashes()):
        axes.plot(*_along_x(result, np.asarray(values)), linestyle=style, marker=".", markersize=3, label=labels.at(t))
    axes.axhline(1, color="0.5", linewidth=0.8, label="uncorrelated atoms")
    axes.set(title="Structure factor", xlabel=labels.momentum, ylabel="S(k)")
    legend(axes)


def _current_panel(result: Result, axes: Axes) -> None:
    """Draw the current of all components. In 3D it is summed along z."""
    labels = Labels(result)
    base = result.space.base
    title = f"Current at {labels.at(result.t_end)}"
    last = int(np.sum(result.reached)) - 1
    flow = np.reshape(result.observables["current"][last], (len(base.shape), -1, *base.shape)).sum(1)
    x, *others = (points.ravel() for points in base.coordinates)
    if not others:
        axes.plot(x, result.state.atoms * flow[0], linewidth=1.5)
        axes.set(title=title, xlabel=labels.position(0), ylabel="atoms per time")
        return
    density = np.reshape(result.state.atoms * result.state.density(), (-1, *base.shape)).sum(0)
    column(result, base, density, title, axes)
    along_x, along_y = (summed(base, part, 2)[0] for part in flow[:2])
    rows, columns = (slice(None, None, -(-len(points) // _ARROWS)) for points in (x, others[0]))
    if largest := np.hypot(along_x, along_y).max():
        arrows = along_x[rows, columns].T, along_y[rows, columns].T
        axes.quiver(x[rows], others[0][columns], *arrows, color="cyan", pivot="middle", scale=_ARROWS * largest / 2)


def panels(result: Result, uniform: bool) -> list[Panel]:
    """The panels of what was observed. A uniform gas always gets its structure factor."""
    names = ["structure_factor", *(f"structure_factor_{species}" for species in result.space.species)]
    asked = result.solved.order > 1 and any(name in result.observed for name in names)
    found: list[Panel] = [partial(structure_panel, result)] if asked or uniform else []
    if "current" in result.observed and result.on_grid:
        found.append(partial(_current_panel, result))
    return found
