"""Which representation of the hierarchy a closure works in, and which closure a run takes by default."""

import math

from ...closures.base import Closure, Subject
from ...closures.cluster import ClusterClosure
from ...closures.ursell import UrsellClosure, proposing
from ...corrections.base import AbstractCorrection
from ...states.abilities import Hierarchy
from ...states.representation import Layout, Representation
from .cumulants import Cumulants
from .mixtures import MixedCumulants
from .rdm import Rdm

_FAR_LARGER = 10  # Times the size of the top RDM: from there, Ursell's cumulants are not the default.


def rdms_of(own: Representation, order: int) -> Hierarchy:
    """The representation that holds the RDMs of another method's state, up to `order`."""
    if own.basis.species:
        return MixedCumulants(own.basis, order, own.lossy)
    return Cumulants(own.basis, order, lossy=True) if own.lossy else Rdm(own.basis, order)


def plain_closure(own: Layout) -> Closure | None:
    """The closure without parameters that works in this representation, if any does."""
    if not isinstance(own, Hierarchy):
        return None
    return UrsellClosure() if isinstance(own, Cumulants) else ClusterClosure()


def under(own: Representation, closure: Closure, dissipates: bool = False) -> Hierarchy:
    """The representation in which a closure carries a state on."""
    if not isinstance(own, Hierarchy):
        raise ValueError(f'The order "{own.word}" takes no closure. {own.remark}Leave it out.')
    of_cumulants = closure.closes is Subject.CUMULANTS
    name = type(closure).__name__
    if own.basis.species and (not of_cumulants or proposing(closure)):
        raise ValueError(f"A mixture works under UrsellClosure(), not {name}. Leave closure out.")
    if (dissipates or own.lossy) and not of_cumulants:
        raise ValueError(f"A gas with dissipation works under UrsellClosure(), not {name}. Leave closure out.")
    closure.check(own.modes, own.order)
    if isinstance(own, Cumulants) == of_cumulants:
        return own
    return (Cumulants if of_cumulants else Rdm)(own.basis, own.order)


def default_closure(own: Representation, correction: AbstractCorrection | None = None) -> Closure | None:
    """The closure of a run that names none. It depends on no value, so it is the same under jit and grad."""
    if not isinstance(own, Hierarchy) or own.basis.species or own.lossy:
        return plain_closure(own)
    if correction is not None:
        return ClusterClosure() if correction.acts_on is Subject.RDMS else UrsellClosure()
    is_far_larger = math.prod(Cumulants(own.basis, own.order).shape) > _FAR_LARGER * math.prod(own.shape)
    return ClusterClosure() if is_far_larger else UrsellClosure()


def damps_for(closure: Closure | None, correction: AbstractCorrection) -> bool:
    """Whether the correction belongs to the closure, and so goes where that is not needed."""
    return closure is not None and closure.closes is correction.acts_on is Subject.CUMULANTS
