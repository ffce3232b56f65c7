"""The one call that draws everything."""

from jaxtyping import PyTree

from ..base import check_type
from ..results.result import Result
from ..results.sweep import Sweep
from ..stationary.spectra.excitations import Excitations
from ..studies.converge import Convergence
from .canvas import Figure
from .run import draw_run
from .studies import draw_convergence, draw_spectrum, draw_sweep

_DRAWERS: PyTree = {Result: draw_run, Convergence: draw_convergence, Sweep: draw_sweep, Excitations: draw_spectrum}


def plot(result: Result | Convergence | Sweep | Excitations) -> Figure:
    """An overview of a run, a convergence report, a sweep or a spectrum, as a matplotlib figure to `savefig`."""
    check_type("result", result, tuple(_DRAWERS), "what solve, converge, sweep, excitations or load returns")
    return next(draw for kind, draw in _DRAWERS.items() if isinstance(result, kind))(result)
