"""An Ursell closure with trainable weights."""

import os
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base import Array, as_count
from .base import check_made_for
from .files import Source, check_fit, read_weights, write_weights
from .ursell import AbstractUrsellClosure

_FAMILY = "LearnedUrsellClosure"
# Where ρ₁ may multiply the product, and the pair operators in it.
_PLACES = 4
_LINKS = 8


def _times_rho(rho: Array, x: Array, particle: int) -> Array:
    return jnp.moveaxis(jnp.tensordot(rho, x, (1, 2 * particle)), 0, 2 * particle)


def _links(rho: Array, pair: Array) -> Array:
    """Covariant pair operators of the size of the depletion. The saved weights depend on these definitions."""
    depleted = rho - rho @ rho
    product = jnp.tensordot(depleted, rho, 0)
    exchanged = [x.swapaxes(1, 3) for x in (pair, product, product.transpose(2, 3, 0, 1))]
    plain = [pair, *exchanged]
    return jnp.stack([*plain, *(_times_rho(rho, x, 0) for x in plain)])


class LearnedUrsellClosure(AbstractUrsellClosure):
    """A trainable closure whose c_{ō+1} is a weighted sum of 32 products of c_ō with a pair operator.

    Each scales with N as the true cumulant does. For all weights, and on any number of modes, the closure is covariant
    and exact on a pure condensate. Untrained, it is the `UrsellClosure`.

    Args:
        order: The order that it closes.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.derivative(system, state, closure=bb.LearnedUrsellClosure(order=2)).rdm(2).shape
        (3, 3)
    """

    weights: Array
    order: int = eqx.field(static=True)

    def __init__(self, order: int = 2) -> None:
        self.order = as_count("order", order, 2)
        self.weights = jnp.zeros((_PLACES, _LINKS))

    def check(self, modes: int, order: int) -> None:
        check_made_for(self, self.order, order)

    def propose_cumulant(self, cumulants: Sequence[Array], particles: Array) -> Array:
        rho = cumulants[1]
        top = cumulants[-1]
        shared = len(cumulants) - 2
        links = jnp.tensordot(self.weights, _links(rho, cumulants[2]), 1)
        plain, *others = (jnp.tensordot(top, link, 1) for link in links)
        particles_of_rho = (0, shared, shared + 1)  # One of c_ō alone, the shared one, and the new one.
        return plain + sum(_times_rho(rho, x, particle) for x, particle in zip(others, particles_of_rho))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights as plain arrays in NumPy's .npz format, replacing any file at `path`."""
        write_weights(path, self.order, {"family": np.array(_FAMILY), "weights": self.weights})

    @classmethod
    def load(cls, source: Source) -> "LearnedUrsellClosure":
        """Read weights that `save` wrote. Nothing is unpickled."""

        def build(order: int, arrays: dict[str, np.ndarray]) -> LearnedUrsellClosure:
            closure = cls(order)
            check_fit(arrays["weights"], closure.weights, order)
            return eqx.tree_at(lambda c: c.weights, closure, jnp.asarray(arrays["weights"]))

        return read_weights(source, _FAMILY, build)
