"""What each command does."""

import contextlib
import functools
import itertools
import signal
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from bbgky_jax.api.excitations import excitations
from bbgky_jax.api.load import load
from bbgky_jax.base import TooLarge, allocating, check_free, collecting, local_devices, open_file, say
from bbgky_jax.cases.case import Case, read_case, read_example
from bbgky_jax.cases.output import read_operators, without_errors
from bbgky_jax.cases.running import assist, resume_case, run_case
from bbgky_jax.cases.variations import state_at, sweep_case
from bbgky_jax.plots import overview
from bbgky_jax.plots.animation import FRAMES, animate
from bbgky_jax.plots.canvas import Figure, save
from bbgky_jax.plots.studies import draw_spectrum
from bbgky_jax.results.export import export as write_export
from bbgky_jax.results.result import load_result
from bbgky_jax.studies.converge import converge as judge
from bbgky_jax.studies.neighbours import ALL_MODES
from bbgky_jax.studies.two_times.correlations import OPTIONS
from bbgky_jax.studies.two_times.correlations import correlations as correlate

from .arguments import DONE, STOPPED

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

    def handle(number: int, frame: object) -> None:
        if received or not path.exists():
            raise KeyboardInterrupt
        received.append(number)

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _picture_beside(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".h5") + ".png")


def _save(figure: Figure, picture: Path) -> None:
    save(figure, picture)
    print(f"Drew {picture}")


def _draw(path: Path, picture: Path | None = None) -> None:
    with open_file(path) as file:
        single = file.attrs["kind"] == "result"
    found = load_result(path, most=_PLOTTED_TIMES) if single else load(path)
    _save(overview.plot(found), picture or _picture_beside(path))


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
            say(f"{error} The work so far is saved. With more memory, run `bbgky resume {path}`.")
            return STOPPED
        except OSError as error:
            if error.errno is None or not path.is_file() or path.stat().st_mtime_ns == before:
                raise
            say(f"writing failed: {str(error).rstrip('.')}. The work so far is saved. Then run `bbgky resume {path}`.")
            return STOPPED
    result = load_result(path, light=True)
    print(f"{result.summary(without=shown)}\nWrote {path}")
    if not arguments.no_plot and not interrupted():
        try:
            with allocating():
                _draw(path)
        except (OSError, TooLarge) as error:
            say(f"the result is saved, but its picture is not: {error}")
    return DONE if result.ok else STOPPED


def run(arguments: Namespace) -> int:
    case, stem = _case(arguments)
    if jax.process_count() > 1:
        case.devices = jax.devices(local_devices()[0].platform)
    if jax.process_index() > 0:
        assist(case)
        return DONE
    if "sweep" in case.root:
        say("this runs the case once. `bbgky sweep` runs its [sweep] table.")
    path = _output(arguments, stem, ".h5")
    return _carry_out(lambda **how: run_case(case, path, overwrite=arguments.overwrite, **how), path, arguments)


def resume(arguments: Namespace) -> int:
    path = arguments.result
    return _carry_out(lambda **how: resume_case(path, t_end=arguments.t_end, **how), path, arguments)


def _free_beside(picture: Path) -> Path:
    paths = (picture.with_name(f"{picture.stem}-{k}.h5" if k > 1 else f"{picture.stem}.h5") for k in itertools.count(1))
    return next(path for path in paths if not path.exists())


def converge(arguments: Namespace) -> int:
    case, stem = _case(arguments)
    named = _output(arguments, f"{stem}-convergence", ".png")
    if named.suffix not in (".h5", ".png", ".pdf", ".svg") or not named.parent.is_dir():
        raise ValueError(f"The output {named} must be .h5, or a .png, .pdf or .svg picture, in a folder that exists.")
    check_free(named, arguments.overwrite)
    if named.suffix == ".h5":
        path = named
        picture = _picture_beside(named)
    else:  # A result that only happens to have the picture's name is never replaced.
        ours = arguments.overwrite and arguments.output is None
        path = named.with_suffix(".h5") if ours else _free_beside(named)
        picture = named
    options: PyTree = case.options | {"progress": not arguments.quiet}
    options |= {"tolerance": arguments.tolerance, "rdm": arguments.rdm, "observe": without_errors(options["observe"])}
    if case.order != ALL_MODES:
        options["keep"] = max(arguments.rdm, options["keep"] or 1)
    report = judge(case.system, functools.partial(state_at, case), case.times, order=case.order, **options)
    print(repr(report))
    report.result.save(path, overwrite=arguments.overwrite)
    print(f"Wrote {path}")
    if not arguments.no_plot:
        _save(overview.plot(report), picture)
    return DONE


def spectrum(arguments: Namespace) -> int:
    case, stem = _case(arguments)
    path = _output(arguments, f"{stem}-spectrum", ".h5")
    check_free(path, arguments.overwrite)
    if "dissipation" in case.options:
        raise ValueError("A gas with dissipation has no stationary state. Remove the table [dissipation].")
    count = case.spectrum_count if arguments.count is None else arguments.count
    found = excitations(case.system, case.state, count, operator=case.spectrum_operator)
    found.save(path, overwrite=arguments.overwrite)
    print(f"{found!r}\nWrote {path}")
    if not arguments.no_plot:
        listed = read_operators(case.root.table("output", {}).table("expectations", {}), case.system)
        of_all = {name: x for name, (species, x) in listed.items() if species is None}
        if case.spectrum_operator is not None:
            of_all = {"the operator": case.spectrum_operator} | of_all
        _save(draw_spectrum(found, of_all), _picture_beside(path))
    return DONE


def correlations(arguments: Namespace) -> int:
    case, stem = _case(arguments)
    path = _output(arguments, f"{stem}-correlations", ".h5")
    check_free(path, arguments.overwrite)
    options = {name: value for name, value in case.options.items() if name in OPTIONS}
    found = correlate(case.system, case.state, case.times, case.operators, **options)
    found.save(path, overwrite=arguments.overwrite)
    print(f"{found!r}\nWrote {path}")
    if not arguments.no_plot:
        _draw(path)
    return STOPPED if np.isnan(found.atoms).any() else DONE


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


def _check_not_source(output: Path, source: Path) -> None:
    if output.exists() and source.exists() and output.samefile(source):
        raise ValueError(f"The output {output} is the result itself. Choose another path.")


def plot(arguments: Namespace) -> int:
    path = arguments.result
    picture = arguments.output
    if picture is not None:
        _check_not_source(picture, path)
    if not arguments.animate:
        _draw(path, picture)
        return DONE
    picture = picture or _picture_beside(path).with_suffix(".gif")
    animate(load_result(path, most=FRAMES), picture)
    print(f"Drew {picture}")
    return DONE


def export(arguments: Namespace) -> int:
    output = arguments.output or _picture_beside(arguments.result).with_suffix(".csv")
    _check_not_source(output, arguments.result)
    try:
        left_out = write_export(load_result(arguments.result), output, arguments.overwrite)
    except ModuleNotFoundError as error:
        raise ValueError(f"{error} Or export to .csv.") from None
    if left_out:
        say(f"too wide for a table, and left out: {', '.join(left_out)}. An export to .nc has everything.")
    print(f"Wrote {output}")
    return DONE
