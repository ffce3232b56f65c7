"""The picture of one run."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..observables.correlations import g2
from ..results.result import Result
from ..systems.grids import AbstractGrid
from .canvas import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _image(axes: Any, x: Any, y: Any, values: Any, **style: Any) -> None:
    axes.figure.colorbar(axes.pcolormesh(x, y, values.T, shading="nearest", rasterized=True, **style), ax=axes)


def _first_axis(result: Result, density: np.ndarray) -> tuple[np.ndarray, np.ndarray, slice]:
    """The points of the first axis, the density integrated over the others, and the part that is occupied."""
    space = result.space
    if not isinstance(space, AbstractGrid):
        return np.arange(result.modes), density, slice(None)
    line = (density * space.weights).reshape(*density.shape[:2], -1).sum(-1) / space.axes[0].cells
    peak = np.nanmax(line, axis=0)
    occupied = np.flatnonzero(peak > 1e-3 * peak.max())
    return space.axes[0].x, line, slice(max(occupied[0] - 1, 0), occupied[-1] + 2)


def _carpet(axes: Any, result: Result, density: Any) -> None:
    x, line, shown = _first_axis(result, np.asarray(density))
    if len(x) <= 4 and not result.on_grid:
        axes.plot(result.times, line, label=[f"mode {i}" for i in x] if len(x) > 1 else "mode 0", linewidth=1)
        axes.legend(loc="upper right")
    else:
        _image(axes, result.times, x[shown], line[:, shown], cmap="magma")
    axes.set(title="Density", xlabel="t", ylabel="x" if result.on_grid else "mode" if len(x) > 4 else None)


def populations_panel(axes: Any, result: Result, order: int) -> None:
    populations = np.asarray(result.natural_populations(order))
    axes.plot(
        result.times, populations if populations.shape[1] <= 12 else populations[:, [*range(11), -1]], linewidth=1
    )
    if np.nanmin(populations[:, 0]) > 0.85:
        axes.set_yscale("symlog", linthresh=1e-4)
    axes.set(title=f"Natural populations of the {order}-RDM", xlabel="t")


def _plane(axes: Any, result: Result, values: Any, title: str, **style: Any) -> None:
    """A function over the first two axes, cut through the middle of any others."""
    space = result.space
    x, y = (points.ravel() for points in space.coordinates[:2])
    cut = np.asarray(values).reshape(space.shape)
    while cut.ndim > 2:
        cut = cut[..., cut.shape[-1] // 2]
    _image(axes, x, y, cut, **({"cmap": "magma"} | style))
    axes.set(title=f"{title} at t = {result.t_end:g}", xlabel="x", ylabel="y", aspect="equal")


def _correlations(axes: Any, result: Result) -> None:
    """g² − 1 in the last state, where there are particles to speak of."""
    density = np.asarray(result.state.density()).ravel()
    occupied = density > 1e-3 * density.max()
    if len(result.space.shape) > 1:
        values = np.where(occupied, np.ravel(g2(result.state, int(density.argmax()))) - 1, np.nan)
    else:
        shown = slice(occupied.argmax(), len(occupied) - occupied[::-1].argmax())
        values = np.where(np.outer(occupied, occupied), np.asarray(g2(result.state)) - 1, np.nan)[shown, shown]
    reach = np.nanmax(np.abs(values))
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if len(result.space.shape) > 1:
        _plane(axes, result, values, "g² − 1 with the densest point", **style)
    else:
        x = result.space.coordinates[0][shown]
        _image(axes, x, x, values, **style)
        axes.set(title=f"g² − 1 at t = {result.t_end:g}", xlabel="x", ylabel="x′", aspect="equal")


def _series(axes: Any, times: Any, values: Any, title: str) -> None:
    axes.plot(times, np.real(values), linewidth=1)
    axes.set(title=title, xlabel="t")


def _panels(result: Result, few: bool) -> list[tuple[Any, ...]]:
    """Those of one species. `few` leaves out the pairs."""
    panels: list[tuple[Any, ...]] = []
    if result.states.packed_orbitals is not None or not result.on_grid:
        panels.append((_carpet, result, result.density()))
    elif "density" in result.observed:
        panels.append((_carpet, result, result.observables["density"]))
    panels += [
        (populations_panel, result, order) for order in (1, 2)[: 2 - few] if order <= result.representation.order
    ]
    if len(result.space.shape) > 1:
        panels.append((_plane, result, result.state.density(), "Density"))
    if result.solved.order > 1 and result.space.size > 2 and not few and result.solved.reduction_bytes(2) < 2**30:
        panels.append((_correlations, result))
    return panels


def draw_run(result: Result) -> "Figure":
    names = getattr(result.space, "names", ())
    kept = [name for name in names if hasattr(result.representation, "species")]
    panels = [("", panel) for panel in _panels(result, False)] if not names else []
    panels += [(f"{name}: ", panel) for name in kept for panel in _panels(result.species(name), True)]
    series = {"Change of energy": result.energy - result.energy[0]}
    if getattr(result.representation, "lossy", False):
        series["Atoms"] = result.atoms
    if "sampling_error" in result.series:
        series["Sampling error"] = result.sampling_error
    series |= dict([(name, values) for name, values in result.observables.items() if values.ndim == 1][:4])
    panels += [("", (_series, result.times, values, name)) for name, values in series.items()]
    title = f"{int(result.state.count)} particles, {result.modes} modes, order {result.solved.label}"
    if result.closure:
        title += f", {result.closure}"
    if not result.ok:
        title += f": stopped at t = {result.t_end:g}"
    figure, all_axes = canvas(len(panels), title, warnings=result.warnings)
    for axes, (prefix, (draw, *arguments)) in zip(all_axes, panels):
        draw(axes, *arguments)
        axes.set_title(prefix + axes.get_title())
    return figure
