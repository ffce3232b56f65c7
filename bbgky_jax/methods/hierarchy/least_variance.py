"""The most squeezed variance of a state. A truncation can turn it negative while ρ₁ and ρ₂ still look physical."""

import jax
import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array
from ...fields.rows import across_complex
from ...fock.interactions import General
from ...fock.packing import unpack
from ...states.state import State, tuples_left

_SQUARINGS = 4  # Of ρ₁. At a depletion of 15%, they leave 1e-12 of the other orbitals.


def _condensate(rho1: Array, own: np.ndarray) -> Array:
    """Nearly the most occupied natural orbital of a species. Any orbital would give true variances."""
    power = rho1 * np.outer(own, own)
    for _ in range(_SQUARINGS):
        power = power @ power / (jnp.trace(power).real ** 2 + TINY)
    orbital = power[:, jnp.argmax(jnp.diagonal(power).real)]
    return orbital / jnp.sqrt((orbital * orbital.conj()).real.sum() + TINY)


def least_variance(state: State) -> Array:
    """The least variance per atom, among the operators |χ⟩⟨φ| + |φ⟩⟨χ| that move atoms from the condensate φ to some χ.

    Uncorrelated atoms have 1. The two directions along φ count as 0, so that is the most that is returned.
    """
    m = state.modes
    atoms = tuples_left(state, 1)
    rho1 = unpack(state.packed(1))
    # ⟨Σ_{i≠j} a ⊗ b⟩ = Re Σ pairs[i, j, q, p] a[i, q] b[j, p], for Hermitian a and b.
    slope = jax.grad(lambda v: state.pair_mean(General(v)))(jnp.zeros((m,) * 4, complex))
    pairs = slope + slope.transpose(1, 0, 3, 2)

    def of_species(own: np.ndarray) -> Array:
        phi = _condensate(rho1, own)
        targets = across_complex(phi, np.concatenate([np.eye(m), 1j * np.eye(m)]))
        moves = targets[:, :, None] * phi.conj()
        operators = moves + moves.conj().swapaxes(1, 2)
        means = atoms * jnp.einsum("aij,ji->a", operators, rho1).real
        same = atoms * jnp.einsum("aij,bjk,ki->ab", operators, operators, rho1).real
        different = jnp.einsum("aiq,ijqp,bjp->ab", operators, pairs, operators).real
        return jnp.linalg.eigvalsh(same + different - means[:, None] * means)[0]

    return jnp.stack([of_species(own) for own in state.representation.basis.owners]).min() / state.count
