"""A one-body unitary, and its action on a state."""

import equinox as eqx

from ..base import Array, transform
from ..fock.components import at_each_point
from ..fock.packing import to_complex, to_parts
from .representations.base import Representation


class Pulse(eqx.Module):
    values: Array  # A matrix over the modes, or one over the components at each point.

    @property
    def is_local(self) -> bool:
        return self.values.ndim == 3

    def __call__(self, rows: Array) -> Array:
        """On complex rows over the points of a fixed basis."""
        return at_each_point(self.values, rows) if self.is_local else rows @ self.values.T

    def on_state(self, kind: Representation, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array | None]:
        """Moving orbitals take all of it."""
        if orbitals is None:
            return kind.acted_on(coefficients, self.__call__), None
        if self.is_local:
            return coefficients, to_parts(self(to_complex(orbitals)))
        return coefficients, transform(self.values.T, orbitals)
