"""Runge-Kutta steps as one plain loop over the stages."""

from functools import partial
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar
from .wrapped import AbstractWrapper


class Scanned(AbstractWrapper):
    """The steps of an explicit solver, from its tableau.

    diffrax's own loop over the stages keeps checkpoints, which make a reverse gradient slow to compile.
    Stages without weight, which serve only to interpolate, are left out.
    """

    adaptive: bool = eqx.field(static=True, default=True)  # If not, the stages for the error are left out too.

    def advance(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree) -> tuple[Array, Array]:
        tableau, step = cast(diffrax.ButcherTableau, self.solver.tableau), t1 - t0
        count = np.flatnonzero(np.abs(tableau.b_sol) + self.adaptive * np.abs(tableau.b_error))[-1] + 1
        lower = np.stack([np.pad(row, (0, count - len(row))) for row in (np.zeros(0), *tableau.a_lower[: count - 1])])

        @partial(jax.checkpoint, prevent_cse=False)  # Storing what a gradient needs of it is no faster.
        def rate(share: Array, y: Array) -> Array:
            return step * terms.vf(t0 + share * step, y, args)

        def stage(stages: jax.Array, row: PyTree) -> tuple[jax.Array, None]:
            index, share, weights = row
            found = rate(share, y0 + weights @ stages)
            return jax.lax.dynamic_update_index_in_dim(stages, found, index, 0, allow_negative_indices=False), None

        rows = np.arange(count), np.append(0, tableau.c[: count - 1]), lower
        stages = jax.lax.scan(stage, jnp.zeros((count, len(y0))), rows)[0]
        return y0 + tableau.b_sol[:count] @ stages, tableau.b_error[:count] @ stages
