"""What each command does."""

import contextlib
import functools
import itertools
import signal
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from ..base.doubts import collecting
from ..base.files import check_free
from ..base.memory import TooLarge, allocating
from ..cases.case import Case, example_names, example_text, read_case, read_example
from ..cases.output import read_operators
from ..cases.running import resume_case, run_case
from ..cases.variations import state_at, sweep_case
from ..plots import overview
from ..plots.studies import draw_spectrum
from ..results.loading import load_result
from ..stationary.spectra.excitations import excitations
from ..storage.results import open_file
from ..studies.converge import converge as judge
from ..studies.loading import load

DONE, BAD_INPUT, STOPPED = 0, 2, 3
_PLOTTED_TIMES = 1001


def _case(arguments: Namespace) -> tuple[Case, str]:
    if arguments.example is not None:
        return read_example(arguments.example), arguments.example.lower()
    return read_case(arguments.case), arguments.case.stem


def _output(arguments: Namespace, stem: str, suffix: str) -> Path:
    """The path that was asked for, or the first free one that is named after the case."""
    if arguments.output is not None:
        if arguments.case is not None and arguments.output.resolve() == arguments.case.resolve():
            raise ValueError(f"The output {arguments.output} is the case file itself. Choose another path.")
        return arguments.output
    paths = (Path(f"{stem}-{k}{suffix}" if k > 1 else f"{stem}{suffix}") for k in itertools.count(1))
    return next(path for path in paths if arguments.overwrite or not path.exists())


@contextlib.contextmanager
def _gentle_signals(path: Path) -> Iterator[Callable[[], bool]]:
    """Once the file is there, the first Ctrl-C or SIGTERM only asks the run to save and stop."""
    received: list[int] = []

    def handle(number: int, orbitals: Any) -> None:
        if received or not path.exists():
            raise KeyboardInterrupt
        received.append(number)

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _draw(path: Path, picture: Path | None = None) -> None:
    picture = picture or path.with_name(path.name.removesuffix(".h5") + ".png")
    with open_file(path) as file:
        single = file.attrs["kind"] == "result"
    overview.plot(load_result(path, most=_PLOTTED_TIMES) if single else load(path)).savefig(picture, dpi=130)
    print(f"Drew {picture}")


def _carry_out(work: Callable[..., None], path: Path, arguments: Namespace) -> int:
    """Do work that writes a result, and report on the file."""
    before = path.stat().st_mtime_ns if path.is_file() else None
    with _gentle_signals(path) as interrupted:
        try:
            with allocating(), collecting() as shown:
                work(progress=not arguments.quiet, interrupted=interrupted)
        except TooLarge as error:
            if not path.is_file() or path.stat().st_mtime_ns == before:
                raise
            print(
                f"bbgky: {error} The work so far is saved. With more memory, run `bbgky resume {path}`.",
                file=sys.stderr,
            )
            return STOPPED
        except OSError as error:
            if error.errno is None or not path.is_file() or path.stat().st_mtime_ns == before:
                raise
            print(f"bbgky: writing failed: {error}. Make room, then run `bbgky resume {path}`.", file=sys.stderr)
            return STOPPED
    result = load_result(path, light=True)
    print(f"{result.summary(without=shown)}\nWrote {path}")
    if not arguments.no_plot and not interrupted():
        try:
            with allocating():
                _draw(path)
        except (OSError, TooLarge) as error:
            print(f"bbgky: the result is saved, but its picture is not: {error}", file=sys.stderr)
    return DONE if result.ok else STOPPED


def run(arguments: Namespace) -> int:
    case, stem = _case(arguments)
    if "sweep" in case.root:
        print("bbgky: this runs the case once. `bbgky sweep` runs its [sweep] table.", file=sys.stderr)
    path = _output(arguments, stem, ".h5")
    return _carry_out(lambda **how: run_case(case, path, overwrite=arguments.overwrite, **how), path, arguments)


def resume(arguments: Namespace) -> int:
    path = arguments.result
    return _carry_out(lambda **how: resume_case(path, t_end=arguments.t_end, **how), path, arguments)


def converge(arguments: Namespace) -> int:
    case, stem = _case(arguments)
    picture = _output(arguments, f"{stem}-convergence", ".png")
    check_free(picture, arguments.overwrite)
    if picture.suffix not in (".png", ".pdf", ".svg") or not picture.parent.is_dir():
        raise ValueError(f"The output {picture} must be a .png, .pdf or .svg picture, in a folder that exists.")
    report = judge(
        case.system,
        functools.partial(state_at, case),
        case.times,
        order=case.order,
        tolerance=arguments.tolerance,
        rdm=arguments.rdm,
        progress=not arguments.quiet,
        **case.options | {"keep": arguments.rdm, "observe": None},
    )
    print(repr(report))
    if not arguments.no_plot:
        overview.plot(report).savefig(picture, dpi=130)
        print(f"Drew {picture}")
    return DONE


def spectrum(arguments: Namespace) -> int:
    case, stem = _case(arguments)
    path = _output(arguments, f"{stem}-spectrum", ".h5")
    check_free(path, arguments.overwrite)
    if "dissipation" in case.written:
        raise ValueError("A gas with dissipation has no stationary state. Remove the table [dissipation].")
    found = excitations(case.system, case.state, case.spectrum_count if arguments.count is None else arguments.count)
    found.save(path, overwrite=arguments.overwrite)
    print(f"{found!r}\nWrote {path}")
    if not arguments.no_plot:
        listed = read_operators(case.root.table("output", {}).table("expectations", {}), case.system)
        picture = path.with_name(path.name.removesuffix(".h5") + ".png")
        draw_spectrum(found, {name: x for name, (species, x) in listed.items() if species is None}).savefig(
            picture, dpi=130
        )
        print(f"Drew {picture}")
    return DONE


def sweep(arguments: Namespace) -> int:
    case, stem = _case(arguments)
    # The default name is fixed, so that the same command finishes an interrupted sweep.
    path = Path(f"{stem}-sweep.h5") if arguments.output is None else _output(arguments, stem, ".h5")
    results = sweep_case(case, path, overwrite=arguments.overwrite, batch=arguments.batch, progress=not arguments.quiet)
    if jax.process_index() == 0:
        print(f"{results!r}\nWrote {path}")
        if not arguments.no_plot:
            _draw(path)
    return DONE if results.ok.all() else STOPPED


def examples(arguments: Namespace) -> int:
    if arguments.name is not None:
        print(example_text(arguments.name), end="")
        return DONE
    for name in example_names():
        print(f"{name:<20}{example_text(name).splitlines()[0].lstrip('# ')}")
    return DONE


def plot(arguments: Namespace) -> int:
    _draw(arguments.result, arguments.output)
    return DONE
