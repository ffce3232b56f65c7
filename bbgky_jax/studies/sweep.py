"""Many runs that differ in their parameters, batched, sharded and resumable."""

import collections
import contextlib
import functools
import inspect
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax
from jax.typing import ArrayLike
from jaxtyping import PyTree
from tqdm import tqdm

from ..api.problem import make_problem
from ..base.checks import as_count, check_type, nearest, show
from ..base.devices import local_devices
from ..base.files import exclusive
from ..base.memory import capacity, require
from ..base.numbers import Json
from ..base.warning import Diagnostic, collecting, not_explained, warn
from ..closures.base import Closure
from ..diagnostics.measure import lowest_rdms
from ..diagnostics.mistakes import input_warnings
from ..methods.hierarchy.closing import plain_closure
from ..results.result import Result
from ..results.sweep import Sweep, load_sweep, points_of, summaries
from ..solver.options import as_options
from ..solver.problem import LARGE_BYTES, Problem, check_pulses
from ..solver.running import whole_run
from ..states.run import Run
from ..stationary.failure import NotConverged
from ..storage import sweeps
from .devices import map_devices, signature, stack
from .identity import Recogniser
from .processes import Team

Store = Callable[[Mapping[int, Problem], dict[int, Result]], None]
MAX_MEMBERS = 10**5
_CPU_BATCH_BYTES = 2**24  # Beyond its caches, a CPU gains nothing from a larger batch.


def as_values(values: Json, paired: bool) -> dict[str, list[Json]]:
    check_type("values", values, Mapping, "a dict from names to lists of values")
    lists = {}
    for name, entries in values.items():
        try:
            lists[name] = json.loads(json.dumps(list(entries), default=lambda x: x.tolist()))
        except (TypeError, AttributeError):
            raise TypeError(
                f"The values of {name} must be a list of real numbers, words or lists, not {show(entries)}."
            ) from None
        if isinstance(entries, str) or not lists[name]:
            raise ValueError(f"The values of {name} must be a list with at least one entry, not {show(entries)}.")
    lengths = [len(entries) for entries in lists.values()]
    if not lists or (paired and len(set(lengths)) > 1):
        raise ValueError(
            f"A sweep needs at least one list, and paired lists need one length, but the lengths are {lengths}."
        )
    if not paired and math.prod(lengths) > MAX_MEMBERS:
        raise ValueError(f"The sweep has {math.prod(lengths):,} members, above the limit of {MAX_MEMBERS:,}. Split it.")
    return lists


def _check_names(build: Callable[..., Sequence[PyTree]], names: Iterable[str]) -> None:
    check_type("build", build, Callable, "a function that returns (system, state)")
    parameters = inspect.signature(build).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for name in set(names) - set(parameters):
            raise ValueError(f"The swept key '{name}' is not an argument of build. {nearest(name, parameters)}")


def _threads() -> int:
    """XLA runs a batch of small problems on one core of a CPU, so several batches run side by side."""
    devices = local_devices()
    if devices[0].platform != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores // len(devices))


def _member_bytes(problem: Problem) -> int:
    working = whole_run.memory(problem) if problem.equation.workspace > LARGE_BYTES else problem.equation.workspace
    return working + 3 * len(problem.stops.time) * problem.row_bytes


