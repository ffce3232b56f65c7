"""Pictures of convergence reports and sweeps."""

from typing import TYPE_CHECKING

import numpy as np

from ..results.sweep import Sweep
from ..studies.converge import Convergence
from .canvas import canvas
from .run import populations_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_convergence(report: Convergence) -> "Figure":
    figure, (axes, populations) = canvas(2, " ".join(line.strip() for line in repr(report).splitlines()[:2]))
    for name, distance in report.distances.items():
        axes.plot(report.result.times, distance, linewidth=1, label=f"distance to {name}")
    axes.plot(report.result.times, report.negativity, linewidth=1, label="negativity")
    axes.axhline(report.tolerance, color="black", linestyle=":", label="tolerance")
    axes.set(yscale="log", ylim=(1e-4 * report.tolerance, 1), xlabel="t", title="Signs of error")
    axes.legend()
    populations_panel(populations, report.result, 1)
    for panel in (axes, populations) if report.limit else ():
        panel.axvspan(np.fmax(report.horizon, report.result.times[0]), report.result.times[-1], color="0.9", zorder=0)
    return figure


def draw_sweep(sweep: Sweep) -> "Figure":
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
