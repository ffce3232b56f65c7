"""N-body wavefunctions over number states, without any N-body matrix.

ψ has shape (2, C_N): its real and its imaginary part.
"""

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..base.split import gram, transform
from .basis import number_states
from .kernels import opaque, take
from .tables import addition, removal


def split(psi: Array, modes: int, particles: int, order: int) -> Array:
    """x[:, a, c] = ⟨c| Π_r a_r^{a_r} / √(a_r!) |ψ⟩: what is left of ψ when the number state a is taken out."""
    index, weight = opaque(addition(modes, order, particles - order))
    return jnp.stack([take(part, index) * weight for part in psi])


def merge(pieces: Array, modes: int, particles: int, order: int) -> Array:
    """The adjoint of `split`. So merge(B @ split(ψ)) applies B to every subset of `order` particles."""
    index, weight = removal(modes, order, particles - order)
    index, weight = opaque((index + pieces.shape[2] * np.arange(len(index), dtype=np.int32)[:, None], weight))
    flat = pieces.reshape(2, -1)
    if len(index) > 16:
        return jnp.stack([(take(part, index) * weight).sum(0) for part in flat])
    return jnp.stack([sum(take(part, index[a]) * weight[a] for a in range(len(index))) for part in flat])


def apply(operator: Array, psi: Array, modes: int, particles: int, order: int, pieces: Array | None = None) -> Array:
    """A complex operator of the given order, summed over all subsets of the particles, on ψ.

    A caller that has split ψ already passes the `pieces`, since XLA does not merge two splits.
    """
    pieces = split(psi, modes, particles, order) if pieces is None else pieces
    return merge(transform(operator, pieces), modes, particles, order)


def density(pieces: Array) -> Array:
    """The complex RDM, with trace 1, of the particles that `split` took out."""
    rho = gram(pieces, pieces).T
    return rho * (1 / jnp.trace(rho).real)


def reduced(psi: Array, modes: int, particles: int, order: int) -> Array:
    return density(split(psi, modes, particles, order))


def product_wave(orbital: Array, particles: int) -> Array:
    """All particles in one orbital, as the complex vector ψ_n = √(N! / Π n_r!) Π φ_r^{n_r}."""
    occupations = number_states(len(orbital), particles)
    n, log_count = opaque(
        (occupations, scipy.special.gammaln(particles + 1) - scipy.special.gammaln(occupations + 1).sum(-1))
    )
    # Logarithms avoid overflow at large N. Empty modes bypass them, which keeps the derivative right.
    empty = orbital == 0
    bypass = jnp.where(empty, jnp.where(n == 1, orbital, n == 0), 1.0).prod(-1)
    psi = bypass * jnp.exp(log_count / 2 + (n * jnp.log(jnp.where(empty, 1.0, orbital))).sum(-1))
    return psi / jnp.sqrt(jnp.vdot(psi, psi).real)
