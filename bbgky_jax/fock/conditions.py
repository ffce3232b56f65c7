"""The matrices D, Q, G and K, which are positive for every physical 2-RDM.

Each is a packed matrix of shape (m², m²), made from the packed ρ₂:

    D[ab, cd] = ⟨a_c† a_d† a_b a_a⟩      G[ab, cd] = ⟨a_a† a_b a_d† a_c⟩
    Q[ab, cd] = ⟨a_c a_d a_b† a_a†⟩      K[ab, cd] = (G[ab, cd] − ⟨a_a† a_b⟩⟨a_d† a_c⟩) / N_K
"""

import jax.numpy as jnp
from jax import Array

from .kernels import partial_trace
from .operators import from_tensor, to_tensor


def _square(tensor: Array) -> Array:
    return tensor.reshape(len(tensor) ** 2, -1)


def d_matrix(rho2: Array, modes: int, particles: Array) -> Array:
    return particles * (particles - 1) * _square(to_tensor(rho2, modes))


def q_matrix(rho2: Array, modes: int, particles: Array) -> Array:
    one = jnp.eye(modes)
    single = jnp.einsum("ac,db->abcd", one, particles * partial_trace(rho2, modes, 2) + one / 2)
    single = single + single.swapaxes(0, 1)
    return d_matrix(rho2, modes, particles).T + _square(single + single.swapaxes(2, 3))


def g_matrix(rho2: Array, modes: int, particles: Array) -> Array:
    single = partial_trace(rho2, modes, 2).T[:, None, :, None] * jnp.eye(modes)[None, :, None, :]
    return particles * _square((particles - 1) * to_tensor(rho2, modes).swapaxes(0, 2) + single)


def k_norm(rho2: Array, modes: int, particles: Array) -> Array:
    """N_K, which gives K trace 1. It is at least N (m − 1) for a physical ρ₁."""
    return particles * (particles * (1 - (partial_trace(rho2, modes, 2) ** 2).sum()) + modes - 1)


def k_unnormalised(rho2: Array, modes: int, particles: Array) -> Array:
    rho1 = particles * partial_trace(rho2, modes, 2)
    x, y = rho1.ravel(), rho1.T.ravel()
    real, imaginary = (x + y) / 2, (x - y) / 2
    return g_matrix(rho2, modes, particles) - (real[:, None] * x - imaginary[:, None] * y)


def k_matrix(rho2: Array, modes: int, particles: Array) -> Array:
    """With one mode, K and N_K both vanish, and this is zero."""
    return k_unnormalised(rho2, modes, particles) / (k_norm(rho2, modes, particles) if modes > 1 else 1.0)


def k_adjoint(matrix: Array, modes: int) -> Array:
    """The two-body O for which a contraction-free change C of ρ₂ changes tr(matrix · K) by N(N − 1) tr(OC) / N_K."""
    return from_tensor(matrix.reshape((modes,) * 4).swapaxes(0, 2))
