"""Which representation an order, a closure or a stored name asks for."""

from typing import Any

from ..base.checks import as_count, show
from .bases import Basis
from .rdm import Rdm
from .representation import NumberStates, Representation
from .wavefunction import Wavefunction

BY_NAME: dict[str, type[Representation]] = {kind.name: kind for kind in (Rdm, Wavefunction)}


def for_order(basis: Basis, order: Any, particles: Any) -> NumberStates:
    if not isinstance(order, str):
        return Rdm(basis, as_count("order", order))
    if order != "full":
        raise ValueError(f'order must be a whole number or "full", not {show(order)}.')
    return Wavefunction(basis, as_count("particles", particles))
