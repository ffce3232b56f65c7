"""An empty figure of panels."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def canvas(panels: int, title: str, columns: int = 2) -> tuple["Figure", list[Any]]:
    from matplotlib.figure import Figure  # Late, because it is slow to import. Without pyplot it needs no screen.

    rows = -(-panels // columns)
    figure = Figure(figsize=(5.2 * columns, 3.3 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]
