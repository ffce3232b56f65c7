"""One- and two-body operators over number states.

An interaction v comes in one of three forms, told apart by its number of axes: the elements
v[i, j, q, p] = ⟨ij|v|qp⟩; a density-density coupling w[i, j] = ⟨ij|v|ij⟩; or on-site strengths U[i].
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .basis import number_states
from .kernels import computed_once, gather, lift, opaque, take
from .packing import pack
from .tables import Table, addition, compact_removal


def open_pair(x: Array, modes: int) -> Array:
    """Write the first axis, over two-particle number states, as two axes over the modes."""
    index, weight = addition(modes, 1, 1)
    return take(computed_once(x), index) * (weight / np.sqrt(2)).reshape(index.shape + (1,) * (x.ndim - 1))


def _pair_tables(modes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each two-particle number state: its two product states, flattened, and their weight."""
    i, j = (index.astype(np.int32) for index in np.triu_indices(modes))
    return i * modes + j, j * modes + i, np.where(i == j, 0.5, np.sqrt(0.5))


def close_pair(x: Array) -> Array:
    """The adjoint of `open_pair`, on an array of three axes."""
    ij, ji, weight = _pair_tables(len(x))
    rows = computed_once(x.reshape(-1, x.shape[-1]))
    return (take(rows, ij) + take(rows, ji)) * weight[:, None]


def to_tensor(pair: Array, modes: int) -> Array:
    """A two-body operator over number states, as the tensor [i, j, q, p] = ⟨ij|B|qp⟩."""
    index, weight = addition(modes, 1, 1)
    return gather(pair, Table(index.reshape(1, -1), weight.reshape(1, -1)), 0.5).reshape((modes,) * 4)


def from_tensor(tensor: Array) -> Array:
    """The bosonic block of a two-body tensor, over number states. It is the adjoint of `to_tensor`."""
    ij, ji, weight = _pair_tables(len(tensor))
    columns = computed_once(close_pair(tensor.reshape(*tensor.shape[:2], -1)).T)
    return (take(columns, ij) + take(columns, ji)).T * weight


def dense_interaction(v: Array) -> Array:
    """Any form of v as the tensor ⟨ij|v|qp⟩."""
    if v.ndim == 4:
        return v
    one = jnp.eye(len(v))
    return jnp.einsum("ij,iq,jp->ijqp", jnp.diag(v) if v.ndim == 1 else v, one, one)


def mean_field_matrix(v: Array, rho1: Array) -> Array:
    """tr₂ (v ρ₁), for any form of v."""
    if v.ndim == 4:
        return jnp.einsum("ijqp,pj->iq", v, rho1)
    return jnp.diag(v * jnp.diagonal(rho1) if v.ndim == 1 else v @ jnp.diagonal(rho1))


def hartree_fock_matrix(v: Array, rho1: Array) -> Array:
    """tr₂ [v (1 + P₁₂) ρ₁]: the direct and the exchange field. Unless v has four axes, ρ₁ may be packed."""
    if v.ndim == 4:
        return mean_field_matrix(v + v.swapaxes(2, 3), rho1)
    return mean_field_matrix(v, rho1) + (jnp.diag(v) if v.ndim == 1 else v) * rho1


def field_of_identity(v: Array) -> Array:
    """tr₂ [v (1 + P₁₂)]."""
    return hartree_fock_matrix(v, jnp.eye(len(v)))


def interaction(v: Array, order: int) -> Array:
    """V_o = Σ_{i<j} v among `order` particles, packed: a vector if it is diagonal, else a matrix."""
    modes = len(v)
    if v.ndim == 4:
        return lift(from_tensor(pack(v)), modes, 2, order)
    n = opaque(number_states(modes, order)).astype(float)
    if v.ndim == 1:
        return (n * (n - 1) / 2) @ v
    return (((n @ v) * n).sum(-1) - n @ jnp.diagonal(v)) / 2


def as_matrix(operator: Array) -> Array:
    """A packed operator as a matrix, also where it is given by its diagonal."""
    return jnp.diag(operator) if operator.ndim == 1 else operator


def mean(operator: Array, rho: Array) -> Array:
    """tr(Aρ) for packed A and ρ."""
    return (operator * (jnp.diagonal(rho) if operator.ndim == 1 else rho)).sum()


def change_basis(unitary: Array, order: int) -> Array:
    """U ⊗ … ⊗ U between number states, for a matrix U of shape (new modes, old modes)."""
    new, old = unitary.shape
    out = jnp.ones((1, 1), unitary.dtype)
    for o in range(order):
        # Take any one particle out of the old state, and put its image into the new one.
        mode, (index, weight) = compact_removal(old, o)
        columns, images = take(out.T, index[0]).T, take(unitary.T, mode[0]).T / weight[0]
        mode, (index, weight) = opaque(compact_removal(new, o))
        out = (take(columns, index) * take(images, mode) * weight[:, :, None]).sum(0)
    return out
