"""Pictures of convergence reports and sweeps."""

from collections.abc import Mapping

import numpy as np

from ..base import ROUNDING
from ..observables.operators import Observable
from ..observables.spectra import depletion
from ..results.sweep import Sweep
from ..stationary.spectra.excitations import Excitations
from ..studies.converge import Convergence
from .canvas import Figure, canvas


def draw_convergence(report: Convergence) -> Figure:
    figure, (axes, populations) = canvas(2, repr(report).splitlines()[0], warnings=report.result.warnings)
    for name, distance in report.distances.items():
        axes.plot(report.result.times, distance, linewidth=1, label=f"distance to {name}")
    if report.witness is not None:
        axes.plot(report.result.times, report.witness, linewidth=1, alpha=0.5, label="distance to a Wigner ensemble")
    axes.plot(report.result.times, report.error, color="black", label="estimated error")
    axes.plot(report.result.times, report.negativity, linewidth=1, label="negativity")
    axes.axhline(report.tolerance, color="black", linestyle=":", label="tolerance")
    axes.set(yscale="log", ylim=(1e-4 * report.tolerance, 1), xlabel="t", title="Signs of error")
    axes.legend(fontsize="small")
    times, share = report.result.times, np.asarray(depletion(report.result))
    band = np.clip([share - report.error, share + report.error], 0, 1)  # No population can be off by more.
    populations.fill_between(times, *band, alpha=0.3, linewidth=0)
    populations.plot(times, share, linewidth=1)
    top = min(1.0, 2 * np.nanmax(share) + ROUNDING)
    populations.set(title="Depletion, with its error band", xlabel="t", ylim=(0, top))
    for panel in (axes, populations) if report.limit else ():
        panel.axvspan(np.fmax(report.horizon, float(times[0])), float(times[-1]), color="0.9", zorder=0)
    return figure


def draw_sweep(sweep: Sweep) -> Figure:
    """Depletion along each member, and at the end against the first swept key."""
    figure, (along, across) = canvas(2, repr(sweep).splitlines()[0], warnings=sweep.warnings)
    key, finished, points = next(iter(sweep.values)), np.flatnonzero(sweep.ok), sweep.points
    for index in map(int, finished[:: len(finished) // 300 + 1]):
        result, value = sweep[index], points[index][key]
        share = np.asarray(depletion(result))
        colour = along.plot(result.times, share, linewidth=0.8)[0].get_color()
        numeric = all(isinstance(x, int | float) for x in sweep.values[key])
        across.plot([value if numeric else str(value)], [share[-1]], "o", color=colour)
    along.set(title="Depletion", xlabel="t")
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
