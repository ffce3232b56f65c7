"""Runge-Kutta steps for a long state whose rate is cheap, so that the sums over the stages set the speed."""

import math
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..fock.kernels import isolated


class Unrolled(diffrax.AbstractAdaptiveSolver):
    """The steps of an explicit solver, with each stage in an array of its own.

    diffrax keeps the stages in one stack, all of which it reads at each of them. Here only those are read that
    count, at the price of compiling the rate once a stage. The term gets the vector's leading entries in `shape`,
    and the others stay as they are.
    """

    solver: diffrax.AbstractERK
    shape: tuple[int, ...] = eqx.field(static=True)
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        tableau: Any = self.solver.tableau
        size, step = math.prod(self.shape), t1 - t0
        start = y0[:size].reshape(self.shape)
        stages = [terms.vf(t0, start, args)]

        def change(weights: Any, stages: Any) -> Array:
            return jnp.asarray(sum((step * weight) * stage for weight, stage in zip(weights, stages) if weight))

        for share, weights in zip(tableau.c, tableau.a_lower):
            stages.append(terms.vf(t0 + share * step, start + change(weights, stages), args))
        used = stages[: np.flatnonzero(tableau.b_sol)[-1] + 1]  # Fixed steps then never compute the rest.
        end = isolated(lambda start, *stages: start + change(tableau.b_sol, stages), start, *used)
        error = isolated(lambda *stages: change(tableau.b_error, stages), *stages)
        y1, error = jnp.concatenate([end.ravel(), y0[size:]]), jnp.concatenate([error.ravel(), 0 * y0[size:]])
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
