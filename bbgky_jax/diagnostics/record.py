"""The numbers that the checks read, and the form of a check."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..base import Array, Cause
from ..states.representation import Representation


class Record(NamedTuple):
    """The numbers of one run or one state, on the host."""

    times: np.ndarray | None  # None for a single state.
    # Each has time as its first axis, and is NaN past the end of the run. Or it is one number for the whole run.
    numbers: Mapping[str, np.ndarray]
    representation: Representation

    def since(self, index: int) -> str:
        return "in this state" if self.times is None else f"from t = {self.times[index]:g}"


class Finding(NamedTuple):
    """A check that has failed."""

    record: Record
    onset: int  # The index of the first save time that shows it.
    peak: float  # The largest value of its quantity.

    @property
    def since(self) -> str:
        return self.record.since(self.onset)


class Check(NamedTuple):
    """A warning that is due once a quantity passes a limit."""

    cause: Cause
    reads: str  # The name of a number. The check applies only to a record that has it.
    limit: float
    text: str | Callable[[Finding], str]  # A template may have the fields `since` and `peak`.
    quantity: Callable[[Mapping[str, np.ndarray]], Array] | None = None  # By default, that number itself.

    def finding(self, record: Record) -> Finding | None:
        if self.reads not in record.numbers:
            return None
        values = np.atleast_1d(record.numbers[self.reads] if self.quantity is None else self.quantity(record.numbers))
        failed = values > self.limit
        return Finding(record, int(failed.argmax()), np.fmax.reduce(values)) if failed.any() else None

    def words(self, finding: Finding) -> str:
        if isinstance(self.text, str):
            return self.text.format(since=finding.since, peak=finding.peak)
        return self.text(finding)


def more_points(factor: float) -> str:
    """A remedy. It is rounded up, so that it works."""
    if factor < 2:
        return f"Use at least {10 * math.ceil(10 * (factor - 1))}% more points"
    return f"Use at least {np.ceil(factor):.3g} times the points"
