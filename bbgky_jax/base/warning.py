"""Reasons to distrust a number. Each has a cause, so that one cause gives one warning."""

import contextlib
import contextvars
import enum
import inspect
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from .checks import AccuracyWarning

_PACKAGE = Path(__file__).parents[1]


class Cause(enum.StrEnum):
    """Stored in result files, so the values are fixed."""

    UNITS = "units"
    WALL = "wall"
    ROTATION = "rotation"
    CLOSURE = "closure"  # It is spuriously unstable.
    CONDENSATE = "condensate"  # It is gone.
    NEGATIVE = "negative"  # An RDM has a negative eigenvalue.
    EDGE = "edge"
    MOMENTUM = "momentum"
    ORBITALS = "orbitals"
    HEALING = "healing"  # The grid does not resolve that length.
    MODES = "modes"  # The orbitals leave out much of the depletion.
    FROZEN = "frozen"  # The gas would excite an axis that is taken to be so.
    FLIGHT = "flight"  # It leaves its grid.
    CORRECTION = "correction"
    MEMORY = "memory"
    STATE = "state"  # It was prepared with a warning of its own.
    SPECTRUM = "spectrum"
    DRIFT = "drift"  # That of the energy.
    DELTA_PHI = "shift"  # The 1/N correction to the condensate has grown, at the order "bogoliubov".
    VARIANCE = "variance"  # It is negative.
    SCATTERING = "scattering"  # Its length rivals the width of a frozen axis.
    FRINGES = "fringes"  # Those of a momentum distribution between walls.
    ROUNDING = "rounding"  # That of single precision.
    NONLINEAR = "nonlinear"  # The fluctuations are too large for the leading order in 1/N.
    STEPS = "steps"  # They ran out in `correlations`, or cannot follow a derivative.
    VACUUM = "vacuum"  # That of a Wigner ensemble rivals its atoms.
    LOST_CLOSURE = "lost closure"  # The state came from another one.


# What else a cause brings about.
_CONSEQUENCES = {Cause.UNITS: set(Cause), Cause.ROTATION: {Cause.EDGE, Cause.MOMENTUM}, Cause.WALL: {Cause.MOMENTUM}}


class Diagnostic(NamedTuple):
    cause: Cause
    text: str


def not_explained(known: Iterable[Diagnostic], found: Iterable[Diagnostic]) -> list[Diagnostic]:
    """The warnings among `found` that the known ones neither repeat nor explain."""
    causes = {diagnostic.cause for diagnostic in known}
    explained = causes.union(*(_CONSEQUENCES.get(cause, ()) for cause in causes))
    return [diagnostic for diagnostic in found if diagnostic.cause not in explained]


class _Collector(NamedTuple):
    found: list[Diagnostic]
    silent: bool


_collectors: contextvars.ContextVar[tuple[_Collector, ...]] = contextvars.ContextVar("collectors", default=())


@contextlib.contextmanager
def collecting(*, silent: bool = False) -> Iterator[list[Diagnostic]]:
    """The warnings that are raised within. Unless `silent`, they are issued as warnings too."""
    found: list[Diagnostic] = []
    token = _collectors.set((_Collector(found, silent), *_collectors.get()))
    try:
        yield found
    finally:
        _collectors.reset(token)


def _depth_of_caller() -> int:
    """The stack level, as seen from `warn`, of the first line outside this package."""
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and _PACKAGE in Path(frame.f_code.co_filename).parents:
        frame = frame.f_back
        depth = depth + 1
    return depth


def warn(diagnostics: Iterable[Diagnostic]) -> None:
    for diagnostic in diagnostics:
        for found, silent in _collectors.get():
            found.append(diagnostic)
            if silent:
                break
        else:
            warnings.warn(diagnostic.text, AccuracyWarning, stacklevel=_depth_of_caller())
