"""Ground states, and the cost of large grids."""

from typing import Any

import numpy as np

import bbgky_jax as bb
from harness import best, fresh, looped, peak_gib, table, timed, trap, verdict


def ground_and_quench() -> list[Any]:
    def run() -> bb.Result:
        return bb.solve(trap(0.4), bb.ground_state(trap(0.2), 10, "full", modes=4), np.linspace(0, 10, 11))

    first, second = timed(run)[1], timed(run)[1]
    return [verdict(first, at_most=15), first - second]


def plane(points: tuple[int, int]) -> tuple[Any, bb.State]:
    grid = bb.ProductGrid(*(bb.FourierGrid(n, -8, 8) for n in points))
    system = bb.GridSystem(grid, lambda x, y, t: (x**2 + 1.2 * y**2) / 2, bb.Contact(0.01))
    return system, bb.condensate(system, 100, 2, modes=4)


def plane_run() -> list[Any]:
    result, seconds = timed(lambda: bb.solve(*plane((64, 64)), np.linspace(0, 2, 21)))
    assert result.ok
    return [seconds, result.steps, verdict(peak_gib(), at_most=2)]


if __name__ == "__main__":
    table(
        "Ground state with 4 orbitals, and its quench",
        ["from cold / s", "of which compilation"],
        [fresh(ground_and_quench)],
    )
    table("A 64×64 trap with 4 orbitals, order 2, to t = 2", ["from cold / s", "steps", "peak GiB"], [fresh(plane_run)])
    small, large = best(looped(*plane((64, 64)), 10), looped(*plane((160, 256)), 10))
    table(
        "One right-hand side",
        ["64×64 / ms", "160×256 / ms", "ratio"],
        [[100 * small, 100 * large, verdict(large / small, at_most=15)]],
    )
