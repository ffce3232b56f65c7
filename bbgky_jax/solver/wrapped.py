"""What the solvers share that take the steps of another in their own way."""

from typing import ClassVar

import diffrax
import numpy as np
from jax import Array
from jaxtyping import PyTree

Time = float | Array | np.ndarray
# What diffrax expects of a step: the state, its error, the ends to interpolate between, a memory, and the outcome.
Step = tuple[Array, Array, dict[str, Array], None, diffrax.RESULTS]


class AbstractWrapper(diffrax.AbstractAdaptiveSolver):
    """It keeps nothing between steps, and is read only at their ends. A subclass defines `step`."""

    solver: diffrax.AbstractERK
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: Array, args: PyTree) -> None:
        return None

    def func(self, terms: diffrax.ODETerm, t0: Time, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)
