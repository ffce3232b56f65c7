"""The [state] table."""

from typing import Any

import numpy as np

from ..closures.base import AbstractClosure
from ..closures.ursell import UrsellClosure
from ..results.loading import load_result
from ..solver.problem import check_pair
from ..states.condensate import condensate
from ..states.given import from_rdm, from_wavefunction
from ..states.ideal import number_state, thermal_state
from ..states.state import Order, State
from ..states.transform import embed
from ..stationary.average import time_average
from ..stationary.ground import ground_state
from ..systems.base import System
from ..systems.trap import GridSystem
from .options import read_order
from .systems import coordinate_names, read_system
from .tables import Table

_SHARED = ("system", "average")
STATE_KEYS = {
    "condensate": ("particles", "modes", "orbital", *_SHARED),
    "number": ("occupations", *_SHARED),
    "thermal": ("particles", "modes", "temperature", *_SHARED),
    "ground": ("particles", "modes", "order", "tolerance", "max_time", *_SHARED),
    "result": ("file", "modes", *_SHARED),
    "rdm": ("particles", "rho", "orbitals", *_SHARED),
    "wavefunction": ("particles", "psi", "weights", "orbitals", *_SHARED),
}


def _earlier(table: Table) -> State:
    path = table.sources.path(table.label("file"), table.text("file"))
    if not (result := load_result(path, light=True)).ok:
        raise ValueError(f"{table.label('file')} names a run that did not finish. {result.message}")
    return result.state


def read_particles(table: Table) -> float:
    kind = table.kind(STATE_KEYS, "condensate")
    if kind == "result":
        return _earlier(table).particles
    return np.sum(table.value("occupations")).real if kind == "number" else table.count("particles")


def read_preparation(table: Table, system: Table) -> System | None:
    """The system in which the state is prepared: [system], with the keys of [state.system] replaced."""
    if "system" not in table:
        return None
    changes = table.table("system").entries
    replaced = {"g", "w"} if {"g", "w"} & set(changes) else set()
    kept = {key: value for key, value in system.entries.items() if key not in replaced}
    return read_system(table.child("system", {**kept, **changes}))


def _build(table: Table, system: System, order: Order) -> State:
    kind = table.kind(STATE_KEYS, "condensate")
    modes = table.count("modes") if "modes" in table else None
    if kind == "number":
        return number_state(system, table.value("occupations"), order)
    if kind == "result":
        return _earlier(table) if modes is None else embed(system, _earlier(table), modes)
    particles, orbitals = table.count("particles"), table.value("orbitals", (), None)
    if kind == "thermal":
        return thermal_state(system, particles, order, table.number("temperature"), modes=modes)  # type: ignore[arg-type]
    if kind == "ground":
        own = read_order(table) if "order" in table else order
        return ground_state(system, particles, own, modes=modes, **table.given("tolerance", "max_time"))
    if kind == "rdm":
        return from_rdm(system, table.value("rho"), particles, orbitals=orbitals)
    if kind == "wavefunction":
        weights = table.value("weights", (), None)
        return from_wavefunction(system, table.value("psi"), particles, order, weights=weights, orbitals=orbitals)
    orbital: Any = table.value("orbital", coordinate_names(system.space.shape), None)
    if callable(orbital) and not isinstance(system, GridSystem):
        orbital = orbital(*system.space.coordinates[:3]) * np.ones(system.space.shape)
    return condensate(system, particles, order, orbital=orbital, modes=modes)


def read_state(table: Table, system: System, order: Order, closure: AbstractClosure) -> State:
    state = _build(table, system, order)
    check_pair(system, state)
    if state.order != order:
        if order == "full" or order > state.representation.order:
            raise ValueError(
                f"solve.order = {order!r} is above the state's own order, {state.representation.order}. Lower it."
            )
        state = state.truncate(order)
    if "average" not in table:
        return state
    own = closure if isinstance(closure, UrsellClosure) else None
    return time_average(system, state, table.number("average", above=0), closure=own)
