"""What every correction shares."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from ..base import Array
from ..closures.base import Subject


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

    symmetry: PyTree = eqx.field(default=None, kw_only=True)  # As it was named, until a problem makes it a Symmetry.
    acts_on: ClassVar[Subject] = Subject.RDMS
    smooth: ClassVar[bool] = False  # Whether it has no kinks, which would limit the order of the integrator.

    @property
    def spacing(self) -> float | None:
        """The time between its changes of the state, or None if it changes the rate."""
        return None

    def strictness(self, order: int) -> float:
        """The factor by which the state's tolerance tightens under a derivative, which feels narrow kinks more."""
        return 1.0

    def workspace(self, modes: int, order: int) -> int:
        """The bytes that one evaluation needs, roughly."""
        return 0


class AbstractFlow(AbstractCorrection):
    """A term in the equation of motion. A subclass defines `__call__`."""

    @abc.abstractmethod
    def __call__(self, top: Array, rate: Array, setting: Setting) -> Outcome:
        """What to add to `rate`, the uncorrected derivative of the packed top RDM."""


class AbstractProjection(AbstractCorrection):
    """A change of the state, after each `interval` of time. A subclass defines `__call__`."""

    interval: float = eqx.field(static=True)

    @property
    def spacing(self) -> float:
        return self.interval

    @abc.abstractmethod
    def __call__(self, top: Array, setting: Setting) -> Outcome:
        """What to add to the packed top RDM."""
