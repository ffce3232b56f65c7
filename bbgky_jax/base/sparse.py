"""Products with a matrix that may have few elements a row, as the hopping on a lattice has.

The sparsity is read from the values at run time. So it needs no promise from the user, and holds for drives too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_WIDTHS = (3, 5, 7)  # With its diagonal: a chain, a plane and a cubic lattice.


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def by_sparsity(
    sparse: Callable[[Array, Array, Any], Any], dense: Callable[[Array, Any], Any], matrix: Array, x: Any
) -> Any:
    """dense(matrix, x), or the same from sparse(columns, elements, x), whose tables have shape (width, rows)."""
    widths, present = [width for width in _WIDTHS if 4 * width <= len(matrix)], matrix != 0
    if not widths:
        return dense(matrix, x)
    rank = jnp.where(present, jnp.cumsum(present, axis=1), 0)

    def narrow(width: int, matrix: Array, x: Any) -> Any:
        chosen = rank == jnp.arange(1, width + 1)[:, None, None]
        return sparse(chosen.argmax(-1), jnp.where(chosen, matrix, 0).sum(-1), x)

    branches: list[Any] = [*(partial(narrow, width) for width in widths), dense]
    return jax.lax.switch((rank.max() > jnp.array(widths)).sum(), branches, matrix, x)


@by_sparsity.defjvp
def _by_sparsity_jvp(sparse: Any, dense: Any, primals: Any, tangents: Any) -> Any:
    """An element that is zero still has a derivative."""
    return jax.jvp(dense, primals, tangents)
