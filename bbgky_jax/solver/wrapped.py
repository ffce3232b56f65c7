"""What our own diffrax solvers share."""

import abc
from typing import ClassVar, cast

import diffrax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import Array, Scalar

# What diffrax expects of a step: the state, its error, the ends to interpolate between, a memory, and the outcome.
Step = tuple[Array, Array, dict[str, Array], None, diffrax.RESULTS]


class AbstractOneStep(diffrax.AbstractAdaptiveSolver):
    """It keeps nothing between steps, and is read only at their ends. A subclass defines `advance`."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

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


class AbstractWrapper(AbstractOneStep):
    """It takes the steps of another in its own way."""

    solver: diffrax.AbstractERK

    def order(self, terms: diffrax.ODETerm) -> int | None:
        return self.solver.order(terms)
