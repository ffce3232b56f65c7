"""The split-step solver with default settings, on one core.

python benchmarks/split_step.py [fields | rotation | examples | from_cold]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from bbgky_jax.cases.case import read_example
from harness import best, fresh, on_one_core, table, timed, verdict

ATOMS = 1001


class Case(NamedTuple):
    axes: list[tuple[int, float]]  # The points and the radius of each.
    potential: Callable[..., Any]
    coupling: float  # Of the Gross-Pitaevskii equation, for a field of norm 1.
    orbital: Callable[..., Any]
    times: np.ndarray

    def problem(self, rotation: float = 0.0) -> tuple[bb.GridSystem, bb.State, np.ndarray]:
        grid = bb.ProductGrid(*(bb.FourierGrid(points, -radius, radius) for points, radius in self.axes))
        system = bb.GridSystem(grid, self.potential, bb.Contact(self.coupling / (ATOMS - 1)), rotation=rotation)
        return system, bb.condensate(system, ATOMS, 1, orbital=self.orbital), self.times


CASES = {
    "a dark soliton, 640 points": Case(
        [(640, 20)],
        lambda x, t: x**2 / 6,
        150,
        lambda x: np.exp(-((x / 7) ** 4)) * np.tanh(3 * (x - 2)),
        np.linspace(0, 15, 16),
    ),
    "two bright solitons collide, 768 points": Case(
        [(768, 32)],
        lambda x, t: 0 * x,
        -6,
        lambda x: np.exp(3j * x) / np.cosh(1.5 * (x + 12)) + 1j * np.exp(-3j * x) / np.cosh(1.5 * (x - 12)),
        np.linspace(0, 8, 9),
    ),
    "1000 save times, 384 points": Case(
        [(384, 14)], lambda x, t: x**2 / 2, 20, lambda x: np.exp(-((x - 1.5) ** 2) / 5), np.linspace(0, 8, 1001)
    ),
    "a shaken trap, 96² points": Case(
        [(96, 10)] * 2,
        lambda x, y, t: ((x - 0.4 * jnp.sin(1.6 * t)) ** 2 + 1.3 * y**2) / 2,
        90,
        lambda x, y: np.exp(-(x**2 + y**2) / 7),
        np.linspace(0, 10, 11),
    ),
    "a vortex, 128² points": Case(
        [(128, 10)] * 2,
        lambda x, y, t: (1.1 * x**2 + 0.9 * y**2) / 2,
        120,
        lambda x, y: (x - 1 + 1j * y) / np.sqrt(0.3 + (x - 1) ** 2 + y**2) * np.exp(-(x**2 + y**2) / 9),
        np.linspace(0, 6, 7),
    ),
    "a cigar, 64×32² points": Case(
        [(64, 12), (32, 5.5), (32, 5.5)],
        lambda x, y, z, t: (0.3 * x**2 + 1.5 * (y**2 + z**2)) / 2,
        200,
        lambda x, y, z: np.exp(-(x**2) / 12 - (y**2 + z**2) / 3),
        np.linspace(0, 8, 9),
    ),
}


def width(result: bb.Result) -> np.ndarray:
    return np.asarray(bb.expectation(result, lambda *point: point[0] ** 2))


def fields() -> None:
    rows = []
    for name, case in CASES.items():
        run = partial(bb.solve, *case.problem())
        result, cold = timed(run)
        error = np.abs(width(result) / width(run(rtol=1e-8)) - 1).max()
        rows.append([name, best(run, rounds=3)[0], cold, verdict(error, at_most=1e-5)])
    table("Mean fields", ["case", "seconds", "from cold", "relative error of ⟨x²⟩"], rows)


def rotation() -> None:
    rows = []
    for name in ("a shaken trap, 96² points", "a vortex, 128² points"):
        still, turning = best(*(partial(bb.solve, *CASES[name].problem(x)) for x in (0.0, 0.5)), rounds=3)
        rows.append([name, still, turning, verdict(turning / still, at_most=2.5)])
    table("In a frame that rotates", ["case", "at rest / s", "rotating / s", "ratio"], rows)


def examples() -> None:
    rows = []
    for name in ("rubidium-tube", "rubidium-ramsey", "trap-3d"):
        case = read_example(name)
        run = partial(bb.solve, case.system, case.state, **case.options)
        run(1e-6 * case.times)
        rows.append([name, timed(partial(run, case.times))[1]])
    table("The solves of the examples", ["example", "seconds"], rows)


def many_pulses() -> float:
    angles = np.random.default_rng(0).normal(size=1000)
    turns = [np.cos(x) * np.eye(2) - 1j * np.sin(x) * np.eye(2)[::-1] for x in angles]
    system, pulses = bb.bose_hubbard(2, U=0.01), list(zip(np.linspace(0.005, 9.995, 1000), turns))
    return timed(lambda: bb.solve(system, bb.condensate(system, 100, 2), np.linspace(0, 10, 11), pulses=pulses))[1]


def long_line() -> float:
    case = Case([(16_384, 200)], lambda x, t: 0 * x, 0, lambda x: np.exp(-(x**2) / 2), np.linspace(0, 20, 21))
    return timed(lambda: bb.solve(*case.problem()))[1]


def from_cold() -> None:
    calls = {"1000 pulses on a dimer": many_pulses, "a free gas on 16,384 points": long_line}
    table("From cold", ["case", "seconds"], [[name, verdict(fresh(f), at_most=10)] for name, f in calls.items()])


warnings.simplefilter("ignore", bb.AccuracyWarning)  # Only the error of the steps matters here.
if __name__ == "__main__":
    on_one_core()
    for name in sys.argv[1:] or ("fields", "rotation", "examples", "from_cold"):
        globals()[name]()
