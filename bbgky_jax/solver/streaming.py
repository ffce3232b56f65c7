"""A run in pieces of bounded time and size, for progress bars and for writing as it goes."""

import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from ..base import Array, in_reach, on_host, program
from ..states.cursor import Cursor, Status
from ..states.state import State
from .problem import Problem
from .schedule import Stops

_PIECE_SECONDS = 1.0
_PIECE_BYTES = 2**23
_TOGETHER = 8  # Steps in a piece of several processes. Their clocks differ, and their pieces must not.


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
def advance(problem: Problem, cursor: Cursor, stops: Stops) -> tuple[Cursor, dict[str, PyTree]]:
    return problem.advance(cursor, stops)


def piece_length(problem: Problem) -> int:
    """Stops a piece. Each costs one record, even after a pause, so large states get few."""
    return int(np.clip(_PIECE_BYTES // (64 * problem.representation.size + problem.row_bytes), 1, 64))


def _window(stops: Stops, first: int, length: int) -> Stops:
    index = np.arange(first, first + length)
    beyond = index >= len(stops.time)
    window = Stops(*(column[np.minimum(index, len(stops.time) - 1)] for column in stops))
    window = window._replace(pulse=np.where(beyond, -1, window.pulse))
    return window._replace(idle=window.idle | beyond, saves=window.saves & ~beyond, projects=window.projects & ~beyond)


def _with_numbers(cursor: Cursor) -> Cursor:
    """With all but its states on the host."""
    empty = np.zeros(0)
    numbers = jax.device_get(cursor._replace(y=empty, saved_y=empty))
    return numbers._replace(y=cursor.y, saved_y=cursor.saved_y)


def _fetched(rows: Rows, wanted: np.ndarray) -> Rows:
    """Between two save times, nothing is copied."""
    if not wanted.any():
        return jax.tree.map(lambda x: np.zeros((0, *x.shape[1:]), x.dtype), rows)
    return jax.tree.map(lambda x: on_host(x)[wanted], rows)


def stream(
    problem: Problem, cursor: Cursor, stop: int = 0, *, progress: bool = False, steps: int | None = None
) -> Iterator[Piece]:
    """Carry the run on from `cursor` until it ends or fails, so many `steps` or about a second at a time."""
    steps = steps or (_TOGETHER if problem.spans_processes else None)
    cursor = cursor._replace(y=problem.equation.placed(cursor.y), saved_y=problem.equation.placed(cursor.saved_y))
    stops, length, budget = problem.stops, piece_length(problem), steps or 1
    # Without the schedule, one compiled program serves runs of every length.
    core = eqx.tree_at(lambda p: (p.times, p.stops, p.slots, p.cursor), problem, (None,) * 4)
    problem.require(advance, core, cursor, _window(stops, stop, length))
    bar_format = "{l_bar}{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"
    first, last = float(problem.times[0]), float(problem.times[-1])
    done = float(cursor.t) - first
    with tqdm(total=last - first, initial=done, file=sys.stderr, disable=not progress, bar_format=bar_format) as bar:
        while stop < len(stops.time) and cursor.step_state.status <= Status.PAUSED:
            window, before, clock = _window(stops, stop, length), int(cursor.step_state.steps), time.perf_counter()
            core = eqx.tree_at(lambda p: p.stepping.limits.pause_at, core, np.asarray(before + budget))
            cursor, records = advance(core, cursor, window)
            cursor = _with_numbers(cursor)
            speed = (int(cursor.step_state.steps) - before) / (time.perf_counter() - clock)
            budget = steps or int(np.clip(speed * _PIECE_SECONDS, 1, 30 * budget))
            reached = np.asarray(records["reached"])
            stop = min(stop + int(reached.sum()), len(stops.time))
            rows = Rows(records["states"], records["series"] | records["work"], records["observables"])
            bar.update(min(float(cursor.t), last) - first - bar.n)
            yield Piece(in_reach(cursor), stop, _fetched(rows, reached & window.saves))
