"""Whether the errors of a run are small enough, and until when."""

from collections.abc import Mapping

import numpy as np

from ..base import ROUNDING, Array
from ..observables.distance import trace_distance
from ..results.result import Result
from .estimates import SAFETY, Causes

_FLOOR = 0.01  # Of its largest value: the least size that an observable is given, so that a zero does not fail it.
_VANISHES = 1e-7  # Times N: an observable that changes its sign within this is zero, but for the solver's noise.


def largest(x: Array) -> np.ndarray:
    """The largest magnitude of any element, at each time."""
    return np.fmax.reduce(np.abs(x).reshape(len(x), -1), 1)


def size_of(values: np.ndarray, particles: float) -> np.ndarray:
    """What an error is compared with. For what swings through zero, that is its amplitude."""
    now = largest(values)
    top = np.nan_to_num(np.fmax.reduce(largest(values)))
    swings = values.ndim == 1 and np.any(values.real > ROUNDING * top) and np.any(values.real < -ROUNDING * top)
    if top < (_VANISHES * particles if swings else ROUNDING):
        return np.ones(len(now))
    return np.fmax(now, top * (1.0 if swings else _FLOOR))


def verdict(
    result: Result, judged: list[tuple[np.ndarray, Causes]], negativity: np.ndarray, tolerance: float
) -> tuple[float, str | None]:
    """The horizon, and what limits it. `judged` holds errors in the units of the tolerance, each with its causes."""
    totals = np.array([total for total, _ in judged])
    good = ~np.any(totals > tolerance, 0) & (negativity <= tolerance) & np.asarray(result.reached)
    if good.all():
        return float(result.times[-1]), None
    first = int(np.argmin(good))
    horizon = float(result.times[first - 1]) if first else np.nan
    if negativity[first] > tolerance:
        return horizon, "positivity"
    causes = judged[np.argmax(np.nan_to_num(totals[:, first]))][1] if result.reached[first] else {}
    return horizon, max(causes, key=lambda cause: np.nanmax(causes[cause][: first + 1]), default="order")


def higher_orders_agree(runs: Mapping[str, Result], order: int, sizes: Causes, tolerance: float) -> bool:
    """Whether the next two orders agree at all times, in what the run is judged by."""
    first, second = (runs.get(f"order {order + k}") for k in (1, 2))
    if first is None or second is None or any(name not in x.observed for name in sizes for x in (first, second)):
        return False
    apart = [largest(first.observables[name] - second.observables[name]) / size for name, size in sizes.items()]
    return bool(np.max(apart or np.asarray(trace_distance(first, second))) < tolerance / SAFETY)