def _batch_size(problem: Problem, members: int) -> int:
    """As many members as fit, but split evenly, so that all threads have work and little of a batch is padding."""
    devices = local_devices()
    each = _member_bytes(problem)
    require(each, "One member of the sweep", "Save at fewer times, or lower keep.", on_host=False)
    if devices[0].platform == "cpu":
        cached = len(devices) * min(_CPU_BATCH_BYTES // problem.equation.workspace, 256)
        most = min(capacity() // 8 // _threads() // each, cached)
    else:
        most = len(devices) * min(capacity(on_host=True) // 4 // each, 4096)
    return math.ceil(members / max(math.ceil(members / max(most, 1)), _threads()))


def _solve_batch(problems: Mapping[int, Problem], size: int) -> dict[int, Run]:
    members = list(problems.values())
    if size == 1:
        return dict.fromkeys(problems, jax.device_get(whole_run(members[0])))
    members = [member.on_one_device() for member in members]
    padded = stack(members + members[-1:] * (size - len(members)))
    leaves, structure = jax.tree.flatten(jax.device_get(map_devices(whole_run, padded)))
    return {index: jax.tree.unflatten(structure, [x[k, ...] for x in leaves]) for k, index in enumerate(problems)}


def _judge_batch(
    problems: Mapping[int, Problem], results: Mapping[int, Run], before: Mapping[int, list[Diagnostic]]
) -> dict[int, Result]:
    rdms = lowest_rdms(stack(list(results.values())))
    return {
        i: Result.judged(problems[i], results[i], before[i], [rho[k] for rho in rdms]) for k, i in enumerate(results)
    }


def _batches(
    problems: Iterable[tuple[int, Problem]], count: int, batch: int | None
) -> Iterator[tuple[dict[int, Problem], int]]:
    """Group the problems by shape, and cut each group into batches of one size."""
    waiting: dict[Hashable, dict[int, Problem]] = {}
    sizes: dict[Hashable, int] = {}
    compiled = set()
    for index, problem in problems:
        key = signature(problem)
        if key not in sizes:
            sizes[key] = batch or _batch_size(problem, count)
        waiting.setdefault(key, {})[index] = problem
        if len(waiting[key]) == sizes[key]:
            compiled.add(key)
            yield waiting.pop(key), sizes[key]
    for key, group in waiting.items():
        yield group, sizes[key] if key in compiled else len(group)


def _solve_batches(
    batches: Iterable[tuple[dict[int, Problem], int]], store: Callable[[Mapping[int, Problem], dict[int, Run]], None]
) -> None:
    """Batches that are under way are stored even if preparing a later one fails, or is interrupted."""
    device = jax.default_device.value
    running = collections.deque[Future[None]]()

    def work(problems: dict[int, Problem], size: int) -> None:
        with jax.default_device(device):
            store(problems, _solve_batch(problems, size))

    with ThreadPoolExecutor(_threads()) as pool:
        for problems, size in batches:
            room = capacity() // 2 // (size * _member_bytes(next(iter(problems.values()))))
            while len(running) >= max(1, min(_threads(), room)):
                running.popleft().result()
            running.append(pool.submit(work, problems, size))
    for future in running:
        future.result()


def sweep(
    build: Callable[..., Sequence[PyTree]],
    values: Mapping[str, Json],
    times: ArrayLike | None = None,
    *,
    paired: bool = False,
    path: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    batch: int | None = None,
    progress: bool = False,
    case: str = "",
    **options: object,
) -> Sweep:
    """Solve `build(**point)` for every combination of `values`.

    Members of one shape share one compilation, and run in batches over all local devices. After
    `jax.distributed.initialize()`, the processes share the members out, and `path` is required.

    Args:
        build: Returns (system, state), or (system, state, options) with that member's own `times` and options for
            `solve`.
        values: Lists of values, by the names of `build`'s arguments.
        times: The save times, unless each member has its own.
        paired: Step through the lists side by side, in place of combining them.
        path: The file that holds the sweep. If it has a part of the same sweep, only the rest is run. Each finished
            member is built again, to check that it is still the same problem. One that another version wrote must
            reproduce its energies and its first save interval.
        overwrite: Replace whatever is at `path`.
        batch: Members a batch. By default this follows from the memory.
        progress: Show a bar on standard error.
        case: A text that defines the sweep. It is stored, and must be the same to carry the sweep on.
        options: For `solve`.

    Returns:
        A `Sweep`.

    Examples:
        >>> def build(U):
        ...     system = bb.bose_hubbard(2, J=1.0, U=U)
        ...     return system, bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> runs = bb.sweep(build, {"U": [0.0, 0.02]}, np.linspace(0, 1, 11))
        >>> print(f"{runs[1].energy[0]:.3f}")
        0.900
    """
    values = as_values(values, paired)
    as_options(options)
    _check_names(build, values)
    points = points_of(values, paired)
    batch = None if batch is None else as_count("batch", batch)
    rank = jax.process_index()
    processes = jax.process_count()
    if path is None and processes > 1:
        raise ValueError("A sweep over several processes needs a path, on a file system that they share.")

    @functools.lru_cache(1)  # The last finished member is asked for twice, and may have taken a search.
    def built(index: int) -> PyTree:
        return build(**points[index])

    def problem_at(index: int, former: Closure | None = None) -> Problem:
        try:
            system, state, *own = built(index)
            given = {"times": times, **options, **(own[0] if own else {})}
            return make_problem(system, state, given.pop("times"), former, **given)
        except (ValueError, TypeError) as error:
            raise (ValueError if isinstance(error, ValueError) else TypeError)(
                f"At {points[index]}: {error}"
            ) from error

    before: dict[int, list[Diagnostic]] = {}
    said: list[Diagnostic] = []

    def problems(indices: list[int], former: Closure | None) -> Iterator[tuple[int, Problem]]:
        for index in indices:
            try:
                with collecting(silent=True) as prepared:
                    problem = problem_at(index, former)
            except NotConverged as failure:
                warnings.warn(f"The member at {points[index]} is left out. {failure}", stacklevel=2)
                continue
            check_pulses(problem)
            before[index] = prepared + not_explained(prepared, input_warnings(problem))
            warn(new := not_explained(said, before[index]))  # At once, as a mistake is best known before the wait.
            said.extend(new)
            yield index, problem

    def solve_all(done: Iterable[int], store: Store, former: Closure | None = None) -> None:
        mine = sorted(set(range(rank, len(points), processes)) - set(done))
        diagnostics: dict[int, list[Diagnostic]] = {}
        with tqdm(total=len(mine), file=sys.stderr, disable=not progress or rank > 0, unit=" members") as bar:

            def finish(problems: Mapping[int, Problem], runs: dict[int, Run]) -> None:
                results = _judge_batch(problems, runs, before)
                store(problems, results)
                diagnostics.update(
                    {index: result.diagnostics[len(before[index]) :] for index, result in results.items()}
                )
                bar.update(len(results))

            _solve_batches(_batches(problems(mine, former), len(mine), batch), finish)
        warn(summaries(diagnostics, points))

    if path is None:
        members: dict[int, Result] = {}
        solve_all((), lambda problems, results: members.update(results))
        return Sweep(values, paired, members)

    file = Path(path)
    team = Team(file)
    recogniser = Recogniser()

    def verify(index: int, source: Path) -> None:
        def stored() -> Result:
            return Result.from_file(sweeps.read_member(source, index))

        with collecting(silent=True):  # The member holds its warnings already.
            problem = problem_at(index, sweeps.read_closure(source, index))
        if not recogniser.recognises(problem, sweeps.read_definition(source, index), stored):
            raise FileExistsError(
                f"{file} holds the result of another problem at {points[index]}: a number, a function or a file has "
                "changed. Undo that change to carry the sweep on, or choose another path."
            )

    def former_default(done: Mapping[int, Path]) -> Closure | None:
        """The closure of the last finished member, if it would get another today. The rest must match that."""
        if not done or len(done) == len(points):
            return None
        last = max(done)
        stored = sweeps.read_closure(done[last], last)
        with collecting(silent=True):
            today = plain_closure(problem_at(last).representation)
        return None if stored == today else stored

    def write(problems: Mapping[int, Problem], results: dict[int, Result]) -> None:
        sweeps.write_batch(file, {i: (r.in_words(), recogniser.define(problems[i])) for i, r in results.items()})
        team.check()

    with contextlib.ExitStack() as locks:
        with team.step():
            if rank == 0:
                locks.enter_context(exclusive(file))
                sweeps.begin(file, values, paired, case, overwrite)
        with team.step():
            done = sweeps.locations(file)
            for index in sorted(done)[rank::processes]:
                verify(index, done[index])
                team.check()
        with team.step():
            solve_all(done, write, former_default(done))
        with team.step():
            if rank == 0:
                sweeps.merge(file)
    return load_sweep(file)
