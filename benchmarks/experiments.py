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


def correlation_share(name: str, system: Any, particles: int, modes: int | None = None) -> list[Any]:
    """Of the energy below the mean-field ground state: that of one orbital on a grid, and on a ring the uniform one."""
    mean_field = bb.ground_state(system, particles, "full", modes=1) if modes else bb.condensate(system, particles, 2)
    top, row = bb.energy(system, mean_field), [name]
    exact = bb.energy(system, bb.ground_state(system, particles, "full", modes=modes))
    for order in (2, 3, 4):
        try:
            found = bb.energy(system, bb.ground_state(system, particles, order, modes=modes))
            row.append(f"{(found - top) / (exact - top):.2%}")
        except bb.NotConverged as failure:
            row.append(f"no convergence (residual {failure.residual:.0e})")
    return row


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
    rows = [
        correlation_share(f"{m} sites, N = 20, U = {u}", bb.bose_hubbard(m, U=u, periodic=True), 20)
        for m in (2, 3)
        for u in (0.05, 0.2)
    ]
    rows.append(correlation_share("trap, N = 10, g = 0.2, 4 orbitals", trap(), 10, 4))
    table("Share of the correlation energy", ["system", "order 2", "order 3", "order 4"], rows)
