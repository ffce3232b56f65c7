"""Which representation an order, a closure or a stored name asks for."""

from typing import Any

from ..base.checks import as_count, show
from ..closures.base import AbstractClosure
from ..closures.ursell import UrsellClosure
from .bases import Basis
from .cumulants import Cumulants
from .rdm import Rdm
from .representation import NumberStates, Representation
from .wavefunction import Wavefunction

BY_NAME: dict[str, type[Representation]] = {kind.name: kind for kind in (Rdm, Wavefunction, Cumulants)}


def for_order(basis: Basis, order: Any, particles: Any) -> NumberStates:
    if not isinstance(order, str):
        return Rdm(basis, as_count("order", order))
    if order != "full":
        raise ValueError(f'order must be a whole number or "full", not {show(order)}.')
    return Wavefunction(basis, as_count("particles", particles))


def for_closure(own: Representation, closure: AbstractClosure) -> Representation:
    """That in which the closure carries on a state that it has to close. At order 1 they all hold the same."""
    if isinstance(own, Rdm) and isinstance(closure, UrsellClosure):
        return Cumulants(own.basis, own.order)
    if isinstance(own, Cumulants) and own.order == 1 and not isinstance(closure, UrsellClosure):
        return Rdm(own.basis, 1)
    return own
