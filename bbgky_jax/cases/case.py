"""Case files: a problem in TOML. docs/case-files.md lists every key."""

import importlib.resources
import os
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..base import Devices, Diagnostic, Json, check_choice, collecting
from ..methods.table import method_for
from ..states.representation import Order
from ..states.state import State
from ..systems.base import System
from ..systems.table import Table as Measured
from ..systems.table import table_in
from ..systems.units import FURTHER_NAMES, NAMES, Units
from .events import read_dissipation, read_pulses
from .formula import CONSTANTS, FUNCTIONS
from .options import SOLVE_KEYS, read_closure, read_correction, read_options, read_order, read_times
from .output import read_correlated, read_excited, read_output
from .states import read_particles, read_preparation, read_state
from .systems import read_system
from .tables import Sources, Table
from .text import parse_toml, read_text

_TABLES = "units tables parameters system state solve closure correction dissipation pulses".split()
_TABLES += "output spectrum correlations sweep".split()
_RESERVED = ("t", "x", "y", "z", "r", "n", *CONSTANTS, *FUNCTIONS)
_EXAMPLES = importlib.resources.files(__package__) / "examples"


class Start(NamedTuple):
    state: State
    diagnostics: list[Diagnostic]  # Those that its preparation has raised.


def _read_units(table: Table) -> Units:
    table.allow(["atom"])
    named = isinstance(atom := table.raw("atom"), str) and any(map(str.isalpha, atom))
    try:
        return Units(atom if named else table.number("atom"))
    except ValueError as error:
        raise ValueError(f"In {table.label('atom')}: {error}") from None


def _read_measured(tables: Table, name: str) -> Measured:
    """A measured table, from the name of a file or from { file, columns }."""
    if isinstance(tables.raw(name), dict):
        (own := tables.table(name)).allow(("file", "columns"))
        file = own.text("file")
        columns = own.raw("columns", None)
    else:
        file = tables.text(name)
        columns = None
    return table_in(file, tables.sources.read(tables.label(name), file), columns)


class Case:
    """A problem read from a case file: `solve(case.system, case.state, case.times, **case.options)` runs it.

    All but the state is checked at once. The state, which may take long, is built when it is first used.

    Args:
        text: The content of the case file.
        sources: Where its data files are found.
        entries: The parsed tables, if they differ from the text, as in a sweep.
        particles: The number of atoms, if the state is known already.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("dimer.toml").write_text('''
        ...     system = { kind = "bose-hubbard", sites = 2, J = 1.0, U = 0.02 }
        ...     state = { kind = "condensate", particles = 10, orbital = [1, 0] }
        ...     solve = { order = 2, t_end = 1.0, save_every = 0.1 }
        ... ''')
        >>> case = bb.read_case("dimer.toml")
        >>> isinstance(case, bb.Case), len(case.times)
        (True, 11)
    """

    def __init__(
        self,
        text: str,
        sources: Sources,
        *,
        entries: dict[str, Json] | None = None,
        particles: Json = None,
    ) -> None:
        self.text = text
        self.sources = sources
        numbers: dict[str, float | Measured] = {}
        self.root = root = Table("", parse_toml(text) if entries is None else entries, numbers, sources)
        root.allow(_TABLES)
        if "units" in root:
            root.units = _read_units(root.table("units"))
            numbers |= {name.lower(): getattr(root.units, name) for name in NAMES}
        parameters = root.table("parameters", {})
        state = root.table("state")
        solve = root.table("solve")
        solve.allow(SOLVE_KEYS)
        particles = read_particles(state) if particles is None else particles
        if isinstance(particles, dict):
            numbers |= {f"n_{name}": float(count) for name, count in particles.items()}
        numbers["n"] = float(sum(particles.values()) if isinstance(particles, dict) else particles)
        taken = {*_RESERVED, *numbers}
        if root.units is not None:
            numbers |= {name.lower(): getattr(root.units, name) for name in FURTHER_NAMES}
        for table, read in ((root.table("tables", {}), _read_measured), (parameters, Table.number)):
            for name in table.entries:
                if name in taken or not name.isidentifier():
                    label = table.label(name)
                    raise ValueError(f"{label} cannot be used in formulas, which ignore letter case. Rename it.")
                numbers[name] = read(table, name)
                taken.add(name)
        self.order: Order = read_order(solve)
        if "t_end" in solve or "spectrum" not in root:
            _ = self.times
        root.table("spectrum", {}).allow(["count", "operator"])
        self.spectrum_count = root.table("spectrum", {}).count("count", 6)
        self.system: System = read_system(root.table("system"))
        self.spectrum_operator = read_excited(root.table("spectrum", {}), self.system)
        self._preparation = read_preparation(state, root.table("system")) or self.system
        options = read_options(solve) | read_output(root.table("output", {}), self.system)
        if root.units is not None:
            options["units"] = root.units
        if jumps := read_dissipation(root.table("dissipation", {}), self.system):
            options["dissipation"] = jumps
        if pulses := read_pulses(root, self.system):
            options["pulses"] = pulses
        self.operators = read_correlated(root.table("correlations", {}), self.system)
        if jumps:
            method_for(self.order).check_dissipation()
        options["closure"] = read_closure(root.table("closure")) if "closure" in root else None
        options["correction"] = read_correction(root.table("correction", {"kind": "none"}))
        self.options: dict[str, PyTree] = options  # Those of `solve`.
        self.devices: Devices = None  # Those of all processes, if they run it together.

    @cached_property
    def times(self) -> np.ndarray:
        return read_times(self.root.table("solve"))

    @cached_property
    def start(self) -> Start:
        table = self.root.table("state")
        with collecting() as diagnostics:
            state = read_state(table, self._preparation, self.order, self.options, self.devices)
        return Start(state, diagnostics)

    @property
    def state(self) -> State:
        return self.start.state


def read_case(path: str | os.PathLike[str]) -> Case:
    """Read and check a case file. Data files that it names are found relative to it.

    Args:
        path: A TOML file, as docs/case-files.md describes it.

    Returns:
        The `Case`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("dimer.toml").write_text('''
        ...     system = { kind = "bose-hubbard", sites = 2, J = 1.0, U = 0.02 }
        ...     state = { kind = "condensate", particles = 10, orbital = [1, 0] }
        ...     solve = { order = 2, t_end = 1.0, save_every = 0.1 }
        ... ''')
        >>> case = bb.read_case("dimer.toml")
        >>> case.state.particles
        10
    """
    return Case(read_text(Path(path)), Sources(Path(path).parent))


def example_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _EXAMPLES.iterdir() if file.name.endswith(".toml"))


def example_text(name: str) -> str:
    check_choice("example", name.lower(), example_names())
    return (_EXAMPLES / f"{name.lower()}.toml").read_text(encoding="utf-8")


def read_example(name: str) -> Case:
    return Case(example_text(name), Sources(Path()))
