"""What every closure shares."""

import abc
import enum
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..base import Array, dagger
from ..fock.basis import dimension
from ..fock.decomposition import with_trace
from ..fock.interactions import Interaction
from ..fock.kernels import family, partial_trace
from ..fock.packing import pack, unpack

Given = Mapping[str, Array]  # What a closure has asked for of the Hamiltonian, by the names of its arguments.


class Subject(enum.Enum):
    """What a closure closes, and what a correction acts on. The table of methods matches them by it."""

    RDMS = "RDMs over number states"
    CUMULANTS = "the cumulants of UrsellClosure"


class Closure(eqx.Module):
    """What stands in for the first order that is not propagated."""

    closes: ClassVar[Subject]

    @property
    def is_cluster_expansion(self) -> bool:
        """Whether it is exactly that of Krönke and Schmelcher, which has contracted forms and a known instability."""
        return False

    def check(self, modes: int, order: int) -> None:
        """Raise ValueError if the closure is not defined for this many modes at this order."""


def asked_by(closure: Closure | None) -> list[str]:
    """Which of h and v its proposal needs, after the state and N."""
    if closure is None:
        return []
    propose = getattr(closure, "propose_cumulant" if closure.closes is Subject.CUMULANTS else "propose")
    further = list(inspect.signature(propose).parameters.values())[2:]
    return [x.name for x in further if x.name in ("h", "v") and x.default is x.empty]


def given_to(closure: Closure | None, h: Array, v: Interaction) -> Given:
    """A dense v is formed only for a closure that asks for it."""
    return {name: jnp.asarray(h if name == "h" else v.tensor, complex) for name in asked_by(closure)}


def check_made_for(closure: Closure, own: int, order: int) -> None:
    if order != own:
        name = type(closure).__name__
        raise ValueError(
            f"This {name} was made for order {own}, but it is asked to close order {order}. "
            f"Solve at order {own}, or train {name}({order})."
        )


class AbstractClosure(Closure):
    """An approximation of ρ_{ō+1} from the lower RDMs. A subclass defines `propose`.

    The library keeps the proposal's Hermitian, irreducible part and takes the rest from ρ_ō. So the closure is
    compatible, and from order 2 up conserves energy, whatever is proposed. docs/gradients.md shows a subclass.

    Examples:
        >>> isinstance(bb.ClusterClosure(), bb.AbstractClosure)
        True
    """

    closes = Subject.RDMS

    @abc.abstractmethod
    def propose(self, rdms: Sequence[Array], particles: Array) -> Array:
        """ρ_{ō+1} over number states, from the complex matrices rdms[0] = [[1]], rdms[1], …, rdms[ō].

        With further arguments named `h` or `v`, it is handed the Hamiltonian of the moment, in the modes of the RDMs.
        """

    def propose_packed(self, top: Array, modes: int, order: int, particles: Array, **given: Array) -> Array:
        propose: Callable[..., Array] = self.propose
        proposal = jnp.asarray(propose([unpack(rho) for rho in family(top, modes, order)], particles, **given))
        size = dimension(modes, order + 1)
        if proposal.shape != (size, size):
            raise ValueError(
                f"{type(self).__name__}.propose returned shape {proposal.shape}, "
                f"but an RDM of order {order + 1} on {modes} modes has shape ({size}, {size})."
            )
        return pack(proposal + dagger(proposal)) / 2

    def extend(self, top: Array, modes: int, order: int, particles: Array, **given: Array) -> Array:
        """The compatible ρ_{ō+1} from ρ_ō, both packed."""
        proposal = self.propose_packed(top, modes, order, particles, **given)
        return proposal + with_trace(top - partial_trace(proposal, modes, order + 1), modes, order + 1)
