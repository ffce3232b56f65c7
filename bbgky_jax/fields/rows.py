"""Functions over the points, as rows, and their algebra beside one field φ."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..base import Array, Split

Action = Callable[[Split], Split]  # A one-body operator, on the last axis.


class Cloud(NamedTuple):
    """What is outside the condensate, or one group of its columns. tangents.py says what they mean."""

    shift: Split  # Shape (1, points).
    u: Split  # Shape (columns, points).
    v: Split

    def by_column(self) -> "Cloud":
        """Along a new first axis, if each column has a share of its own."""
        return Cloud(*(x[:, None] for x in self))

    def plus(self, other: "Cloud") -> "Cloud":
        return jax.tree.map(jnp.add, self, other)


def summed(a: Split, b: Split, axis: int) -> Split:
    """Σ a b, with the axis kept. XLA has a fast kernel for the sum of one product, and none for their difference."""

    def total(x: Array, y: Array) -> Array:
        return (x * y).sum(axis, keepdims=True)

    return Split(total(a.real, b.real) - total(a.imag, b.imag), total(a.real, b.imag) + total(a.imag, b.real))


def overlap(phi: Split, rows: Split) -> Split:
    """⟨φ|row⟩, with the last axis kept."""
    return summed(phi.conj(), rows, -1)


def across(phi: Split, rows: Split) -> Split:
    """Q = 1 − |φ⟩⟨φ| on each row."""
    return rows - overlap(phi, rows) * phi


def by_component(values: Float[Array, "... points"], components: int) -> Float[Array, "... points"]:
    """The sum over each component, at each of its points."""
    if components == 1:
        return values.sum(-1, keepdims=True)
    parts = values.reshape(*values.shape[:-1], components, -1)
    return jnp.broadcast_to(parts.sum(-1, keepdims=True), parts.shape).reshape(values.shape)


def along(phi: Split, rows: Split, components: int) -> Split:
    """The part of each row along φ, component by component. Its norm is divided out, so no error in that can grow."""
    share = (phi.conj() * rows).map(lambda x: by_component(x, components) / by_component(phi.square, components))
    return share * phi
