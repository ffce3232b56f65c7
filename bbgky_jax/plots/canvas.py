"""An empty figure of panels."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..base import Array, Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = object  # matplotlib is slow to import, so it is imported only to draw.

_LETTERS, _LINE = 75, 0.16  # Of a warning: the letters that fit under one panel, and the inches of a line.


def canvas(panels: int, title: str, columns: int = 2, warnings: Sequence[str] = ()) -> tuple[Figure, list[Axes]]:
    from matplotlib.figure import Figure as Drawn  # Without pyplot it needs no screen.

    rows = -(-panels // columns)
    lines = [line for text in warnings for line in textwrap.wrap(f"Warning: {text}", _LETTERS * columns)]
    figure = Drawn(figsize=(5.2 * columns, 3.3 * rows + 0.3 + _LINE * len(lines)), layout="constrained")
    figure.suptitle(title)
    if lines:
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=9, color="firebrick", parse_math=False)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]


def image(axes: Axes, x: Array, y: Array, values: Array, **style: Json) -> None:
    axes.figure.colorbar(axes.pcolormesh(x, y, values.T, shading="nearest", rasterized=True, **style), ax=axes)


def band(times: Array, values: Array, errors: Array, axes: Axes) -> None:
    low, high = np.asarray(values - errors), np.asarray(values + errors)
    axes.fill_between(np.asarray(times), low, high, alpha=0.3, linewidth=0, label="standard error")
