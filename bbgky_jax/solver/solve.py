"""The main call."""

import jax
import numpy as np
from jax.typing import ArrayLike

from ..base import (
    Cause,
    Doubt,
    TooLarge,
    aligned_empty,
    held,
    held_here,
    in_reach,
    is_traced,
    is_transformed,
    program,
    require,
    warn,
)
from ..results.result import UNSOUND, Result
from ..states.cursor import Soundness, Status
from ..states.state import State
from ..systems.base import System
from .control import NEVER
from .march import march
from .options import with_options
from .problem import Problem, check_pulses, make_problem
from .streaming import stream
from .warnings import beforehand, judged


@program
def run(problem: Problem) -> Result:
    """The whole run as one compiled program, which can be transformed, and whose result stays on its devices."""
    cursor, records = march(problem.equation, problem.stepping, problem.record, problem.cursor, problem.stops)
    if len(problem.slots) < len(problem.stops.time):
        records = jax.tree.map(lambda x: x[problem.slots], records)
    rows = records["states"], records["series"] | records["work"], records["observables"]
    return Result(
        problem.times, *rows, cursor, problem.representation, notes=problem.notes.array, pulses=problem.equation.pulses
    )


def _run_in_pieces(problem: Problem, progress: bool, pauses: bool) -> tuple[Result, list[Doubt]]:
    """The result, and a warning if the memory ran out on the way. Without `pauses`, a piece ends only at a stop."""
    stored: list[np.ndarray] = []
    filled, cut_short = 0, []
    try:
        for piece in stream(problem, problem.cursor, progress=progress, steps=None if pauses else NEVER):
            columns, structure = jax.tree.flatten(piece.rows)
            stored = stored or [aligned_empty((len(problem.times), *x.shape[1:]), x.dtype) for x in columns]
            for whole, part in zip(stored, columns):
                whole[filled : filled + len(part)] = part
            filled += len(columns[0])
    except TooLarge as error:
        if not filled:
            raise
        cut_short.append(Doubt(Cause.MEMORY, f"The run is cut short. {error}"))
    for whole in stored:  # As in `run`, the times that were not reached repeat the last that was.
        whole[filled:] = whole[filled - 1]
    states, series, observed = jax.tree.unflatten(structure, stored)
    found = problem.times, states, series, observed, piece.cursor, problem.representation
    return Result(*found, pulses=problem.equation.pulses), cut_short


def _with_sound_derivative(result: Result) -> Result:
    """Under jit nothing can be raised. The derivative is then NaN, and the result's warnings say why."""
    soundness = held(1.0 * result.cursor.step_state.soundness)
    if not is_traced(soundness) and soundness != Soundness.SOUND:
        raise ValueError(UNSOUND[Soundness(int(soundness))])
    return result


@with_options
def solve(system: System, state: State, times: ArrayLike, *, progress: bool = False, **options: object) -> Result:
    """Propagate `state` from `times[0]`, and save it at each of `times`.

    A run that fails returns what it has: see the result's `ok`, `t_end` and `message`. With `progress`, a bar is shown
    on standard error.
    """
    problem = make_problem(system, state, times, **options)
    check_pulses(problem)
    stops = len(problem.stops.time)
    stored = 2 * stops * problem.row_bytes
    remedy = "Save at fewer times, lower keep, or use `bbgky run`, which writes as it goes."
    working = held_here(problem.equation.workspace + stored, problem.equation.mesh)
    require(working, f"Storing {stops:,} states", remedy, on_host=False)
    require(stored, f"Storing {stops:,} states", remedy)
    if is_traced(problem):
        if progress:
            raise TypeError("progress=True cannot be used under jit, grad or vmap. Leave it out there.")
        return _with_sound_derivative(run(problem))
    warn(before := beforehand(problem))
    # Ctrl-C acts only between programs, so a run that is known to crawl goes in pieces.
    pauses = progress or problem.stepping.limits.stalled == Status.STALLED_AT_WALL
    if (pauses or problem.equation.mesh is None) and not is_transformed():
        result, cut_short = _run_in_pieces(problem, progress, pauses)
    else:
        problem.require(run, problem)
        result, cut_short = run(problem), []
        if problem.spans_processes and not is_traced(result):  # Each process may then use it without the others.
            result = in_reach(result)
    if is_traced(result):
        return _with_sound_derivative(result)
    result = judged(problem, result, before + cut_short)
    warn(result.doubts[len(before) :])
    return result
