"""A doubt about a run, with the time from which it holds."""

import math
from typing import NamedTuple

import numpy as np

from ..base import Cause, Doubt

DEPLETED = 0.15  # Beyond this depletion, the error of order 2 is soon as large as what it adds to the mean field.


class Sign(NamedTuple):
    onset: int  # The index of the first save time that shows it.
    doubt: Doubt


def onset_of(flagged: np.ndarray) -> int | None:
    return int(flagged.argmax()) if flagged.any() else None


def since(times: np.ndarray | None, index: int) -> str:
    """`times` is None for a single state."""
    return "in this state" if times is None else f"from t = {times[index]:g}"


def more_points(factor: float) -> str:
    """A remedy. It is rounded up, so that it works."""
    if factor < 2:
        return f"Use at least {10 * math.ceil(10 * (factor - 1))}% more points"
    return f"Use at least {np.ceil(factor):.3g} times the points"


def condensate_gone(order: int | str, times: np.ndarray | None, depletion: np.ndarray, remedy: str) -> Sign | None:
    if (onset := onset_of(depletion > DEPLETED)) is None:
        return None
    text = (
        f"The condensate that order {order} assumes is gone {since(times, onset)}: the depletion passes "
        f"{DEPLETED:.0%}, and reaches {min(depletion.max(), 1):.0%}. {remedy}"
    )
    return Sign(onset, Doubt(Cause.CONDENSATE, text))
