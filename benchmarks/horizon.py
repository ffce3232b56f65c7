"""The horizon that `converge` reports, against the true error. On a grid the truth is "full" with 4 more orbitals."""

import warnings
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from harness import table, trap, verdict


def chain(sites: int, particles: int, coupling: float, **more: Any) -> tuple[Any, Any]:
    system = bb.bose_hubbard(sites, U=2 * coupling / (particles - 1), **more)
    return system, partial(bb.condensate, system, particles, orbital=np.eye(sites)[0])


def gas(particles: int, g: float, shift: float = 0.0) -> tuple[Any, Any]:
    system = trap(g, bb.HarmonicGrid(40))
    return system, partial(bb.condensate, system, particles, orbital=lambda x: np.exp(-((x - shift) ** 2) / 2))


def fock(occupations: list[int], u: float) -> tuple[Any, Any]:
    system = bb.bose_hubbard(len(occupations), U=u)
    return system, lambda order, modes: bb.number_state(system, occupations, order)


def judge(
    name: str, problem: Any, t_end: float, order: int, tolerance: float, modes: int | None = None, **options: Any
) -> list[Any]:
    (system, prepare), times = problem, np.linspace(0, t_end, 201)
    report = bb.converge(system, prepare, times, order=order, modes=modes, tolerance=tolerance, keep=2, **options)
    exact = bb.solve(system, prepare(order="full", modes=modes and modes + 4), times, keep=1)
    error = np.asarray(bb.trace_distance(report.result, exact))
    true = times[np.argmin(np.append(error <= tolerance, False)) - 1]
    worst = error[times <= report.horizon].max() / tolerance
    return [name, order, tolerance, report.horizon, true, report.limit or "", worst]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)  # Most of these runs are meant to fail in the end.
    shaking = {"potential": lambda t: jnp.sin(2 * t) * jnp.array([-0.5, 0, 0.5])}
    rows = [
        judge("dimer, N = 10, Λ = 0.1", chain(2, 10, 0.1), 100, 2, 1e-2),
        judge("dimer, N = 10, Λ = 0.1", chain(2, 10, 0.1), 100, 4, 1e-3),
        judge("dimer, N = 100, Λ = 0.1", chain(2, 100, 0.1), 150, 2, 1e-2),
        judge("dimer, N = 100, Λ = 0.1", chain(2, 100, 0.1), 150, 3, 1e-3),
        judge("dimer, N = 100, Λ = 2.5", chain(2, 100, 2.5), 20, 3, 1e-2),
        judge("dimer, N = 10, Λ = 0.3, corrected", chain(2, 10, 0.3), 40, 2, 3e-2, correction=bb.PositivityFlow()),
        judge("dimer, from 7 + 3 atoms", fock([7, 3], 0.05), 40, 3, 1e-2),
        judge("3 sites, N = 20, Λ = 0.2", chain(3, 20, 0.2), 60, 2, 1e-2),
        judge("3 sites, N = 20, Λ = 0.5", chain(3, 20, 0.5), 20, 3, 1e-3),
        judge("3 sites, N = 20, shaken", chain(3, 20, 0.3, **shaking), 40, 2, 1e-2),
        judge("ring of 4, N = 12, complex J", chain(4, 12, 0.3, J=np.exp(0.3j), periodic=True), 30, 2, 1e-2),
        judge("trap, N = 5, g = 0.2, 2 orbitals", gas(5, 0.2), 10, 2, 3e-3, 2),
        judge("trap, N = 5, g = 0.4, 2 orbitals", gas(5, 0.4), 10, 2, 5e-3, 2),
        judge("displaced, N = 5, g = 0.1, 2 orbitals", gas(5, 0.1, 1.0), 10, 2, 3e-3, 2),
    ]
    header = [
        "case",
        "order",
        "tolerance",
        "reported horizon",
        "true horizon",
        "limit",
        "true error inside / tolerance",
    ]
    table("Horizons", header, rows)
    summary = [
        verdict(max(row[-1] for row in rows), at_most=3),
        verdict(np.median([row[3] / row[4] for row in rows]), at_least=0.5),
    ]
    table("Summary", ["largest true error / tolerance", "median of reported / true horizon"], [summary])
