"""The closure for strongly interacting condensates."""

import abc

from .base import AbstractClosure, Closure, Subject


class UrsellClosure(Closure):
    """Treats the particles as labelled, and drops their Ursell cumulant of order ō + 1.

    Unlike the cluster closure, it is stable where the mean field exceeds the level spacing. At order 1 it is the
    Gross-Pitaevskii equation. Its states hold more than an RDM over number states, and stay with this closure.
    """

    closes = Subject.CUMULANTS


# It proposes no RDM, but programs may ask of any closure whether it is an AbstractClosure.
abc.ABCMeta.register(AbstractClosure, UrsellClosure)
