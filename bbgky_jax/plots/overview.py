"""The one call that draws everything."""

from jaxtyping import PyTree

from ..base import check_type
from ..results.correlations import Correlations
from ..results.result import Result
from ..results.sweep import Sweep
from ..stationary.spectra.excitations import Excitations
from ..studies.converge import Convergence
from ..studies.scoring import Scores
from .canvas import Figure
from .run import draw_run
from .scores import draw_scores
from .studies import draw_convergence, draw_spectrum, draw_sweep
from .two_times import draw_correlations

_DRAWERS: PyTree = {
    Result: draw_run,
    Convergence: draw_convergence,
    Sweep: draw_sweep,
    Excitations: draw_spectrum,
    Correlations: draw_correlations,
    Scores: draw_scores,
}


def plot(result: Result | Convergence | Sweep | Excitations | Correlations | Scores) -> Figure:
    """An overview of a run, a convergence report, a sweep, a spectrum, correlations or scores, by matplotlib."""
    makers = "solve, converge, sweep, excitations, correlations, score_closure or load"
    check_type("result", result, tuple(_DRAWERS), f"what {makers} returns")
    return next(draw for kind, draw in _DRAWERS.items() if isinstance(result, kind))(result)
