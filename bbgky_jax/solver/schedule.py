"""The times at which the integrator stops: to save, to cross a jump, to purify, or for a pulse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base import TINY, Array, Scalar, array_module, as_array, is_traced, require, stop_gradient

_ROUNDING = 1e-13  # Of the largest time: how far a save time that was summed or converted may be off.


class Stops(NamedTuple):
    """One entry a stop, in the order of time."""

    time: Array
    idle: Array  # Whether there is nothing to integrate on the way here.
    saves: Array
    projects: Array
    pulse: Array  # The index of the one that acts here, or −1.
    # On the way here, drives are read between these times, just inside the jumps on either side.
    # So it does not matter whether a drive is written with < or with <=.
    earliest: Array
    latest: Array


class Clock(NamedTuple):
    """A segment is integrated over s from 0 to 1."""

    start: Array
    stop: Stops

    @property
    def length(self) -> Array:
        return self.stop.time - self.start

    def __call__(self, s: Scalar) -> Array:
        """The time at which drives are read. Its derivative knows nothing of the clipping."""
        t = self.start + s * self.length
        constant = jax.lax.stop_gradient(t)
        return jnp.clip(constant, self.stop.earliest, self.stop.latest) + (t - constant)


class Span(NamedTuple):
    """One step, between two readings of the clock."""

    clock: Clock
    start: Scalar
    end: Scalar

    @property
    def duration(self) -> Array:
        return (self.end - self.start) * self.clock.length

    def _reading(self, fraction: Scalar) -> Scalar:
        return self.start + fraction * (self.end - self.start)

    def time(self, fraction: Scalar) -> Array:
        return self.clock(self._reading(fraction))

    def part(self, first: Scalar, last: Scalar) -> "Span":
        return Span(self.clock, self._reading(first), self._reading(last))


def as_times(times: ArrayLike) -> Array:
    times = as_array("times", times, real=True)
    if times.ndim != 1 or len(times) < 1:
        raise ValueError(f"times must be a list of times, but it has shape {times.shape}. Try np.linspace(0, 10, 101).")
    if not is_traced(times) and np.any(np.diff(times) <= 0):
        i = int(np.argmax(np.diff(times) <= 0))
        raise ValueError(
            f"times must be strictly increasing, but {times[i]:g} is followed by {times[i + 1]:g}. Sort them."
        )
    return times


def _ticks(times: Array, interval: float | None) -> tuple[np.ndarray, Array]:
    """Which save times are multiples of the interval, and the multiples that are not save times."""
    if interval is None:
        return np.zeros(len(times), bool), np.zeros(0)
    if is_traced(times):
        raise TypeError("With Purification, times sets the number of purifications, so it cannot be traced.")
    position = (times - times[0]) / interval
    require(200 * float(position[-1]), f"Purifying {position[-1]:.3g} times", "Raise the interval.")
    hit = (np.abs(position - np.round(position)) < 1e-7) & (position > 0.5)
    others = np.setdiff1d(np.arange(1, int(position[-1]) + 1), np.round(position[hit]))
    return hit, times[0] + interval * others


def at_save_times(pulses: Array, times: Array) -> Array:
    """The times of the pulses, each moved onto a save time that it misses only by rounding."""
    if not len(pulses):
        return pulses
    xp = array_module(pulses, times)
    constant, saves = stop_gradient((pulses, times))
    nearest = xp.asarray(saves)[xp.abs(constant[:, None] - saves).argmin(1)]
    is_close = xp.abs(nearest - constant) <= _ROUNDING * xp.abs(saves).max()
    return xp.where(is_close, nearest, constant) + (pulses - constant)


def schedule(
    times: Array, breaks: Array, interval: float | None = None, pulses: Array = np.zeros(0)
) -> tuple[Stops, Array]:
    """The stops of a run, and the position of each save time among them. A pulse acts after a save at its time."""
    pulses = at_save_times(pulses, times)
    breaks = array_module(breaks, pulses).concatenate([breaks, pulses])
    xp = array_module(times, breaks)
    projects, ticks = _ticks(times, interval)
    time = xp.concatenate([times, ticks, breaks])
    constant = jax.lax.stop_gradient(time) if is_traced(time) else time
    order = xp.argsort(constant, stable=True)  # At equal times a jump comes last.
    constant = constant[order]
    saves = order < len(times)
    jumps = order >= len(times) + len(ticks)
    margin = 4e-15 * abs(constant) + TINY
    before = xp.maximum.accumulate(xp.where(jumps, constant + margin, -np.inf))
    index = order - (len(time) - len(pulses))
    stops = Stops(
        time=time[order],
        idle=(constant <= times[0]) | (jumps & (constant >= times[-1])),
        saves=saves,
        projects=xp.concatenate([projects, np.ones(len(ticks), bool), np.zeros(len(breaks), bool)])[order],
        pulse=xp.where((index >= 0) & (constant >= times[0]) & (constant <= times[-1]), index, -1),
        earliest=xp.concatenate([np.array([-np.inf]), before[:-1]]),
        latest=xp.minimum.accumulate(xp.where(jumps, constant - margin, np.inf)[::-1])[::-1],
    )
    return stops, xp.argsort(order)[: len(times)]
