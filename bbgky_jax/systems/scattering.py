"""The contact force of a scattering length, in a laboratory's units."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import PyTree

from ..base import Array, Cause, Diagnostic, Scalar, as_array, is_traced, show
from .drive import Drive, OverPoints, Term, TermLike, breaks_of, combine, on_points, samples
from .grids import AbstractGrid
from .interactions import Contact, Coupling, Laboratory, Partner, as_local_strength, as_strength

_OLSHANII = 1.03  # In a tube of width l, g is larger by 1 / (1 − 1.03 a / l) (Olshanii, Phys. Rev. Lett. 81, 938).
_CONFINED = 0.05  # How far that factor may be from 1.
_SHORTEST = 1e-6  # In µm. It is 0.02 Bohr radii, far below any experiment's resolution.
_LONGEST = 10.0  # In µm. It is 190,000 Bohr radii, the size of a cloud.


def _scaled(length: Array, factor: Scalar) -> Array:
    return length * factor


def _scaled_at(length: Callable[..., PyTree], factor: Scalar, *place_and_time: Array) -> Array:
    return length(*place_and_time) * factor


class Scattering(Contact):
    """The collision of two atoms, each in the lowest level of the frozen axes."""

    laboratory: Laboratory

    def __init__(self, length: Term | OverPoints, first: Partner, second: Partner) -> None:
        reduced = 1 / (1 / first.mass + 1 / second.mass)
        # Each axis gives the overlap 1 / √(π (l₁² + l₂²)) of two Gaussian densities.
        squares = 1 / (first.mass * first.across) + 1 / (second.mass * second.across)
        overlap = (1 / (np.pi * squares)).prod() ** 0.5
        factor = 2 * np.pi / reduced * overlap
        if isinstance(length, OverPoints):
            self.g = OverPoints(Drive(partial(_scaled_at, length.f, factor), breaks_of(length.f)))
        else:
            self.g = as_strength("g", combine(_scaled, length, factor))
        self.laboratory = Laboratory(length, first.across, (squares / 2) ** 0.5, first.mass)

    @property
    def across(self) -> Array:
        return self.laboratory.across

    def on(self, grid: AbstractGrid) -> Coupling:
        if (frozen := 3 - len(grid.axes)) != len(self.across):
            raise ValueError(
                f"A scattering length on a grid in {len(grid.axes)}D needs {frozen} trap frequencies in across, "
                f"one for each frozen axis, but there are {len(self.across)}."
            )
        length = on_points("The scattering length", self.laboratory.length, grid.coordinates)
        return dataclasses.replace(super().on(grid), laboratory=self.laboratory._replace(length=length))

    def between(self, first: Partner, second: Partner) -> "Scattering":
        """A species that has frozen axes of its own keeps them."""
        known = [x.across for x in (first, second) if len(x.across)]
        fallback = self.across if len(self.across) or not known else known[0]
        partners = (x if len(x.across) else x._replace(across=fallback) for x in (first, second))
        return Scattering(self.laboratory.length, *partners)


def as_frozen(across: Sequence[Scalar]) -> Array:
    frequencies = as_array("across", across, real=True).reshape(-1)
    if len(frequencies) > 2 or (not is_traced(frequencies) and np.any(frequencies <= 0)):
        raise ValueError(f"across must hold at most two positive angular frequencies, not {show(across)}.")
    return frequencies


def scattering(length: TermLike, across: Sequence[Scalar], mass: Scalar) -> Scattering:
    """The collision of two like atoms."""
    atom = Partner(np.float64(1) * mass, as_frozen(across))
    return Scattering(as_local_strength("The scattering length", length), atom, atom)


def diagnose_length(laboratory: Laboratory, times: Array) -> list[Diagnostic]:
    if is_traced(laboratory, times):
        return []
    length = laboratory.length
    lengths = [value for _, value in samples("a", length, times)] if isinstance(length, Drive) else [length]
    largest = np.nanmax(np.abs(lengths))
    if 0 < largest < _SHORTEST or largest > _LONGEST:
        text = (
            f"The units look wrong: the scattering length is {largest:.2g} µm. "
            "Multiply it by its unit, as in 100 * a0 or 5.3 * nm."
        )
        return [Diagnostic(Cause.UNITS, text)]
    width = np.min(laboratory.widths, initial=np.inf)
    fractions = _OLSHANII * np.array(lengths) / width
    if not np.any(np.abs(fractions) > _CONFINED * np.abs(1 - fractions)):
        return []
    text = (
        f"The scattering length is up to {largest / width:.2g} times the width of a frozen axis. The confinement then "
        f"changes g by over {_CONFINED:.0%}, in a tube by the factor 1 / (1 − {_OLSHANII} a / width), which is left "
        "out. Give the corrected g as a plain contact."
    )
    return [Diagnostic(Cause.SCATTERING, text)]
