"""Join, partial trace and raise. They take real-packed or complex matrices; `join` needs complex ones."""

from collections.abc import Callable
from functools import partial
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, PyTree

from ..base import Array, T, by_platform, is_transformed
from .basis import dimension
from .tables import Table, addition, as_matrix, removal

# Entries up to which a kernel's flat index table is written into the program. Beyond it the table would
# slow compilation, so the kernel computes its indices from the small per-row tables.
_FLAT_TABLE = 2**17
# Entries of an array in `isolated`, and terms of a sum in `gather`.
_WORTH_A_BRANCH = 2**8
_WRITTEN_OUT = 8
_DENSE_TANGENT = 64  # Rows in times rows out, up to which one product transposes faster than a scatter for each term.


def take(x: Array, index: Array) -> Array:
    """x[index], for indices that are known to be valid."""
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def opaque(tables: PyTree) -> PyTree:
    """Hide constant tables from XLA, which would spend seconds folding whatever is computed from them."""
    return jax.lax.optimization_barrier(tables)


def computed_once(x: Array) -> Array:
    """x, computed once.

    XLA fuses cheap producers into a gather, and so computes them again for each use, which compounds along
    a chain of gathers. It does not do that to a division, so this divides by ones that it cannot see.
    A GPU must see them: with JAX 0.11, its kernel for a concatenation may overwrite the ones too early.
    """
    if jnp.iscomplexobj(x):
        return x
    return x / by_platform(cpu=lambda: opaque(jnp.ones(x.shape)), gpu=lambda: jnp.ones(x.shape))


def isolated(f: Callable[..., T], *arrays: PyTree) -> T:
    """f(*arrays) as a kernel of its own, which reads its arguments from memory and writes its value there.

    XLA would fuse a long elementwise sum into the gathers that read it, and then vectorise none of it. It fuses
    nothing across a branch. Small arrays are not worth the branch, and a GPU would wait for the host at each.
    """
    if max(x.size for x in jax.tree.leaves(arrays)) < _WORTH_A_BRANCH or not is_transformed():
        return f(*arrays)
    traced = jax.jit(f)
    value = traced.eval_shape(*arrays)

    def in_a_branch(*arrays: PyTree) -> T:
        return jax.lax.cond(opaque(True), traced, lambda *unused: jax.tree.map(jnp.zeros_like, value), *arrays)

    return jax.lax.platform_dependent(*arrays, cpu=in_a_branch, default=traced)


def _flat(table: Table, size: int) -> tuple[Array, Array]:
    """The table for both indices of a flattened (size, size) matrix: shape (rows, C, C)."""
    index, weight = table
    if index.size * index.shape[1] > _FLAT_TABLE:
        index, weight = opaque((index.astype(np.int32 if size**2 < 2**31 else np.int64), weight))
    return index[:, :, None] * size + index[:, None, :], weight[:, :, None] * weight[:, None, :]


def _gathered(table: Table, factor: float, op: Array) -> Array:
    index, weight = _flat(table, len(op))

    def summed(flat: Array) -> Array:
        if len(index) > _WRITTEN_OUT:
            return (take(flat, index) * (factor * weight)).sum(0)
        # Written out, the sum becomes one fused loop.
        return jnp.asarray(sum(take(flat, index[r]) * (factor * weight[r]) for r in range(len(index))))

    # With JAX 0.12, XLA fuses a chain of gathers in spite of `computed_once`. Each link then multiplies the work.
    return summed(computed_once(op.ravel())) if op.size < _WORTH_A_BRANCH else isolated(summed, op.ravel())


def gather(op: Array, table: Table, factor: float) -> Array:
    """out[a, b] = factor · Σ_r w[r, a] w[r, b] op[i[r, a], i[r, b]]."""
    linear = partial(_gathered, table, factor)
    if len(op) * table.index.shape[1] > _DENSE_TANGENT:
        return linear(op)

    def tangent(moved: Array, out: Array, _: Array) -> Array:
        return (factor * as_matrix(table, len(moved)) @ moved.ravel()).reshape(out.shape)

    tiny = jax.custom_jvp(linear)
    tiny.defjvps(tangent)
    return tiny(op)


