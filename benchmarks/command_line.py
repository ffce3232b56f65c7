"""What the command adds to a solve. Name parts to run only those: start, memory, saving."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_text
from bbgky_jax.results.result import load_result
from harness import fresh, peak_gib, table, timed, verdict

CHAIN = """
[system]
kind = "bose-hubbard"
sites = 4
U = 0.0005
[state]
particles = 1000
[solve]
order = {}
t_end = {}
save_every = {}
"""


def until_integrating(folder: Path, example: str) -> float:
    """Seconds from the launch until the progress bar first moves."""
    command = [sys.executable, "-m", "bbgky_jax", "run", "case.toml", "--overwrite", "--no-plot"]
    (folder / "case.toml").write_text(example_text(example))
    environment = os.environ | {
        "XDG_CACHE_HOME": str(folder),
        "TQDM_MININTERVAL": "0",
    }
    start, printed = time.perf_counter(), b""
    with subprocess.Popen(
        command, cwd=folder, env=environment, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL
    ) as run:
        while printed.count(b"t = ") < 2 and (more := run.stderr.read1()):
            printed += more
        seconds = time.perf_counter() - start
        run.communicate()
    assert run.returncode == 0
    return seconds


def part_start(folder: Path) -> None:
    rows = []
    for example in ("dimer", "breathing"):
        (folder / example).mkdir()
        first, *later = (until_integrating(folder / example, example) for _ in range(3))
        rows.append([example, first, min(later), verdict(min(later) / first, at_most=0.5)])
    table("Seconds until the integration starts", ["example", "first run", "repeated run", "ratio"], rows)


def run(case: str) -> list[float]:
    seconds = timed(lambda: main(["run", case, "-o", f"{case}.h5", "--overwrite", "-q", "--no-plot"]))[1]
    assert load_result(Path(f"{case}.h5"), light=True).ok
    return [seconds, peak_gib(), os.path.getsize(f"{case}.h5") / 2**20]


def part_memory(folder: Path) -> None:
    rows = []
    for saves in (300, 3000):
        (folder / "memory.toml").write_text(CHAIN.format(5, 3, 3 / saves))
        rows.append([saves, *fresh(run, str(folder / "memory.toml"))])
    rows[1][2] = f"{rows[1][2]:.3g}, ratio {verdict(rows[1][2] / rows[0][2], at_most=1.2)}"
    table("Memory of a run", ["saved times", "seconds", "peak GiB", "file MiB"], rows)


def in_memory(path: str) -> float:
    case = bb.read_case(path)
    result, seconds = timed(lambda: bb.solve(case.system, case.state, case.times, **case.options))
    assert result.ok
    return seconds


def part_saving(folder: Path) -> None:
    """Both are from cold, so the command's figure also holds the compilation of its summary."""
    path = folder / "saving.toml"
    path.write_text(CHAIN.format(7, 150, 0.15))
    plain, (saving, _, size) = fresh(in_memory, str(path)), fresh(run, str(path))
    table(
        "The cost of saving",
        ["solve / s", "bbgky run / s", "file MiB", "ratio"],
        [[plain, saving, size, verdict(saving / plain, at_most=1.1)]],
    )


if __name__ == "__main__":
    parts = {"start": part_start, "memory": part_memory, "saving": part_saving}
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or parts:
            parts[part](Path(scratch))
