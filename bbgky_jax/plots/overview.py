"""The one call that draws everything."""

from typing import TYPE_CHECKING

from ..base.checks import check_type
from ..results.result import Result
from ..results.sweep import Sweep
from ..stationary.spectra.excitations import Excitations
from ..studies.converge import Convergence
from .run import draw_run
from .studies import draw_convergence, draw_spectrum, draw_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Result | Convergence | Sweep | Excitations) -> "Figure":
    """An overview of a run, a convergence report, a sweep or a spectrum, as a matplotlib figure to `savefig`."""
    check_type(
        "result",
        result,
        Result | Convergence | Sweep | Excitations,
        "what solve, converge, sweep, excitations or load returns",
    )
    if isinstance(result, Excitations):
        return draw_spectrum(result)
    if not isinstance(result, Result):
        return draw_sweep(result) if isinstance(result, Sweep) else draw_convergence(result)
    return draw_run(result)
