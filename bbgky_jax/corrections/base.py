"""What every correction shares."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from ..base import Array
from ..closures.base import Subject


class Setting(NamedTuple):
    """What a correction knows besides the top RDM: the modes, the order, N, and the packed h and v.

    Examples:
        >>> bb.Setting(2, 2, 10.0, np.zeros((2, 2)), np.zeros((3, 3))).order
        2
    """

    modes: int
    order: int
    particles: Array
    one_body: Array  # h, packed.
    interaction: Array  # V_2 as a packed matrix.


class Outcome(NamedTuple):
    """What a correction returns: its `change` of the top RDM or of its rate, and whether it has `failed`.

    Examples:
        >>> change, failed = bb.Outcome(np.zeros((3, 3)), 0.0)
    """

    change: Array  # Packed, at the top order.
    failed: Array  # Whether the constraints were not met.


class AbstractCorrection(eqx.Module):
    """A scheme that keeps the RDMs physical. It is an `AbstractFlow` or an `AbstractProjection`.

    Args:
        symmetry: As in `EomCorrection`.

    Examples:
        >>> isinstance(bb.PositivityFlow(), bb.AbstractCorrection)
        True
    """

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
    """A correction that is a term in the equation of motion. A subclass defines `__call__`.

    Args:
        symmetry: As in `EomCorrection`.

    Examples:
        >>> isinstance(bb.EomCorrection(), bb.AbstractFlow)
        True
    """

    @abc.abstractmethod
    def __call__(self, top: Array, rate: Array, setting: Setting) -> Outcome:
        """What to add to `rate`, the uncorrected derivative of the packed top RDM."""


class AbstractProjection(AbstractCorrection):
    """A correction that changes the state after each `interval` of time. A subclass defines `__call__`.

    Args:
        interval: The time between two changes.
        symmetry: As in `EomCorrection`.

    Examples:
        >>> isinstance(bb.Purification(0.1), bb.AbstractProjection)
        True
    """

    interval: float = eqx.field(static=True)

    @property
    def spacing(self) -> float:
        return self.interval

    @abc.abstractmethod
    def __call__(self, top: Array, setting: Setting) -> Outcome:
        """What to add to the packed top RDM."""
