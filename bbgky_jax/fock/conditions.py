"""The matrices D, Q, G and K, which are positive for every physical 2-RDM.

Each is a packed matrix of shape (m², m²), made from the moments of one and two particles:

    D[ab, cd] = ⟨a_c† a_d† a_b a_a⟩      G[ab, cd] = ⟨a_a† a_b a_d† a_c⟩
    Q[ab, cd] = ⟨a_c a_d a_b† a_a†⟩      K[ab, cd] = (G[ab, cd] − ⟨a_a† a_b⟩⟨a_d† a_c⟩) / N_K
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..base import Array
from .kernels import partial_trace
from .operators import from_tensor, to_tensor


class Moments(NamedTuple):
    """The packed ρ₁ and ρ₂, and the mean numbers of atoms and of ordered pairs that go with them."""

    rho1: Array
    rho2: Array
    atoms: Array
    pairs: Array

    @staticmethod
    def of(rho2: Array, modes: int, particles: Array) -> "Moments":
        """The moments of a gas with a fixed number of particles."""
        return Moments(partial_trace(rho2, modes, 2), rho2, particles, particles * (particles - 1))

    @property
    def first(self) -> Array:
        return self.atoms * self.rho1

    @property
    def second(self) -> Array:
        return self.pairs * to_tensor(self.rho2, len(self.rho1))


def _square(tensor: Array) -> Array:
    return tensor.reshape(len(tensor) ** 2, -1)


def d_matrix(moments: Moments) -> Array:
    return _square(moments.second)


def q_matrix(moments: Moments) -> Array:
    one = jnp.eye(len(moments.rho1))
    single = jnp.einsum("ac,db->abcd", one, moments.first + one / 2)
    single = single + single.swapaxes(0, 1)
    return d_matrix(moments).T + _square(single + single.swapaxes(2, 3))


def g_matrix(moments: Moments) -> Array:
    single = moments.first.T[:, None, :, None] * jnp.eye(len(moments.rho1))[None, :, None, :]
    return _square(moments.second.swapaxes(0, 2) + single)


def k_norm(moments: Moments) -> Array:
    """N_K, which gives K trace 1. It is at least N (m − 1) for a physical ρ₁."""
    rho1, _, atoms, pairs = moments
    scatter = pairs - atoms * (atoms - 1)  # The variance of the number.
    return atoms * (atoms * (1 - (rho1**2).sum()) + len(rho1) - 1) + scatter


def k_unnormalised(moments: Moments) -> Array:
    x = moments.first.ravel()
    y = moments.first.T.ravel()
    real = (x + y) / 2
    imaginary = (x - y) / 2
    return g_matrix(moments) - (real[:, None] * x - imaginary[:, None] * y)


def k_matrix(moments: Moments) -> Array:
    """The K matrix. With one mode it is not normalised, as N_K vanishes for a fixed number."""
    return k_unnormalised(moments) / (k_norm(moments) if len(moments.rho1) > 1 else 1.0)


def k_adjoint(matrix: Array, modes: int) -> Array:
    """The two-body O for which a contraction-free change C of ρ₂ changes tr(matrix · K) by N(N − 1) tr(OC) / N_K."""
    return from_tensor(matrix.reshape((modes,) * 4).swapaxes(0, 2))
