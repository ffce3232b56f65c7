"""One right-hand side against literal.py, and the cost of whole solves from cold."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

import bbgky_jax as bb
import literal
from harness import CLUSTER, best, dense_problem, fresh, looped, peak_gib, table, timed, trap, verdict

FLOORS = {(2, 12): 150, (4, 2): 100, (4, 4): 30, (4, 7): 60, (8, 2): 12}


def right_hand_side(modes: int, order: int) -> list[Any]:
    system, state = dense_problem(modes, order)
    (h, v), rho, count = (
        system.at(0.0),
        np.asarray(state.rdm(order)),
        {(4, 7): 10, (4, 2): 1000}.get((modes, order), 100),
    )
    arguments = jax.device_put((system, state))
    call = eqx.filter_jit(lambda system, state: bb.derivative(system, state, closure=CLUSTER).rate.coefficients)

    def plain() -> Any:
        return literal.rdm_rate(literal.family(rho, modes, order), h, v, state.particles, modes, order)

    slow, loop, single = best(plain, looped(system, state, count), lambda: call(*arguments), rounds=15)
    error = float(abs(bb.derivative(system, state, closure=CLUSTER).rdm(order) - plain()).max())
    ratio = verdict(slow * count / loop, at_least=FLOORS[modes, order])
    return [f"{modes}, {order}", 1e3 * slow, 1e3 * loop / count, ratio, 1e3 * single, error]


def cold_solve(modes: int, order: int) -> list[Any]:
    system, state = dense_problem(modes, order)
    first, second = (timed(lambda: bb.solve(system, state, np.linspace(0, 0.1, 3)))[1] for _ in range(2))
    return [f"{modes}, {order}", verdict(first - second, at_most=20), verdict(peak_gib(), at_most=1.5)]


def breathing(order: Any) -> list[Any]:
    def run() -> bb.Result:
        return bb.solve(trap(), bb.condensate(trap(), 30, order, modes=4), np.linspace(0, 10, 11))

    (result, first), (_, second) = timed(run), timed(run)
    assert result.ok
    return [order, verdict(first, at_most=15), first - second, result.steps]


if __name__ == "__main__":
    header = ["modes, order", "literal.py / ms", "ours / ms", "times faster", "one call from Python / ms", "difference"]
    table("One right-hand side", header, [right_hand_side(*size) for size in FLOORS])
    table("A whole solve", ["modes, order", "compilation / s", "peak GiB"], [fresh(cold_solve, *s) for s in FLOORS])
    header = ["order", "from cold / s", "of which compilation", "steps"]
    table("Breathing, N = 30, to t = 10", header, [fresh(breathing, order) for order in (2, "full")])
