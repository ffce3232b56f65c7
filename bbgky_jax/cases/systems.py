"""The [system] table."""

from typing import Any

import numpy as np

from ..base.checks import as_count
from ..systems.base import System
from ..systems.drive import Drive, as_field
from ..systems.grids import AXES, AbstractGrid, ProductGrid
from ..systems.interactions import Contact, PairPotential
from ..systems.lattice import bose_hubbard
from ..systems.modes import ModeSystem
from ..systems.trap import GridSystem
from .formula import Formula
from .tables import Table

_KEYS = {
    "bose-hubbard": ("sites", "J", "U", "V", "potential", "periodic", "bonds", "breaks"),
    "grid": ("grid", "potential", "g", "w", "mass", "breaks"),
    "modes": ("h", "v", "breaks"),
}
_AXIS_KEYS = {"harmonic": ("points", "length"), "sine": ("points", "low", "high"), "fourier": ("points", "low", "high")}


def coordinate_names(shape: tuple[int, ...]) -> tuple[str, ...]:
    return tuple("xyz"[: len(shape)])


def _driven(table: Table, value: Any) -> Any:
    """A function, with the jumps that the case lists and those that its formulas reveal."""
    if not callable(value):
        return value
    breaks, table.jumps = np.append(table.value("breaks", (), []), table.jumps), []
    return Drive(value, breaks)


def _lattice(table: Table) -> ModeSystem:
    sites = table.value("sites")
    shape = tuple(as_count(table.label("sites"), n) for n in np.ravel(sites))
    periodic = table.raw("periodic", False)
    space = bose_hubbard(shape, periodic=periodic).space  # This refuses a lattice that is too large.
    names = (*coordinate_names(shape), "t")

    def on_sites(key: str) -> Any:
        value = table.value(key, names, 0.0)
        driven = _driven(table, value)
        if isinstance(value, Formula):
            return as_field(
                table.label(key), driven, tuple(x * space.weights for x in space.coordinates[:3]), ", ".join(names)
            )
        return driven

    return bose_hubbard(
        shape,
        J=_driven(table, table.value("J", ("t",), 1.0)),
        U=on_sites("U"),
        potential=on_sites("potential"),
        periodic=periodic,
        V=_driven(table, table.value("V", ("t",), None)),
        bonds=table.value("bonds", (), None),
    )


def _axis(table: Table) -> AbstractGrid:
    kind = table.kind(_AXIS_KEYS)
    ends = table.given("length") if kind == "harmonic" else {key: table.number(key) for key in ("low", "high")}
    return AXES[kind](table.count("points"), **ends)


def _trap(table: Table) -> GridSystem:
    axes = table.raw("grid")
    if isinstance(axes, list):
        grid: AbstractGrid = ProductGrid(*(_axis(table.child("grid", axis)) for axis in axes))
    else:
        grid = _axis(table.table("grid"))
    if ("g" in table) == ("w" in table):
        raise ValueError(
            f"Give one interaction: {table.label('g')} for a contact, or {table.label('w')} as a formula in r."
        )
    if "g" in table:
        interaction: Any = Contact(_driven(table, table.value("g", ("t",))))
    else:
        interaction = PairPotential(_driven(table, table.function("w", ("r", "t"))))
    potential = _driven(table, table.function("potential", (*coordinate_names(grid.shape), "t")))
    return GridSystem(grid, potential, interaction, mass=table.number("mass", 1.0))


def read_system(table: Table) -> System:
    kind = table.kind(_KEYS)
    if kind == "modes":
        return ModeSystem(*(_driven(table, table.value(key, ("t",))) for key in ("h", "v")))
    return _lattice(table) if kind == "bose-hubbard" else _trap(table)
