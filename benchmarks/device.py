"""Run each method on a GPU and on the CPU, compare their numbers, and print their times.

Each run has a process of its own, so that a crash or a hang ends only that one. The two sides of a case run at once.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import bbgky_jax as bb
from device_cases import CASES
from harness import timed
from run import PLATFORMS

HEADER = ("case", "outcome", "difference", "first call, s", "on the CPU", "second call, s", "on the CPU", "gain")
LONGEST_SHARE = 1 / 4  # Of all the time. One case that hangs leaves the others enough.


class Measured(NamedTuple):
    values: np.ndarray
    first: float  # Seconds, with the preparation and the compiling.
    second: float
    gpu: str


def measure(name: str, device: str, small: bool) -> Measured:
    found = jax.devices()[0]
    if found.platform != device:  # Without a GPU, JAX quietly takes the CPU.
        raise RuntimeError(f"JAX finds no {device} here.")
    warnings.simplefilter("ignore", bb.AccuracyWarning)  # The cases are cut short, and only their agreement counts.
    run, preparing = timed(lambda: CASES[name].prepare(small))
    values, first = timed(run)
    return Measured(np.asarray(values), preparing + first, timed(run)[1], found.device_kind)


def in_a_process(name: str, device: str, small: bool, seconds: float) -> Measured | str:
    """Or why it failed."""
    environment = os.environ | {"JAX_PLATFORMS": PLATFORMS[device]}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "measured.npz"
        command = [sys.executable, __file__, name, "--device", device, "--into", str(path), *["--small"] * small]
        try:
            done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds)
        except subprocess.TimeoutExpired:
            return f"FAILED on the {device}: no answer within {seconds:.0f} s"
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            return f"FAILED on the {device} with status {done.returncode}"
        with np.load(path) as file:
            return Measured(*(file[field][()] for field in Measured._fields))


def compared(name: str, there: Measured, here: Measured) -> list[str]:
    difference = np.abs(there.values - here.values).max() / np.abs(here.values).max()
    outcome = "agree" if difference <= CASES[name].tolerance else "DIFFER"
    times = there.first, here.first, there.second, here.second, here.second / there.second
    return [outcome, f"{difference:.1e}", *(f"{x:.3g}" for x in times)]


def show(*cells: str) -> None:
    print("| " + " | ".join([*cells, *[""] * (len(HEADER) - len(cells))]) + " |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--device", choices=list(PLATFORMS), default="gpu")
    parser.add_argument("--small", action="store_true", help="check only that each case runs")
    parser.add_argument("--minutes", type=float, default=15, help="cases that do not fit into these are left out")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}. Choose from: {', '.join(CASES)}.")
    if options.into:
        np.savez(options.into, **measure(options.cases[0], options.device, options.small)._asdict())
        return 0

    deadline, gpus, failures = time.monotonic() + 60 * options.minutes, set(), 0
    show(*HEADER)
    show(*["---"] * len(HEADER))
    for name in options.cases:
        seconds = min(deadline - time.monotonic(), 60 * options.minutes * LONGEST_SHARE)
        with ThreadPoolExecutor(2) as pool:
            sides = [
                pool.submit(in_a_process, name, x, options.small, max(seconds, 0)) for x in (options.device, "cpu")
            ]
        there, here = (side.result() for side in sides)
        if reasons := [x for x in (there, here) if isinstance(x, str)]:
            cells = ["; ".join(reasons)]
        else:
            cells = compared(name, there, here)
            gpus.add(str(there.gpu))
        show(name, *cells)
        failures += cells[0] != "agree"
    print(f"\n{', '.join(gpus) or options.device} beside {os.cpu_count()} CPU cores, with JAX {jax.__version__}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
