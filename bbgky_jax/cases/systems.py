"""The [system] table."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..base import Array, Scalar, as_count
from ..systems.base import System
from ..systems.dipoles import Dipolar
from ..systems.drive import Drive, OverPoints, as_field
from ..systems.grids import AXES, AbstractGrid, ProductGrid
from ..systems.interactions import AbstractInteraction, Contact, PairPotential
from ..systems.lattice import bose_hubbard
from ..systems.mixture import Mixture
from ..systems.modes import ModeSystem
from ..systems.scattering import scattering
from ..systems.spaces import Space, is_grid
from ..systems.spinor import Spinor
from ..systems.trap import GridSystem
from .formula import Formula
from .tables import Table, Value

_AXIS_KEYS = {"harmonic": ("points", "length"), "sine": ("points", "low", "high"), "fourier": ("points", "low", "high")}


def coordinate_names(shape: tuple[int, ...]) -> tuple[str, ...]:
    return tuple("xyz"[: len(shape)])


def _driven(table: Table, value: Value) -> Value:
    """A function, with the jumps that the case lists and those that its formulas reveal."""
    if not callable(value):
        return value
    breaks = np.append(table.value("breaks", (), []), table.jumps)
    table.jumps = []
    return Drive(value, breaks)


@dataclasses.dataclass(frozen=True)
class _OfTime:
    """A formula of the coordinates and t that uses only t."""

    formula: Callable[..., Array]
    axes: int

    def __call__(self, t: Scalar) -> Array:
        return self.formula(*[0.0] * self.axes, t)


def _local(table: Table, key: str, space: Space, read: Callable[..., Value] = Table.value) -> Value:
    """What may depend on the place and on the time."""
    names = coordinate_names(space.base.shape)
    if not callable(value := read(table, key, (*names, "t"))):
        return value
    if read is Table.value and not isinstance(value, Formula):
        raise TypeError(f"{table.label(key)} must be one formula, not a list of them.")
    if value.used.isdisjoint(names):
        return _driven(table, _OfTime(value, len(names)))
    return OverPoints(_driven(table, value))


def on_sites(table: Table, key: str, space: Space) -> Value:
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
        U=on_sites(table, "U", space),
        potential=on_sites(table, "potential", space),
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
    interaction = _interaction(table, mass, grid)
    acts_back = table.flag("lee_huang_yang")
    return GridSystem(grid, potential, interaction, mass=mass, rotation=rotation, lee_huang_yang=acts_back)


def _scattering(table: Table, mass: Scalar, grid: Space) -> AbstractInteraction:
    if table.units is None:
        raise ValueError(f'{table.label("scattering_length")} needs a table [units], such as atom = "Rb87". Or give g.')
    if "g" in table:
        raise ValueError(f"{table.label('g')} and {table.label('scattering_length')} say the same. Remove one.")
    length = _local(table, "scattering_length", grid)
    return scattering(length, table.value("across", (), []), mass)


def _dipolar(table: Table, mass: Scalar, grid: Space) -> Dipolar:
    axis = table.value("dipolar_axis", (), [0, 0, 1])
    return Dipolar(_driven(table, table.value("dipolar", ("t",))), axis)


# The forces on a grid, by their keys.
_FORCES: dict[str, Callable[[Table, Scalar, Space], AbstractInteraction]] = {
    "g": lambda table, mass, grid: Contact(_local(table, "g", grid)),
    "scattering_length": _scattering,
    "w": lambda table, mass, grid: PairPotential(_driven(table, table.function("w", ("r", "t")))),
    "dipolar": _dipolar,
}
# Keys that only qualify a force, each with that force and with what to say if it is missing.
_QUALIFIERS = {
    "across": ("scattering_length", ". Add it, in place of g."),
    "dipolar_axis": ("dipolar", ", the strength. Add it."),
}


def _keys() -> dict[str, tuple[str, ...]]:
    """The keys of each kind of system."""
    plain = {
        "bose-hubbard": ("sites", "J", "U", "V", "potential", "periodic", "bonds", "breaks"),
        "grid": ("grid", "potential", *_FORCES, *_QUALIFIERS, "mass", "rotation", "lee_huang_yang", "breaks"),
        "modes": ("h", "v", "breaks"),
    }
    shared = ("couplings", *dict.fromkeys(key for keys in plain.values() for key in keys))
    return plain | {"mixture": ("species", *shared), "spinor": ("components", "rabi", "exchange", *shared)}


def _interaction(table: Table, mass: Scalar, grid: Space) -> AbstractInteraction:
    for key, (force, remedy) in _QUALIFIERS.items():
        if key in table and force not in table:
            raise ValueError(f"{table.label(key)} needs {table.label(force)}{remedy}")
    terms = [read(table, mass, grid) for key, read in _FORCES.items() if key in table]
    if not terms:
        raise ValueError(
            f"Give one interaction or more: {table.label('g')} or {table.label('scattering_length')} for a contact, "
            f"{table.label('w')} as a formula in r, or {table.label('dipolar')}."
        )
    return sum(terms[1:], terms[0])


def _force(table: Table, key: str, whole: Table, space: Space) -> Value:
    """A force between components: on a grid it is g, or a table of forces."""
    if not is_grid(space):
        return _driven(table, table.value(key, ("t",)))
    forces = x if isinstance(x := table.raw(key), dict) else {"g": x}
    if "scattering_length" in forces and "across" in whole:
        forces = {"across": whole.raw("across"), **forces}
    (own := table.child(key, forces)).allow((*_FORCES, *_QUALIFIERS, "breaks"))
    return _interaction(own, 1.0, space)  # The whole system puts in the masses of its components.


def _components(table: Table, key: str) -> tuple[dict[str, System], dict[tuple[str, str], Value]]:
    """The components with their couplings.

    The table's other keys hold for each component that gives none of its own.
    """
    own = "kind", key, "couplings", "rabi", "exchange"
    shared = {name: value for name, value in table.entries.items() if name not in own}
    listed = table.table(key)
    parts = {}
    for name in listed.entries:
        entries = {**shared, **listed.table(name).entries}
        kind = "bose-hubbard"
        if "grid" in entries:
            kind = "grid"
        elif "h" in entries:
            kind = "modes"
        parts[name] = read_system(listed.child(name, {"kind": kind, **entries}))
    pairs = table.table("couplings", {})
    couplings = {}
    for first in pairs.entries if parts else ():
        for second in (partners := pairs.table(first)).entries:
            couplings[first, second] = _force(partners, second, table, next(iter(parts.values())).space)
    return parts, couplings


def _mixture(table: Table) -> Mixture:
    return Mixture(*_components(table, "species"))


def _spinor(table: Table) -> Spinor:
    parts, couplings = _components(table, "components")
    space = Spinor(parts).space.base
    rabi = _local(table, "rabi", space, Table.matrix) if "rabi" in table else None
    exchange = _force(table, "exchange", table, space) if "exchange" in table else None
    return Spinor(parts, couplings, rabi=rabi, exchange=exchange)


def read_system(table: Table) -> System:
    kind = table.kind(_keys())
    if kind == "modes":
        return ModeSystem(*(_driven(table, table.value(key, ("t",))) for key in ("h", "v")))
    readers: dict[str, Callable[[Table], System]] = {
        "bose-hubbard": _lattice,
        "grid": _trap,
        "mixture": _mixture,
        "spinor": _spinor,
    }
    return readers[kind](table)
