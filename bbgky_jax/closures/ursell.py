"""The closures for strongly interacting condensates."""

import abc
from collections.abc import Callable, Sequence

import jax.numpy as jnp

from ..base import Array
from ..fock.dense import from_dense, to_dense
from ..fock.symmetric import on_each_axis
from .base import Closure, Subject


class AbstractUrsellClosure(Closure):
    """A guess at the Ursell cumulant of order ō + 1 from the lower ones. A subclass defines `propose_cumulant`.

    The library keeps the part of the proposal that is Hermitian, symmetric under relabelling and traceless. So the
    closure conserves the trace, and from order 2 up the energy, whatever is proposed.

    Examples:
        >>> isinstance(bb.LearnedUrsellClosure(), bb.AbstractUrsellClosure)
        True
    """

    closes = Subject.CUMULANTS

    @abc.abstractmethod
    def propose_cumulant(self, cumulants: Sequence[Array], particles: Array) -> Array:
        """c_{ō+1} from cumulants[1] = ρ₁, …, cumulants[ō]. cumulants[0] is the number 0.

        Each is a complex tensor with a row and a column index for each particle: c₂[a, A, b, B] = ⟨ab|c₂|AB⟩.
        With further arguments named `h` or `v`, it is handed the Hamiltonian of the moment, in the same modes.
        """

    @property
    def proposes(self) -> bool:
        """Whether it is anything but the plain UrsellClosure, which never forms a tensor of order ō + 1."""
        return type(self).propose_cumulant is not UrsellClosure.propose_cumulant

    def proposal(self, stored: Sequence[Array], modes: int, particles: Array, **given: Array) -> Array:
        """The dense proposal, from the symmetric tensors c₁ … c_ō."""
        dense = [jnp.zeros(()), *(to_dense(c, modes, k) for k, c in enumerate(stored, 1))]
        propose: Callable[..., Array] = self.propose_cumulant
        found = propose(dense, particles, **given)
        shape = (modes,) * 2 * len(dense)
        if getattr(found, "shape", None) != shape:
            what = f"shape {found.shape}" if hasattr(found, "shape") else f"a {type(found).__name__}"
            raise ValueError(
                f"{type(self).__name__}.propose_cumulant returned {what}, but the cumulant of order {len(dense)} on "
                f"{modes} modes has shape {shape}: a row and a column index for each particle."
            )
        return jnp.asarray(found)

    def next_cumulant(self, stored: Sequence[Array], modes: int, particles: Array, **given: Array) -> Array:
        """The admissible c_{ō+1}, as a symmetric tensor."""
        diagonal = slice(None, None, modes + 1)
        # The trace leaves along ρ₁. Along the identity, it would fill the modes that are empty.
        along = stored[0] / stored[0][diagonal].sum()
        symmetric = from_dense(self.proposal(stored, modes, particles, **given))
        return on_each_axis(lambda x: x - along[:, None] * x[diagonal].sum(0), symmetric, modes**2, len(stored) + 1)


class UrsellClosure(AbstractUrsellClosure):
    """The default closure, which treats the particles as labelled and drops their Ursell cumulant of order ō + 1.

    Unlike the cluster closure, it is stable where the mean field exceeds the level spacing. At order 1 it is the
    Gross-Pitaevskii equation. Its states hold more than an RDM over number states, and stay with closures of its kind.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> result = bb.solve(system, state, np.linspace(0, 1, 11))
        >>> result.closure
        'UrsellClosure'
    """

    def propose_cumulant(self, cumulants: Sequence[Array], particles: Array) -> Array:
        return jnp.zeros((len(cumulants[1]),) * 2 * len(cumulants), complex)


def proposing(closure: Closure | None) -> AbstractUrsellClosure | None:
    """The closure, if it proposes a cumulant that has to be formed."""
    return closure if isinstance(closure, AbstractUrsellClosure) and closure.proposes else None
