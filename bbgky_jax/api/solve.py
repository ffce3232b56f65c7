"""The main call."""

from jax.typing import ArrayLike

from ..base import (
    Diagnostic,
    bytes_in_one_memory,
    in_reach,
    is_traced,
    is_transformed,
    require,
    stop_gradient,
    warn,
)
from ..diagnostics.mistakes import input_warnings
from ..diagnostics.stops import UNSOUND
from ..results.result import Result
from ..solver.options import with_options
from ..solver.problem import Problem, check_pulses
from ..solver.running import run_in_pieces, whole_run
from ..states.cursor import Soundness, Status
from ..states.run import Run
from ..states.state import State
from ..systems.base import System
from .problem import make_problem


def _require_storage(problem: Problem) -> None:
    """Raise unless the states at all stops fit on the devices, and on the host."""
    stops = len(problem.stops.time)
    stored = 2 * stops * problem.row_bytes
    remedy = "Save at fewer times, lower keep, or use `bbgky run`, which writes as it goes."
    working = bytes_in_one_memory(problem.equation.workspace + stored, problem.equation.mesh)
    require(working, f"Storing {stops:,} states", remedy, on_host=False)
    require(stored, f"Storing {stops:,} states", remedy)


def _run(problem: Problem, progress: bool) -> tuple[Run, list[Diagnostic]]:
    """The run of a problem without tracers, and a warning if the memory ran out on the way."""
    # Ctrl-C acts only between programs, so a run that is known to crawl pauses as one with a progress bar does.
    pauses = progress or problem.stepping.limits.stalled == Status.STALLED_AT_WALL
    if (pauses or problem.equation.mesh is None) and not is_transformed():
        return run_in_pieces(problem, progress, pauses)
    problem.require(whole_run, problem)
    run = whole_run(problem)
    if problem.spans_processes and not is_traced(run):  # Each process may then use it without the others.
        run = in_reach(run)
    return run, []


def _with_sound_derivative(result: Run) -> Result:
    """Raise if the run's derivative cannot be believed. Under jit it is NaN instead, and the warnings say why."""
    soundness = stop_gradient(1.0 * result.cursor.step_state.soundness)
    if not is_traced(soundness) and soundness != Soundness.SOUND:
        raise ValueError(UNSOUND[Soundness(int(soundness))])
    return Result.of(result)


@with_options
def solve(system: System, state: State, times: ArrayLike, *, progress: bool = False, **options: object) -> Result:
    """Propagate a state in time.

    A run that fails returns what it has: see the result's `ok`, `t_end` and `message`.

    Args:
        system: The Hamiltonian.
        state: The state at `times[0]`.
        times: The times at which the state is saved, rising. The run starts at the first.
        progress: Show a bar on standard error.

    Returns:
        A `Result`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> result = bb.solve(system, state, np.linspace(0, 1, 11))
        >>> print(f"{result.density()[-1, 0]:.2f}")  # About cos²(J t)
        0.29
    """
    problem = make_problem(system, state, times, **options)
    check_pulses(problem)
    _require_storage(problem)
    if is_traced(problem):
        if progress:
            raise TypeError("progress=True cannot be used under jit, grad or vmap. Leave it out there.")
        return _with_sound_derivative(whole_run(problem))

    before = input_warnings(problem)
    warn(before)
    run, cut_short = _run(problem, progress)
    if is_traced(run):  # Under jit, even a run of constants is.
        return _with_sound_derivative(run)

    result = Result.judged(problem, run, before + cut_short)
    warn(result.diagnostics[len(before) :])
    return result
