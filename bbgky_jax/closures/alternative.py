"""The alternative cluster expansion in the appendix of Krönke and Schmelcher."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy

from ..base import Array, dagger, eigh
from ..fock.basis import number_states
from ..fock.kernels import take
from ..fock.operators import change_basis
from ..fock.tables import removal
from .base import AbstractClosure


def _multinomial(populations: Array, order: int) -> Array:
    """Independent particles in the natural orbitals: o! Π λ_r^{n_r} / n_r! on the diagonal."""
    occupations = number_states(len(populations), order)
    picked = np.array([np.repeat(np.arange(len(populations)), n) for n in occupations])
    ways = scipy.special.factorial(order) / scipy.special.factorial(occupations).prod(-1)
    return jnp.diag(ways * populations[picked].prod(-1))


class AlternativeClosure(AbstractClosure):
    """The termwise compatible expansion around fragmented condensates, at orders 1 and 2.

    It is built in the natural orbitals, and depends on their choice where populations are degenerate.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.apply_closure(bb.AlternativeClosure(), state, 1).shape
        (3, 3)
    """

    def check(self, modes: int, order: int) -> None:
        if order > 2:
            raise ValueError(f"AlternativeClosure is defined at orders 1 and 2, not {order}. Use ClusterClosure.")

    def propose(self, rdms: Sequence[Array], particles: Array) -> Array:
        populations, orbitals = eigh(rdms[1])
        order = len(rdms) - 1
        proposal = _multinomial(populations, order + 1)
        if order == 2:
            u = change_basis(orbitals, 2)
            cluster = dagger(u) @ rdms[2] @ u - _multinomial(populations, 2)
            n = number_states(len(populations), 3).T
            low = np.minimum(n[:, :, None], n[:, None])
            high = np.maximum(n[:, :, None], n[:, None])
            index = removal(len(populations), 1, 2).index
            moved = take(cluster.ravel(), index[:, :, None] * len(cluster) + index[:, None])
            proposal = proposal + jnp.tensordot(populations, 3 * np.sqrt(low / np.maximum(high, 1)) * moved, 1)
        u = change_basis(orbitals, order + 1)
        return u @ proposal @ dagger(u)
