"""What every correction shares."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array


class Setting(NamedTuple):
    """What a correction knows besides the top RDM."""

    modes: int
    order: int
    particles: Array
    one_body: Array  # h, packed.
    interaction: Array  # V_2 as a packed matrix.


class Outcome(NamedTuple):
    change: Array  # Packed, at the top order.
    failed: Array  # Whether the constraints were not met.


class AbstractCorrection(eqx.Module):
    """A scheme that keeps the RDMs physical. It is an `AbstractFlow` or an `AbstractProjection`."""

    symmetry: Any
    smooth: ClassVar[bool] = False  # Whether it has no kinks, which would limit the order of the integrator.

    @abc.abstractmethod
    def workspace(self, modes: int, order: int) -> int:
        """The bytes that one evaluation needs, roughly."""


class AbstractFlow(AbstractCorrection):
    """A term in the equation of motion."""

    @abc.abstractmethod
    def __call__(self, top: Array, rate: Array, setting: Setting) -> Outcome:
        """What to add to `rate`, the uncorrected derivative of the packed top RDM."""


class AbstractProjection(AbstractCorrection):
    """A change of the state, after each `interval` of time."""

    interval: float = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, top: Array, setting: Setting) -> Outcome:
        """What to add to the packed top RDM."""
