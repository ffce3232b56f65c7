"""The main call."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax
import jax
import numpy as np

from ..base.checks import is_traced
from ..base.compiling import is_transformed, program
from ..base.doubts import Cause, Doubt, warn
from ..base.memory import TooLarge, require
from ..closures.base import AbstractClosure
from ..corrections.base import AbstractCorrection
from ..results.result import Result, series_of
from ..states.cursor import Status
from ..states.state import State
from ..storage.notes import Notes
from ..systems.base import System
from ..systems.dissipation import Dephasing, Loss
from .problem import Problem, make_problem
from .streaming import stream
from .warnings import beforehand, judged


@program
def run(problem: Problem) -> Result:
    """The whole run as one compiled program."""
    cursor, records = problem.advance(problem.cursor, problem.stops)
    if len(problem.slots) < len(problem.stops.time):
        records = jax.tree.map(lambda x: x[problem.slots], records)
    rows = records["states"], series_of(records), records["observables"]
    return Result(problem.times, *rows, cursor, problem.representation, notes=Notes(problem.closure_name).array)


def _run_in_pieces(problem: Problem, progress: bool) -> tuple[Result, list[Doubt]]:
    """With a doubt, if the memory ran out on the way."""
    rows, cut_short = [], []
    try:
        for piece in stream(problem, problem.cursor, progress=progress):
            rows.append(piece.rows)
    except TooLarge as error:
        if not rows:
            raise
        cut_short.append(Doubt(Cause.MEMORY, f"The run is cut short. {error}"))
    index = np.arange(len(problem.times))
    states, series, observed = jax.tree.map(lambda *x: np.concatenate(x).take(index, 0, mode="clip"), *rows)
    return Result(problem.times, states, series, observed, piece.cursor, problem.representation), cut_short


def solve(
    system: System,
    state: State,
    times: Any,
    *,
    closure: AbstractClosure | None = None,
    correction: AbstractCorrection | None = None,
    dissipation: Sequence[Loss | Dephasing] | None = None,
    rtol: Any = None,
    atol: Any = None,
    dt: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    gauge: str | None = None,
    regularisation: Any = None,
    max_step: Any = None,
    max_steps: int = 100_000_000,
    bound: Any = 5.0,
    keep: int | None = None,
    observe: Mapping[str, Callable[[State], Any]] | None = None,
    progress: bool = False,
) -> Result:
    """Propagate `state` from `times[0]`, and save it at each of `times`.

    A run that fails returns what it has: see the result's `ok`, `t_end` and `message`.

    Args:
        closure: How to approximate the RDM above the state's order. The default is `ClusterClosure()`, or
            `UrsellClosure()` for a state that came from it. It is unused at order N and "full".
        correction: `PositivityFlow`, `EomCorrection` or `Purification`, to keep the RDMs physical.
            Under `UrsellClosure`, `CumulantDamping`.
        dissipation: `Loss` and `Dephasing`, on a fixed basis. The closure is then `UrsellClosure()`.
        rtol, atol: The error allowed a step in each element; in a corrected RDM, in their root mean square.
            Either one stands for both. The default is 1e-10, or 1e-8 on a grid or with a correction other than damping,
            and at most 1e-7 / N.
        dt: Take fixed steps of at most this size.
        solver: A diffrax solver. The default is Dopri8, or Tsit5 with a correction or with `dt`. On a fine
            grid, its adaptive steps are taken in the interaction picture of the kinetic energy.
        adjoint: diffrax's `RecursiveCheckpointAdjoint` (the default) for `grad`, or `ForwardMode` for `jacfwd`.
        gauge: How orbitals on a grid rotate among themselves: "h" (the default), "zero" or "natural".
        regularisation: The ε of the regularised ρ₁⁻¹ on a grid. The default is 1e-10, and at most 1e-6 / N.
        max_step: The longest adaptive step.
        max_steps: Stop after this many steps.
        bound: Stop when an element of the top RDM passes this. No physical one passes 1.
        keep: Store the RDMs only up to this order. With 0, only ρ₁ is stored, without the orbitals.
        observe: Functions of the whole state, by name, whose values go to the result's `observables`.
        progress: Show a progress bar on standard error.
    """
    problem = make_problem(
        system,
        state,
        times,
        closure=closure,
        correction=correction,
        dissipation=dissipation,
        rtol=rtol,
        atol=atol,
        dt=dt,
        solver=solver,
        adjoint=adjoint,
        gauge=gauge,
        regularisation=regularisation,
        max_step=max_step,
        max_steps=max_steps,
        bound=bound,
        keep=keep,
        observe=observe,
    )
    stops = len(problem.stops.time)
    stored = 2 * stops * problem.row_bytes
    remedy = "Save at fewer times, lower keep, or use `bbgky run`, which writes as it goes."
    require(problem.equation.workspace + stored, f"Storing {stops:,} states", remedy)
    if is_traced(problem):
        if progress:
            raise TypeError("progress=True cannot be used under jit, grad or vmap. Leave it out there.")
        return run(problem)
    warn(before := beforehand(problem))
    # Ctrl-C acts only between programs, so a run that is known to crawl goes in pieces.
    if (progress or problem.method.limits.stalled == Status.STALLED_AT_WALL) and not is_transformed():
        result, cut_short = _run_in_pieces(problem, progress)
    else:
        problem.require(run, problem)
        result, cut_short = run(problem), []
    if is_traced(result):
        return result
    result = judged(problem, result, before + cut_short)
    warn(result.doubts[len(before) :])
    return result