def checked(op: Array, modes: int, order: int) -> Array:
    size = dimension(modes, order)
    if jnp.shape(op) != (size, size):
        raise ValueError(
            f"An operator of order {order} on {modes} modes has shape ({size}, {size}), not {jnp.shape(op)}."
        )
    return jnp.asarray(op)


def partial_trace(op: Inexact[Array, "c c"], modes: int, order: int, k: int = 1) -> Inexact[Array, "d d"]:
    """The partial trace tr_k of an operator, where tr₁ B = Σ_r a_r B a_r† / o.

    Args:
        op: A matrix over number states, of shape (C_o, C_o).
        modes: The number of modes.
        order: The number of particles, o.
        k: The particles to trace out.

    Returns:
        A matrix over the number states of order − k particles.

    Examples:
        >>> print(bb.fock.partial_trace(np.diag([0.0, 1.0, 0.0]), 2, 2).real.round(3))
        [[0.5 0. ]
         [0.  0.5]]
    """
    op = checked(op, modes, order)
    if not 0 <= k <= order:
        raise ValueError(f"k must be from 0 to the order {order}, not {k}.")
    return op if k == 0 else gather(op, addition(modes, k, order - k), 1 / comb(order, k))


def lift(op: Array, modes: int, order: int, to: int) -> Array:
    """The operator summed over all subsets of `order` out of `to` particles: its join with the identity."""
    size = dimension(modes, to)
    if to <= order:
        return op if to == order else jnp.zeros((size, size), op.dtype)
    if to == order + 1 and modes <= 4:  # With more modes most gathered entries are zero, and a scatter wins.
        return gather(op, removal(modes, 1, order), 1.0)
    index, weight = _flat(addition(modes, to - order, order), size)
    out = jnp.zeros(size * size, op.dtype).at[index.ravel()]
    return out.add((weight * op).ravel(), mode="promise_in_bounds", wrap_negative_indices=False).reshape(size, size)


def raise_order(op: Inexact[Array, "c c"], modes: int, order: int, k: int = 1) -> Inexact[Array, "d d"]:
    """The adjoint R_k of the partial trace, where R₁ B = Σ_r a_r† B a_r / (o + 1).

    Args:
        op: A matrix over number states, of shape (C_o, C_o).
        modes: The number of modes.
        order: The number of particles, o.
        k: The particles to add.

    Returns:
        A matrix over the number states of order + k particles.

    Examples:
        >>> print(np.diagonal(bb.fock.raise_order(np.diag([1.0, 0.0]), 2, 1)).real.round(3))
        [1.  0.5 0. ]
    """
    if k < 0:
        raise ValueError(f"k must not be negative, but it is {k}.")
    return lift(checked(op, modes, order) * (1 / comb(order + k, k)), modes, order, order + k)


def family(top: Array, modes: int, order: int) -> list[Array]:
    """All partial traces: entry o has order o, from 0 up to `order`."""
    traces = [top]
    for o in range(order, 0, -1):
        traces.append(partial_trace(traces[-1], modes, o))
    return traces[::-1]


def join(a: Inexact[Array, "c c"], b: Inexact[Array, "d d"], modes: int, p: int, q: int) -> Inexact[Array, "e e"]:
    """The symmetrised product J(A, B) = binom(p + q, p) · S (A ⊗ B) S of two operators, where S symmetrises.

    Args:
        a, b: Matrices over number states.
        modes: The number of modes.
        p, q: Their orders.

    Returns:
        A matrix over the number states of p + q particles.

    Examples:
        >>> print(np.diagonal(bb.fock.join(np.eye(2), np.eye(2), 2, 1, 1)).real.round(3))
        [2. 2. 2.]
    """
    a = checked(a, modes, p)
    b = checked(b, modes, q)
    if p > q:
        return join(b, a, modes, q, p)
    index, weight = removal(modes, p, q)
    rows = np.arange(len(a), dtype=np.int32)[:, None] * len(b) + index
    index, rows, weight = opaque((index, rows, weight))
    spread = take(b.T, index) * weight[:, :, None]  # [column of A, column of J, row of B]
    mixed = jnp.einsum("ab,bnc->acn", a, spread).reshape(len(a) * len(b), -1)
    return (take(mixed, rows) * weight[:, :, None]).sum(0)
