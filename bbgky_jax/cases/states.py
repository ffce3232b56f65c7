"""The [state] table."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import PyTree

from ..api.average import time_average
from ..api.condensate import condensate, number_state
from ..api.given import from_rdm, from_wavefunction
from ..api.ground_state import WAYS, ground_state
from ..api.minima import local_minima
from ..api.problem import check_pair
from ..api.thermal_state import thermal_state
from ..api.transforms import embed, regrid
from ..base import PRECISIONS, Array, Devices, Json
from ..closures.base import Closure, Subject
from ..closures.cluster import ClusterClosure
from ..methods.hierarchy.closing import default_closure
from ..results.result import load_result
from ..states.arguments import Particles
from ..states.representation import Order
from ..states.state import State, component_index
from ..systems.base import System
from ..systems.spaces import grid_of, is_spinor
from .options import read_order
from .systems import coordinate_names, read_system
from .tables import Table

_SHARDED_FROM = ("system", "average")
STATE_KEYS = {
    "condensate": ("particles", "modes", "orbital", "spin", "samples", "seed", "precision", *_SHARDED_FROM),
    "number": ("occupations", *_SHARDED_FROM),
    "thermal": (
        "particles",
        "modes",
        "temperature",
        "component",
        "spin",
        "samples",
        "seed",
        "precision",
        *_SHARDED_FROM,
    ),
    "ground": (
        "particles",
        "modes",
        "order",
        "guess",
        "minimum",
        "starts",
        "tolerance",
        "max_time",
        "method",
        "magnetisation",
        "component",
        "spin",
        "samples",
        "seed",
        "precision",
        *_SHARDED_FROM,
    ),
    "result": ("file", "modes", "regrid", "spin", *_SHARDED_FROM),
    "rdm": ("particles", "rho", "orbitals", *_SHARDED_FROM),
    "wavefunction": ("particles", "psi", "weights", "orbitals", *_SHARDED_FROM),
}


def _earlier(table: Table) -> State:
    path = table.sources.path(table.label("file"), table.text("file"))
    if not (result := load_result(path, light=True)).ok:
        raise ValueError(f"{table.label('file')} names a run that did not finish. {result.message}")
    return result.state


def _by_species(table: Table, key: str, read: Callable[[Table, str], object]) -> PyTree:
    """One value, or a dict of them if the case gives a table."""
    if not isinstance(table.raw(key), dict):
        return read(table, key)
    return {name: read(table.table(key), name) for name in table.raw(key)}


def _merged(entries: Mapping[str, Json], changes: Mapping[str, Json]) -> dict[str, Json]:
    """The entries after the changes.

    One of g, scattering_length and w replaces a lone other, and tables merge by key.
    """
    forces = {"g", "scattering_length", "w"}
    replaced = forces if len(forces & set(entries)) == 1 and forces & set(changes) else set()
    if replaced and "scattering_length" not in changes:
        replaced.add("across")
    merged = {key: value for key, value in entries.items() if key not in replaced}
    for key, value in changes.items():
        nested = key != "grid" and isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged


def read_particles(table: Table) -> PyTree:
    kind = table.kind(STATE_KEYS, "condensate")
    if kind == "result":
        return _earlier(table).particles
    return np.sum(table.value("occupations")).real if kind == "number" else _by_species(table, "particles", Table.count)


def read_preparation(table: Table, system: Table) -> System | None:
    """The system in which the state is prepared: [system], with the keys of [state.system] replaced."""
    if "system" not in table:
        return None
    return read_system(table.child("system", _merged(system.entries, table.table("system").entries)))


def _from_one_component(
    table: Table, system: System, order: Order, closure: Closure | None, devices: Devices, spin: PyTree
) -> State:
    """The state of that component alone, and then given its spin."""
    if not is_spinor(system.space) or "component" not in table:
        raise ValueError(
            f"{table.label('component')} names the component of a spinor that is prepared alone, and "
            f'{table.label("spin")} then turns it. They need each other, and a system of the kind "spinor".'
        )
    name = table.text("component").lower().replace("-", "_")
    alone = {key: value for key, value in table.entries.items() if key not in ("component", "spin")}
    part = system.components[component_index(system.space, name)]
    state = _build(dataclasses.replace(table, entries=alone), part, order, closure, devices)
    return embed(system, state, spin={name: 1.0} if spin is None else spin)


def _orbitals(table: Table, key: str, system: System) -> PyTree:
    """The orbital, or one for each component. It is None without that key."""

    def read(table: Table, key: str) -> Array:
        space = system.space.base
        orbital = table.value(key, coordinate_names(space.shape))
        return orbital(*space.coordinates[:3]) * np.ones(space.shape) if callable(orbital) else orbital

    return _by_species(table, key, read) if key in table else None


def _guess(table: Table, system: System, particles: Particles) -> PyTree:
    """An orbital, or one of the local minima."""
    if "minimum" not in table and "starts" not in table:
        return _orbitals(table, "guess", system)
    if "guess" in table or "magnetisation" in table:
        raise ValueError(f"{table.label('minimum')} and starts take no guess and no magnetisation. Leave those out.")
    index = table.count("minimum", 0, at_least=0)
    minima = local_minima(system, particles, starts=table.count("starts") if "starts" in table else None)
    if index >= len(minima):
        raise ValueError(
            f"{table.label('minimum')} = {index}, but the minima that were found have the numbers 0 to "
            f"{len(minima) - 1}. Lower it, or raise starts."
        )
    return minima[index]


def _build(table: Table, system: System, order: Order, closure: Closure | None, devices: Devices) -> State:
    kind = table.kind(STATE_KEYS, "condensate")
    modes = _by_species(table, "modes", Table.count) if "modes" in table else None
    spin = _by_species(table, "spin", Table.value) if "spin" in table else None
    if "component" in table or (spin is not None and kind in ("ground", "thermal")):
        return _from_one_component(table, system, order, closure, devices, spin)
    if kind == "number":
        return number_state(system, table.value("occupations"), order)
    if kind == "result":
        state = regrid(_earlier(table), grid_of(system.space)) if table.flag("regrid") else _earlier(table)
        return state if modes is None and spin is None else embed(system, state, modes, spin=spin)
    particles = read_particles(table)
    orbitals = table.value("orbitals", (), None)
    sampling: PyTree = {key: table.count(key, at_least=0) for key in ("samples", "seed") if key in table}
    sampling |= {"precision": table.choice("precision", PRECISIONS, "double"), "devices": devices}
    if kind == "thermal":
        return thermal_state(system, particles, order, table.number("temperature"), modes=modes, **sampling)
    if kind == "ground":
        own = read_order(table) if "order" in table else order
        way = table.choice("method", WAYS, "auto")
        limits = table.given("tolerance", "max_time", "magnetisation")
        limits["guess"] = _guess(table, system, particles)
        return ground_state(system, particles, own, modes=modes, closure=closure, method=way, **limits, **sampling)
    if kind == "rdm":
        return from_rdm(system, table.value("rho"), particles, orbitals=orbitals)
    if kind == "wavefunction":
        weights = table.value("weights", (), None)
        return from_wavefunction(system, table.value("psi"), particles, order, weights=weights, orbitals=orbitals)
    orbital = _orbitals(table, "orbital", system)
    return condensate(system, particles, order, orbital=orbital, spin=spin, modes=modes, **sampling)


def read_state(
    table: Table, system: System, order: Order, options: Mapping[str, PyTree], devices: Devices = None
) -> State:
    """`options` are those of the run that it is for."""
    closure = options["closure"]
    own = closure if closure and closure.closes is Subject.CUMULANTS else None  # No other bears on a ground state.
    state = _build(table, system, order, own, devices)
    check_pair(system, state)
    if state.order != order:
        if isinstance(order, str) or order > state.representation.order:
            raise ValueError(f"solve.order = {order!r} is above the state's own order, {state.order}. Lower it.")
        state = state.truncate(order)
    if "average" not in table:
        return state
    if closure is None:
        own = default_closure(state.representation, options["correction"])
    return time_average(system, state, table.number("average", above=0), closure=own or ClusterClosure())
