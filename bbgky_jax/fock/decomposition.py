"""The unitarily invariant decomposition: an operator of order o is an orthogonal sum of components 0 to o.

Component k is a raised contraction-free operator of order k. Component o is the irreducible part.
"""

from functools import lru_cache
from math import comb, prod

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from ..base import Array
from .basis import dimension
from .kernels import checked, family, partial_trace, raise_order
from .tables import addition, as_matrix

# Entries up to which a chain of traces and raises is faster as one dense matrix.
DENSE_MAP = 2**15


def completion_weight(modes: int, order: int, k: int) -> float:
    """The weight of R_{o−k}(tr_{o−k} B) in the reducible part of B."""
    return -((-1) ** (order + k)) * comb(order, k) ** 2 / comb(2 * order + modes - 2, order - k)


def component_gain(modes: int, order: int, k: int) -> float:
    """The factor by which tr_{o−k} R_{o−k} scales a contraction-free operator of order k."""
    return prod((j + 1 - k) * (j + k + modes) / (j + 1) ** 2 for j in range(k, order))


@lru_cache(64)
def trace_matrix(modes: int, order: int) -> np.ndarray:
    """tr₁ as a dense matrix on flattened operators. Its transpose raises."""
    return as_matrix(addition(modes, 1, order - 1), dimension(modes, order)) / order


@lru_cache(64)
def _completion_matrix(modes: int, order: int) -> np.ndarray:
    """The symmetric inverse of tr₁ R₁ on flattened operators of order − 1."""
    trace = trace_matrix(modes, order)
    return np.linalg.inv(trace @ trace.T)


def with_trace(trace: Array, modes: int, order: int) -> Array:
    """The operator of the given order that has the partial trace `trace` and no irreducible part."""
    if trace.size**2 <= DENSE_MAP and modes <= 4:
        return raise_order((trace.ravel() @ _completion_matrix(modes, order)).reshape(trace.shape), modes, order - 1)
    total: Array = jnp.zeros((1, 1), trace.dtype)
    for k, term in enumerate(family(trace, modes, order - 1)):  # Horner's scheme, with one raise an order.
        total = raise_order(total + completion_weight(modes, order, k) * term, modes, k)
    return total


def reducible(op: Inexact[Array, "c c"], modes: int, order: int) -> Inexact[Array, "c c"]:
    """The part of an operator that its partial trace determines.

    Args:
        op: A matrix over number states, of shape (C_o, C_o).
        modes: The number of modes.
        order: The number of particles, o.

    Returns:
        A matrix of the same shape. With the `irreducible` part, it sums to the operator.

    Examples:
        >>> op = np.diag([1.0, 0.0, 0.0])
        >>> bool(np.allclose(bb.fock.reducible(op, 2, 2) + bb.fock.irreducible(op, 2, 2), op))
        True
    """
    op = checked(op, modes, order)
    return with_trace(partial_trace(op, modes, order), modes, order) if order else jnp.zeros_like(op)


def irreducible(op: Inexact[Array, "c c"], modes: int, order: int) -> Inexact[Array, "c c"]:
    """The contraction-free part of an operator.

    Args:
        op: A matrix over number states, of shape (C_o, C_o).
        modes: The number of modes.
        order: The number of particles, o.

    Returns:
        A matrix of the same shape, whose partial trace is zero.

    Examples:
        >>> part = bb.fock.irreducible(np.diag([1.0, 0.0, 0.0]), 2, 2)
        >>> bool(np.allclose(bb.fock.partial_trace(part, 2, 2), 0))
        True
    """
    return op - reducible(op, modes, order)


def raise_component(contraction_free: Array, modes: int, k: int, order: int) -> Array:
    """The smallest operator of the given order whose trace down to order k is `contraction_free`."""
    return raise_order(contraction_free / component_gain(modes, order, k), modes, k, order - k)


def component(op: Inexact[Array, "c c"], modes: int, order: int, k: int) -> Inexact[Array, "c c"]:
    """The orthogonal projection of the operator onto component k.

    Args:
        op: A matrix over number states, of shape (C_o, C_o).
        modes: The number of modes.
        order: The number of particles, o.
        k: The component, from 0 to `order`. It is the part that acts on k particles, and on no fewer.

    Returns:
        A matrix of the same shape.

    Examples:
        >>> print(bb.fock.component(np.diag([1.0, 0.0]), 2, 1, 0).real.round(3) + 0.0)
        [[0.5 0. ]
         [0.  0.5]]
    """
    return raise_component(irreducible(partial_trace(op, modes, order, order - k), modes, k), modes, k, order)
