"""The one call that draws everything."""

from typing import TYPE_CHECKING

from ..base.checks import check_type
from ..results.result import Result
from ..results.sweep import Sweep
from ..studies.converge import Convergence
from .run import draw_run
from .studies import draw_convergence, draw_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Result | Convergence | Sweep) -> "Figure":
    """An overview of a run, a convergence report or a sweep, as a matplotlib figure. Save it with its `savefig`."""
    check_type("result", result, Result | Convergence | Sweep, "what solve, converge, sweep or load returns")
    if not isinstance(result, Result):
        return draw_sweep(result) if isinstance(result, Sweep) else draw_convergence(result)
    return draw_run(result)
