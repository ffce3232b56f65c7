"""The tables that say how to solve."""

import inspect
import io

import diffrax
import numpy as np
from jaxtyping import PyTree

from ..base import PRECISIONS, nearest
from ..closures.alternative import AlternativeClosure
from ..closures.base import Closure
from ..closures.cluster import ClusterClosure, CumulantClosure
from ..closures.learned import LearnedClosure
from ..closures.learned_ursell import LearnedUrsellClosure
from ..closures.ursell import UrsellClosure
from ..corrections.base import AbstractCorrection
from ..corrections.damping import CumulantDamping
from ..corrections.eom import EomCorrection
from ..corrections.flow import PositivityFlow
from ..corrections.purification import SCHEMES, Purification
from ..methods.table import order_words
from ..solver.options import NUMBERS
from ..states.bases import GAUGES
from ..states.representation import Order
from .tables import Table

MAX_SAVES = 10**7
SOLVE_KEYS = ("order", "t_start", "t_end", "save_every", "solver", "gauge", "precision", *NUMBERS)
_SOLVERS = {"dopri8": diffrax.Dopri8, "tsit5": diffrax.Tsit5, "dopri5": diffrax.Dopri5, "bosh3": diffrax.Bosh3}
_CLOSURES: dict[str, type[Closure]] = {
    "cluster": ClusterClosure,
    "ursell": UrsellClosure,
    "cumulant": CumulantClosure,
    "alternative": AlternativeClosure,
}
_CORRECTIONS = {"flow": PositivityFlow, "eom": EomCorrection, "purification": Purification, "damping": CumulantDamping}


def read_order(table: Table, key: str = "order") -> Order:
    value = table.raw(key)
    if isinstance(value, str) and (word := value.strip().lower()).isalpha() and word not in table.numbers:
        if word not in order_words():
            raise ValueError(
                f"{table.label(key)} must be a whole number, not '{value}'. {nearest(word, order_words())}"
            )
        return word
    return table.count(key)


def save_times(start: float, end: float, every: float) -> np.ndarray:
    """The times from `start` in steps of `every`. The last step is shorter if that is needed to land on `end`."""
    count = (end - start) / every
    if not count <= MAX_SAVES:
        raise ValueError(f"solve.save_every = {every:g} asks for {count:.3g} saves, above the limit of 1e7. Raise it.")
    return np.append(start + every * np.arange(max(1, np.ceil(count - 1e-6))), end)


def read_spacing(table: Table) -> float:
    start = table.number("t_start", 0.0)
    return table.number("save_every", (table.number("t_end", above=start) - start) / 100, above=0)


def read_times(table: Table) -> np.ndarray:
    return save_times(table.number("t_start", 0.0), table.number("t_end"), read_spacing(table))


def _weights(table: Table) -> io.BytesIO:
    file = io.BytesIO(table.sources.read(table.label("weights"), table.text("weights")))
    file.name = table.text("weights")
    return file


def read_closure(table: Table) -> Closure:
    trained = {"learned": ("weights", "pretrained"), "learned-ursell": ("weights",)}
    kind = table.kind(dict.fromkeys(_CLOSURES, ()) | trained, "ursell")
    if kind in _CLOSURES:
        return _CLOSURES[kind]()
    if kind == "learned-ursell":
        return LearnedUrsellClosure.load(_weights(table))
    if ("weights" in table) == ("pretrained" in table):
        raise ValueError(
            'A learned closure needs one of closure.weights, a file, and closure.pretrained, such as "dimer-2".'
        )
    if "pretrained" in table:
        return LearnedClosure.pretrained(table.text("pretrained").lower())
    return LearnedClosure.load(_weights(table))


def read_correction(table: Table) -> AbstractCorrection | None:
    """The correction of a case. The keys of its table are the arguments of its class."""
    keys = {kind: list(inspect.signature(correction).parameters) for kind, correction in _CORRECTIONS.items()}
    if (kind := table.kind(keys | {"none": []})) == "none":
        return None
    settings = table.given(*(key for key in keys[kind] if key not in ("symmetry", "scheme")))
    if "symmetry" in table:
        named = isinstance(table.raw("symmetry"), str)
        settings["symmetry"] = table.choice("symmetry", ["parity"]) if named else table.value("symmetry")
    if kind == "purification":
        settings |= {"interval": table.number("interval"), "scheme": table.choice("scheme", SCHEMES, "minimal")}
    return _CORRECTIONS[kind](**settings)


def read_options(table: Table) -> dict[str, PyTree]:
    """Keyword arguments for `solve`."""
    options = table.given(*NUMBERS)
    if "solver" in table:
        options["solver"] = _SOLVERS[table.choice("solver", _SOLVERS)]()
    if "gauge" in table:
        options["gauge"] = table.choice("gauge", GAUGES)
    if "precision" in table:
        options["precision"] = table.choice("precision", PRECISIONS)
    return options
