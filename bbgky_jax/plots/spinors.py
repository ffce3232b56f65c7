"""Panels of a spinor: its components, and the spin of two."""

from functools import partial

import numpy as np

from ..observables.spin import has_two_levels, squeezing, visibility
from ..results.result import Result
from . import clouds, series
from .canvas import Axes, Panel, dashes, legend, titled
from .labels import Labels

_CONSTANT = 1e-6  # Of all atoms. If no component changes by more, their panel would only have flat lines.


def _atoms_panel(result: Result, atoms: np.ndarray, axes: Axes) -> None:
    labels = Labels(result)
    for name, values, style in zip(result.space.names, atoms.T, dashes()):
        axes.plot(result.times, values, style, linewidth=1.5, label=labels.named(name))
    axes.set(title="Atoms in each component", xlabel=labels.time, ylabel="atoms", ylim=(0, 1.1 * axes.dataLim.y1))
    legend(axes)


def _visibility_panel(result: Result, axes: Axes) -> None:
    series.curve(result, visibility(result), "visibility", axes, "Visibility", "2 |⟨a₁† a₂⟩| / N")
    axes.set_ylim(0, 1.05)


def _squeezing_panel(result: Result, axes: Axes) -> None:
    series.curve(result, squeezing(result), "squeezing", axes, "Squeezing", "Wineland's ξ²")
    axes.set_yscale("log")


def _densities(result: Result) -> np.ndarray | None:
    """The densities, of shape (times, components, points), if they were kept."""
    if not result.states.has_points and "density" not in result.observed:
        return None
    density = result.density() if result.states.has_points else result.observables["density"]
    return np.reshape(density, (len(result.times), len(result.space.names), -1))


def _of_spin(result: Result) -> list[Panel]:
    """The spin observables that the run has not observed itself."""
    if not (has_two_levels(result) and result.states.has_points):
        return []
    drawers = {"visibility": _visibility_panel, "squeezing": _squeezing_panel}
    known = list(drawers.items())[: result.representation.order]
    return [partial(draw, result) for name, draw in known if name not in result.observed]


def panels(result: Result, uniform: bool) -> list[Panel]:
    found = _of_spin(result)
    base = result.space.base
    labels = Labels(result)
    if (densities := _densities(result)) is not None:
        atoms = np.asarray(result.atoms)[:, None] * (densities @ base.weights.ravel())
        if np.nanmax(np.abs(atoms - atoms[0])) > _CONSTANT * atoms[0].sum():
            found.append(partial(_atoms_panel, result, atoms))
        for name, density in zip(result.space.names, densities.swapaxes(0, 1)) if base.size > 1 and not uniform else ():
            found.append(partial(titled, labels.named(name), partial(clouds.carpet, result, density)))
    if result.solved.order > 1:
        found.append(partial(series.depletion_panel, result))
    return found
