"""The memory that the guard expects of a solve, beside the measured peak."""

from typing import Any

import numpy as np
import psutil

import bbgky_jax as bb
from bbgky_jax.api.problem import make_problem
from bbgky_jax.solver.running import whole_run as run
from harness import fresh, peak_gib, table

CASES = {
    "cluster, 10 sites, order 3": (10, 100, 3, "cluster"),
    "cluster, 8 sites, order 4": (8, 100, 4, "cluster"),
    "cluster, 48 sites, order 2": (48, 100, 2, "cluster"),
    "order N = 5, 10 sites": (10, 5, 5, "cluster"),
    "Ursell, 48 sites, order 2": (48, 100, 2, "ursell"),
    "Ursell, 14 sites, order 3": (14, 100, 3, "ursell"),
    "Ursell, 8 sites, order 4": (8, 100, 4, "ursell"),
    "full, 8 sites, N = 22": (8, 22, "full", "cluster"),
    "full, 6 orbitals, N = 36": (((64,), 6), 36, "full", "cluster"),
    "Ursell, 64³ points, 4 orbitals": (((64, 64, 64), 4), 100, 2, "ursell"),
}


def measure(name: str) -> list[float]:
    """In GiB, above what the process holds after a small solve."""
    small = bb.bose_hubbard(2)
    bb.solve(small, bb.condensate(small, 10, 2), [0, 1])
    before = psutil.Process().memory_info().rss
    size, particles, order, closure = CASES[name]
    if isinstance(size, int):
        system, modes = bb.bose_hubbard(size, U=0.01), None
    else:
        grid, modes = bb.ProductGrid(*(bb.FourierGrid(points, -8, 8) for points in size[0])), size[1]
        system = bb.GridSystem(grid, lambda *x: sum(y**2 for y in x[:-1]) / 2, bb.Contact(1e-9))
    arguments: Any = (system, bb.condensate(system, particles, order, modes=modes), np.array([0, 1e-4]))
    problem = make_problem(*arguments, closure=bb.UrsellClosure() if closure == "ursell" else None, max_steps=1)
    expected = run.memory(problem) + psutil.Process().memory_info().rss - before  # What is to come, and what is held.
    run(problem)
    return [expected / 2**30, peak_gib() - before / 2**30]


if __name__ == "__main__":
    rows = [[name, *sizes, sizes[0] / sizes[1]] for name in CASES for sizes in [fresh(measure, name)]]
    table("Memory", ["case", "expected / GiB", "peak / GiB", "ratio (target 1 to 2)"], rows)
