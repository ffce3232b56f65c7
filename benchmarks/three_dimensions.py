"""Sampled gases in 3D: `python three_dimensions.py [sphere large cigar step example precisions]`."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from harness import best, fresh, peak_gib, table, timed, verdict
from plain_sampling import Plain

ALL, G = "bogoliubov", 4 * np.pi * 0.005


def ramp(t: float) -> float:
    return G * (1 + 0.5 * jnp.sin(np.pi / 2 * jnp.minimum(t, 1)) ** 2)


def trap(points: int, radius: float = 6.5) -> bb.GridSystem:
    grid = bb.ProductGrid(*[bb.FourierGrid(points, -radius, radius)] * 3)
    return bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + z**2) / 2, bb.Contact(ramp))


def sphere() -> None:
    """NumPy takes the longest Strang steps that are as accurate as ours, and its time is scaled from steps of 0.01."""
    system, times = trap(32), [0, 1, 2, 3]

    def ours() -> tuple[bb.Result, float, float]:
        state, first = timed(lambda: bb.ground_state(system, 10_000, ALL, samples=8))
        result, second = timed(lambda: bb.solve(system, state, times))
        return result, first, second

    (_, *cold), (result, *warm) = ours(), ours()
    finer = bb.solve(system, result.state_at(0), times[:2], rtol=1e-6)
    error = abs(bb.depletion(result)[1] / bb.depletion(finer)[1] - 1)

    phi = np.abs(result.state_at(0).coefficients[0, 0]).reshape(system.grid.shape)
    plain = Plain(phi, 13.0, lambda t: 9999 * float(ramp(t)) / system.grid.weights.flat[0])
    rows, first = timed(lambda: plain.ground_state(8))
    (long,), (atoms, second) = plain.run(rows, times[:2], 0.02), timed(lambda: plain.run(rows, times[:2], 0.01))
    own_error = abs(long - atoms[0]) / 3 / (10_000 * bb.depletion(result)[1])  # It falls as the square of the step.
    step = 0.01 * np.sqrt(error / own_error)
    second *= times[-1] * 0.01 / step
    found = [
        ["ours, from cold", *cold, ""],
        ["ours", *warm, error],
        [f"NumPy, steps of {step:.2g}", first, second, error],
    ]
    table("The spherical trap", ["", "ground state / s", "run to t = 3 / s", "error of the steps"], found)
    print(
        "Times faster:",
        verdict((first + second) / sum(warm), at_least=3),
        "Depleted atoms:",
        1e4 * bb.depletion(result),
    )


def large_run() -> list[float]:
    system = trap(64, 9.0)
    state, first = timed(lambda: bb.ground_state(system, 100_000, ALL, samples=8))
    result, second = timed(lambda: bb.solve(system, state, [0, 1], keep=0))
    return [first, second, *(1e5 * bb.depletion(result)).tolist(), peak_gib()]


def large() -> None:
    first, second, *atoms, peak = fresh(large_run)
    row = [first, second, verdict(first + second, at_most=600), *atoms, verdict(peak, at_most=4)]
    table("1e5 atoms on 64³ points", ["ground state / s", "run / s", "both", "depleted", "at t = 1", "GiB"], [row])


def cigar() -> None:
    across = bb.FourierGrid(24, -5, 5)
    grid = bb.ProductGrid(across, across, bb.FourierGrid(128, -32, 32))
    system = bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + (z / 8) ** 2) / 2, bb.Contact(G))
    state, seconds = timed(lambda: bb.ground_state(system, 10_000, ALL, samples=8))
    row = [
        verdict(seconds, at_most=300),
        *(1e4 * float(x) for x in (bb.depletion(state), bb.sampling_error(bb.depletion, state))),
    ]
    table("A trap 8 times longer than wide", ["from cold / s", "depleted atoms", "error"], [row])


def step() -> None:
    def steps(points: int, count: int) -> float:
        system = trap(points)
        state = bb.condensate(system, 10_000, ALL, samples=8)
        runs = [lambda n=n: bb.solve(system, state, [0, n * 1e-3], dt=1e-3, keep=0) for n in (1, 1 + count)]
        with warnings.catch_warnings(action="ignore", category=bb.AccuracyWarning):  # No depletion has built up yet.
            short, long = best(*runs, rounds=2)
        return (long - short) / count

    small, big = steps(32, 12), steps(64, 3)
    table("A step", ["32³ / s", "64³ / s", "ratio"], [[small, big, verdict(big / small, at_most=12)]])


def example() -> None:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "bbgky_jax", "run", "--example", "trap-3d", "-q"]
        subprocess.run(command, cwd=folder, check=True, env=os.environ | {"XDG_CACHE_HOME": folder})
        print("The example trap-3d, from launch to picture / s:", verdict(time.perf_counter() - start, at_most=120))


def first_and_second(points: int, radius: float, atoms: int, precision: str) -> list[float]:
    system, seconds = trap(points, radius), []
    for _ in range(2):
        state, ground = timed(lambda: bb.ground_state(system, atoms, ALL, samples=8, precision=precision))
        result, run = timed(partial(bb.solve, system, state, [0, 1], keep=0, precision=precision))
        seconds += [ground, run]
    return [*seconds, *(atoms * bb.depletion(result)).tolist()]


def precisions() -> None:
    """On the device that JAX finds. It is meant for a GPU, and takes half an hour on two cores."""
    header = ["", "ground state / s", "run to t = 1 / s", "again", "again", "depleted atoms", "at t = 1"]
    for points, radius, atoms in ((32, 6.5, 10_000), (64, 9.0, 100_000)):
        rows = [[x, *first_and_second(points, radius, atoms, x)] for x in ("double", "single")]
        table(f"{atoms} atoms on {points}³ points, on {jax.devices()[0].device_kind}", header, rows)


if __name__ == "__main__":
    for name in sys.argv[1:] or "sphere large cigar step example".split():
        globals()[name]()
