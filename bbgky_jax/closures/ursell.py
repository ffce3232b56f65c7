"""The closure for strongly interacting condensates."""

from collections.abc import Sequence

from jax import Array

from .base import AbstractClosure

NO_PROPOSAL = (
    "UrsellClosure propagates cumulants of labelled particles, and proposes no RDM over number states. "
    'To judge it, solve with it and take the trace_distance to a "full" run, or use converge.'
)


class UrsellClosure(AbstractClosure):
    """Treats the particles as labelled, and drops their Ursell cumulant of order ō + 1.

    Unlike the cluster closure, it is stable where the mean field exceeds the level spacing. At order 1 it is the
    Gross-Pitaevskii equation. Its states hold more than an RDM over number states, and stay with this closure.
    """

    def propose(self, rdms: Sequence[Array], particles: Array) -> Array:
        raise ValueError(NO_PROPOSAL)

    def check(self, modes: int, order: int) -> None:
        raise ValueError(NO_PROPOSAL)
