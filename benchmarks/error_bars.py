"""The error bars of `converge`, against exact answers: `python error_bars.py [tuning held_out example]`.

The rules were set on the first group of cases alone.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from harness import table, trap, verdict

ALL = "bogoliubov"
URSELL = {"closure": bb.UrsellClosure()}


def chain(sites: int, particles: int, coupling: float, orbital: Any = None, **more: Any) -> tuple[Any, Any]:
    system = bb.bose_hubbard(sites, U=2 * coupling / (particles - 1), **more)
    return system, partial(bb.condensate, system, particles, orbital=np.eye(sites)[0] if orbital is None else orbital)


def fock(occupations: list[int], u: float) -> tuple[Any, Any]:
    system = bb.bose_hubbard(len(occupations), U=u)
    return system, lambda order, modes: bb.number_state(system, occupations, order)


def observers(system: Any) -> dict[str, Any]:
    """Besides the depletion: a mean and a variance. On a grid they are of x², and else of the first site."""
    on_grid = isinstance(system, bb.GridSystem)
    operator = (lambda x: x**2) if on_grid else np.eye(system.space.size)[0]
    return {"mean": partial(bb.expectation, operator=operator), "variance": partial(bb.variance, operator=operator)}


def judge(name: str, problem: Any, t_end: float, order: Any, modes: Any = None, exact: Any = "full", **how: Any) -> Any:
    (system, prepare), times = problem, np.linspace(0, t_end, 41)
    how["observe"] = observers(system) | {"depletion": bb.depletion}
    report = bb.converge(system, prepare, times, order=order, modes=modes, **how)
    every = system.space.size if isinstance(system, bb.GridSystem) else None  # With all orbitals, "full" is exact.
    shared = {key: how[key] for key in ("observe", "dissipation") if key in how}
    truth = bb.solve(system, prepare(order=exact, modes=every), times, keep=1, **shared).observables
    true = {key: np.nanmax(np.abs(x - truth[key])) for key, x in report.result.observables.items()}
    row = [name, str(order), *(float(np.nanmax(report.errors[key]) / true[key]) for key in true)]
    print(row, report.notes, file=sys.stderr)
    return row


def few(particles: int, before: float, after: float) -> tuple[Any, Any]:
    grid = bb.HarmonicGrid(9)
    return trap(after, grid), partial(bb.ground_state, trap(before, grid), particles)


def quench(sites: int, particles: int, before: float, after: float, **more: Any) -> tuple[Any, Any]:
    first, second = (bb.bose_hubbard(sites, U=2 * x / (particles - 1), **more) for x in (before, after))
    return second, partial(bb.ground_state, first, particles)


def random_modes(seed: int, particles: int, strength: float) -> tuple[Any, Any]:
    """Three modes, with a complex h and a dense complex v."""
    rng = np.random.default_rng(seed)
    h, v = (rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n)) for n in (3, 9))
    v = (v + v.conj().T).reshape(3, 3, 3, 3)
    system = bb.ModeSystem((h + h.conj().T) / 2, strength / (8 * particles) * (v + v.transpose(1, 0, 3, 2)))
    return system, partial(bb.condensate, system, particles)


def mixture(coupling: float) -> tuple[Any, Any]:
    species = {"a": bb.bose_hubbard(2, U=0.05), "b": bb.bose_hubbard(2, J=0.6, U=0.02)}
    system = bb.Mixture(species, {("a", "b"): coupling})
    return system, partial(bb.condensate, system, {"a": 30, "b": 20}, orbital={"a": [1, 0.5], "b": [0.7, 1]})


def tuning() -> list[Any]:
    tilt = {"potential": [0.6, 0, 0, 0.3]}
    return [
        judge("dimer, N = 10, Λ = 0.1", chain(2, 10, 0.1), 40, 2),
        judge("dimer, N = 100, Λ = 0.1", chain(2, 100, 0.1), 80, 3),
        judge("dimer, N = 100, Λ = 0.1, Ursell", chain(2, 100, 0.1), 80, 2, **URSELL),
        judge("tilted start, N = 100, Λ = 10, Ursell", chain(2, 100, 10, [1, 0.9]), 4, 2, **URSELL),
        judge("tilted start, N = 100, Λ = 10, Ursell", chain(2, 100, 10, [1, 0.9]), 4, 3, **URSELL),
        judge("3 sites, N = 30, Λ = 0.2", chain(3, 30, 0.2), 20, 2),
        judge("random, N = 40, Ursell", random_modes(0, 40, 1), 6, 2, **URSELL),
        judge("dimer, N = 100, Λ = 0.1", chain(2, 100, 0.1), 50, ALL),
        judge("tilted chain of 4, N = 30, Λ = 2", chain(4, 30, 2, [1, 1.5, 1.5, 1], **tilt), 6, ALL),
        judge("trap, N = 5, g from 0.1 to 0.3", few(5, 0.1, 0.3), 4, 2, 2, **URSELL),
        judge("trap, N = 5, g from 0.3 to 0.6", few(5, 0.3, 0.6), 4, "full", 3),
        judge("mixture, 30 + 20", mixture(0.03), 6, 2),
    ]


def held_out() -> list[Any]:
    shaking = {"potential": lambda t: jnp.sin(2 * t) * jnp.array([-0.5, 0.5])}
    flux = {"J": np.exp(0.4j), "periodic": True, "potential": [0.3, 0, 0]}
    return [
        judge("dimer, N = 20, Λ = 0.3, Ursell", chain(2, 20, 0.3), 15, 3, **URSELL),
        judge("dimer, N = 1000, Λ = 1, Ursell", chain(2, 1000, 1), 12, 2, **URSELL),
        judge("tilted start, N = 200, Λ = 50, Ursell", chain(2, 200, 50, [1, 0.95]), 1, 2, **URSELL),
        judge("attractive, N = 100, Λ = −2, Ursell", chain(2, 100, -2, [1, 0.9]), 1.5, 2, **URSELL),
        judge("shaken, N = 100, Λ = 3, Ursell", chain(2, 100, 3, [1, 1], **shaking), 15, 2, **URSELL),
        judge("dimer, from 7 + 3 atoms", fock([7, 3], 0.05), 15, 3),
        judge("ring of 3 with a flux, N = 60, Λ from 1 to 3", quench(3, 60, 1, 3, **flux), 5, 2, **URSELL),
        judge("ring of 3 with a flux, N = 60, Λ from 1 to 3", quench(3, 60, 1, 3, **flux), 5, ALL),
        judge("random, N = 25", random_modes(1, 25, 0.5), 8, 3),
        judge("random, N = 60", random_modes(2, 60, 1), 6, ALL),
        judge("trap, N = 6, g from 0.4 to 0.2", few(6, 0.4, 0.2), 4, 3, 2, **URSELL),
        judge("dimer with pair loss, N = 10", chain(2, 10, 0.5), 3, 2, exact=10, dissipation=bb.Loss([0, 0.05], 2)),
    ]


def example() -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "bbgky_jax", "converge", "--example", "condensate-quench"]
        subprocess.run(command, cwd=folder, check=True, env=os.environ | {"XDG_CACHE_HOME": folder})
        print("converge on the example condensate-quench / s:", verdict(time.perf_counter() - start, at_most=120))
    return []


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)  # Some of these runs are meant to go wrong.
    if rows := [row for name in sys.argv[1:] or ("tuning", "held_out", "example") for row in globals()[name]()]:
        table(
            "The largest estimate, over the largest true error",
            ["case", "order", "mean", "variance", "depletion"],
            rows,
        )
        ratios = np.array([row[2:] for row in rows])
        summary = [verdict(np.mean(ratios >= 0.7), at_least=0.95), verdict(np.median(ratios), at_most=3), ratios.min()]
        table("Summary", ["share from 0.7 up", "median", "least"], [summary])
