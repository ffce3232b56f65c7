"""Single precision. A state is always held in double, and only the work of a step or of a series is done in single.

Such code takes its precision from the rows that it is given. Whatever meets them is made `like` them, as one double
would turn all that follows into doubles.
"""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .numbers import Array, T

DOUBLE = np.dtype(np.float64)
SINGLE = np.dtype(np.float32)
PRECISIONS: dict[str, np.dtype] = {"double": DOUBLE, "single": SINGLE}


def rounded(tree: T, precision: np.dtype) -> T:
    """The tree, with its real and its complex arrays in that precision."""

    def one(x: Array) -> Array:
        if not eqx.is_inexact_array(x):
            return x
        wanted = np.result_type(precision, np.complex64) if jnp.iscomplexobj(x) else precision
        return x if x.dtype == wanted else x.astype(wanted)

    return jax.tree.map(one, tree)


def like(tree: T, rows: Array) -> T:
    """The tree in single precision if the rows are, and else as it is."""
    return rounded(tree, SINGLE) if getattr(rows, "dtype", None) in (np.float32, np.complex64) else tree


def full_products(precision: np.dtype) -> contextlib.AbstractContextManager[object]:
    """A context for exact products. By default, a GPU keeps only three digits of each factor in single precision."""
    return jax.default_matmul_precision("highest") if precision == SINGLE else contextlib.nullcontext()
