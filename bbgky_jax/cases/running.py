"""Runs that write to disk as they go, and that can be resumed."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

import h5py
import jax
import numpy as np

from ..api.problem import make_problem
from ..base import (
    Cause,
    Diagnostic,
    TooLarge,
    check_free,
    collecting,
    exclusive,
    in_windows,
    not_explained,
    open_file,
    warn,
)
from ..diagnostics.mistakes import input_warnings
from ..methods.hierarchy.checks import SAMPLED_TIMES, measure_stability
from ..methods.hierarchy.closing import plain_closure
from ..results.result import Result, load_result
from ..solver.problem import Problem, check_pulses
from ..solver.running import Piece, stream
from ..states.cursor import Status
from ..states.notes import Notes
from ..states.profiles import Profiled
from ..states.state import State
from ..storage import journal
from ..storage.results import Checkpoint, columns, decode_representation, latest_checkpoint, stored_notes, write_header
from .case import Case
from .options import read_spacing, save_times
from .tables import Sources

_COMMIT_SECONDS = 2.0
_COMMIT_BYTES = 2**22
_COMMIT_FRACTION = 1 / 20  # Of the time, at most. Each commit copies the whole state from its devices to the disk.


def _columns(piece: Piece) -> dict[str, np.ndarray]:
    return in_windows(lambda rows: columns(*rows), piece.rows)


def _record(pieces: Iterator[Piece], path: Path, notes: Notes, interrupted: Callable[[], bool]) -> None:
    """Append the pieces to the file, a few seconds' worth at a time. `notes` replace any earlier verdict."""
    file = journal.Journal(path)
    due = time.monotonic() + _COMMIT_SECONDS
    waiting: list[dict[str, np.ndarray]] = []

    def commit(piece: Piece) -> None:
        rows = jax.tree.map(lambda *x: np.concatenate(x), *waiting) if waiting else {"energy": np.zeros(0)}
        file.append(rows, piece.stop, piece.cursor, notes)
        waiting.clear()

    last = None
    try:
        for piece in pieces:
            if len(piece.rows.states.coefficients):
                waiting.append(_columns(piece))
            last = piece
            if interrupted():
                break
            size = sum(values.nbytes for rows in waiting for values in rows.values())
            if (begun := time.monotonic()) > due or size > _COMMIT_BYTES:
                commit(piece)
                due = begun + max(_COMMIT_SECONDS, (time.monotonic() - begun) / _COMMIT_FRACTION)
    except (TooLarge, MemoryError):
        if last is not None:
            commit(last)
        raise
    if last is not None:
        commit(last)


def _judge(problem: Problem, path: Path, notes: Notes) -> list[Diagnostic]:
    """The warnings about the run in the file, which are stored there too."""
    result = Result.judged(problem, load_result(path, light=True), notes.before)
    stability = measure_stability(problem, load_result(path, most=SAMPLED_TIMES))  # That needs the orbitals.
    notes = dataclasses.replace(result, measured=cast(dict, result.measured) | stability).in_words().notes
    journal.note(path, notes)
    return list(notes.after or ())


def _problem(case: Case) -> Problem:
    problem = make_problem(case.system, case.state, case.times, **case.options, devices=case.devices)
    check_pulses(problem)
    return problem


def assist(case: Case) -> None:
    """Take a part of the mode functions of a run that process 0 writes."""
    with collecting(silent=True):
        problem = _problem(case)
    for _ in stream(problem, problem.cursor):
        pass


def _run(
    case: Case, inputs: dict[str, bytes], path: Path, progress: bool, interrupted: Callable[[], bool]
) -> list[Diagnostic]:
    problem = _problem(case)
    start = case.start
    warn(early := not_explained(start.diagnostics, input_warnings(problem)))
    notes = problem.notes._replace(before=(*start.diagnostics, *early))
    pieces = stream(problem, problem.cursor, progress=progress)
    first = next(pieces)

    def header(file: h5py.File) -> None:
        write_header(file, case.times, first.rows.states, problem.representation, case.text, notes)
        for number, (name, content) in enumerate(inputs.items()):
            file.create_dataset(f"inputs/{number}", data=np.frombuffer(content, np.uint8)).attrs["name"] = name

    checkpoint = Checkpoint(0, first.stop, first.cursor)
    journal.create(path, header, len(case.times), _columns(first), checkpoint, notes)
    _record(pieces, path, notes, interrupted)
    return _judge(problem, path, notes)


