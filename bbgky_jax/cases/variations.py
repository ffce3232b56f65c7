"""One case, varied: its [sweep] table, and its state at other orders."""

import copy
import hashlib
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from ..api.transforms import embed
from ..base import Json, nearest, show
from ..closures.base import Subject
from ..fock.basis import dimension
from ..results.sweep import Sweep, points_of
from ..states.arguments import ModeCounts
from ..states.representation import Order
from ..states.state import State, modes_by_species
from ..studies.neighbours import ALL_MODES
from ..studies.sweep import MAX_MEMBERS, as_values, sweep
from ..systems.base import System
from .case import Case
from .states import STATE_KEYS
from .tables import Table

_OF_ORBITALS = ("modes", "order", "method", "max_time", "average")  # Keys of [state] that "bogoliubov" does not take.
_MOST_STATES = 10**5  # Of a wavefunction that is searched for only to compare with.
_RANGE = ("from", "to", "count", "log")
_SWEPT_TABLES = ("units", "tables", "parameters", "system", "state", "solve", "closure", "correction", "dissipation")


def varied(case: Case, changes: dict[str, Json]) -> Case:
    """The case with new values for keys such as "system.u". None removes a key."""
    entries = copy.deepcopy(dict(case.root.entries))
    for key, value in changes.items():
        *tables, last = key.split(".")
        table = entries
        for name in tables:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise ValueError(f"sweep.{key} cannot be set, because {name} is not a table.")
        table[last] = value
        if value is None:
            del table[last]
    return Case(case.text, case.sources, entries=entries)


def state_at(case: Case, order: Order, modes: ModeCounts, samples: int | None = None) -> State:
    """The case's initial state at another order, and on a grid with more orbitals. Its closure stays, if it can."""
    if order == case.order and modes is None:
        return case.state
    table = case.root.table("state")
    changes: dict[str, Json] = {"solve.order": order}
    if order == ALL_MODES:
        changes |= dict.fromkeys(["closure", "correction", *(f"state.{key}" for key in _OF_ORBITALS)])
        return varied(case, changes | {"state.samples": samples}).state
    if case.options["closure"] is not None and case.options["closure"].closes is Subject.CUMULANTS:
        changes["closure"] = {"kind": "ursell"}
    if isinstance(own := table.raw("order", None), int | float) and not isinstance(order, str) and own < order:
        changes["state.order"] = None
    if modes is not None and "modes" in STATE_KEYS[table.kind(STATE_KEYS, "condensate")]:
        changes["state.modes"] = modes
        if isinstance(modes, int) and dimension(modes, int(case.state.count)) > _MOST_STATES and "order" in table:
            # The default search gives the same state for a condensate, at a cost that does not grow with N.
            changes |= {"state.order": None, "closure": None, "correction": None}
    state = varied(case, changes).state
    return state if modes in (None, modes_by_species(state.representation.basis)) else embed(case.system, state, modes)


def _range(table: Table) -> list[float]:
    table.allow(_RANGE)
    count = table.count("count")
    logarithmic = table.flag("log")
    if count > MAX_MEMBERS:
        raise ValueError(f"{table.label('count')} = {count} is above the limit of {MAX_MEMBERS:,} members.")
    ends = [table.number(key, **({"above": 0} if logarithmic else {})) for key in ("from", "to")]
    # Rounding makes 10, 100, 1000 whole numbers, as particles must be.
    return [float(f"{x:.14g}") for x in (np.geomspace if logarithmic else np.linspace)(ends[0], ends[1], count)]


def _lists(table: Table, prefix: str = "") -> dict[str, list[Json]]:
    found = {}
    for key, value in table.entries.items():
        if isinstance(value, list):
            found[prefix + key] = value
        elif not isinstance(value, dict):
            if (prefix, key) != ("", "paired"):
                raise TypeError(f"{table.label(key)} must be a list, or {{ from, to, count }}, not {show(value)}.")
        elif set(value) & set(_RANGE):
            found[prefix + key] = _range(table.table(key))
        else:
            found |= _lists(table.table(key), f"{prefix}{key}.")
    return found


def sweep_case(case: Case, path: Path, **how: PyTree) -> Sweep:
    table = case.root.table("sweep")
    paired = table.flag("paired")
    declared = [f"parameters.{name}" for name in case.root.table("parameters", {}).entries]
    values = as_values(_lists(table), paired)
    for key in values:
        start = key.partition(".")[0]
        if "." not in key or start not in _SWEPT_TABLES or (start == "parameters" and key not in declared):
            known = [f"{name}.{inner}" for name in _SWEPT_TABLES for inner in case.root.table(name, {}).entries]
            raise ValueError(f"The key sweep.{key} is unknown. {nearest(key, known)}")
    for point in points_of(values, paired):  # So that a bad member is refused before any is run.
        try:
            varied(case, point)
        except (ValueError, TypeError) as error:
            raise ValueError(f"In the sweep, at {point}: {error}") from error

    def build(**point: object) -> tuple[System, State, dict[str, PyTree]]:
        member = varied(case, point)
        return member.system, member.state, {"times": member.times, **member.options}

    inputs = "".join(f"\n# {name}: {hashlib.sha256(data).hexdigest()}" for name, data in case.sources.files.items())
    return sweep(build, values, paired=paired, path=path, case=case.text + inputs, **how)
