"""Case files: a problem in TOML. docs/case-files.md lists every key."""

import importlib.resources
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..base.checks import check_choice
from ..states.state import Order, State
from ..systems.base import System
from .formula import CONSTANTS, FUNCTIONS
from .options import SOLVE_KEYS, read_closure, read_correction, read_options, read_order, read_times
from .output import read_output
from .states import read_particles, read_preparation, read_state
from .systems import read_dissipation, read_system
from .tables import Sources, Table
from .text import parse_toml, read_text

_TABLES = (
    "parameters",
    "system",
    "state",
    "solve",
    "closure",
    "correction",
    "dissipation",
    "output",
    "spectrum",
    "sweep",
)
_RESERVED = ("t", "x", "y", "z", "r", "n", *CONSTANTS, *FUNCTIONS)
_EXAMPLES = importlib.resources.files(__package__) / "examples"


class Case:
    """A problem read from a case file: `solve(case.system, case.state, case.times, **case.options)` runs it.

    All but the state is checked at once. The state, which may take long, is built when it is first used.
    """

    def __init__(
        self, text: str, sources: Sources, *, entries: dict[str, Any] | None = None, particles: Any = None
    ) -> None:
        self.text, self.sources = text, sources
        numbers: dict[str, Any] = {}
        self.root = root = Table("", parse_toml(text) if entries is None else entries, numbers, sources)
        root.allow(_TABLES)
        parameters, state, solve = root.table("parameters", {}), root.table("state"), root.table("solve")
        solve.allow(SOLVE_KEYS)
        particles = read_particles(state) if particles is None else particles
        if isinstance(particles, dict):
            numbers |= {f"n_{name}": float(count) for name, count in particles.items()}
        numbers["n"] = float(sum(particles.values()) if isinstance(particles, dict) else particles)
        for name in parameters.entries:
            if name in (*_RESERVED, *numbers) or not name.isidentifier():
                raise ValueError(f"parameters.{name} cannot be used in formulas, which ignore letter case. Rename it.")
            numbers[name] = parameters.number(name)
        self.order: Order = read_order(solve)
        if "t_end" in solve or "spectrum" not in root:
            _ = self.times
        root.table("spectrum", {}).allow(["count"])
        self.spectrum_count = root.table("spectrum", {}).count("count", 6)
        self.system: System = read_system(root.table("system"))
        self._preparation = read_preparation(state, root.table("system")) or self.system
        self.options: dict[str, Any] = read_options(solve) | read_output(root.table("output", {}), self.system)
        if jumps := read_dissipation(root.table("dissipation", {}), self.system):
            self.options["dissipation"] = jumps
        own = jumps or self.order == "wigner" or isinstance(particles, dict) or "file" in state  # The state decides.
        self.options["closure"] = None if own and "closure" not in root else read_closure(root.table("closure", {}))
        self.options["correction"] = read_correction(root.table("correction", {"kind": "none"}))

    @cached_property
    def times(self) -> np.ndarray:
        return read_times(self.root.table("solve"))

    @cached_property
    def state(self) -> State:
        return read_state(self.root.table("state"), self._preparation, self.order, self.options["closure"])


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
