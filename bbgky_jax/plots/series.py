"""Panels of numbers against time."""

from functools import partial

import numpy as np

from ..base import Array
from ..observables.spectra import depletion
from ..results.result import Result
from ..systems.spaces import is_spinor
from .canvas import Axes, Panel, band, dashes, legend
from .labels import Labels

_CURVES = 12  # The most populations in one panel. The lowest is always among them, as it shows negativity.
_CONDENSED = 0.85  # With a first population above this, the others show only on a logarithmic axis.
_MOST_OBSERVED = 6
_CONSTANT = 1e-5  # A curve that moves by less than this fraction of itself is drawn flat, and not as magnified noise.


def error_of(result: Result, name: str) -> tuple[Array, str] | None:
    """The error of a series, with its name in a legend. That from `converge` includes the sampling error."""
    if name in result.errors:
        return result.errors[name], "estimated error"
    if f"{name}_error" in result.observed:
        return result.observables[f"{name}_error"], "standard error"
    if name == "depletion" and "sampling_error" in result.series:
        return result.sampling_error, "standard error"
    return None


def curve(result: Result, values: Array, name: str, axes: Axes, title: str = "", unit: str = "") -> None:
    labels = Labels(result)
    axes.plot(result.times, values.real, linewidth=1.5)
    if error := error_of(result, name):
        band(result.times, values.real, *error, axes)
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    if high - low < _CONSTANT * abs(middle):
        axes.set_ylim(*sorted(middle * np.array([0.99, 1.01])))
    axes.set(title=labels.named(name) if name in result.labels else title or name, xlabel=labels.time, ylabel=unit)


def depletion_panel(result: Result, axes: Axes) -> None:
    curve(result, depletion(result), "depletion", axes, "Depletion", "share outside the condensate")
    if "beyond_grid" in result.series:
        axes.plot(result.times, result.beyond_grid, "--", linewidth=1, label="its part beyond the grid")
        legend(axes)
    low, high = axes.get_ylim()
    if np.nanmin(depletion(result)) > low and low < 0:  # A band says nothing below zero.
        axes.set_ylim(min(0, np.nanmin(depletion(result))), high)


def populations_panel(result: Result, order: int, axes: Axes) -> None:
    populations = np.asarray(result.natural_populations(order))
    shown = populations if populations.shape[1] <= _CURVES else populations[:, [*range(_CURVES - 1), -1]]
    for values, style in zip(shown.T, dashes()):
        axes.plot(result.times, values, style, linewidth=1.2)
    if np.nanmin(populations[:, 0]) > _CONDENSED:
        axes.set_yscale("symlog", linthresh=1e-4)
    axes.set(title=f"Natural populations of the {order}-RDM", xlabel=Labels(result).time, ylabel="population")


def observed_panels(result: Result) -> dict[str, Panel]:
    """A panel for each observable that is a single number, but for the depletion and for errors, which are bands."""
    observed = result.observables
    elsewhere = ["depletion", *(f"{name}_error" for name in observed)]
    names = [name for name, x in observed.items() if x.ndim == 1 and name not in elsewhere]
    return {name: partial(curve, result, observed[name], name) for name in names[:_MOST_OBSERVED]}


def conserved_panels(result: Result) -> list[Panel]:
    change = result.energy - result.energy[0]
    panels: list[Panel] = [partial(curve, result, change, "", title="Change of energy", unit=Labels(result).energy)]
    if result.representation.lossy and "atoms" not in result.observed and not is_spinor(result.space):
        panels.insert(0, partial(curve, result, result.atoms, "", title="Atoms", unit="mean number"))
    return panels
