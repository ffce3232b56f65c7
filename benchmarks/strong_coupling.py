"""The Ursell closure where the mean field exceeds the level spacing: its errors, its damping and its speed."""

import sys
import warnings
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from harness import best, dense_problem, fresh, looped, peak_gib, table, timed, trap, verdict

URSELL = bb.UrsellClosure()
ERRORS = {
    "trap quench": (40, 7e-3, 7e-4, 2e-4),
    "Josephson dimer": (2, 8e-4, 1e-4, 2e-4),
    "barrier ramp": (12.5, 4e-2, 1e-2, 7e-3),
    "N = 30 quench": (7.2, 3e-2, 1e-2, 4e-3),
}
DAMPED = {
    "N = 10 dimer": (1000, 3, 4, 5),
    "N = 100 dimer": (400, 3, 4, 5),
    "Josephson dimer": (40, 3, 4, 5),
    "N = 30 quench": (36, 3, 4),
}


def wide_trap(g: float, rise: float = 0.0) -> bb.GridSystem:
    def potential(x: Any, t: Any) -> Any:
        return x**2 / (2 * 2.6**2) + (rise * t * jnp.exp(-(x**2) / (2 * 2.6**2)) if rise else 0)

    return bb.GridSystem(bb.HarmonicGrid(40, length=2), potential, bb.Contact(g))


@cache
def case(name: str) -> tuple[Any, bb.State]:
    """A system, and its initial state as a wavefunction."""
    if name in ("trap quench", "barrier ramp"):
        system = wide_trap(0.13) if name == "trap quench" else wide_trap(0.1, 1.2)
        return system, bb.ground_state(wide_trap(0.1), 200, "full", modes=2)
    if name == "N = 30 quench":
        system = trap(grid=bb.HarmonicGrid(48))
        return system, bb.condensate(system, 30, "full", modes=4)
    n, coupling, orbital = {
        "Josephson dimer": (200, 10, [1, 1]),
        "N = 10 dimer": (10, 0.1, [1, 0]),
        "N = 100 dimer": (100, 0.1, [1, 0]),
    }[name]
    system = bb.bose_hubbard(2, U=2 * coupling / (n - 1))
    return system, bb.condensate(system, n, "full", orbital=orbital)


@cache
def exact(name: str, end: float) -> bb.Result:
    return bb.solve(*case(name), np.linspace(0, end, 401), keep=1)


def run(name: str, end: float, order: int, **options: Any) -> tuple[bb.Result, np.ndarray]:
    """A run under the Ursell closure, and the error of its ρ₁ at each time."""
    (system, state), reference = case(name), exact(name, end)
    result = bb.solve(system, state.truncate(order), reference.times, closure=URSELL, **options)
    return result, np.asarray(bb.trace_distance(result, reference))


def errors() -> None:
    rows = [
        [name, *(verdict(run(name, end, order)[1].max(), at_most=limit) for order, limit in enumerate(limits, 2))]
        for name, (end, *limits) in ERRORS.items()
    ]
    table("Largest error of ρ₁", ["case", "order 2", "order 3", "order 4"], rows)


def damping() -> None:
    rows = []
    for name, (end, *orders) in DAMPED.items():
        for order in orders:
            result, error = run(name, end, order, correction=bb.CumulantDamping())
            horizon, lowest = result.times[np.argmin(np.append(error < 0.01, False)) - 1], result.lowest_populations
            reached = verdict(result.t_end, at_least=end)
            rows.append(
                [name, order, reached, horizon, np.nanmax(error), *map(np.nanmin, lowest.values()), result.steps]
            )
    table(
        "Default damping", ["case", "order", "end", "horizon", "largest error", "lowest of ρ₁", "of ρ₂", "steps"], rows
    )


def chain(sites: int, order: int) -> tuple[Any, bb.State]:
    system = bb.bose_hubbard(sites, U=0.01)
    return system, bb.condensate(system, 1000, order)


def cold(kind: str, modes: int, order: int) -> list[float]:
    """The seconds of compilation, those of a short solve, and its peak memory."""
    system, state = (chain if kind == "chain" else dense_problem)(modes, order)
    (result, first), (_, second) = (timed(lambda: bb.solve(system, state, [0, 0.02], closure=URSELL)) for _ in range(2))
    assert result.ok
    return [first - second, second, peak_gib()]


def ratio(kind: str, modes: int, order: int, count: int) -> list[float]:
    system, state = (chain if kind == "chain" else dense_problem)(modes, order)
    cumulants = bb.derivative(system, state, closure=URSELL).state
    times = best(looped(system, state, count), looped(system, cumulants, count), rounds=2 if count < 5 else 15)
    return [1e3 * t / count for t in times]


def speed() -> None:
    rows = []
    sizes = [
        ("chain", 32, 2, 10, 6),
        ("chain", 12, 3, 4, 10),
        ("dense", 4, 2, 500, 1 / 3),
        ("dense", 4, 4, 100, 1 / 3),
        ("dense", 2, 8, 500, 1 / 3),
    ]
    for kind, modes, order, count, gain in sizes:
        (cluster, ursell), (compilation, _, peak) = ratio(kind, modes, order, count), fresh(cold, kind, modes, order)
        memory = verdict(peak, at_most=1) if order == 3 else peak
        faster = verdict(cluster / ursell, at_least=gain)
        rows.append([kind, f"{modes}, {order}", cluster, ursell, faster, verdict(compilation, at_most=20), memory])
    header = ["v", "modes, order", "cluster / ms", "Ursell / ms", "times faster", "compilation / s", "peak GiB"]
    table("One right-hand side", header, rows)


def size() -> None:
    found = {f"{sites}, {order}": fresh(cold, "chain", sites, order) for sites, order in ((64, 2), (16, 3))}
    rows = [[name, compilation, solve, verdict(peak, at_most=8)] for name, (compilation, solve, peak) in found.items()]
    table("A chain to t = 0.02", ["sites, order", "compilation / s", "solve / s", "peak GiB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    for part in (errors, damping, speed, size):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
