"""What every closure shares."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..base.linalg import dagger
from ..fock.basis import dimension
from ..fock.decomposition import with_trace
from ..fock.kernels import family, partial_trace
from ..fock.packing import pack, unpack


class AbstractClosure(eqx.Module):
    """An approximation of ρ_{ō+1} from the lower RDMs. A subclass defines `propose`.

    The library keeps the proposal's Hermitian, irreducible part and takes the rest from ρ_ō. So the
    closure is compatible, and from order 2 up conserves energy, whatever is proposed.
    """

    @abc.abstractmethod
    def propose(self, rdms: Sequence[Array], particles: Array) -> Array:
        """ρ_{ō+1} over number states, from the complex matrices rdms[0] = [[1]], rdms[1], …, rdms[ō]."""

    def check(self, modes: int, order: int) -> None:
        """Raise ValueError if the closure is not defined for this many modes at this order."""

    def propose_packed(self, top: Array, modes: int, order: int, particles: Array) -> Array:
        proposal = jnp.asarray(self.propose([unpack(rho) for rho in family(top, modes, order)], particles))
        size = dimension(modes, order + 1)
        if proposal.shape != (size, size):
            raise ValueError(
                f"{type(self).__name__}.propose returned shape {proposal.shape}, "
                f"but an RDM of order {order + 1} on {modes} modes has shape ({size}, {size})."
            )
        return pack(proposal + dagger(proposal)) / 2

    def extend(self, top: Array, modes: int, order: int, particles: Array) -> Array:
        """The compatible ρ_{ō+1} from ρ_ō, both packed."""
        proposal = self.propose_packed(top, modes, order, particles)
        return proposal + with_trace(top - partial_trace(proposal, modes, order + 1), modes, order + 1)
