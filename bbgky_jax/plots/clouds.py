"""Panels of where the atoms are, and how fast."""

from functools import reduce
from typing import cast

import numpy as np

from ..base import Array, Json
from ..observables.sampling import is_sampled
from ..results.result import Result
from ..states.profiles import Profiled
from ..states.state import MOMENTA, POINTS, State
from ..systems.grids import AbstractGrid
from ..systems.spaces import Space, grid_of, is_grid
from .canvas import Axes, QuadMesh, band, dashes, image, legend, refined
from .labels import Labels
from .series import error_of

OCCUPIED = 1e-3  # The fraction of the peak density below which nothing is drawn.
FEW = 4  # Modes, up to which each gets a curve of its own.
_NEARLY_UNIFORM = 0.5  # The least density, over the largest.
_DECADES = 7  # Of the momentum distribution, below its peak.


def occupied(profile: np.ndarray, fraction: float = OCCUPIED) -> slice:
    found = np.flatnonzero(profile > fraction * np.nanmax(profile))
    return slice(max(found[0] - 1, 0), found[-1] + 2) if len(found) else slice(None)


def lowest_shown(density: np.ndarray) -> float:
    """Zero, unless the density is so nearly uniform that its structure would vanish on that scale."""
    lowest = float(np.nanmin(density))
    return lowest if lowest > _NEARLY_UNIFORM * np.nanmax(density) else 0.0


