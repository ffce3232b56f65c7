"""Panels of the last state's phase and of its pair correlations."""

from typing import cast

import numpy as np

from ..base import Array
from ..methods.bogoliubov.representation import Bogoliubov
from ..methods.wigner.representation import Samples
from ..observables.correlations import g2
from ..results.result import Result
from ..states.state import State
from .canvas import Axes, dashes, image, legend
from .clouds import OCCUPIED, occupied, plane, zoom
from .labels import Labels

_DENSE = 1e-2  # The fraction of the peak density from which g² is drawn. In the wings it would dwarf the rest.


def _condensate(state: State) -> Array:
    """The orbital of the condensate, up to a factor."""
    if state.representation.dense_order:
        return state.natural_orbitals()[..., 0].reshape(state.space.shape)
    orbital = cast(Bogoliubov | Samples, state.representation).condensate(state.coefficients)
    return orbital.reshape(state.space.shape) / np.sqrt(state.space.weights)


def _middle_plane(source: Result | State) -> np.ndarray:
    """The condensate there, with the phase zero at its peak."""
    phi = np.asarray((source.state if isinstance(source, Result) else source).map(_condensate))
    while phi.ndim > 2:
        phi = phi[..., phi.shape[-1] // 2]
    return phi * np.exp(-1j * np.angle(phi.flat[np.abs(phi).argmax()]))


def has_phase(source: Result | State) -> bool:
    """Whether it goes half way round within the cloud, as about a vortex."""
    phi = _middle_plane(source)
    return bool(np.ptp(np.angle(phi[np.abs(phi) ** 2 >= _DENSE * np.abs(phi).max() ** 2])) > np.pi)


def phase_panel(source: Result | State, axes: Axes) -> None:
    phi = _middle_plane(source)
    x, y, fine = plane(source, source.space, phi, axes)
    phase = np.where(np.abs(fine) ** 2 > OCCUPIED / 10 * np.abs(fine).max() ** 2, np.angle(fine), np.nan)
    image(axes, x, y, phase, "radians", cmap="twilight", vmin=-np.pi, vmax=np.pi)
    zoom(source.space, np.abs(phi) ** 2, axes)
    when = f" at {Labels(source).at(source.t_end)}" if isinstance(source, Result) else ""
    axes.set_title(f"Phase of the condensate{when}")


def pair_map(result: Result, axes: Axes) -> None:
    """g² − 1 between all points of one axis."""
    labels = Labels(result)
    density = np.asarray(result.state.density())
    dense = density > _DENSE * density.max()
    shown = occupied(density) if result.on_grid else slice(None)
    values = np.where(np.outer(dense, dense), np.asarray(g2(result.state)) - 1, np.nan)[shown, shown]
    x = result.space.coordinates[0][shown]
    reach = np.nanmax(np.abs(values))
    image(axes, x, x, values, "g² − 1", cmap="RdBu_r", vmin=-reach, vmax=reach)
    axes.set(title=f"g² − 1 at {labels.at(result.t_end)}", aspect="equal")
    axes.set(xlabel=labels.position(0), ylabel=labels.position(0, "′"))
    if not result.on_grid:
        axes.locator_params(integer=True)


def _most_correlated(state: State, density: np.ndarray) -> int:
    """Where the condensate and the other atoms overlap most. In the very centre, a few orbitals all have nodes."""
    if not state.representation.dense_order:
        return int(density.argmax())
    condensed = float(state.natural_populations()[0]) * np.abs(np.asarray(state.map(_condensate))) ** 2
    overlap = condensed * (density - condensed)
    return int(np.where(density > _DENSE * density.max(), overlap, -np.inf).argmax())


def pair_cuts(result: Result, axes: Axes) -> None:
    """g² − 1 with one point, along each axis through it."""
    labels = Labels(result)
    space = result.space
    state = result.state
    density = np.asarray(state.density()).reshape(space.shape)
    point = _most_correlated(state, density)
    index = tuple(map(int, np.unravel_index(point, space.shape)))
    values = np.where(density > _DENSE * density.max(), np.reshape(g2(state, at=point), space.shape) - 1, np.nan)
    for axis, (points, style) in enumerate(zip(space.coordinates, dashes())):
        line = tuple(slice(None) if k == axis else i for k, i in enumerate(index))
        x = points.ravel()
        axes.plot(x, values[line], linestyle=style, marker=".", label=f"along {labels.position(axis)}")
    axes.axhline(-1 / float(state.count), color="0.5", linewidth=0.8, label="an ideal condensate")
    legend(axes)
    place = ", ".join(f"{points.ravel()[i]:.2g}" for points, i in zip(space.coordinates, index))
    axes.set(title=f"Pair correlation at {labels.at(result.t_end)}", xlabel="position of the second atom")
    axes.set_ylabel(f"g² − 1, with one atom at ({place})")
