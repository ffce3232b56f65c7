"""Runge-Kutta steps as one plain loop over the stages, and the same loop backwards."""

from collections.abc import Callable
from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar
from .butcher import Butcher, butcher
from .wrapped import AbstractWrapper

# From a time, a state and the cotangent of its rate, to the cotangents of the equation's numbers and of the state.
PullBack = Callable[[Array, Array, Array], tuple[PyTree, Array]]


def _with_row(rows: jax.Array, index: Array, row: Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


class Scanned(AbstractWrapper):
    """The steps of an explicit solver, from its tableau.

    diffrax's own loop over the stages keeps checkpoints, which make a reverse gradient slow to compile.
    """

    adaptive: bool = eqx.field(static=True, default=True)  # If not, the stages for the error are left out.

    @property
    def counted(self) -> Butcher:
        """The stages that the result depends on."""
        return butcher(self.solver, with_error=False)

    def stages(
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree
    ) -> tuple[Array, Array, Array]:
        """The state after the step, its error, and the states of the counted stages."""
        method, step = butcher(self.solver, self.adaptive), t1 - t0

        @partial(jax.checkpoint, prevent_cse=False)  # Storing what a gradient needs of it is no faster.
        def rate(share: Array, y: Array) -> Array:
            return step * terms.vf(t0 + share * step, y, args)

        def stage(changes: jax.Array, row: PyTree) -> tuple[jax.Array, None]:
            index, share, weights = row
            return _with_row(changes, index, rate(share, y0 + weights @ changes)), None

        rows = np.arange(len(method.shares)), method.shares, method.lower
        changes = jax.lax.scan(stage, jnp.zeros((len(method.shares), len(y0))), rows)[0]
        states = y0 + method.lower[: len(self.counted.shares)] @ changes
        return y0 + method.weights @ changes, method.errors @ changes, states

    def advance(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree) -> tuple[Array, Array]:
        return self.stages(terms, t0, t1, y0, args)[:2]

    def retreat(
        self, pull_back: PullBack, t0: Array, t1: Array, states: Array, total: PyTree, after: Array
    ) -> tuple[PyTree, Array]:
        """The transpose of a step, from the cotangent `after` it to that before. The equation's is added to `total`."""
        method, step = self.counted, t1 - t0

        def stage(carry: tuple[PyTree, jax.Array], row: PyTree) -> tuple[tuple[PyTree, jax.Array], None]:
            (total, of_states), (index, share, weight, weights, state) = carry, row
            more, of_state = pull_back(t0 + share * step, state, step * (weight * after + weights @ of_states))
            return (jax.tree.map(jnp.add, total, more), _with_row(of_states, index, of_state)), None

        rows = np.arange(len(method.shares)), method.shares, method.weights, method.lower.T, states
        total, of_states = jax.lax.scan(stage, (total, jnp.zeros_like(states)), rows, reverse=True)[0]
        return total, after + of_states.sum(0)
