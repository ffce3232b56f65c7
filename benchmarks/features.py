"""Time every public call, and rank them by their distance from plain NumPy or SciPy. Name calls to time only those.

Each has a small input and one about ten times larger. It is called for the first time with an empty cache, again, and
for the first time in a new process, which finds the programs on disk. The calls of one size share their processes, so
a program that several use counts for the first. "commands" names the command line.
"""

import contextlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax

from bbgky_cli.main import main
from feature_cases import CASES, COMMANDS, Inputs, case_file
from harness import best, fresh, on_one_core, table, timed

_INSTANT = 1e-3  # Seconds. Nobody waits for a call that takes less, so no baseline counts as quicker.


def measured(names: list[str], large: bool, is_first_process: bool) -> dict[str, list[float]]:
    """The seconds of each first call. The first process adds those of a second call, and of the baseline."""
    warnings.simplefilter("ignore")
    inputs, seconds = Inputs(large), {}
    for name in names:
        call, plain = CASES[name](inputs)
        seconds[name] = [timed(call)[1]]
        if is_first_process:
            second = min(timed(call)[1] for _ in range(3 if seconds[name][0] < 5 else 1))
            seconds[name] += [second, plain.count * best(plain.once, rounds=3)[0]]
        if len(seconds) % 20 == 0:
            jax.clear_caches()  # Linux bounds the memory maps of a process.
    return seconds


def of_calls(names: list[str]) -> None:
    found = {}
    for large in (False, True):
        with tempfile.TemporaryDirectory() as cache:
            first, later = (fresh(measured, names, large, is_first, cache=cache) for is_first in (True, False))
        found[large] = {name: [first[name][0], later[name][0], *first[name][1:]] for name in names}

    def distance(name: str) -> float:
        return max(size[name][2] / max(size[name][3], _INSTANT) for size in found.values())

    columns = [f"{size}: {x} / s" for size in ("small", "large") for x in ("first", "new process", "second", "plain")]
    rows = [[name, distance(name), *found[False][name], *found[True][name]] for name in names]
    table("Calls", ["call", "times plain", *columns], sorted(rows, key=lambda row: -row[1]))


def _of_command(words: list[str], folder: Path) -> list[float]:
    """Its seconds as a process with an empty cache and with a filled one, and as a second call within a process."""

    def as_process() -> None:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "JAX_ENABLE_COMPILATION_CACHE": "1"}
        subprocess.run([sys.executable, "-m", "bbgky_jax", *words], env=environment, capture_output=True, check=True)

    def as_call() -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert main(words) == 0

    seconds = []
    with tempfile.TemporaryDirectory() as cache, contextlib.chdir(folder):
        for run in (as_process, as_process, as_call, as_call):
            if "copy.h5" in words:
                shutil.copy("case.h5", "copy.h5")
            start = time.perf_counter()
            run()
            seconds.append(time.perf_counter() - start)
    return [seconds[0], seconds[1], seconds[3]]


def of_commands() -> None:
    rows = {name: [name] for name in COMMANDS}
    for large in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "case.toml").write_text(case_file(large))
            (Path(folder) / "still.toml").write_text(case_file(large, "0.01"))
            for name, command in COMMANDS.items():
                rows[name] += _of_command(command.split(), Path(folder))
    columns = [f"{size}: {x} / s" for size in ("small", "large") for x in ("first", "new process", "second")]
    table("Commands", ["command", *columns], list(rows.values()))


if __name__ == "__main__":
    on_one_core()
    words = sys.argv[1:] or [*CASES, "commands"]
    if names := [name for name in CASES if name in words or name.partition(",")[0] in words]:
        of_calls(names)
    if "commands" in words:
        of_commands()
