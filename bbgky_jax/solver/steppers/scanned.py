"""Runge-Kutta steps as one plain loop over the stages, and the same loop backwards."""

from functools import partial

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, Scalar
from .base import AbstractWrapper, Cotangents, Posed, plus, with_row
from .butcher import Butcher, butcher


class Scanned(AbstractWrapper):
    """The steps of an explicit solver, from its tableau.

    diffrax's own loop over the stages keeps checkpoints, which make a reverse gradient slow to compile.
    """

    adaptive: bool = eqx.field(static=True, default=True)  # If not, the stages for the error are left out.

    @property
    def counted(self) -> Butcher:
        """The stages that the result depends on."""
        return butcher(self.solver, with_error=False)

    @property
    def noted(self) -> int:
        return len(self.counted.shares)

    def advance_noting(
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree
    ) -> tuple[Array, Array, Array]:
        method, step = butcher(self.solver, self.adaptive), t1 - t0

        @partial(jax.checkpoint, prevent_cse=False)  # Storing what a gradient needs of it is no faster.
        def rate(share: Array, y: Array) -> Array:
            return step * terms.vf(t0 + share * step, y, args)

        def stage(changes: jax.Array, row: PyTree) -> tuple[jax.Array, None]:
            index, share, weights = row
            return with_row(changes, index, rate(share, y0 + weights @ changes)), None

        rows = np.arange(len(method.shares)), method.shares, method.lower
        changes = jax.lax.scan(stage, jnp.zeros((len(method.shares), len(y0))), rows)[0]
        states = y0 + method.lower[: self.noted] @ changes
        return y0 + method.weights @ changes, method.errors @ changes, states

    def advance(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree) -> tuple[Array, Array]:
        return self.advance_noting(terms, t0, t1, y0, args)[:2]

    def retreat(self, problem: Posed, t0: Array, t1: Array, states: Array, after: Cotangents) -> Cotangents:
        """With the state of each stage at hand, the step need not be taken again."""
        method, step = self.counted, t1 - t0

        def rate(share: Array, numbers: PyTree, y: Array) -> Array:
            terms, args = problem.pose(numbers)
            return step * terms.vf(t0 + share * step, y, args)

        def stage(carry: tuple[PyTree, jax.Array], row: PyTree) -> tuple[tuple[PyTree, jax.Array], None]:
            (total, of_states), (index, share, weight, weights, state) = carry, row
            pull_back = jax.vjp(partial(rate, share), problem.numbers, state)[1]
            more, of_state = pull_back(weight * after.state + weights @ of_states)
            return (plus(total, more), with_row(of_states, index, of_state)), None

        rows = np.arange(self.noted), method.shares, method.weights, method.lower.T, states
        total, of_states = jax.lax.scan(stage, (after.numbers, jnp.zeros_like(states)), rows, reverse=True)[0]
        return Cotangents(total, after.state + of_states.sum(0))
