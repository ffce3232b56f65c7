"""Functions over the points, as rows, and their algebra beside one field φ."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from ..base import Array, Split

Action = Callable[[Split], Split]  # A one-body operator, on the last axis.
_FEW = 4  # Rows. A sum over more is a loop.


class Cloud(NamedTuple):
    """What is outside the condensate, or one group of its columns. tangents.py says what they mean."""

    shift: Split  # Shape (1, points).
    u: Split  # Shape (columns, points).
    v: Split

    def by_column(self) -> "Cloud":
        """Along a new first axis, if each column has a share of its own."""
        return Cloud(*(x[:, None] for x in self))


def over_rows(x: Array) -> Array:
    """Their sum, as one row. A few are written out, so that they fuse with what makes them."""
    if not 0 < len(x) <= _FEW:
        return x.sum(0, keepdims=True)
    return reduce(jnp.add, [x[k : k + 1] for k in range(len(x))])


def summed(a: Split, b: Split) -> Split:
    """Σ a b over the rows. For many, XLA has a fast kernel for the sum of one product, but none for a difference."""
    real = over_rows(a.real * b.real) - over_rows(a.imag * b.imag)
    return Split(real, over_rows(a.real * b.imag) + over_rows(a.imag * b.real))


def weighed(rows: Split, weights: Float[Array, " points"]) -> Split:
    """The sum over the points, with the last axis kept. As a matrix product, XLA takes it ten times faster."""
    return rows.map(lambda x: (x @ weights)[..., None])


def overlap(phi: Split, rows: Split) -> Split:
    """⟨φ|row⟩, with the last axis kept."""
    if phi.real.ndim > 1:
        return (phi.conj() * rows).sum(-1, keepdims=True)
    return weighed(rows, phi.real) + weighed(rows, phi.imag).times_minus_i()


def across(phi: Split, rows: Split) -> Split:
    """Q = 1 − |φ⟩⟨φ| on each row."""
    return rows - overlap(phi, rows) * phi


def inner(a: Split, b: Split) -> Array:
    """Re⟨a|b⟩ of two fields."""
    return jnp.vdot(a.real, b.real) + jnp.vdot(a.imag, b.imag)


def dot_by_component(a: Float[Array, " points"], b: Float[Array, " points"], components: int) -> Array:
    """Σ a b over each component. It broadcasts over the points."""
    if components == 1:
        return jnp.vdot(a, b)
    return jnp.repeat((a * b).reshape(components, -1).sum(1), len(a) // components)


def by_component(a: Split, b: Split, components: int) -> Split:
    """⟨a|b⟩ within each component, likewise."""
    dot = partial(dot_by_component, components=components)
    return Split(dot(a.real, b.real) + dot(a.imag, b.imag), dot(a.real, b.imag) - dot(a.imag, b.real))


def along(phi: Split, other: Split, components: int) -> Split:
    """The part of another field along φ, by components. Their norms are divided out, so no error in those can grow."""
    return by_component(phi, other, components) * (1 / by_component(phi, phi, components).real) * phi
