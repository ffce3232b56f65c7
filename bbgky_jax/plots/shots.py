"""Panels of a Wigner ensemble: one of its samples, and the fringes of two components."""

from functools import partial

import numpy as np

from ..observables.shots import FRINGES, fields_of
from ..results.result import Result
from ..states.abilities import Ensemble
from ..systems.spaces import grid_of, over_components
from . import clouds
from .canvas import Axes, Panel, dashes, image, legend
from .labels import Labels

# Of the fringes in the picture of a shot.
_PERIODS = 3
_PHASES = 120


def _first_field(result: Result) -> np.ndarray:
    """The first sample, of shape (components, points). Its square is a density of atoms."""
    field = np.asarray(result.state.map(fields_of))[0] / np.sqrt(result.space.weights.ravel())
    return np.asarray(over_components(result.space, field))


def _title(result: Result) -> str:
    return f"A single shot at {Labels(result).at(result.t_end)}"


def _density(result: Result, axes: Axes) -> None:
    base = result.space.base
    labels = Labels(result)
    densities = np.abs(_first_field(result)) ** 2 - 1 / (2 * base.weights.ravel())
    if len(base.shape) > 1:
        clouds.column(result, base, densities.sum(0), _title(result), axes)
        return
    for name, density, style in zip(result.space.names or [None], densities, dashes()):
        axes.plot(base.coordinates[0], density, style, linewidth=1, label=name)
    axes.set(title=_title(result), xlabel=labels.position(0), ylabel=labels.density(1))
    if result.space.names:
        legend(axes)


def _interference(result: Result, axes: Axes) -> None:
    """Two clouds that overlap in flight have a relative phase that grows across the picture."""
    first, second = _first_field(result)
    labels = Labels(result)
    phases = np.linspace(0, _PERIODS, _PHASES)
    density = np.abs(first[:, None] + second[:, None] * np.exp(2j * np.pi * phases)) ** 2
    image(axes, result.space.coordinates[0], phases, density, labels.density(1), cmap="gray_r", vmin=0)
    axes.set(title=f"{_title(result)}: its fringes", xlabel=labels.position(0), ylabel="added phase / 2π")


def _light_cone(result: Result, axes: Axes) -> None:
    values = np.asarray(result.observables[FRINGES])
    labels = Labels(result)
    x = grid_of(result.space).axes[0].x
    image(axes, x[: values.shape[1]] - x[0], result.times, values.T, "⟨cos(θ(x + d) − θ(x))⟩", cmap="viridis")
    distance = "distance d (µm)" if result.in_laboratory else "distance d"
    axes.set(title=result.labels.get(FRINGES, "Correlation of the relative phase"), xlabel=distance, ylabel=labels.time)


def panels(result: Result) -> list[Panel]:
    if not isinstance(result.solved, Ensemble) or not result.on_grid:
        return []
    if FRINGES not in result.observed:
        return [partial(_density, result)]
    return [partial(_light_cone, result), partial(_interference, result), partial(_density, result)]
