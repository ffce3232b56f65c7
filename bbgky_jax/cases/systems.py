"""The [system] table."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import PyTree

from ..base import Scalar, as_count
from ..systems.base import System
from ..systems.dipoles import Dipolar
from ..systems.dissipation import Dephasing, Dissipator, Loss
from ..systems.drive import Drive, as_field
from ..systems.grids import AXES, AbstractGrid, ProductGrid
from ..systems.interactions import AbstractInteraction, Contact, PairPotential
from ..systems.lattice import bose_hubbard
from ..systems.mixture import Mixture
from ..systems.modes import ModeSystem
from ..systems.scattering import scattering
from ..systems.spaces import Space
from ..systems.trap import GridSystem
from .formula import Formula
from .tables import Table, Value

_FORCES = ("g", "scattering_length", "across", "w", "dipolar", "dipolar_axis")
_KEYS: dict[str, tuple[str, ...]] = {
    "bose-hubbard": ("sites", "J", "U", "V", "potential", "periodic", "bonds", "breaks"),
    "grid": ("grid", "potential", *_FORCES, "mass", "rotation", "breaks"),
    "modes": ("h", "v", "breaks"),
}
_KEYS["mixture"] = ("species", "couplings", *dict.fromkeys(key for keys in _KEYS.values() for key in keys))
_JUMPS: dict[str, PyTree] = {"loss": Loss, "two_body_loss": partial(Loss, bodies=2), "dephasing": Dephasing}
_AXIS_KEYS = {"harmonic": ("points", "length"), "sine": ("points", "low", "high"), "fourier": ("points", "low", "high")}


def coordinate_names(shape: tuple[int, ...]) -> tuple[str, ...]:
    return tuple("xyz"[: len(shape)])


def _driven(table: Table, value: Value) -> Value:
    """A function, with the jumps that the case lists and those that its formulas reveal."""
    if not callable(value):
        return value
    breaks, table.jumps = np.append(table.value("breaks", (), []), table.jumps), []
    return Drive(value, breaks)


def _on_sites(table: Table, key: str, space: Space) -> Value:
    names = (*coordinate_names(space.shape), "t")
    driven = _driven(table, value := table.value(key, names, 0.0))
    if not isinstance(value, Formula):
        return driven
    points = tuple(x * np.ones(space.shape) for x in space.coordinates[:3])
    return as_field(table.label(key), driven, points, ", ".join(names))


def _lattice(table: Table) -> ModeSystem:
    shape = tuple(as_count(table.label("sites"), n) for n in np.ravel(table.value("sites")).tolist())
    periodic = table.raw("periodic", False)
    space = bose_hubbard(shape, periodic=periodic).space  # This refuses a lattice that is too large.
    return bose_hubbard(
        shape,
        J=_driven(table, table.value("J", ("t",), 1.0)),
        U=_on_sites(table, "U", space),
        potential=_on_sites(table, "potential", space),
        periodic=periodic,
        V=_driven(table, table.value("V", ("t",), None)),
        bonds=table.value("bonds", (), None),
    )


def _axis(table: Table) -> AbstractGrid:
    kind = table.kind(_AXIS_KEYS)
    ends = table.given("length") if kind == "harmonic" else {key: table.number(key) for key in ("low", "high")}
    return AXES[kind](table.count("points"), **ends)


def read_grid(table: Table) -> AbstractGrid:
    if isinstance(axes := table.raw("grid"), list):
        return ProductGrid(*(_axis(table.child("grid", axis)) for axis in axes))
    return _axis(table.table("grid"))


def _trap(table: Table) -> GridSystem:
    grid = read_grid(table)
    potential = _driven(table, table.function("potential", (*coordinate_names(grid.shape), "t")))
    rotation = _driven(table, table.value("rotation", ("t",), 0.0))
    mass = table.number("mass", 1.0 if table.units is None else table.units.mass, above=0)
    return GridSystem(grid, potential, _interaction(table, mass), mass=mass, rotation=rotation)


def _scattering(table: Table, mass: Scalar) -> AbstractInteraction:
    if table.units is None:
        raise ValueError(f'{table.label("scattering_length")} needs a table [units], such as atom = "Rb87". Or give g.')
    if "g" in table:
        raise ValueError(f"{table.label('g')} and {table.label('scattering_length')} say the same. Remove one.")
    length = _driven(table, table.value("scattering_length", ("t",)))
    return scattering(length, table.value("across", (), []), mass)


def _interaction(table: Table, mass: Scalar) -> AbstractInteraction:
    terms: list[AbstractInteraction] = []
    if "scattering_length" in table:
        terms.append(_scattering(table, mass))
    elif "across" in table:
        raise ValueError(f"{table.label('across')} needs {table.label('scattering_length')}. Add it, in place of g.")
    if "g" in table:
        terms.append(Contact(_driven(table, table.value("g", ("t",)))))
    if "w" in table:
        terms.append(PairPotential(_driven(table, table.function("w", ("r", "t")))))
    if "dipolar" in table:
        axis = table.value("dipolar_axis", (), [0, 0, 1])
        terms.append(Dipolar(_driven(table, table.value("dipolar", ("t",))), axis))
    elif "dipolar_axis" in table:
        raise ValueError(f"{table.label('dipolar_axis')} needs {table.label('dipolar')}, the strength. Add it.")
    if not terms:
        raise ValueError(
            f"Give one interaction or more: {table.label('g')} or {table.label('scattering_length')} for a contact, "
            f"{table.label('w')} as a formula in r, or {table.label('dipolar')}."
        )
    return sum(terms[1:], terms[0])


def _mixture(table: Table) -> Mixture:
    """The other keys of the table hold for each species that does not give its own."""
    shared = {key: value for key, value in table.entries.items() if key not in ("kind", "species", "couplings")}
    listed, species = table.table("species"), {}
    for name in listed.entries:
        entries = {**shared, **listed.table(name).entries}
        kind = "grid" if "grid" in entries else "modes" if "h" in entries else "bose-hubbard"
        species[name] = read_system(listed.child(name, {"kind": kind, **entries}))
    pairs, couplings = table.table("couplings", {}), {}
    for first in pairs.entries:
        for second in (partners := pairs.table(first)).entries:
            if "grid" not in table and not any(isinstance(system, GridSystem) for system in species.values()):
                couplings[first, second] = _driven(partners, partners.value(second, ("t",)))
                continue
            forces = x if isinstance(x := partners.raw(second), dict) else {"g": x}
            if "scattering_length" in forces and "across" in shared:
                forces = {"across": shared["across"], **forces}
            (own := partners.child(second, forces)).allow((*_FORCES, "breaks"))
            couplings[first, second] = _interaction(own, 1.0)  # The mixture puts in the masses of its species.
    return Mixture(species, couplings)


def read_system(table: Table) -> System:
    kind = table.kind(_KEYS)
    if kind == "modes":
        return ModeSystem(*(_driven(table, table.value(key, ("t",))) for key in ("h", "v")))
    readers: dict[str, Callable[[Table], System]] = {"bose-hubbard": _lattice, "grid": _trap, "mixture": _mixture}
    return readers[kind](table)


def read_dissipation(table: Table, system: System) -> list[Loss | Dephasing]:
    table.allow((*_JUMPS, "breaks"))

    def rate(table: Table, key: str) -> Value:
        if isinstance(table.raw(key), dict):
            return {name: rate(table.table(key), name) for name in table.raw(key)}
        return _on_sites(table, key, system.space.base)

    jumps = [kind(rate(table, key)) for key, kind in _JUMPS.items() if key in table]
    if jumps:
        Dissipator(jumps, system.space)  # This checks them against the system.
    return jumps
