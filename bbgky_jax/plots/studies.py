"""Pictures of convergence reports and sweeps."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..api.excitations import Excitations
from ..observables.operators import Observable
from ..observables.spectra import depletion
from ..results.sweep import Sweep
from ..studies.converge import Convergence
from ..studies.estimates import measured
from .canvas import Axes, Figure, Panel, canvas, dashes, filled, legend
from .labels import Labels, heading
from .run import flight_panels
from .series import depletion_panel, observed_panels

_LOWEST = 1e-4  # Of the tolerance: the smallest error that is drawn.


def _signs(report: Convergence, axes: Axes) -> None:
    times = report.result.times
    labels = Labels(report.result)
    for name, distance in report.distances.items():
        axes.plot(times, distance, linewidth=1, label=f"distance to {name}")
    if report.witness is not None:
        axes.plot(times, report.witness, linewidth=1, alpha=0.5, label="distance to a Wigner ensemble")
    axes.plot(times, report.error, color="black", label="estimated error")
    if np.nanmax(report.negativity) > _LOWEST * report.tolerance:
        axes.plot(times, report.negativity, linewidth=1, label="negativity")
    axes.axhline(report.tolerance, color="black", linestyle=":", label="tolerance")
    axes.set(yscale="log", ylim=(_LOWEST * report.tolerance, 1), xlabel=labels.time, ylabel="trace distance")
    axes.set_title("Error of the RDM")
    legend(axes)


def _beside_neighbours(report: Convergence, name: str, draw: Panel, axes: Axes) -> None:
    """The times past the horizon are grey."""
    draw(axes)
    axes.set_ylim(axes.get_ylim())  # A neighbour may blow up.
    for (other, run), style in zip(report.runs.items(), dashes()):
        if (values := measured(run).get(name)) is not None:
            axes.plot(run.times, values.real, style, linewidth=0.8, label=other)
    legend(axes)
    if report.limit:
        times = np.asarray(report.result.times)
        axes.axvspan(np.fmax(report.horizon, times[0]), times[-1], color="0.92", zorder=0)


def draw_convergence(report: Convergence) -> Figure:
    result = report.result
    drawn: dict[str, Panel] = {**observed_panels(result), "depletion": partial(depletion_panel, result)}
    panels: list[Panel] = [partial(_beside_neighbours, report, name, draw) for name, draw in drawn.items()]
    title = f"{heading(result)}\n{repr(report).splitlines()[0]}"
    return filled([*panels, *flight_panels(result), partial(_signs, report)], title, result.warnings)


def draw_sweep(sweep: Sweep) -> Figure:
    """Depletion along each member, and at the end against the first swept key."""
    figure, (along, across) = canvas(2, repr(sweep).splitlines()[0], warnings=sweep.warnings)
    key = next(iter(sweep.values))
    finished = np.flatnonzero(sweep.ok)
    points = sweep.points
    for index in map(int, finished[:: len(finished) // 300 + 1]):
        result = sweep[index]
        value = points[index][key]
        fraction = np.asarray(depletion(result))
        colour = along.plot(result.times, fraction, linewidth=0.8)[0].get_color()
        numeric = all(isinstance(x, int | float) for x in sweep.values[key])
        across.plot([value if numeric else str(value)], [fraction[-1]], "o", color=colour)
    along.set(title="Depletion", xlabel=Labels(sweep[int(finished[0])]).time if len(finished) else "t")
    across.set(title="Depletion at the end", xlabel=key)
    return figure


def draw_spectrum(spectrum: Excitations, operators: Mapping[str, Observable] | None = None) -> Figure:
    """The response to each operator, by default to the first coordinate and its square."""
    operators = operators or {"x": lambda *x: x[0], "x²": lambda *x: x[0] ** 2}
    title = f"Excitations at order {spectrum.state.order}"
    figure, panels = canvas(len(operators), title, min(len(operators), 2), spectrum.warnings)
    starts = np.flatnonzero(np.diff(spectrum.frequencies, prepend=-np.inf) > 1e-5 * spectrum.frequencies)
    lines = spectrum.frequencies[starts]
    for axes, (name, operator) in zip(panels, operators.items()):
        if len(lines):
            weights = np.add.reduceat(spectrum.weights(operator), starts)
            floor = 1e-8 * max(weights.max(), 1e-8)
            axes.stem(lines, np.maximum(weights, floor), bottom=floor, basefmt="none")
            axes.set(yscale="log", xlim=(0, 1.1 * lines[-1]))
        axes.set(title=f"Response to {name}", xlabel="frequency", ylabel="weight")
    return figure