def summed(space: Space, density: Array, kept: int) -> np.ndarray:
    """A density, with any leading axes, integrated over all but the first axes of its space."""
    fractions = np.reshape(density, (-1, *space.shape)) * space.weights
    cells = reduce(np.multiply.outer, [x.cells for x in grid_of(space).axes[:kept]]) if is_grid(space) else 1.0
    return fractions.reshape(-1, *space.shape[:kept], space.size // np.prod(space.shape[:kept])).sum(-1) / cells


def in_atoms(result: Result, density: Array) -> np.ndarray:
    return np.reshape(density, (len(result.times), -1)) * np.asarray(result.atoms)[:, None]


def carpet(result: Result, density: Array, axes: Axes) -> None:
    """Draw the density of one component along the first axis, against time."""
    labels = Labels(result)
    x = result.space.coordinates[0].ravel()
    line = summed(result.space.base, in_atoms(result, density), 1)
    if result.space.base.size <= FEW and not result.on_grid:
        for mode, (atoms, style) in enumerate(zip(in_atoms(result, density).T, dashes())):
            axes.plot(result.times, atoms, style, label=labels.named(f"mode {mode}"), linewidth=2.6 - 0.5 * mode)
        legend(axes)
        axes.set(title="Atoms in each mode", xlabel=labels.time, ylabel="atoms")
        return
    if result.on_grid:
        shown = occupied(np.nanmax(line, 0))
        x, line = refined(x[shown], line[:, shown], 1)
    image(axes, result.times, x, line, labels.density(1), vmin=lowest_shown(line))
    axes.set(title="Density", xlabel=labels.time, ylabel=labels.position(0))


def plane(
    source: Result | State, space: Space, values: np.ndarray, axes: Axes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Label the axes for values over the first two, and return them on points that are fine enough to look smooth."""
    x, y = (points.ravel() for points in space.coordinates[:2])
    labels = Labels(source)
    axes.set(xlabel=labels.position(0), ylabel=labels.position(1), aspect="equal")
    if is_grid(space):
        x, values = refined(x, values, 0)
        y, values = refined(y, values, 1)
    return x, y, values


def zoom(space: Space, density: np.ndarray, axes: Axes) -> None:
    if is_grid(space):
        x, y = (space.coordinates[k].ravel()[occupied(density.max(1 - k))] for k in (0, 1))
        axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def column(source: Result | State, space: Space, density: Array, title: str, axes: Axes, **style: Json) -> QuadMesh:
    """A density in atoms, over the first two axes and summed along any third."""
    values = summed(space, density, 2)[0]
    style.setdefault("vmin", lowest_shown(values))
    mesh = image(axes, *plane(source, space, values, axes), Labels(source).density(2), **style)
    zoom(space, values, axes)
    axes.set_title(title)
    return mesh


def _profiles(state: State) -> Array:
    """The profiles, as fractions of the atoms that are left."""
    kind = cast(Profiled, state.representation)
    return kind.profiles(state.coefficients) / kind.survival(state.coefficients, 1)


def is_speckled(result: Result) -> bool:
    """Whether random columns or fields stand for its depleted atoms."""
    return is_sampled(result.solved) and not result.solved.dense_order


def last_density(result: Result, part: int | None, axes: Axes) -> None:
    """Draw the last density: of all atoms, or on all modes of the condensate (0) or of the depleted atoms (1)."""
    state = result.state
    space = result.space
    density = state.density() if part is None else state.map(_profiles)[part, POINTS] / space.weights.ravel()
    what = "Column density" if len(space.shape) > 2 else "Density"
    whose = "" if part is None else (" of the condensate", " of the depleted atoms")[part]
    noise = "\n(its speckle is the noise of the samples)" if part == 1 and is_speckled(result) else ""
    column(result, space, state.atoms * density, f"{what}{whose} at {Labels(result).at(result.t_end)}{noise}", axes)


def _over_momenta(state: State) -> Array:
    """All atoms, and on all modes also the depleted ones."""
    total = state.distributions[MOMENTA][None]
    if not isinstance(state.representation, Profiled):
        return total
    return total.repeat(2, 0).at[1].set(_profiles(state)[1, MOMENTA])


def momentum_panel(result: Result, axes: Axes) -> None:
    """Draw the momentum distribution along the first axis, at the first time and the last."""
    labels = Labels(result)
    momenta = result.space.momenta[0].ravel()
    cells = grid_of(result.space).axes[0].momentum_cells if result.on_grid else 1.0
    states = {float(result.times[0]): result.state_at(0)} if result.states.has_points else {}
    for (t, state), colour in zip((states | {result.t_end: result.state}).items(), ("C0", "C1")):
        fractions = np.asarray(state.map(_over_momenta))
        curves = fractions.reshape(len(fractions), len(momenta), -1).sum(-1) / cells
        for values, style, name in zip(curves, ("-", "--"), (labels.at(t), "its depleted atoms")):
            axes.plot(
                momenta, values, colour + style, linewidth=1.2, label=name, marker=None if result.on_grid else "o"
            )
    frame_momenta(labels, momenta, axes)


def frame_momenta(labels: Labels, momenta: np.ndarray, axes: Axes) -> None:
    """The scales and the words of a panel whose momentum distributions are drawn."""
    drawn = np.array([line.get_ydata() for line in axes.lines])
    top = 2 * np.nanmax(drawn)
    floor = top * 10.0**-_DECADES
    bottom = max(np.nanmin(drawn) / 2, floor)
    axes.set(title="Momentum distribution", xlabel=labels.momentum, ylabel=labels.momentum_density)
    axes.set(yscale="log", ylim=(bottom, top))
    if labels.source.on_grid:  # A fine grid has many momenta that no atom has.
        shown = momenta[occupied(np.nanmax(drawn, 0), floor / top)]
        axes.set_xlim(shown[0], shown[-1])
    legend(axes)


def _flown(result: Result, name: str) -> tuple[AbstractGrid, np.ndarray, str]:
    duration, grid = cast(tuple[float, AbstractGrid], result.flight)
    last = int(np.sum(result.reached)) - 1
    title = "After" if result.flight_shot is None else "A single shot after"
    title += f" a flight of {Labels(result).at(duration).removeprefix('t = ')}"
    return grid, np.asarray(result.state.atoms * result.observables[name][last]).reshape(-1, grid.size).sum(0), title


def flight_profile(result: Result, name: str, axes: Axes) -> None:
    """Draw the density along the first axis, after a release at the last time."""
    grid, density, title = _flown(result, name)
    labels = Labels(result)
    x = grid.axes[0].x
    line = summed(grid, density, 1)[0]
    axes.plot(x, line, linewidth=1.5)
    if error := error_of(result, name):
        last = np.asarray(error[0][int(np.sum(result.reached)) - 1] * result.state.atoms)
        band(x, line, summed(grid, last, 1).sum(0), error[1], axes)
    axes.set(title=title, xlabel=labels.position(0), ylabel=labels.density(1))


def flight_image(result: Result, name: str, axes: Axes) -> None:
    column(result, *_flown(result, name), axes)
