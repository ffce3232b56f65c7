"""Products with a matrix that may have few elements a row, as the hopping on a lattice has.

The sparsity is read from the values at run time. So it needs no promise from the user, and holds for drives too.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .numbers import Array

_WIDTHS = (3, 5, 7)  # With its diagonal: a chain, a plane and a cubic lattice.


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def by_sparsity(sparse: Callable[..., Array], dense: Callable[..., Array], matrix: Array, x: Array) -> Array:
    """dense(matrix, x), or the same from sparse(columns, elements, x), whose tables have shape (width, rows)."""
    widths, present = [width for width in _WIDTHS if 4 * width <= len(matrix)], matrix != 0
    if not widths:
        return dense(matrix, x)
    rank = jnp.where(present, jnp.cumsum(present, axis=1), 0)

    def narrow(width: int, matrix: Array, x: Array) -> Array:
        chosen = rank == jnp.arange(1, width + 1)[:, None, None]
        return sparse(chosen.argmax(-1), jnp.where(chosen, matrix, 0).sum(-1), x)

    def narrowest(matrix: Array, x: Array) -> Array:
        branches: list[Callable[..., Array]] = [*(partial(narrow, width) for width in widths), dense]
        return jax.lax.switch((rank.max() > jnp.array(widths)).sum(), branches, matrix, x)

    # A GPU would wait for the host to choose the branch.
    return jax.lax.platform_dependent(matrix, x, cpu=narrowest, default=dense)


@by_sparsity.defjvp
def _by_sparsity_jvp(
    sparse: Callable[..., Array], dense: Callable[..., Array], primals: PyTree, tangents: PyTree
) -> PyTree:
    """An element that is zero still has a derivative."""
    return jax.jvp(dense, primals, tangents)


def product(matrix: Array, x: Array) -> Array:
    """matrix @ x, for a real matrix."""

    def sparse(columns: Array, elements: Array, x: jax.Array) -> Array:
        rows = (x.at[..., c, :].get(mode="promise_in_bounds") * e[:, None] for c, e in zip(columns, elements))
        return jnp.asarray(sum(rows))

    if len(matrix) <= 4:  # Written out, it fuses with its neighbours.
        return jnp.asarray(sum(matrix[:, k, None] * x[..., k, None, :] for k in range(len(matrix))))
    return by_sparsity(sparse, jnp.matmul, matrix, x)
