"""Case files: a problem in TOML. docs/case-files.md lists every key."""

import contextlib
import importlib.resources
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..base import Cause, Devices, Doubt, Json, TooLarge, check_choice, collecting, say, warn
from ..closures.base import Closure, Subject
from ..closures.ursell import UrsellClosure
from ..dynamics.methods import Order, for_order
from ..solver.options import Options
from ..solver.problem import make_equation
from ..solver.warnings import will_be_unstable
from ..states.state import State
from ..stationary.failure import NotConverged
from ..systems.base import System
from ..systems.table import Table as Measured
from ..systems.table import table_in
from ..systems.units import FURTHER_NAMES, NAMES, Units
from .events import read_dissipation, read_pulses
from .formula import CONSTANTS, FUNCTIONS
from .options import SOLVE_KEYS, read_closure, read_correction, read_options, read_order, read_times
from .output import read_correlated, read_output
from .states import depends_on_closure, read_particles, read_preparation, read_state
from .systems import read_system
from .tables import Sources, Table
from .text import parse_toml, read_text

_TABLES = "units tables parameters system state solve closure correction dissipation pulses".split()
_TABLES += "output spectrum correlations sweep".split()
_RESERVED = ("t", "x", "y", "z", "r", "n", *CONSTANTS, *FUNCTIONS)
_EXAMPLES = importlib.resources.files(__package__) / "examples"
URSELL_CHOSEN = "The cluster closure is spuriously unstable here, so this case runs with the Ursell closure."


class Start(NamedTuple):
    """What a run needs besides its system and its times."""

    state: State
    options: dict[str, PyTree]
    doubts: list[Doubt]  # Those that the preparation of the state has raised.


def _read_units(table: Table) -> Units:
    table.allow(["atom"])
    named = isinstance(atom := table.raw("atom"), str) and any(map(str.isalpha, atom))
    try:
        return Units(atom if named else table.number("atom"))
    except ValueError as error:
        raise ValueError(f"In {table.label('atom')}: {error}") from None


def _read_measured(tables: Table, name: str) -> Measured:
    """From the name of a file, or from { file, columns }."""
    if isinstance(tables.raw(name), dict):
        (own := tables.table(name)).allow(("file", "columns"))
        file, columns = own.text("file"), own.raw("columns", None)
    else:
        file, columns = tables.text(name), None
    return table_in(file, tables.sources.read(tables.label(name), file), columns)


class Case:
    """A problem read from a case file: `solve(case.system, case.state, case.times, **case.options)` runs it.

    All but the state is checked at once. The state, which may take long, is built when it is first used.
    A case that names no closure and no correction gets Ursell's where the cluster closure would be spuriously unstable.
    """

    def __init__(
        self,
        text: str,
        sources: Sources,
        *,
        entries: dict[str, Json] | None = None,
        particles: Json = None,
        say: Callable[[str], None] = say,
    ) -> None:
        self.text, self.sources = text, sources
        numbers: dict[str, float | Measured] = {}
        self.root = root = Table("", parse_toml(text) if entries is None else entries, numbers, sources)
        root.allow(_TABLES)
        if "units" in root:
            root.units = _read_units(root.table("units"))
            numbers |= {name.lower(): getattr(root.units, name) for name in NAMES}
        parameters, state, solve = root.table("parameters", {}), root.table("state"), root.table("solve")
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
        root.table("spectrum", {}).allow(["count"])
        self.spectrum_count = root.table("spectrum", {}).count("count", 6)
        self.system: System = read_system(root.table("system"))
        self._preparation = read_preparation(state, root.table("system")) or self.system
        self.written = options = read_options(solve) | read_output(root.table("output", {}), self.system)
        if root.units is not None:
            options["units"] = root.units
        if jumps := read_dissipation(root.table("dissipation", {}), self.system):
            options["dissipation"] = jumps
        if pulses := read_pulses(root, self.system):
            options["pulses"] = pulses
        self.operators = read_correlated(root.table("correlations", {}), self.system)
        method = for_order(self.order, self.system.space, bool(jumps))
        named = "closure" in root or (method.closes is Subject.RDMS and "file" not in state)  # Else the state decides.
        options["closure"] = read_closure(root.table("closure", {})) if named else None
        options["correction"] = read_correction(root.table("correction", {"kind": "none"}))
        chosen = "closure" in root or options["correction"] is not None
        self.leaves_closure_open = method.closes is Subject.RDMS and not chosen
        self.say = say
        self.devices: Devices = None  # Those of all processes, if they run it together.

    @cached_property
    def times(self) -> np.ndarray:
        return read_times(self.root.table("solve"))

    def _prepare(self, closure: Closure | None) -> Start:
        with collecting() as doubts:
            state = read_state(self.root.table("state"), self._preparation, self.order, closure, self.devices)
        return Start(state, self.written, doubts)

    @cached_property
    def as_written(self) -> Start:
        return self._prepare(self.written["closure"])

    def under_ursell(self) -> Start:
        """The start that the case would have if it named that closure."""
        self.say(URSELL_CHOSEN)
        first, closure = self.as_written, UrsellClosure()
        if depends_on_closure(self.root.table("state")):
            # The doubts about the first state have been issued. It also serves where the second cannot be found.
            with collecting(silent=True), contextlib.suppress(NotConverged):
                second = self._prepare(closure)
                new = [x for x in second.doubts if x.cause is Cause.STATE and x not in first.doubts]
                first = second._replace(doubts=first.doubts + new)
            warn(first.doubts[len(self.as_written.doubts) :])
        return first._replace(options=self.written | {"closure": closure})

    def _will_be_unstable(self) -> bool:
        if not self.leaves_closure_open or "t_end" not in self.root.table("solve"):
            return False
        state = self.as_written.state
        try:
            equation = make_equation(self.system, state, self.times, Options(closure=self.written["closure"]))
        except TooLarge:  # The run will say so. The state may yet serve another.
            return False
        return will_be_unstable(equation, state, self.times)

    @cached_property
    def start(self) -> Start:
        return self.under_ursell() if self._will_be_unstable() else self.as_written

    @cached_property
    def state(self) -> State:
        return self.start.state

    @cached_property
    def options(self) -> dict[str, PyTree]:
        """Those of `solve`. Where the case leaves the closure open, the state is built to choose it."""
        return self.start.options if self.leaves_closure_open else self.written


def read_case(path: str | os.PathLike[str]) -> Case:
    """Read and check a case file. Data files that it names are found relative to it."""
    return Case(read_text(Path(path)), Sources(Path(path).parent))


def example_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _EXAMPLES.iterdir() if file.name.endswith(".toml"))


def example_text(name: str) -> str:
    check_choice("example", name.lower(), example_names())
    return (_EXAMPLES / f"{name.lower()}.toml").read_text(encoding="utf-8")


def read_example(name: str) -> Case:
    return Case(example_text(name), Sources(Path()))
