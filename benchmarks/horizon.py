"""The error that `converge` estimates, against the true one. On a grid the truth is "full" with 4 more orbitals.

The estimate was set on the first group of cases alone. `python horizon.py held-out` runs only the second.
"""

import sys
import warnings
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from harness import best, table, trap, verdict

URSELL = {"closure": bb.UrsellClosure()}


def chain(sites: int, particles: int, coupling: float, orbital: Any = None, **more: Any) -> tuple[Any, Any]:
    system = bb.bose_hubbard(sites, U=2 * coupling / (particles - 1), **more)
    return system, partial(bb.condensate, system, particles, orbital=np.eye(sites)[0] if orbital is None else orbital)


def gas(particles: int, before: float, after: float) -> tuple[Any, Any]:
    grid = bb.HarmonicGrid(32)
    return trap(after, grid), partial(bb.ground_state, trap(before, grid), particles)


def fock(occupations: list[int], u: float) -> tuple[Any, Any]:
    system = bb.bose_hubbard(len(occupations), U=u)
    return system, lambda order, modes: bb.number_state(system, occupations, order)


def judge(name: str, problem: Any, t_end: float, order: int, modes: int | None = None, **options: Any) -> list[Any]:
    (system, prepare), times = problem, np.linspace(0, t_end, 101)
    report = bb.converge(system, prepare, times, order=order, modes=modes, keep=2, **options)
    exact = bb.solve(system, prepare(order="full", modes=modes and modes + 4), times, keep=1)
    true = np.maximum.accumulate(np.nan_to_num(bb.trace_distance(report.result, exact), nan=1.0))
    ratios = (report.error / (true + 1e-300))[(true > 1e-6) & (true < 0.03)]
    return [
        name,
        order,
        true[-1],
        ratios.min(initial=np.inf),
        np.median(ratios),
        report.error[true >= 0.03].min(initial=1),
    ]


def first_group() -> list[list[Any]]:
    return [
        judge("dimer, N = 10, Λ = 0.1", chain(2, 10, 0.1), 100, 2),
        judge("dimer, N = 100, Λ = 0.1", chain(2, 100, 0.1), 150, 2),
        judge("dimer, N = 100, Λ = 0.1", chain(2, 100, 0.1), 150, 3),
        judge("dimer, N = 100, Λ = 0.1, Ursell", chain(2, 100, 0.1), 150, 2, **URSELL),
        judge("dimer, N = 100, Λ = 2.5", chain(2, 100, 2.5), 20, 3),
        judge("balanced, N = 100, Λ = 10, Ursell", chain(2, 100, 10, [1, 1]), 8, 2, **URSELL),
        judge("balanced, N = 100, Λ = 10, Ursell", chain(2, 100, 10, [1, 1]), 8, 3, **URSELL),
        judge("balanced, N = 100, Λ = 10", chain(2, 100, 10, [1, 1]), 4, 2),
        judge("3 sites, N = 30, Λ = 0.2", chain(3, 30, 0.2), 60, 2),
        judge("trap, N = 8, g from 0.1 to 0.3", gas(8, 0.1, 0.3), 6, 2, 2, **URSELL),
    ]


def held_out() -> list[list[Any]]:
    shaking = {"potential": lambda t: jnp.sin(2 * t) * jnp.array([-0.5, 0.5])}
    return [
        judge("dimer, N = 10, Λ = 0.3, Ursell", chain(2, 10, 0.3), 40, 3, **URSELL),
        judge("dimer, N = 100, Λ = 1, Ursell", chain(2, 100, 1), 15, 2, **URSELL),
        judge("dimer, N = 100, Λ = 2, Ursell", chain(2, 100, 2), 8, 3, **URSELL),
        judge("tilted start, N = 100, Λ = 5, Ursell", chain(2, 100, 5, [1, 0.7]), 10, 2, **URSELL),
        judge("balanced, N = 100, Λ = 50, Ursell", chain(2, 100, 50, [1, 1]), 2, 2, **URSELL),
        judge("balanced, N = 100, Λ = 50, Ursell", chain(2, 100, 50, [1, 1]), 2, 3, **URSELL),
        judge("attractive, N = 100, Λ = −2, Ursell", chain(2, 100, -2, [1, 1]), 4, 2, **URSELL),
        judge("shaken, N = 100, Λ = 3, Ursell", chain(2, 100, 3, [1, 1], **shaking), 30, 2, **URSELL),
        judge("dimer, from 7 + 3 atoms", fock([7, 3], 0.05), 40, 3),
        judge("3 sites, N = 30, Λ = 1", chain(3, 30, 1), 10, 2),
        judge("3 sites, N = 30, Λ = 10, Ursell", chain(3, 30, 10, [1, 1, 1]), 5, 2, **URSELL),
        judge("trap, N = 8, g from 0.5 to 0.8", gas(8, 0.5, 0.8), 6, 2, 2, **URSELL),
    ]


def overhead() -> float:
    (system, prepare), times = chain(3, 30, 0.2), np.linspace(0, 60, 101)

    def needed() -> Any:
        states = [prepare(order=o) for o in (2, 3, 4)] + [prepare(order="wigner", samples=1024)]
        return [bb.solve(system, state, times, keep=1, bound=100.0) for state in states]

    whole, runs = best(lambda: bb.converge(system, prepare, times, order=2, keep=2).error, needed, rounds=3)
    return whole / runs


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)  # Most of these runs are meant to fail in the end.
    rows = ([] if "held-out" in sys.argv else first_group()) + held_out()
    header = ["case", "order", "last true error", "least estimate / true", "median", "least estimate past 0.03"]
    table("Estimates", header, rows)
    least, medians, past = np.array([row[3:] for row in rows]).T
    summary = [
        verdict(least.min(), at_least=1 / 3),
        verdict(np.nanmedian(medians), at_most=10),
        verdict(past.min(), at_least=0.01),
    ]
    table("Summary", [*header[3:], "cost / its runs"], [[*summary, verdict(overhead(), at_most=1.5)]])