def _of_closure(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    return [diagnostic for diagnostic in diagnostics if diagnostic.cause is Cause.CLOSURE]


def run_case(
    case: Case, path: Path, *, overwrite: bool = False, progress: bool = False, interrupted: Callable[[], bool] = bool
) -> None:
    """Run a case into a new result file. It stops, with its work saved, once `interrupted()` is true."""
    inputs = dict(case.sources.files)  # Before the state's own files join them: a resumed run does not need those.
    with exclusive(path):
        check_free(path, overwrite)
        unstable = _of_closure(_run(case, inputs, path, progress, interrupted))
    warn(unstable)


def _stored_case(file: h5py.File, path: Path) -> Case:
    if file.attrs["kind"] == "sweep":
        raise ValueError(f"{path} holds a sweep. To finish one, run the same `bbgky sweep` again.")
    if not file.attrs.get("case"):
        raise ValueError(f"{path} was not made from a case file. In Python, continue from load(path).state.")
    files = {data.attrs["name"]: data[()].tobytes() for data in file.get("inputs", {}).values()}
    particles = State(np.zeros(0), None, file.attrs["particles"], decode_representation(file.attrs["solved"])).particles
    return Case(file.attrs["case"], Sources(path.parent, files), particles=particles)


def _as_accurate(problem: Problem) -> Problem:
    """Before format version 5, the tolerance of a field bounded one step, and its observables erred far less."""
    limits = problem.stepping.limits
    tighter = dataclasses.replace(limits, rtol=np.asarray(limits.rtol / 300), atol=np.asarray(limits.atol / 300))
    return dataclasses.replace(problem, stepping=dataclasses.replace(problem.stepping, limits=tighter))


def resume_case(
    path: Path, *, t_end: float | None = None, progress: bool = False, interrupted: Callable[[], bool] = bool
) -> None:
    """Finish the run in a result file, or carry it on to a later `t_end`."""
    with exclusive(path):
        with open_file(path) as file:
            case = _stored_case(file, path)
            times = file["times"][()]
            sequence, stop, cursor = latest_checkpoint(file)
            notes = stored_notes(file)._replace(after=None)
            representation = decode_representation(file.attrs["solved"])
            count = 1.0 * file.attrs["particles"][...]
            kept = decode_representation(file.attrs["kept"])
            begun_in = int(file.attrs.get("begun_in_version", file.attrs["format_version"]))
            if "amplification" in file:
                so_far = np.asarray(file["amplification"][np.searchsorted(times, cursor.saved_t)])
                cursor = cursor._replace(step_state=cursor.step_state._replace(amplification=so_far))
        known = len(times)
        if t_end is not None and t_end != times[-1]:
            if not t_end > times[-1]:
                raise ValueError(f"--t-end {t_end:g} is not after the run's end at {times[-1]:g}. Give a later time.")
            times = np.append(times, save_times(times[-1], t_end, read_spacing(case.root.table("solve")))[1:])
        state = State(*representation.unflatten(cursor.saved_y), count, representation)
        options = case.options
        # Its default may depend on the number of times.
        if isinstance(kept, Profiled):
            options = options | {"keep": kept.order}
        problem = make_problem(case.system, state, times, plain_closure(representation), **options)
        problem = _as_accurate(problem) if begun_in < 5 and problem.stepping.splits else problem
        if cursor.step_state.status > Status.PAUSED:
            return  # It failed, and would fail again.
        notes = notes._replace(closure=problem.notes.closure)
        if not cursor.step_state.step_sizes.size:  # An earlier format has none, and the solver then finds it anew.
            cursor = cursor._replace(
                step_state=cursor.step_state._replace(step_sizes=problem.cursor.step_state.step_sizes)
            )
        at = Checkpoint(sequence, stop, cursor)
        if len(times) > known or not journal.Journal(path).has_room(notes, at):
            journal.extend(path, times, notes, at)
        if stop < 0 or cursor.t == cursor.saved_t:
            stop = int(problem.slots[np.searchsorted(times, cursor.saved_t)]) + 1
            cursor = cursor._replace(y=cursor.saved_y)  # A pulse at that time is yet to come.
        _record(stream(problem, cursor, stop, progress=progress), path, notes, interrupted)
        unstable = _of_closure(_judge(problem, path, notes))
    warn(unstable)
