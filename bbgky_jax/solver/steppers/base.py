"""What our own diffrax solvers share."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import diffrax
import jax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ...base import Array, Scalar, stop_gradient, tree_add
from ..probe import Probed
from ..term import TERM, Segment

# What diffrax expects of a step: the state, its error, the ends to interpolate between, a memory, and the outcome.
Step = tuple[Array, PyTree, dict[str, Array], PyTree, diffrax.RESULTS]


class Posed(NamedTuple):
    """A problem, as a function of the numbers by which it is differentiated."""

    segment: Callable[[PyTree], Segment]
    numbers: PyTree


class Cotangents(NamedTuple):
    numbers: PyTree
    state: Array


class AbstractOneStep(diffrax.AbstractAdaptiveSolver):
    """A solver that is read only at the ends of its steps. A subclass defines `advance`, or all that calls it."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree) -> PyTree:
        return None

    def func(self, terms: diffrax.ODETerm, t0: Scalar, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    def advance(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree) -> tuple[Array, Array]:
        """The state after the step, and its error."""
        raise NotImplementedError

    def blank_note(self, vector: Array) -> PyTree:
        """Zeros with the shapes of what `retreat` needs of a step."""
        return vector[None]

    def advance_noting(
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: PyTree
    ) -> tuple[Array, Array, Array]:
        """`advance`, which also returns what `retreat` needs of the step."""
        return *self.advance(terms, t0, t1, y0, args), y0[None]

    def advance_probed(
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Probed, args: Segment
    ) -> tuple[Probed, Probed, Array]:
        """`advance_noting`, with the probe moved by the derivative of the step."""
        y1, error, states = self.advance_noting(terms, t0, t1, y0.vector, args)
        start, end, vector = stop_gradient((t0, t1, y0.vector))
        linearised = jax.jvp(lambda y: self.advance(terms, start, end, y, args.for_probe()), (vector,), (y0.probe,))
        probe, of_probe = linearised[1]
        return Probed(y1, probe), Probed(error, of_probe), states

    def noted_step(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: PyTree, args: Segment) -> PyTree:
        """Whichever of those two fits y0."""
        if not isinstance(y0, Probed):
            return self.advance_noting(terms, t0, t1, y0, args)
        return self.advance_probed(terms, t0, t1, y0, args)

    def retreat(self, problem: Posed, t0: Array, t1: Array, note: PyTree, after: Cotangents) -> Cotangents:
        """The transpose of a step. It adds to the cotangents of the numbers."""

        def moved(numbers: PyTree, y0: Array) -> Array:
            return self.advance(TERM, t0, t1, y0, problem.segment(numbers))[0]

        more, before = jax.vjp(moved, problem.numbers, note[0])[1](after.state)
        return Cotangents(tree_add(after.numbers, more), before)

    def step(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Array, args: PyTree, solver_state: PyTree, made_jump: ArrayLike
    ) -> Step:
        y1, error, _ = self.noted_step(terms, t0, t1, y0, args)
        return y1, error, {"y0": y0, "y1": y1}, None, cast(diffrax.RESULTS, diffrax.RESULTS.successful)
