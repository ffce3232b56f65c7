"""What the checks cost, and the examples beside an earlier commit: `python checks.py COMMIT [costs | EXAMPLE ...]`."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import bbgky_jax as bb
from against_release import ROOT, checkout, in_turns, serve
from bbgky_jax.cases.case import example_names
from harness import dimer, table, trap, verdict

ROUNDS = 3


def run_example(package: str, name: str, folder: str) -> tuple[float, bb.Result]:
    """From cold, with its picture."""
    path = Path(folder) / "result.h5"
    command = [sys.executable, "-m", "bbgky_jax", "run", "--example", name, "-q", "-o", str(path), "--overwrite"]
    environment = os.environ | {"PYTHONPATH": package, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    start = time.perf_counter()
    subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start, bb.load(path)


def numbers(result: bb.Result) -> list[Any]:
    """Those that no choice of orbitals changes."""
    return [result.energy, result.natural_populations(1), *(x for _, x in sorted(result.observables.items()))]


def examples(old: str, names: list[str]) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            turns = [[run_example(package, name, folder) for package in (old, str(ROOT))] for _ in range(ROUNDS)]
            (then, before), (now, after) = (min(runs, key=lambda run: run[0]) for runs in zip(*turns))
            pairs = zip(numbers(before), numbers(after))
            difference = max(float(np.abs(a - b).max() / max(np.abs(a).max(), 1)) for a, b in pairs)
            rows.append([name, then, now, verdict(now / then, at_most=1.1), difference, len(after.warnings)])
    table("Examples", ["example", "then / s", "now / s", "ratio", "largest difference", "warnings"], rows)


def case(name: str) -> Any:
    if name == "a run's warnings":
        return lambda problem=dimer(100, 2): bb.solve(*problem, np.linspace(0, 50, 101))
    if name == "a sweep's warnings":
        couplings = {"coupling": list(np.linspace(0.05, 0.3, 256))}
        return lambda: bb.sweep(lambda coupling: dimer(100, 2, coupling), couplings, np.linspace(0, 40, 41)).ok
    if name == "a fine grid":
        system = trap(0.3, bb.SineGrid(512, -8, 8))
        return lambda state=bb.thermal_state(system, 10, 2, 0.7, modes=3): bb.solve(system, state, [0, 3])
    if name == "a second opinion":
        springs = bb.GridSystem(trap().grid, lambda x, t: x**2 / 2, bb.PairPotential(lambda r, t: r**2 / 18))
        return lambda: bb.ground_state(springs, 10, "full", modes=6)
    ring = bb.bose_hubbard(8, U=-0.01 if name == "many starts" else 0.01, periodic=True)
    if name in ("a proof", "many starts"):
        return lambda: bb.ground_state(ring, 1000, 1)
    system, order = (ring, 1) if name == "sum rules" else (bb.bose_hubbard(3, U=0.01), 2)
    state = bb.ground_state(system, 1000, order, closure=bb.UrsellClosure())
    return lambda: bb.excitations(system, state, 2).frequencies


def costs(old: str) -> None:
    names = ["a run's warnings", "a sweep's warnings", "a fine grid", "a proof", "many starts", "a second opinion"]
    rows = []
    for name in [*names, "sum rules", "the order below"]:
        then, now = in_turns(__file__, [old, str(ROOT)], name, 5)
        rows.append([name, min(then), min(now), then[0] - min(then), now[0] - min(now)])
    table("With and without the checks", ["check", "then / s", "now / s", "compilation then", "now"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    if sys.argv[1] == "--serve":
        serve(lambda: case(sys.argv[2]))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        old, parts = checkout(sys.argv[1], folder), sys.argv[2:] or ["costs", *example_names()]
        if "costs" in parts:
            costs(old)
        if names := [name for name in parts if name != "costs"]:
            examples(old, names)
