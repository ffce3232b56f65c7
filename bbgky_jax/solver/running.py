"""Running a problem: in pieces of bounded time and size, with one program for any save times, or all at once."""

import dataclasses
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from ..base import Array, Cause, Diagnostic, TooLarge, aligned_empty, in_reach, on_host, program
from ..states.cursor import Cursor, Status
from ..states.run import Run
from ..states.state import State
from .control import NEVER
from .march import march, march_through
from .problem import Problem
from .schedule import Stops

_PIECE_SECONDS = 1.0
# Of the rows of a piece, which are cleared even if they are not used.
_PIECE_BYTES = 2**20
_MOST_STOPS = 512
_STEPS_IN_LOCKSTEP = 8  # Steps in a piece of several processes. Their clocks differ, and their pieces must not.


class Rows(NamedTuple):
    """What is stored at some consecutive save times."""

    states: State
    series: dict[str, Array]
    observed: dict[str, Array]


class Piece(NamedTuple):
    cursor: Cursor  # Its states stay on the devices, unless those are of several processes.
    stop: int  # The next stop of the schedule.
    rows: Rows


@program
def advance(
    problem: Problem, cursor: Cursor, stops: Stops, count: Array, pause_at: Array
) -> tuple[Cursor, dict[str, PyTree]]:
    """Run through the first `count` stops, but only until the run has taken `pause_at` steps."""
    limits = dataclasses.replace(problem.stepping.limits, pause_at=pause_at)
    stepping = dataclasses.replace(problem.stepping, limits=limits)
    return march_through(problem.equation, stepping, problem.record, cursor, stops, count)


def _window(stops: Stops, first: int, length: int) -> tuple[Stops, Array]:
    """So many stops, padded with the last, and the number of the true ones."""
    index = np.arange(first, first + length)
    window = Stops(*(column.take(index, mode="clip") for column in stops))
    return window, np.asarray(min(length, len(stops.time) - first))


def _with_numbers(cursor: Cursor) -> Cursor:
    """The cursor, with all but its states on the host."""
    empty = np.zeros(0)
    numbers = jax.tree.map(np.asarray, cursor._replace(y=empty, saved_y=empty))
    return numbers._replace(y=cursor.y, saved_y=cursor.saved_y)


def _fetched(rows: Rows, wanted: np.ndarray) -> Rows:
    """The wanted rows on the host. Nothing is copied if there are none, or on a CPU if all are wanted."""
    if not wanted.any():
        return jax.tree.map(lambda x: np.zeros((0, *x.shape[1:]), x.dtype), rows)
    index = slice(None) if wanted.all() else wanted
    return jax.tree.map(lambda x: on_host(x)[index], rows)


def stream(
    problem: Problem, cursor: Cursor, stop: int = 0, *, progress: bool = False, steps: int | None = None
) -> Iterator[Piece]:
    """Carry the run on from `cursor` until it ends or fails, so many `steps` or about a second at a time."""
    steps = steps or (_STEPS_IN_LOCKSTEP if problem.spans_processes else None)
    cursor = cursor._replace(y=problem.equation.placed(cursor.y), saved_y=problem.equation.placed(cursor.saved_y))
    stops = jax.tree.map(np.asarray, problem.stops)
    length = int(np.clip(_PIECE_BYTES // problem.row_bytes, 1, _MOST_STOPS))
    # Without the schedule, one compiled program serves runs of every length.
    unscheduled: PyTree = dict.fromkeys(("times", "stops", "slots", "cursor"))
    core = dataclasses.replace(problem, **unscheduled)
    problem.require(advance, core, cursor, *_window(stops, stop, length), np.asarray(0))
    bar_format = "{l_bar}{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
    first = float(problem.times[0])
    last = float(problem.times[-1])
    done = float(cursor.t) - first
    budget = steps or 1
    with tqdm(total=last - first, initial=done, file=sys.stderr, disable=not progress, bar_format=bar_format) as bar:
        while stop < len(stops.time) and cursor.step_state.status <= Status.PAUSED:
            window, count = _window(stops, stop, length)
            before = int(cursor.step_state.steps)
            clock = time.perf_counter()
            cursor, records = advance(core, cursor, window, count, np.asarray(before + budget))
            cursor = _with_numbers(cursor)
            speed = (int(cursor.step_state.steps) - before) / (time.perf_counter() - clock)
            budget = steps or int(np.clip(speed * _PIECE_SECONDS, 1, 30 * budget))
            reached = np.asarray(records["reached"])
            stop += int(reached.sum())
            rows = Rows(records["states"], records["series"] | records["work"], records["observables"])
            bar.update(min(float(cursor.t), last) - first - bar.n)
            yield Piece(in_reach(cursor), stop, _fetched(rows, reached & window.saves))


@program
def whole_run(problem: Problem) -> Run:
    """The whole run as one compiled program, which can be transformed, and whose result stays on its devices."""
    cursor, records = march(problem.equation, problem.stepping, problem.record, problem.cursor, problem.stops)
    if len(problem.slots) < len(problem.stops.time):
        records = jax.tree.map(lambda x: x[problem.slots], records)
    rows = records["states"], records["series"] | records["work"], records["observables"]
    return Run(
        problem.times, *rows, cursor, problem.representation, notes=problem.notes, pulses=problem.equation.pulses
    )


def run_in_pieces(problem: Problem, progress: bool, pauses: bool) -> tuple[Run, list[Diagnostic]]:
    """The result, and a warning if the memory ran out on the way. Without `pauses`, a piece ends only at a stop."""
    stored: list[np.ndarray] = []
    filled = 0
    cut_short = []
    try:
        for piece in stream(problem, problem.cursor, progress=progress, steps=None if pauses else NEVER):
            leaves, structure = jax.tree.flatten(piece.rows)
            stored = stored or [aligned_empty((len(problem.times), *x.shape[1:]), x.dtype) for x in leaves]
            for whole, part in zip(stored, leaves):
                whole[filled : filled + len(part)] = part
            filled += len(leaves[0])
    except TooLarge as error:
        if not filled:
            raise
        cut_short.append(Diagnostic(Cause.MEMORY, f"The run is cut short. {error}"))
    for whole in stored:  # As in `whole_run`, the times that were not reached repeat the last that was.
        whole[filled:] = whole[filled - 1]
    states, series, observed = jax.tree.unflatten(structure, stored)
    found = problem.times, states, series, observed, piece.cursor, problem.representation
    return Run(*found, notes=problem.notes, pulses=problem.equation.pulses), cut_short
