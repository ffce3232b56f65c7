"""Runge-Kutta steps for a long state whose rate is cheap, so that the sums over the stages set the speed."""

import math
from collections.abc import Sequence
from typing import cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...base import Array, Scalar
from ...fock.kernels import isolated
from .base import AbstractWrapper


class Unrolled(AbstractWrapper):
    """The steps of an explicit solver, with each stage in an array of its own.

    diffrax keeps the stages in one stack, all of which it reads at each of them. Here only those are read that
    count, at the price of compiling the rate once a stage. The term gets the vector's leading entries in `shape`,
    and the others stay as they are.
    """

    shape: tuple[int, ...] = eqx.field(static=True)

    def advance(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: None) -> tuple[Array, Array]:
        tableau = cast(diffrax.ButcherTableau, self.solver.tableau)
        size, step = math.prod(self.shape), t1 - t0
        start = y0[:size].reshape(self.shape)
        stages = [terms.vf(t0, start, args)]

        def change(weights: np.ndarray, stages: Sequence[Array]) -> Array:
            return jnp.asarray(sum((step * weight) * stage for weight, stage in zip(weights, stages) if weight))

        for share, weights in zip(tableau.c, tableau.a_lower):
            stages.append(terms.vf(t0 + share * step, start + change(weights, stages), args))
        used = stages[: np.flatnonzero(tableau.b_sol)[-1] + 1]  # Fixed steps then never compute the rest.
        end = isolated(lambda start, *stages: start + change(tableau.b_sol, stages), start, *used)
        error = isolated(lambda *stages: change(tableau.b_error, stages), *stages)
        return jnp.concatenate([end.ravel(), y0[size:]]), jnp.concatenate([error.ravel(), 0 * y0[size:]])
