"""What every system provides."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..base.checks import check_type
from .drive import Drive, breaks_of
from .spaces import Space


class AbstractSystem(eqx.Module):
    """On a fixed basis, it also has `at`. On a grid, it has what `GridSystem` adds."""

    if TYPE_CHECKING:

        @property
        def space(self) -> Space: ...

        def __getattr__(self, name: str) -> Any: ...

    @property
    @abc.abstractmethod
    def terms(self) -> tuple[list[Any], list[Any]]:
        """The one-body terms and those of the interaction, each an array or a Drive."""

    @property
    def components(self) -> tuple[Any, ...]:
        """The system of each species."""
        return (self,)

    @property
    def breaks(self) -> Any:
        return breaks_of(*self.terms[0], *self.terms[1])

    @property
    def driven(self) -> bool:
        return any(isinstance(term, Drive) for terms in self.terms for term in terms)

    @abc.abstractmethod
    def is_hermitian_at(self, t: Any) -> Any:
        """Whether the driven terms have the symmetries of a Hamiltonian. NaN passes."""

    @abc.abstractmethod
    def check(self, times: np.ndarray) -> None:
        """Check the driven terms at these times."""


System = AbstractSystem


def check_system(system: Any) -> None:
    check_type("system", system, System, "a ModeSystem, a GridSystem, a Mixture or the result of bose_hubbard")
