"""The density in time, as a GIF."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..base import check_type, exclusive, replacing
from ..results.result import Result
from ..systems.spaces import is_spinor
from .canvas import Axes, Figure, canvas, refined
from .clouds import column, in_atoms, lowest_shown, occupied, plane, summed, zoom
from .labels import Labels, heading

FRAMES = 100  # The most that are drawn.
_A_SECOND = 12
_DPI = 80
_HEADROOM = 1.05
Update = Callable[[int], None]


def _curves(result: Result, atoms: np.ndarray, axes: Axes) -> Update:
    labels = Labels(result)
    x = result.space.coordinates[0].ravel()
    if result.on_grid:
        shown = occupied(np.nanmax(atoms, 0))
        x, atoms = refined(x[shown], atoms[:, shown], 1)
    (line,) = axes.plot(x, atoms[0], linewidth=2, marker=None if result.on_grid else "o")
    low = lowest_shown(atoms)
    axes.set(xlabel=labels.position(0), ylabel=labels.density(1))
    axes.set_ylim(low, low + (_HEADROOM * (np.nanmax(atoms) - low) or 1.0))
    return lambda index: line.set_ydata(atoms[index])


def _images(result: Result, atoms: np.ndarray, axes: Axes) -> Update:
    space = result.space.base
    columns = summed(result.space.base, atoms, 2)
    mesh = column(result, space, atoms[0], "", axes, vmin=lowest_shown(columns), vmax=np.nanmax(columns))
    zoom(space, np.nanmax(columns, 0), axes)
    return lambda index: mesh.set_array(plane(result, space, columns[index], axes)[2].T)


def _atoms(result: Result, name: str) -> np.ndarray:
    if result.states.has_points:
        return in_atoms(result, result.density())
    if name in result.observed:
        return in_atoms(result, result.observables[name])
    raise ValueError("This run did not keep its density. Run it without keep=0, or observe the density.")


def _parts(result: Result) -> dict[str, tuple[Result, np.ndarray]]:
    """The result that each panel draws from and its atoms, by the start of the panel's title."""
    names = result.space.names
    if is_spinor(result.space):
        atoms = _atoms(result, "density").reshape(len(result.times), len(names), -1)
        return {f"{name}: ": (result, atoms[:, k]) for k, name in enumerate(names)}
    if names and not hasattr(result.representation, "species"):
        raise ValueError("This run did not keep its species apart. Run it without keep.")
    own = {f"{name}: ": (result.species(name), f"density_{name}") for name in names} or {"": (result, "density")}
    return {prefix: (part, _atoms(part, key)) for prefix, (part, key) in own.items()}


def stage(result: Result) -> tuple[Figure, Update]:
    """A figure with a panel for each component, and the function that turns it to a save time."""
    parts = _parts(result)
    figure, panels = canvas(len(parts), "", len(parts))
    figure.suptitle(heading(result), fontsize="small")
    draw = _images if len(result.space.base.shape) > 1 else _curves
    updates = [draw(part, atoms, axes) for (part, atoms), axes in zip(parts.values(), panels)]

    def turn(index: int) -> None:
        for prefix, update, axes in zip(parts, updates, panels):
            update(index)
            axes.set_title(f"{prefix}{Labels(result).at(float(f'{result.times[index]:.4g}'))}", parse_math=False)

    return figure, turn


def animate(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the density in time as a GIF of up to 100 frames. In 3D it is the column density along z.

    Args:
        result: A run that has kept its density.
        path: The GIF file to write.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> result = bb.solve(system, state, np.linspace(0, 1, 11))
        >>> bb.animate(result, "dimer.gif")
    """
    from matplotlib.animation import PillowWriter

    check_type("result", result, Result, "a single run, from solve or load")
    if (path := Path(path)).suffix.lower() != ".gif":
        raise ValueError(f"The animation {path} must end in .gif.")
    figure, turn = stage(result)
    count = int(np.sum(result.reached))
    writer = PillowWriter(fps=_A_SECOND)
    with exclusive(path), replacing(path) as scratch:
        named = scratch.with_name(scratch.name + ".gif")  # Pillow takes the format from the suffix.
        try:
            with writer.saving(figure, named, _DPI):
                for index in np.linspace(0, count - 1, min(count, FRAMES)).round().astype(int):
                    turn(index)
                    writer.grab_frame()
                    figure.set_layout_engine("none")  # So that the axes stand still from the first frame on.
            named.replace(scratch)
        finally:
            named.unlink(missing_ok=True)
