"""The tables that say how to solve."""

import io
from typing import Any

import diffrax
import numpy as np

from ..base.checks import nearest
from ..closures.alternative import AlternativeClosure
from ..closures.base import AbstractClosure
from ..closures.cluster import ClusterClosure
from ..closures.cumulant import CumulantClosure
from ..closures.learned import LearnedClosure
from ..closures.ursell import UrsellClosure
from ..corrections.base import AbstractCorrection
from ..corrections.damping import CumulantDamping
from ..corrections.eom import EomCorrection
from ..corrections.flow import PositivityFlow
from ..corrections.purification import SCHEMES, Purification
from ..dynamics.bases import GAUGES
from ..states.state import Order
from .tables import Table

MAX_SAVES = 10**7
_NUMBERS = ("rtol", "atol", "dt", "regularisation", "max_step", "max_steps", "bound")
SOLVE_KEYS = ("order", "t_start", "t_end", "save_every", "solver", "gauge", *_NUMBERS)
_SOLVERS = {"dopri8": diffrax.Dopri8, "tsit5": diffrax.Tsit5, "dopri5": diffrax.Dopri5, "bosh3": diffrax.Bosh3}
_CLOSURES: dict[str, Any] = {
    "cluster": ClusterClosure,
    "ursell": UrsellClosure,
    "cumulant": CumulantClosure,
    "alternative": AlternativeClosure,
}
_CORRECTION_KEYS = {
    "flow": ("rate", "leak", "pair_weight", "width", "symmetry"),
    "eom": ("rate", "threshold", "width", "symmetry"),
    "purification": ("interval", "norm", "scheme", "threshold", "max_iterations", "symmetry"),
    "damping": ("rate",),
    "none": (),
}


def read_order(table: Table, key: str = "order") -> Order:
    value = table.raw(key)
    if isinstance(value, str) and (word := value.strip().lower()).isalpha() and word not in table.numbers:
        if word not in ("full", "wigner"):
            raise ValueError(
                f"{table.label(key)} must be a whole number, not '{value}'. {nearest(word, ['full', 'wigner'])}"
            )
        return "full" if word == "full" else "wigner"
    return table.count(key)


def save_times(start: float, end: float, every: float) -> np.ndarray:
    """From `start` in steps of `every`. The last step is shorter if that is needed to land on `end`."""
    count = (end - start) / every
    if not count <= MAX_SAVES:
        raise ValueError(f"solve.save_every = {every:g} asks for {count:.3g} saves, above the limit of 1e7. Raise it.")
    return np.append(start + every * np.arange(max(1, np.ceil(count - 1e-6))), end)


def read_spacing(table: Table) -> float:
    start = table.number("t_start", 0.0)
    return table.number("save_every", (table.number("t_end", above=start) - start) / 100, above=0)


def read_times(table: Table) -> np.ndarray:
    return save_times(table.number("t_start", 0.0), table.number("t_end"), read_spacing(table))


def read_closure(table: Table) -> AbstractClosure:
    kind = table.kind({**dict.fromkeys(_CLOSURES, ()), "learned": ("weights", "pretrained")}, "cluster")
    if kind != "learned":
        return _CLOSURES[kind]()
    if ("weights" in table) == ("pretrained" in table):
        raise ValueError(
            'A learned closure needs one of closure.weights, a file, and closure.pretrained, such as "dimer".'
        )
    if "pretrained" in table:
        return LearnedClosure.pretrained(table.text("pretrained").lower())
    file = io.BytesIO(table.sources.read(table.label("weights"), table.text("weights")))
    file.name = table.text("weights")
    return LearnedClosure.load(file)


def read_correction(table: Table) -> AbstractCorrection | None:
    kind = table.kind(_CORRECTION_KEYS)
    if kind == "none":
        return None
    settings = table.given(*(key for key in _CORRECTION_KEYS[kind] if key not in ("symmetry", "scheme")))
    if "symmetry" in table:
        named = isinstance(table.raw("symmetry"), str)
        settings["symmetry"] = table.choice("symmetry", ["parity"]) if named else table.value("symmetry")
    if kind == "purification":
        settings |= {"interval": table.number("interval"), "scheme": table.choice("scheme", SCHEMES, "minimal")}
        return Purification(**settings)
    kinds: dict[str, Any] = {"eom": EomCorrection, "flow": PositivityFlow, "damping": CumulantDamping}
    return kinds[kind](**settings)


def read_options(table: Table) -> dict[str, Any]:
    """Keyword arguments for `solve`."""
    options = table.given(*_NUMBERS)
    if "solver" in table:
        options["solver"] = _SOLVERS[table.choice("solver", _SOLVERS)]()
    if "gauge" in table:
        options["gauge"] = table.choice("gauge", GAUGES)
    return options
