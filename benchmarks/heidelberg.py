"""MCTDHB, which is our "full" on a grid, beside the Heidelberg program 3.3.03 by A. I. Streltsov and co-workers.

That program is not run here. Its seconds are CPU time on one core of the machine that docs/benchmarks.md describes.
"""

import os
import warnings
from collections.abc import Callable

import numpy as np

import bbgky_jax as bb
from harness import fresh, table, timed

THEIR_SECONDS = {"6 orbitals": 3.9, "7 orbitals": 9.5, "wide trap": 10.7}
THEIR_SOLITONS = 22, [0.00038059753, 0.052832818305, 0.205387769795, 0.41288332729]  # With the second population.


def ground_state(name: str) -> Callable[[], bb.State]:
    def springs(strength: float) -> bb.GridSystem:
        force = bb.PairPotential(lambda r, t: strength * r**2)
        return bb.GridSystem(bb.FourierGrid(128, -8, 8), lambda x, t: x**2 / 2, force)

    wide = bb.GridSystem(bb.FourierGrid(512, -20, 20), lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(0.1))
    cases = {"6 orbitals": (springs(1 / 18), 10, 6), "7 orbitals": (springs(0.5), 10, 7), "wide trap": (wide, 200, 2)}
    system, particles, modes = cases[name]
    return lambda: bb.ground_state(system, particles, "full", modes=modes)


def cold_and_warm(name: str) -> list[float]:
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    seconds = [timed(ground_state(name))[1] for _ in range(4)]
    return [min(seconds), seconds[0]]


def soliton_pair() -> tuple[bb.GridSystem, bb.State, list[int]]:
    """Phys. Rev. Lett. 106, 240401."""
    system = bb.GridSystem(bb.FourierGrid(512, -30, 30), lambda x, t: 0 * x, bb.Contact(-0.002))
    x = system.grid.x
    orbitals = np.stack([1 / np.cosh(x - 4) + sign / np.cosh(x + 4) for sign in (1, -1)], 1)
    orbitals /= np.sqrt(system.grid.weights @ orbitals**2)
    return system, bb.from_wavefunction(system, np.eye(1, 2001)[0], 2000, "full", orbitals=orbitals), [0, 1, 10, 20, 30]


def second_population(rtol: float) -> np.ndarray:
    return np.asarray(bb.solve(*soliton_pair(), rtol=rtol).natural_populations()[1:, 1])


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rows = [[name, *fresh(cold_and_warm, name), seconds] for name, seconds in THEIR_SECONDS.items()]
    table("Ground states", ["case", "warm / s", "from cold / s", "Heidelberg / s"], rows)
    cold, exact = timed(lambda: second_population(1e-6))[1], second_population(1e-10)
    runs = {f"rtol = {rtol:g}": timed(lambda rtol=rtol: second_population(rtol)) for rtol in (1e-5, 1e-6, 1e-8)}
    runs["Heidelberg"] = THEIR_SOLITONS[::-1]
    rows = [[name, seconds, np.abs(found - exact).max()] for name, (found, seconds) in runs.items()]
    table("Two solitons", ["run", "seconds", "error of the second population"], [*rows, ["1e-6, from cold", cold, ""]])
