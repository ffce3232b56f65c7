"""The equation as diffrax sees it: a term, whose `args` are the segment that is being integrated."""

import dataclasses

import diffrax
import equinox as eqx
import jax.numpy as jnp

from ..base import Array, Scalar, full_products, like, rounded
from ..dynamics.right_hand_side import Equation
from ..fock.kernels import isolated
from .control import Limits
from .schedule import Clock

_CEILING = 100  # Times the bound: where the stages of a step are clipped. No step that is kept comes near it.
_LONG = 2**16  # From here, the vector is joined by plain copies. Fused, that would branch on every element.


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """A splitting reads the parts of the equation from it. It is no pytree, as diffrax warns of complex arrays."""

    equation: Equation
    limits: Limits
    clock: Clock


@eqx.filter_jit  # diffrax traces its vector field several times. This makes all but the first free.
def _field(equation: Equation, t: Array, vector: Array, ceiling: Array) -> Array:
    # A rejected step may overflow, and its NaN would spoil the reverse gradient of a good run.
    y = rounded(jnp.clip(equation.placed(vector), -ceiling, ceiling), equation.precision)
    with full_products(equation.precision):
        coefficients, orbitals, totals = rounded(equation(t, *equation.representation.unflatten(y)), vector.dtype)
    if coefficients.shape == vector.shape:
        return coefficients
    parts = [part.ravel() for part in (coefficients, orbitals) if part is not None]
    if equation.correction is not None:
        parts.append(totals)
    if len(vector) < _LONG:
        return jnp.concatenate(parts)
    return isolated(lambda *parts: jnp.concatenate(parts), *parts)


def rate(s: Scalar, vector: Array, segment: Segment) -> Array:
    """By s, which runs from 0 to 1 over the segment."""
    ceiling, length = like((_CEILING * segment.limits.bound, segment.clock.length), vector)
    return length * _field(segment.equation, segment.clock(s), vector, ceiling)


TERM: diffrax.ODETerm = diffrax.ODETerm(rate)
