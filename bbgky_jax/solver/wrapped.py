"""What the solvers share that take the steps of another in their own way."""

import abc
from typing import ClassVar, cast

import diffrax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import Array, Scalar

# What diffrax expects of a step: the state, its error, the ends to interpolate between, a memory, and the outcome.
Step = tuple[Array, Array, dict[str, Array], None, diffrax.RESULTS]


class AbstractWrapper(diffrax.AbstractAdaptiveSolver):
    """It keeps nothing between steps, and is read only at their ends. A subclass defines `advance`."""

    solver: diffrax.AbstractERK
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree) -> None:
        return None

    def func(self, terms: diffrax.ODETerm, t0: Scalar, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    @abc.abstractmethod
    def advance(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree) -> tuple[Array, Array]:
        """The state after the step, and its error."""

    def step(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Array, args: PyTree, solver_state: None, made_jump: ArrayLike
    ) -> Step:
        y1, error = self.advance(terms, t0, t1, y0, args)
        return y1, error, {"y0": y0, "y1": y1}, None, cast(diffrax.RESULTS, diffrax.RESULTS.successful)
