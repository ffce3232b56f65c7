"""The picture of one run."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..base import Array, Json
from ..dynamics.methods import label
from ..dynamics.representations.profiles import Profiled
from ..observables.correlations import g2
from ..results.result import Result
from ..systems.grids import AbstractGrid
from .all_modes import column_panel, depletion_panel, momentum_panel
from .canvas import Axes, Figure, band, canvas, image

_CURVES = 12  # The most populations in one panel. The lowest is always among them, as it shows negativity.
_OCCUPIED = 1e-3  # The share of the peak density below which nothing is drawn.
Panel = Callable[[Axes], None]


def _first_axis(result: Result, density: np.ndarray) -> tuple[np.ndarray, np.ndarray, slice]:
    """The points of the first axis, the density integrated over the others, and the part that is occupied."""
    space = result.space
    if not isinstance(space, AbstractGrid):
        return np.arange(result.modes), density, slice(None)
    line = (density * space.weights).reshape(*density.shape[:2], -1).sum(-1) / space.axes[0].cells
    peak = np.nanmax(line, axis=0)
    occupied = np.flatnonzero(peak > _OCCUPIED * peak.max())
    return space.axes[0].x, line, slice(max(occupied[0] - 1, 0), occupied[-1] + 2)


def _carpet(result: Result, density: Array, axes: Axes) -> None:
    x, line, shown = _first_axis(result, np.asarray(density))
    if len(x) <= 4 and not result.on_grid:
        axes.plot(result.times, line, label=[f"mode {i}" for i in x] if len(x) > 1 else "mode 0", linewidth=1)
        axes.legend(loc="upper right")
    else:
        image(axes, result.times, x[shown], line[:, shown], cmap="magma")
    axes.set(title="Density", xlabel="t", ylabel="x" if result.on_grid else "mode" if len(x) > 4 else None)


def populations_panel(result: Result, order: int, axes: Axes) -> None:
    populations = np.asarray(result.natural_populations(order))
    shown = populations if populations.shape[1] <= _CURVES else populations[:, [*range(_CURVES - 1), -1]]
    axes.plot(result.times, shown, linewidth=1)
    if np.nanmin(populations[:, 0]) > 0.85:
        axes.set_yscale("symlog", linthresh=1e-4)
    axes.set(title=f"Natural populations of the {order}-RDM", xlabel="t")


def _plane(result: Result, values: Array, title: str, axes: Axes, **style: Json) -> None:
    """A function over the first two axes, cut through the middle of any others."""
    space = result.space
    x, y = (points.ravel() for points in space.coordinates[:2])
    cut = np.asarray(values).reshape(space.shape)
    while cut.ndim > 2:
        cut = cut[..., cut.shape[-1] // 2]
    image(axes, x, y, cut, **({"cmap": "magma"} | style))
    axes.set(title=f"{title} at t = {result.t_end:g}", xlabel="x", ylabel="y", aspect="equal")


def _correlations(result: Result, axes: Axes) -> None:
    """g² − 1 in the last state, where there are particles to speak of."""
    density = np.asarray(result.state.density()).ravel()
    occupied = density > _OCCUPIED * density.max()
    if len(result.space.shape) > 1:
        values = np.where(occupied, np.ravel(g2(result.state, int(density.argmax()))) - 1, np.nan)
    else:
        shown = slice(occupied.argmax(), len(occupied) - occupied[::-1].argmax())
        values = np.where(np.outer(occupied, occupied), np.asarray(g2(result.state)) - 1, np.nan)[shown, shown]
    reach = np.nanmax(np.abs(values))
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if len(result.space.shape) > 1:
        _plane(result, values, "g² − 1 with the densest point", axes, **style)
    else:
        x = result.space.coordinates[0][shown]
        image(axes, x, x, values, **style)
        axes.set(title=f"g² − 1 at t = {result.t_end:g}", xlabel="x", ylabel="x′", aspect="equal")


def _series(times: Array, values: Array, errors: Array | None, title: str, axes: Axes) -> None:
    axes.plot(times, values.real, linewidth=1)
    if errors is not None:
        band(times, values.real, errors, axes)
    axes.set(title=title, xlabel="t")


def _panels(result: Result, few: bool) -> list[Panel]:
    """Those of one species. `few` leaves out the pairs."""
    panels: list[Panel] = []
    if result.states.has_points:
        panels.append(partial(_carpet, result, result.density()))
    elif "density" in result.observed:
        panels.append(partial(_carpet, result, result.observables["density"]))
    if isinstance(result.representation, Profiled):
        panels += [partial(depletion_panel, result), partial(momentum_panel, result)]
    top = 1 if few else result.representation.dense_order
    panels += [partial(populations_panel, result, order) for order in range(1, top + 1)]
    if len(result.space.shape) > 1 and isinstance(result.solved, Profiled):
        panels += [partial(column_panel, result, depleted) for depleted in (False, True)]
    elif len(result.space.shape) > 1:
        panels.append(partial(_plane, result, result.state.density(), "Density"))
    if result.solved.order > 1 and result.space.size > 2 and not few:
        panels.append(partial(_correlations, result))
    return panels


def draw_run(result: Result) -> Figure:
    names = result.space.names
    kept = [name for name in names if hasattr(result.representation, "species")]
    panels = [("", panel) for panel in _panels(result, False)] if not names else []
    panels += [(f"{name}: ", panel) for name in kept for panel in _panels(result.species(name), True)]
    series = {"Change of energy": result.energy - result.energy[0]}
    if result.representation.lossy:
        series["Atoms"] = result.atoms
    observed, drawn = result.observables, ["depletion"] if isinstance(result.representation, Profiled) else []
    if "sampling_error" in result.series and not drawn:
        series["Sampling error"] = result.sampling_error
    drawn += [f"{name}_error" for name in observed]  # As bands.
    series |= dict([(name, x) for name, x in observed.items() if x.ndim == 1 and name not in drawn][:4])
    panels += [
        ("", partial(_series, result.times, x, observed.get(f"{name}_error"), name)) for name, x in series.items()
    ]
    title = f"{int(result.state.count)} particles, {result.modes} modes, order {label(result.solved)}"
    if result.closure:
        title += f", {result.closure}"
    if not result.ok:
        title += f": stopped at t = {result.t_end:g}"
    figure, all_axes = canvas(len(panels), title, warnings=result.warnings)
    for axes, (prefix, draw) in zip(all_axes, panels):
        draw(axes)
        axes.set_title(prefix + axes.get_title())
    return figure
