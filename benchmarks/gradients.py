"""The time and the memory of reverse-mode gradients."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import bbgky_jax as bb
from harness import best, dense_problem, dimer, fresh, peak_gib, table, timed, trap, verdict


def lattice(order: int, t_end: float, saves: int, **options: Any) -> Callable[[Any], Any]:
    system, state = dense_problem(4, order)
    times = np.linspace(0, t_end, saves)
    return lambda x: bb.solve(bb.ModeSystem(system.h, x * system.v), state, times, **options).density()[:, 0].sum()


def two_sites(x: Any) -> Any:
    return bb.solve(bb.bose_hubbard(2, U=x * 0.2 / 9), dimer(10, 4)[1], np.linspace(0, 40, 101)).density()[:, 0].sum()


def quench(x: Any) -> Any:
    grid = bb.HarmonicGrid(64)
    state = bb.condensate(trap(0, grid), 10, 2, modes=4)
    return bb.depletion(bb.solve(trap(0.2 * x, grid), state, np.linspace(0, 4, 21))).sum()


def cost(name: str, loss: Callable[[Any], Any]) -> list[Any]:
    forward, reverse = jax.jit(loss), jax.jit(jax.grad(loss))
    compiling = timed(lambda: reverse(1.0))[1]
    plain, gradient = best(lambda: forward(1.0), lambda: reverse(1.0), rounds=5)
    return [name, plain, gradient, verdict(gradient / plain, at_most=8), compiling - gradient]


def memory(t_end: float) -> list[Any]:
    gradient = jax.jit(jax.grad(lattice(4, t_end, 3, dt=0.01)))
    assert np.isfinite(gradient(1.0))
    return [round(100 * t_end), verdict(peak_gib(), at_most=2)]


if __name__ == "__main__":
    rows = [
        cost("dimer, order 4", two_sites),
        cost("4 modes, order 4", lattice(4, 2, 21)),
        cost("trap, 4 orbitals, order 2", quench),
    ]
    rows.append(cost("4 modes, order 4, one save", lattice(4, 2, 2)))
    rows.append(cost("the same, ten times as long", lattice(4, 20, 2)))  # It outgrows the tape.
    table("A reverse gradient", ["problem", "solve / s", "gradient / s", "ratio", "compilation / s"], rows)
    table("Memory of a gradient, 4 modes, order 4", ["steps", "peak GiB"], [fresh(memory, t) for t in (1, 10)])
