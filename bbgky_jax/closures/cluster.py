"""The closures that drop one term of an expansion: a cluster, or a cumulant."""

from collections.abc import Sequence

from ..base import Array
from ..fock.clusters import uncorrelated
from ..fock.packing import pack, unpack
from .base import AbstractClosure


class ClusterClosure(AbstractClosure):
    """The closure of Krönke and Schmelcher, which drops the irreducible part of the cluster c_{ō+1}.

    It is exact on a pure condensate.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> rho3 = bb.apply_closure(bb.ClusterClosure(), state, 2)
        >>> print(f"{rho3[0, 0].real:.3f}")  # All three atoms are on the first site.
        1.000
    """

    @property
    def is_cluster_expansion(self) -> bool:
        return type(self) is ClusterClosure  # A subclass may propose otherwise.

    def propose(self, rdms: Sequence[Array], particles: Array) -> Array:
        return unpack(uncorrelated(pack(rdms[-1]), len(rdms[1]), len(rdms) - 1))

    def propose_packed(self, top: Array, modes: int, order: int, particles: Array, **given: Array) -> Array:
        if type(self).propose is not ClusterClosure.propose:  # A subclass has its own proposal.
            return super().propose_packed(top, modes, order, particles, **given)
        return uncorrelated(top, modes, order)


class CumulantClosure(AbstractClosure):
    """A closure that drops the cumulant of order ō + 1, and is then made compatible.

    It sees correlations in a pure condensate of fixed N, and is unstable. It is here to compare with.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.apply_closure(bb.CumulantClosure(), state, 2).shape
        (4, 4)
    """

    def propose(self, rdms: Sequence[Array], particles: Array) -> Array:
        # Cumulants are the clusters of binom(N, o) ρ_o. Dividing that by N^o keeps the numbers near 1.
        weights = [1.0 + 0 * particles]
        for o in range(len(rdms)):
            # At order N nothing is above, and the value only has to stay finite.
            weights.append(weights[-1] * (particles - o + (particles == o)) / (particles * (o + 1)))
        return unpack(uncorrelated(pack(rdms[-1]), len(rdms[1]), len(rdms) - 1, weights[:-1]) / weights[-1])
