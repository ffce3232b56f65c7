"""Timing, memory and reporting for the benchmarks."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import bbgky_jax as bb
from bbgky_jax.base.compiling import program
from bbgky_jax.methods.hierarchy.rdm import Rdm

CLUSTER = bb.ClusterClosure()  # That of the paper.
# "From cold" means with nothing on disk either. A benchmark of the cache asks for one.
if "JAX_ENABLE_COMPILATION_CACHE" not in os.environ:
    jax.config.update("jax_enable_compilation_cache", False)
OUTPUT = Path(__file__).parent / "output"


def timed(f: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    value = jax.block_until_ready(f())
    return value, time.perf_counter() - start


def best(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The shortest time of each, after a warm-up. They take turns, so that a slow spell hits all alike."""
    return list(np.min([[timed(f)[1] for f in functions] for _ in range(rounds + 1)][1:], axis=0))


def looped(system: Any, state: bb.State, count: int, **options: Any) -> Callable[[], Any]:
    """`count` right-hand sides in a compiled loop, as the integrator calls them. Each depends on the last."""
    if isinstance(state.representation, Rdm) and state.order > 1:  # The default closure would convert it.
        options = {"closure": CLUSTER} | options

    @program
    def loop(system: Any, state: bb.State) -> bb.State:
        def step(_: Any, state: bb.State) -> bb.State:
            rate = bb.derivative(system, state, **options).rate
            return jax.tree.map(lambda x, dx: x + 1e-15 * dx, state, rate)

        return jax.lax.fori_loop(0, count, step, state)

    arguments = jax.device_put((system, state))
    return lambda: loop(*arguments)


def peak_gib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the peak of the parent process.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def fresh(function: Callable[..., Any], *arguments: Any, timeout: float | None = None, cache: str | None = None) -> Any:
    """function(*arguments) in a new process, so that peak memory is its own. It finds only the programs in `cache`."""
    module = Path(function.__code__.co_filename)
    code = f"import json, {module.stem} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    command = [sys.executable, "-c", code]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "1" if cache else "0", "XDG_CACHE_HOME": cache or ""}
    printed = subprocess.run(
        command, cwd=module.parent, env=environment, stdout=subprocess.PIPE, check=True, timeout=timeout
    )
    return json.loads(printed.stdout.splitlines()[-1])


def on_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def run_xmds(folder: str, name: str, script: str) -> tuple[str, float]:
    """The output of an XMDS2 script, and its seconds once it is compiled and has planned its FFTs."""
    (Path(folder) / f"{name}.xmds").write_text(script)
    environment = os.environ | {"PATH": os.defpath}  # It needs the system's own Python.

    def run(*command: str) -> None:
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)

    run("xmds2", f"{name}.xmds")
    seconds = min(timed(lambda: run(f"./{name}"))[1] for _ in range(2))
    return (Path(folder) / f"{name}.xsil").read_text(), seconds


def verdict(value: float, *, at_most: float = np.inf, at_least: float = -np.inf) -> str:
    target = f"≤ {at_most:g}" if np.isfinite(at_most) else f"≥ {at_least:g}"
    return f"{value:.3g} ({target}{'' if at_least <= value <= at_most else ', MISSED'})"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n{title} [{jax.default_backend()}]\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    sys.stdout.flush()


def save(figure: Any, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=130)


def dimer(particles: int, order: Any, coupling: float = 0.1) -> tuple[Any, bb.State]:
    system = bb.bose_hubbard(2, U=2 * coupling / (particles - 1))
    return system, bb.condensate(system, particles, order, orbital=[1, 0])


def trap(g: float = 0.2, grid: Any = None) -> bb.GridSystem:
    return bb.GridSystem(grid or bb.FourierGrid(128, -8, 8), lambda x, t: x**2 / 2, bb.Contact(g))


def dense_problem(modes: int, order: int, particles: int = 20) -> tuple[Any, bb.State]:
    """A random complex Hamiltonian with a dense v, and a mixture of two condensates."""
    rng = np.random.default_rng(0)
    h, v, orbitals = (rng.normal(size=s) + 1j * rng.normal(size=s) for s in ((modes,) * 2, (modes,) * 4, (2, modes)))
    v = v + v.transpose(1, 0, 3, 2)
    system = bb.ModeSystem(h + h.conj().T, (v + v.transpose(2, 3, 0, 1).conj()) / 1000)
    first, second = (np.asarray(bb.condensate(system, particles, order, orbital=x).rdm(order)) for x in orbitals)
    return system, bb.from_rdm(system, 0.99 * first + 0.01 * second, particles)
