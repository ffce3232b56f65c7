"""The picture of correlations at two times."""

from functools import partial

import numpy as np

from ..base import TINY
from ..observables.spin import squeezing
from ..observables.two_times import Correlations
from .canvas import Axes, Figure, Panel, dashes, filled, image, legend

_FEW = 4  # Operators, up to which each gets curves and a map of its own.


def _time(found: Correlations, name: str = "t") -> str:
    return f"{name} (ms)" if found.in_laboratory else name


def _curves(found: Correlations, values: np.ndarray, title: str, axes: Axes) -> None:
    for name, series, style in zip(found.names, values.T, dashes()):
        axes.plot(found.times, series, style, linewidth=1.5, label=name)
    axes.set(title=title, xlabel=_time(found))
    legend(axes)


def _squeezing(found: Correlations, axes: Axes) -> None:
    axes.semilogy(found.times, squeezing(found), linewidth=1.5)
    axes.set(title="Squeezing", xlabel=_time(found), ylabel="Wineland's ξ²")


def _coefficients(points: np.ndarray, covariances: np.ndarray, axes: Axes, diagonal: float = 1.0) -> None:
    spreads = np.sqrt(np.abs(np.diagonal(covariances))) + TINY
    values = covariances / spreads[:, None] / spreads
    np.fill_diagonal(values, diagonal)
    reach = np.nanmax(np.abs(values), initial=TINY)
    image(axes, points, points, values, "coefficient of correlation", "RdBu_r", vmin=-reach, vmax=reach)


def _between_times(found: Correlations, index: int, axes: Axes) -> None:
    _coefficients(np.asarray(found.times), np.asarray(found.values)[:, index, :, index].real, axes)
    axes.set(title=f"{found.names[index]} at two times", xlabel=_time(found), ylabel=_time(found, "s"))


def _between_operators(found: Correlations, axes: Axes) -> None:
    """Draw the correlations between operators at the last time. The diagonal is left out, as it would hide all else."""
    last = np.flatnonzero(np.isfinite(found.atoms))[-1]
    _coefficients(np.arange(len(found.names)), np.asarray(found.covariances)[last], axes, np.nan)
    axes.set(title=f"Between the operators at t = {found.times[last]:g}", xlabel="operator", ylabel="operator")


def draw_correlations(found: Correlations) -> Figure:
    variances = np.diagonal(found.covariances, axis1=1, axis2=2)
    panels: list[Panel] = [partial(_squeezing, found)] if found.of_spin else []
    if len(found.names) > _FEW:
        panels += [partial(_between_operators, found), partial(_between_times, found, len(found.names) // 2)]
    else:
        panels += [partial(_curves, found, np.asarray(found.means), "Means")]
        panels += [partial(_curves, found, variances, "Variances")]
        panels += [partial(_between_times, found, index) for index in range(len(found.names))]
    return filled(panels, "Correlations", found.warnings)
