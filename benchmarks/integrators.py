"""The choice of integrator on a stiff grid: Tsit5 or Dopri8, with or without the interaction picture."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from harness import best, table, trap

GRID, T_END = bb.HarmonicGrid(256), 3.0
SYSTEM = trap(0.2, GRID)
LEVELS, BASIS = np.linalg.eigh(GRID.kinetic_matrix + np.diag(GRID.x**2 / 2))


def turned(frame: Any, t: Any) -> Any:
    """exp(−i h t) on a frame that is given over the eigenstates of h."""
    cosine, sine = jnp.cos(LEVELS * t), jnp.sin(LEVELS * t)
    return jnp.stack([cosine * frame[0] + sine * frame[1], cosine * frame[1] - sine * frame[0]])


@eqx.filter_jit
def integrate(state: bb.State, solver: Any, picture: bool, tolerance: Any) -> tuple[bb.State, Any]:
    def state_at(t: Any, y: Any) -> bb.State:
        orbitals = turned(y[1], t) @ BASIS.T if picture else y[1]
        return dataclasses.replace(state, coefficients=y[0], packed_orbitals=orbitals)

    def field(t: Any, y: Any, args: Any) -> Any:
        rate = bb.derivative(SYSTEM, state_at(t, y), t).rate
        free = jnp.stack([y[1][1], -y[1][0]]) * LEVELS
        return rate.coefficients, turned(rate.packed_orbitals @ BASIS, -t) - free if picture else rate.packed_orbitals

    y0, control = (
        (state.coefficients, state.packed_orbitals @ BASIS if picture else state.packed_orbitals),
        diffrax.PIDController(tolerance, tolerance),
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field), solver, 0, T_END, 1e-6, y0, stepsize_controller=control, max_steps=10**5
    )
    return state_at(T_END, [part[0] for part in solution.ys]), solution.stats["num_steps"]


if __name__ == "__main__":
    start, rows = bb.condensate(SYSTEM, 10, 2, modes=4), []
    reference = bb.solve(SYSTEM, start, [0, T_END], rtol=1e-12).state
    for solver in (diffrax.Tsit5(), diffrax.Dopri8()):
        for picture in (False, True):
            for tolerance in (1e-6, 1e-9):
                arguments = (start, solver, picture, np.asarray(tolerance))
                end, steps = integrate(*arguments)
                seconds = best(lambda arguments=arguments: integrate(*arguments), rounds=2)[0]
                name = type(solver).__name__ + ", interaction picture" * picture
                rows.append([name, tolerance, int(steps), seconds, float(bb.trace_distance(end, reference))])
    table(
        "The N = 10 quench on 256 points, order 2, to t = 3",
        ["method", "tolerance", "steps", "seconds", "error of ρ₁"],
        rows,
    )
