"""Figures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..observables.correlations import g2
from ..result import Result
from ..studies.converge import Convergence
from ..studies.sweep import Sweep
from ..support.checks import check_type
from ..systems.grids import AbstractGrid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def canvas(panels: int, title: str, columns: int = 2) -> tuple["Figure", list[Any]]:
    from matplotlib.figure import Figure  # Late, because it is slow to import. Without pyplot it needs no screen.

    rows = -(-panels // columns)
    figure = Figure(figsize=(5.2 * columns, 3.3 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]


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
    if len(x) <= 4 and not result.layout.moving:
        axes.plot(result.times, line, label=[f"mode {i}" for i in x] if len(x) > 1 else "mode 0", linewidth=1)
        axes.legend(loc="upper right")
    else:
        _image(axes, result.times, x[shown], line[:, shown], cmap="magma")
    axes.set(title="Density", xlabel="t", ylabel="x" if result.layout.moving else "mode" if len(x) > 4 else None)


def _populations(axes: Any, result: Result, order: int) -> None:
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


def _convergence(report: Convergence) -> "Figure":
    figure, (axes, populations) = canvas(2, " ".join(line.strip() for line in repr(report).splitlines()[:2]))
    for name, distance in report.distances.items():
        axes.plot(report.result.times, distance, linewidth=1, label=f"distance to {name}")
    axes.plot(report.result.times, report.negativity, linewidth=1, label="negativity")
    axes.axhline(report.tolerance, color="black", linestyle=":", label="tolerance")
    axes.set(yscale="log", ylim=(1e-4 * report.tolerance, 1), xlabel="t", title="Signs of error")
    axes.legend()
    _populations(populations, report.result, 1)
    for panel in (axes, populations) if report.limit else ():
        panel.axvspan(np.fmax(report.horizon, report.result.times[0]), report.result.times[-1], color="0.9", zorder=0)
    return figure


def _sweep(sweep: Sweep) -> "Figure":
    """Depletion along each member, and at the end against the first swept key."""
    figure, (along, across) = canvas(2, repr(sweep).splitlines()[0])
    key, finished, points = next(iter(sweep.values)), np.flatnonzero(sweep.ok), sweep.points
    for index in map(int, finished[:: len(finished) // 300 + 1]):
        result, value = sweep[index], points[index][key]
        depletion = 1 - np.asarray(result.natural_populations(1))[:, 0]
        colour = along.plot(result.times, depletion, linewidth=0.8)[0].get_color()
        numeric = all(isinstance(x, int | float) for x in sweep.values[key])
        across.plot([value if numeric else str(value)], [depletion[-1]], "o", color=colour)
    along.set(title="Depletion", xlabel="t")
    across.set(title="Depletion at the end", xlabel=key)
    return figure


def plot(result: Result | Convergence | Sweep) -> "Figure":
    """An overview of a run, a convergence report or a sweep, as a matplotlib figure. Save it with its `savefig`."""
    check_type("result", result, Result | Convergence | Sweep, "what solve, converge, sweep or load returns")
    if not isinstance(result, Result):
        return _sweep(result) if isinstance(result, Sweep) else _convergence(result)
    panels: list[tuple[Any, ...]] = []
    if result.states.frame is not None or not result.layout.moving:
        panels.append((_carpet, result, result.density()))
    elif "density" in result.observed:
        panels.append((_carpet, result, result.observables["density"]))
    panels += [(_populations, result, order) for order in (1, 2) if order <= result.layout.order]
    if len(result.space.shape) > 1:
        panels.append((_plane, result, result.state.density(), "Density"))
    if result.solved.order > 1 and result.space.size > 2:
        panels.append((_correlations, result))
    panels.append((_series, result.times, result.energy - result.energy[0], "Change of energy"))
    panels += [(_series, result.times, v, name) for name, v in result.observables.items() if v.ndim == 1][:4]
    order = "full" if result.solved.wave else result.solved.order
    title = f"{result.state.particles} particles, {result.modes} modes, order {order}"
    figure, all_axes = canvas(len(panels), title if result.ok else f"{title}: stopped at t = {result.t_end:g}")
    for axes, (draw, *arguments) in zip(all_axes, panels):
        draw(axes, *arguments)
    return figure
