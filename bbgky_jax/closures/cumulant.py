"""The textbook cumulant expansion."""

from collections.abc import Sequence

from ..base import Array
from ..fock.clusters import uncorrelated
from ..fock.packing import pack, unpack
from .base import AbstractClosure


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
