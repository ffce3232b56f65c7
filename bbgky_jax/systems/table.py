"""A smooth function through measured points."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base import TINY, Array, Scalar, array_module, as_array, is_traced, stop_gradient
from .columns import MOST_BYTES, MOST_ROWS, Columns, read_columns

_STENCIL = 5  # The points whose polynomial gives a slope. The error then falls as the fourth power of the spacing.
_MONOTONE = 3  # A cubic is monotone if its slopes are within this many of its secant (Fritsch and Carlson).
_ROUNDING = 1e-10  # Of the range: how far beyond its ends a converted or summed time may land.

SWING = "swing"  # The name of that function, in a traced program.
_STEEP = 10  # Times the mean slope. A narrow spike is steeper, and noise is not.
_callers: contextvars.ContextVar[tuple[set[str], ...]] = contextvars.ContextVar("callers", default=())


class OutOfRange(ValueError):
    """A table was asked for a value beyond its points."""


@contextlib.contextmanager
def tables_called() -> Iterator[set[str]]:
    """The tables that are called within, each in words. A compiled function can no longer tell."""
    found: set[str] = set()
    token = _callers.set((found, *_callers.get()))
    try:
        yield found
    finally:
        _callers.reset(token)


def note_tables(descriptions: Iterable[str]) -> None:
    for found in _callers.get():
        found.update(descriptions)


def _minmod(a: Array, b: Array) -> Array:
    """The one that is nearer to zero, or zero if their signs differ."""
    xp = array_module(a, b)
    return xp.where(a * b > 0, xp.where(xp.abs(a) < xp.abs(b), a, b), 0.0)


def _free_slopes(points: Array, values: Array) -> Array:
    """The slope at each point of the polynomial through it and its nearest neighbours."""
    own = np.arange(len(points))
    size = min(_STENCIL, len(points))
    first = np.clip(own - size // 2, 0, len(points) - size)
    others = [first + k + (first + k >= own) for k in range(size - 1)]
    offsets = [points[other] - points for other in others]
    slopes = 0 * values
    for k, other in enumerate(others):  # The secants to the neighbours, extrapolated to the distance zero.
        term = (values[other] - values) / offsets[k]
        for offset in offsets[:k] + offsets[k + 1 :]:
            term = term * offset / (offset - offsets[k])
        slopes = slopes + term
    return slopes


def _leeway(widths: Array, secants: Array) -> Array:
    """What a slope needs to follow a round peak between two points. It vanishes at corners, steps and long holds."""
    xp = array_module(widths, secants)
    count = len(widths) + 1
    if count < _STENCIL:
        return np.zeros(count)
    bends = xp.diff(secants) / (widths[1:] + widths[:-1])
    steady = xp.abs(_minmod(_minmod(bends[:-2], bends[1:-1]), bends[2:]))
    narrow = xp.minimum(widths[1:], widths[:-1])
    wide = xp.maximum(widths[1:], widths[:-1])
    return 2 * xp.pad(steady, 2, mode="edge") * xp.pad(narrow**2 / wide, 1, mode="edge")


def _slopes(points: Array, values: Array) -> Array:
    """The slopes at the points. They are limited, so that a hold stays flat and a step does not ring."""
    xp = array_module(points, values)
    widths = points[1:] - points[:-1]
    secants = (values[1:] - values[:-1]) / widths
    around = xp.pad(secants, 1, mode="edge")
    steepest = _MONOTONE * _minmod(around[:-1], around[1:])
    leeway = _leeway(widths, secants)
    low = xp.minimum(steepest, 0) - leeway
    high = xp.maximum(steepest, 0) + leeway
    free = _free_slopes(points, values)
    # Where all is flat, the derivative is that of the free slope, as it is for any smooth change of the values.
    return xp.where(free < low, low, xp.where(free > high, high, free))


def _climbs(points: Array, values: Array) -> Array:
    """How far the table has risen (row 0) and fallen (row 1) in steep parts up to each point, over its range."""
    xp = array_module(points, values)
    changes = xp.diff(values)
    mean_slope = xp.abs(changes).sum() / (points[-1] - points[0])
    steep = xp.where(xp.abs(changes) > _STEEP * mean_slope * xp.diff(points), changes, 0.0)
    climbs = xp.cumsum(xp.maximum(xp.stack([steep, -steep]), 0.0), 1)
    return xp.pad(climbs, ((0, 0), (1, 0))) / (values.max() - values.min() + TINY)


@jax.jit
def swing(x: Array, points: Array, climbs: Array) -> Array:
    """The `_climbs` up to x. A snapshot finds its calls by this name, and the steps of a run then skip no spike."""
    return jax.vmap(jnp.interp, (None, None, 0))(x, points, climbs)


def _check_order(name: str, points: Array, place: Callable[[int], str]) -> None:
    if len(wrong := np.flatnonzero(np.diff(points) <= 0)):
        before, point = points[wrong[0] : wrong[0] + 2]
        fault = "repeats the one before" if point == before else f"is out of order: it comes after {before:.12g}"
        raise ValueError(f"In {name}, the point {point:.12g} {place(wrong[0] + 1)} {fault}. The points must rise.")


class Table(eqx.Module):
    """A smooth function through measured points, to call inside a drive or a potential.

    It is a cubic between each two points, with a continuous slope. It follows a round peak, but does not overshoot at
    a step or a hold. It is differentiable by its argument, its values and its points.

    It never extrapolates. Beyond its points it raises a ValueError, or gives NaN if its argument is traced.

    Args:
        points: Rising, and at least two.
        values: One real number for each point.

    Examples:
        >>> ramp = bb.Table([0.0, 1.0, 2.0], [0.0, 0.1, 0.1])
        >>> print(f"{ramp(1.5):.3f}")
        0.100
    """

    points: Array
    values: Array

    def __init__(self, points: ArrayLike | Sequence[Scalar], values: ArrayLike | Sequence[Scalar]) -> None:
        self.points = as_array("points", points, real=True)
        self.values = as_array("values", values, real=True)
        if self.points.ndim != 1 or self.values.shape != self.points.shape:
            raise ValueError(
                f"A Table needs one list of points and one of as many values, "
                f"not the shapes {self.points.shape} and {self.values.shape}."
            )
        if not 2 <= len(self.points) <= MOST_ROWS:
            raise ValueError(f"A Table takes from 2 to {MOST_ROWS:,} points, not {len(self.points):,}.")
        if not is_traced(self.points):
            _check_order("the table", self.points, "at index {}".format)

    @classmethod
    def read(cls, path: str | os.PathLike[str], *, columns: Columns = None) -> "Table":
        """From CSV or plain text, with a point and its value in each row.

        A title, a header, comments and empty rows are passed over. Commas, semicolons, tabs or blanks part the
        columns, and decimals take a point or a comma.

        Args:
            columns: Those of the points and of the values, by header or by number from 0, if the file has more.
        """
        with open(Path(path).expanduser(), "rb") as file:
            return table_in(str(path), file.read(MOST_BYTES + 1), columns)

    def __call__(self, x: ArrayLike) -> Array:
        x = as_array("The argument of a Table", x, real=True, finite=False)
        points, values = (a if is_traced(a) else np.asarray(a) for a in (self.points, self.values))
        note_tables([_described(points)])
        if is_traced(x) and x.ndim == 0:
            swing(*stop_gradient((x, points, _climbs(*stop_gradient((points, values))))))
        inside = array_module(x, points).abs(x - (points[0] + points[-1]) / 2) <= (0.5 + _ROUNDING) * (
            points[-1] - points[0]
        )
        if not is_traced(inside) and not np.all(inside):
            raise OutOfRange(
                f"{x[~inside][0]:g} is outside the range of {_described(points)}. Extend the table, "
                "or clip its argument to hold the values at its ends."
            )
        xp = array_module(x, points, values)
        x = xp.where(inside, x, points[0])
        index = xp.clip(xp.searchsorted(points, x, side="right") - 1, 0, len(points) - 2)
        known = [xp.asarray(a) for a in (points, values, _slopes(points, values))]
        (x0, y0, slope0), (x1, y1, slope1) = ([a[k] for a in known] for k in (index, index + 1))
        width = x1 - x0
        rise = y1 - y0
        s = (x - x0) / width
        bulge = (1 - s) * (width * slope0 - rise) - s * (width * slope1 - rise)
        return xp.where(inside, y0 + s * (rise + (1 - s) * bulge), jnp.nan)[()]


def _described(points: Array) -> str:
    return "a table" if is_traced(points) else f"a table from {points[0]:g} to {points[-1]:g}"


def table_in(name: str, content: bytes, columns: Columns) -> Table:
    """The one in a file's content."""
    points, values, lines = read_columns(name, content, columns)
    _check_order(f"the table {name}", points, lambda index: f"in line {lines[index]}")
    if len(points) < 2:
        raise ValueError(f"The table {name} has one row of numbers, in line {lines[0]}. It needs at least two.")
    return Table(points, values)
