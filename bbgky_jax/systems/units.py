"""A laboratory's units: micrometres and milliseconds, with ħ = k_B = 1."""

import dataclasses
from collections.abc import Sequence

from scipy import constants

from ..base import Scalar, as_scalar
from .dissipation import Loss, Lost, MeasuredLoss, RateLike
from .drive import TermLike
from .interactions import Contact
from .isotopes import MASSES, isotope
from .scattering import as_frozen, scattering

_METRE = 1 / constants.micro
_SECOND = 1 / constants.milli
_LIGHTEST = 1e-4  # In atomic units. A smaller mass is one in kilograms.
NAMES = ("mass", "Hz", "kHz", "nK", "a0", "nm", "um", "ms", "s")
FURTHER_NAMES = ("us", "uK", "cm")  # A case file may have parameters of these names, which then take their place.


@dataclasses.dataclass(frozen=True)
class Units:
    """The units of a laboratory: micrometres and milliseconds, with ħ = k_B = 1.

    So an energy or a temperature is an angular frequency. Multiply a number by a unit to hand it in, and divide by one
    to read it out. The constants are SciPy's.

    Args:
        atom: A bosonic isotope, such as "Rb87" or "87Rb", or a mass in atomic units.

    Examples:
        >>> lab = bb.Units("Rb87")
        >>> omega = 2 * np.pi * 20 * lab.Hz
        >>> print(f"{(lab.mass * omega) ** -0.5:.2f}")  # The oscillator length of a 20 Hz trap, in µm.
        2.41
    """

    atom: str | float

    cm = constants.centi * _METRE
    um = constants.micro * _METRE
    nm = constants.nano * _METRE
    a0 = constants.value("Bohr radius") * _METRE
    us = constants.micro * _SECOND
    ms = constants.milli * _SECOND
    s = _SECOND
    Hz = 1 / _SECOND
    kHz = constants.kilo / _SECOND
    nK = constants.nano * constants.k / constants.hbar / _SECOND
    uK = nK * constants.micro / constants.nano

    def __post_init__(self) -> None:
        if isinstance(self.atom, str):
            object.__setattr__(self, "atom", isotope(self.atom))
        else:
            mass = as_scalar("atom, as a mass in atomic units,", self.atom, at_least=_LIGHTEST)
            object.__setattr__(self, "atom", float(mass))

    @property
    def mass(self) -> float:
        """The mass of the atom over ħ, in ms/µm²."""
        atomic = MASSES[self.atom] if isinstance(self.atom, str) else self.atom
        return atomic * constants.atomic_mass / constants.hbar * _SECOND / _METRE**2

    def contact(self, a: TermLike, across: Sequence[Scalar] = ()) -> Contact:
        """The interaction for the scattering length `a`, which may be a function of t, or of the coordinates and t.

        In 2D and 1D, `across` holds the angular trap frequencies of the frozen axes. The atoms are in the lowest level
        of each, whose width must be well above `a`. A `GridSystem` takes this atom's mass by default. As the coupling
        of a `Mixture`, it takes the masses and the frozen axes of the two species.
        """
        return scattering(a, across, self.mass)

    def loss(self, K: RateLike, bodies: int = 1, *, of: Lost = None, across: Sequence[Scalar] = ()) -> Loss:
        """The loss with dn/dt = −K n^bodies in 3D. For unlike atoms it is dn_a/dt = −K n_a n_b.

        `of` is as in `Loss`, and K is that of the component that it names most often. In 2D and 1D, `across` is as in
        `contact`. By default it is that of the components' own contacts.
        """
        return MeasuredLoss(K, bodies, of, as_frozen(across))
