"""Which representation an order, a closure or a stored name asks for."""

import dataclasses
from typing import Any

from ..base.checks import as_count, show
from ..closures.base import AbstractClosure
from ..closures.ursell import UrsellClosure
from .bases import Basis
from .representations.base import Representation
from .representations.cumulants import Cumulants
from .representations.mixtures import MixedCumulants, MixedWavefunction
from .representations.rdm import Rdm
from .representations.wavefunction import Wavefunction
from .representations.wigner import Ensemble

_KINDS = (Rdm, Wavefunction, Cumulants, MixedCumulants, MixedWavefunction, Ensemble)
BY_NAME: dict[str, Any] = {kind.name: kind for kind in _KINDS}


def for_order(basis: Basis, order: Any, particles: Any) -> Any:
    if not isinstance(order, str):
        return (MixedCumulants if basis.species else Rdm)(basis, as_count("order", order))
    if order == "wigner":
        raise ValueError('A Wigner ensemble starts from a condensate. Use condensate(system, particles, "wigner").')
    if order != "full":
        raise ValueError(f'order must be a whole number or "full", not {show(order)}.')
    return (MixedWavefunction if basis.species else Wavefunction)(basis, as_count("particles", particles))


def for_closure(own: Representation, closure: AbstractClosure) -> Representation:
    """That in which the closure carries on a state that it has to close. At order 1 they all hold the same."""
    if isinstance(own, Rdm) and isinstance(closure, UrsellClosure):
        return Cumulants(own.basis, own.order)
    if own == Cumulants(own.basis, 1) and not isinstance(closure, UrsellClosure):
        return Rdm(own.basis, 1)
    return own


def for_dissipation(own: Representation, closure: AbstractClosure, loses: bool) -> Representation:
    own = for_closure(own, closure)
    if not isinstance(closure, UrsellClosure):
        raise ValueError(f"dissipation works under UrsellClosure(), not {type(closure).__name__}. Leave closure out.")
    if not isinstance(own, Cumulants):
        raise ValueError(
            f'dissipation cannot act on a state of order "{own.label}". Use a whole number, which is exact at '
            "order=particles."
        )
    return dataclasses.replace(own, lossy=own.lossy or loses)
