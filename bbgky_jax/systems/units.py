"""A laboratory's units: micrometres and milliseconds, with ħ = k_B = 1."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import constants

from ..base import Array, Scalar, as_array, as_scalar, is_traced, show
from .drive import TermLike, combine
from .grids import AbstractGrid
from .interactions import Contact, Coupling, as_strength
from .isotopes import MASSES, isotope

_METRE, _SECOND = 1 / constants.micro, 1 / constants.milli
_LIGHTEST = 1e-4  # In atomic units. A smaller mass is one in kilograms.
NAMES = ("mass", "Hz", "kHz", "nK", "a0", "nm", "um", "ms", "s")


class Scattering(Contact):
    """A contact interaction that remembers its units, and the trap frequencies of the axes that are frozen."""

    across: Array

    def __init__(self, g: TermLike, across: Array) -> None:
        super().__init__(g)
        self.across = across

    def on(self, grid: AbstractGrid) -> Coupling:
        if (frozen := 3 - len(grid.axes)) != len(self.across):
            raise ValueError(
                f"A scattering length on a grid in {len(grid.axes)}D needs {frozen} trap frequencies in across, "
                f"one for each frozen axis, but there are {len(self.across)}."
            )
        return dataclasses.replace(super().on(grid), across=self.across)


def _scaled(length: Array, factor: Scalar) -> Array:
    return length * factor


def scattering(length: TermLike, across: Sequence[Scalar], masses: tuple[Scalar, Scalar]) -> Scattering:
    """Between two atoms, each in the lowest level of the frozen axes."""
    frequencies = as_array("across", across, real=True).reshape(-1)
    if len(frequencies) > 2 or (not is_traced(frequencies) and np.any(frequencies <= 0)):
        raise ValueError(f"across must hold at most two positive angular frequencies, not {show(across)}.")
    reduced = 1 / (1 / masses[0] + 1 / masses[1])
    overlap = (reduced * frequencies / np.pi).prod() ** 0.5
    strength = combine(_scaled, as_strength("The scattering length", length), 2 * np.pi / reduced * overlap)
    return Scattering(strength, frequencies)


@dataclasses.dataclass(frozen=True)
class Units:
    """Micrometres and milliseconds, with ħ = k_B = 1. So an energy or a temperature is an angular frequency.

    `atom` is a bosonic isotope, such as "Rb87", or a mass in atomic units. Multiply a number by a unit to hand it in,
    and divide by one to read it out. A trap frequency of 20 Hz is the angular frequency `2 * pi * 20 * Hz`.
    """

    atom: str | float

    um, nm = constants.micro * _METRE, constants.nano * _METRE
    a0 = constants.value("Bohr radius") * _METRE
    ms, s = constants.milli * _SECOND, _SECOND
    Hz, kHz = 1 / _SECOND, constants.kilo / _SECOND
    nK = constants.nano * constants.k / constants.hbar / _SECOND

    def __post_init__(self) -> None:
        if isinstance(self.atom, str):
            object.__setattr__(self, "atom", isotope(self.atom))
        else:
            mass = as_scalar("atom, as a mass in atomic units,", self.atom, at_least=_LIGHTEST)
            object.__setattr__(self, "atom", float(mass))

    @property
    def mass(self) -> float:
        """That of the atom over ħ, in ms/µm²."""
        atomic = MASSES[self.atom] if isinstance(self.atom, str) else self.atom
        return atomic * constants.atomic_mass / constants.hbar * _SECOND / _METRE**2

    def contact(self, a: TermLike, across: Sequence[Scalar] = ()) -> Contact:
        """The interaction for the scattering length `a`, which may be a function of t.

        In 2D and 1D, `across` holds the angular trap frequencies of the frozen axes. The atoms are in the lowest level
        of each, whose width must be well above `a`.
        """
        return scattering(a, across, (self.mass, self.mass))
