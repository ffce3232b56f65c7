"""An empty figure of panels, and what many panels draw with."""

import itertools
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import scipy

from ..base import Array, Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure
else:
    Axes = Figure = QuadMesh = object  # matplotlib is slow to import, so it is imported only to draw.

Panel: TypeAlias = Callable[[Axes], None]
# Of a warning: the letters that fit under one panel, and the inches of a line.
_LETTERS = 75
_LINE = 0.16
# That fit in a row of a legend, and that the sample of a curve takes.
_LEGEND_LETTERS = 70
_HANDLE_LETTERS = 7
_UNNAMED = re.compile(r"|None|_child\d+|_nolegend_")
_BELOW = 32  # The points that the ticks and the label of the x axis take.
_DPI = 130
_PIXELS = 160  # Along an axis, from which an image looks smooth.
_MARGIN = 0.5  # Of a curve's range: how far its panel grows to show an error band.


def canvas(panels: int, title: str, columns: int = 2, warnings: Sequence[str] = ()) -> tuple[Figure, list[Axes]]:
    from matplotlib.figure import Figure as Drawn  # Without pyplot it needs no screen.

    rows = -(-panels // columns)
    lines = [line for text in warnings for line in textwrap.wrap(f"Warning: {text}", _LETTERS * columns)]
    figure = Drawn(figsize=(5.2 * columns, 3.6 * rows + 0.3 + _LINE * len(lines)), layout="constrained")
    figure.suptitle(title, fontsize="x-large")
    if lines:
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=9, color="firebrick", parse_math=False)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]


def _columns(panels: int) -> int:
    """The number of columns that leaves the fewest places blank."""
    if panels <= 4:
        return 2 if panels == 4 else panels
    return min((3, 4), key=lambda columns: -panels % columns)


def filled(panels: Sequence[Panel], title: str, warnings: Sequence[str] = ()) -> Figure:
    """Users' names stay text, also with dollar signs in them."""
    figure, all_axes = canvas(len(panels), title, _columns(len(panels)), warnings)
    for axes, draw in zip(all_axes, panels):
        draw(axes)
        in_legend = own.get_texts() if (own := axes.get_legend()) else []
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *in_legend):
            text.set_parse_math(False)
    return figure


def titled(name: str, draw: Panel, axes: Axes) -> None:
    """A panel of one component."""
    draw(axes)
    axes.set_title(f"{name}: {axes.get_title()}")


def save(figure: Figure, path: Path) -> None:
    """Save a figure that will not change. With its layout fixed first, it is drawn once and not twice."""
    figure.set_dpi(_DPI)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(path, dpi=_DPI)


def legend(axes: Axes) -> None:
    """Beneath the panel, where it covers no data."""
    from matplotlib.transforms import offset_copy

    # matplotlib would leave out a user's name that starts with an underscore, as it does its own unnamed artists.
    handles = [x for x in (*axes.lines, *axes.collections, *axes.patches) if not _UNNAMED.fullmatch(str(x.get_label()))]
    handles += [x for x in axes.get_legend_handles_labels()[0] if x not in handles]
    if not handles:
        return
    names = [str(x.get_label()) for x in handles]
    columns = max(1, _LEGEND_LETTERS // (max(map(len, names), default=0) + _HANDLE_LETTERS))
    below = offset_copy(axes.transAxes, cast(Figure, axes.figure), y=-_BELOW, units="points")
    place: Json = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    drawn = axes.legend(
        handles, [" "] * len(names), ncols=columns, fontsize="small", frameon=False, borderaxespad=0, **place
    )
    for text, name in zip(drawn.get_texts(), names):
        text.set_text(name)


def dashes() -> Iterator[str]:
    """Curves that coincide stay visible."""
    return itertools.cycle(["-", "-.", "--", ":"])


def image(
    axes: Axes, x: Array, y: Array, values: Array, label: str = "", cmap: str = "magma", **style: Json
) -> QuadMesh:
    mesh = axes.pcolormesh(x, y, values.T, shading="nearest", rasterized=True, cmap=cmap, **style)
    axes.figure.colorbar(mesh, ax=axes, label=label)
    return mesh


def refined(points: np.ndarray, values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """A spline along one axis, at the points themselves and at equal steps between them."""
    parts = -(-_PIXELS // len(points))
    if parts == 1 or len(points) < 4:
        return points, values
    fine = np.interp(np.arange(parts * (len(points) - 1) + 1) / parts, np.arange(len(points)), points)
    return fine, scipy.interpolate.make_interp_spline(points, values, axis=axis, check_finite=False)(fine)


def band(x: Array, values: Array, errors: Array, label: str, axes: Axes) -> None:
    """Draw an error band. Where the error is unknown, or far larger than the curve, it fills the panel."""
    x, values, errors = map(np.asarray, (x, values, errors))
    known = np.isfinite(values)
    if not known.any():
        return
    reach = max(np.abs(values[known]).max(), _MARGIN * np.ptp(values[known])) or 1.0
    shown = np.minimum(errors, 4 * reach)
    axes.fill_between(x, values - shown, values + shown, alpha=0.3, linewidth=0, label=label)
    if np.any(errors > reach):
        axes.set_ylim(values[known].min() - _MARGIN * reach, values[known].max() + _MARGIN * reach)
    legend(axes)
