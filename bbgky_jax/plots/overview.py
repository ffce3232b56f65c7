"""The one call that draws everything."""

from jaxtyping import PyTree

from ..api.excitations import Excitations
from ..base import check_type
from ..observables.two_times import Correlations
from ..results.result import Result
from ..results.sweep import Sweep
from ..states.state import State
from ..studies.converge import Convergence
from ..studies.scoring import Scores
from .canvas import Figure
from .run import draw_run
from .scores import draw_scores
from .state import draw_state, draw_states
from .studies import draw_convergence, draw_spectrum, draw_sweep
from .two_times import draw_correlations

_DRAWERS: PyTree = {
    Result: draw_run,
    State: draw_state,
    Convergence: draw_convergence,
    Sweep: draw_sweep,
    Excitations: draw_spectrum,
    Correlations: draw_correlations,
    Scores: draw_scores,
}


def plot(result: Result | State | list[State] | Convergence | Sweep | Excitations | Correlations | Scores) -> Figure:
    """Draw an overview of whatever the package returns.

    Args:
        result: A run, a state, a convergence report, a sweep, a spectrum, correlations or scores. A list of states, as
            `local_minima` returns it, is drawn side by side.

    Returns:
        A matplotlib figure.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> result = bb.solve(system, state, np.linspace(0, 1, 11))
        >>> bb.plot(result).savefig("dimer.png")
    """
    if isinstance(result, list) and result and all(isinstance(x, State) for x in result):
        return draw_states(result)
    makers = "solve, ground_state, converge, sweep, excitations, correlations, score_closure or load"
    check_type("result", result, tuple(_DRAWERS), f"what {makers} returns")
    return next(draw for kind, draw in _DRAWERS.items() if isinstance(result, kind))(result)
