"""The equation as diffrax sees it: a term, whose `args` are the segment that is being integrated."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..base import Array, Scalar, full_products, like, rounded, stop_gradient
from ..fock.kernels import isolated
from .control import Limits
from .equation import Equation
from .probe import Probed
from .schedule import Clock

_CEILING = 100  # Times the bound: where the stages of a step are clipped. No step that is kept comes near it.
_LONG_VECTOR = 2**16  # From here, the vector is joined by plain copies. Fused, that would branch on every element.


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """A split-step method reads the parts of the equation from it.

    It is no pytree, as diffrax warns of complex arrays.
    """

    equation: Equation
    limits: Limits
    clock: Clock
    memory: PyTree = None  # For the split-step solver: the longest stretch that it may take next, and its `StepSizes`.

    def for_probe(self) -> "Segment":
        """The segment, with no derivative by any of its numbers."""
        return Segment(stop_gradient(self.equation), stop_gradient(self.limits), stop_gradient(self.clock))


@eqx.filter_jit  # diffrax traces its vector field several times. This makes all but the first free.
def _vector_field(equation: Equation, t: Array, vector: Array, ceiling: Array) -> Array:
    # A rejected step may overflow, and its NaN would spoil the reverse gradient of a good run.
    y = rounded(jnp.clip(equation.placed(vector), -ceiling, ceiling), equation.precision)
    with full_products(equation.precision):
        coefficients, orbitals, totals = rounded(equation(t, *equation.representation.unflatten(y)), vector.dtype)
    if coefficients.shape == vector.shape:
        return coefficients
    parts = [part.ravel() for part in (coefficients, orbitals) if part is not None]
    if equation.correction is not None:
        parts.append(totals)
    if len(vector) < _LONG_VECTOR:
        return jnp.concatenate(parts)
    return isolated(lambda *parts: jnp.concatenate(parts), *parts)


def rate(s: Scalar, vector: PyTree, segment: Segment) -> PyTree:
    """The derivative of the vector by s, which runs from 0 to 1 over the segment. The vector may be `Probed`."""
    if isinstance(vector, Probed):
        # The compiler finds that both have the same value, and computes that once.
        linearised = jax.jvp(
            lambda y: rate(stop_gradient(s), y, segment.for_probe()), (stop_gradient(vector.vector),), (vector.probe,)
        )
        return Probed(rate(s, vector.vector, segment), linearised[1])
    ceiling, length = like((_CEILING * segment.limits.bound, segment.clock.length), vector)
    return length * _vector_field(segment.equation, segment.clock(s), vector, ceiling)


TERM: diffrax.ODETerm = diffrax.ODETerm(rate)
