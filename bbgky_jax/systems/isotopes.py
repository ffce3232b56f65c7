"""The atoms that have been condensed, and their names."""

import re

from ..base import nearest, show

# By element: its protons, and the masses of its bosonic isotopes in atomic units, as periodictable 2.1 has them.
_ELEMENTS = {
    "H": (1, {1: 1.007825}),
    "He": (2, {4: 4.002603}),
    "Li": (3, {7: 7.016003}),
    "Na": (11, {23: 22.989769}),
    "K": (19, {39: 38.963706, 41: 40.961825}),
    "Ca": (20, {40: 39.962591}),
    "Cr": (24, {52: 51.940505}),
    "Rb": (37, {85: 84.911790, 87: 86.909181}),
    "Sr": (38, {84: 83.913419, 86: 85.909261, 88: 87.905612}),
    "Cs": (55, {133: 132.905452}),
    "Eu": (63, {151: 150.919857}),
    "Dy": (66, {160: 159.925204, 162: 161.926805, 164: 163.929181}),
    "Er": (68, {166: 165.930301, 168: 167.932378, 170: 169.935472}),
    "Tm": (69, {169: 168.934219}),
    "Yb": (70, {168: 167.933891, 170: 169.934767, 174: 173.938868, 176: 175.942575}),
}
MASSES = {f"{name}{number}": mass for name, (_, masses) in _ELEMENTS.items() for number, mass in masses.items()}
_SPELLING = re.compile(r"([a-z]+)[-_ ]?([0-9]+)|([0-9]+)[-_ ]?([a-z]+)", re.IGNORECASE)


def isotope(name: str) -> str:
    """The key in `MASSES`, from a spelling such as "Rb87", "87Rb" or "rb-87"."""
    if match := _SPELLING.fullmatch(name.strip()):
        element = (match[1] or match[4]).capitalize()
        number = int(match[2] or match[3])
        if (known := f"{element}{number}") in MASSES:
            return known
        if element in _ELEMENTS:
            protons, bosons = _ELEMENTS[element]
            exists = min(bosons) - 2 <= number <= max(bosons) + 2  # Further out, it is rather a typing error.
            if exists and (number - protons) % 2:
                others = " or ".join(f"{element}{x}" for x in bosons)
                raise ValueError(f"{known} is a fermion, but this library is for bosons. Use {others}.")
    raise ValueError(f"The atom {show(name)} is unknown. {nearest(name, MASSES)} Or give its mass in atomic units.")
