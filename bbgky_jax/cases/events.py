"""What happens to the atoms besides their Hamiltonian: the tables [dissipation] and [[pulses]]."""

from functools import partial

import numpy as np
from jaxtyping import PyTree

from ..base import show
from ..states.pulses import PulseLike
from ..systems.base import System
from ..systems.dissipation import Dephasing, Dissipator, Loss
from .systems import coordinate_names, on_sites
from .tables import Table, Value

_JUMPS: dict[str, PyTree] = {
    "loss": Loss,
    "two_body_loss": partial(Loss, bodies=2),
    "three_body_loss": partial(Loss, bodies=3),
    "dephasing": Dephasing,
}
_OF_LOSS = ("rate", "constant", "bodies", "of", "across", "breaks")
_OF_PULSE = ("t", "u", "angle", "phase")


def _rate(table: Table, key: str, system: System) -> Value:
    if isinstance(table.raw(key), dict):
        return {name: _rate(table.table(key), name, system) for name in table.raw(key)}
    return on_sites(table, key, system.space.base)


def _lost(table: Table) -> str | list[str] | None:
    """Names are spelled as the keys that define them."""
    of = table.raw("of", None)
    if not all(isinstance(name, str) for name in (of if isinstance(of, list) else [of or ""])):
        raise TypeError(f'{table.label("of")} must list components, as in ["up", "down"], not {show(of)}.')
    spelled = [name.strip().lower().replace("-", "_") for name in (of if isinstance(of, list) else [of or ""])]
    return spelled if isinstance(of, list) else spelled[0] or None


def _listed_loss(table: Table, system: System) -> Loss:
    table.allow(_OF_LOSS)
    if ("rate" in table) == ("constant" in table):
        raise ValueError(f"Each of {table.name} needs either a rate, or the constant of a laboratory.")
    bodies = table.count("bodies", 1)
    of = _lost(table)
    if "rate" in table:
        if "across" in table:
            raise ValueError(f"{table.label('across')} belongs to a constant, and not to a rate. Remove it.")
        return Loss(_rate(table, "rate", system), bodies, of=of)
    if table.units is None:
        raise ValueError(f'{table.label("constant")} needs a table [units], such as atom = "Rb87". Or give a rate.')
    return table.units.loss(_rate(table, "constant", system), bodies, of=of, across=table.value("across", (), []))


def read_dissipation(table: Table, system: System) -> list[Loss | Dephasing]:
    table.allow((*_JUMPS, "losses", "breaks"))
    jumps = [kind(_rate(table, key, system)) for key, kind in _JUMPS.items() if key in table]
    jumps += [_listed_loss(each, system) for each in table.tables("losses")]
    if jumps:
        Dissipator(jumps, system)  # This checks them against the system.
    return jumps


def _rotation(angle: float, phase: float) -> np.ndarray:
    """The rotation of a spin by this angle, about the axis in the x-y plane that makes the angle `phase` with x."""
    off = -1j * np.sin(angle / 2) * np.exp(-1j * phase)
    return np.array([[np.cos(angle / 2), off], [-off.conjugate(), np.cos(angle / 2)]])


def _pulse(table: Table, system: System) -> tuple[float, PulseLike]:
    table.allow(_OF_PULSE)
    if ("u" in table) == ("angle" in table) or ("u" in table and "phase" in table):
        raise ValueError(f"Each of {table.name} needs either its unitary u, or the angle and the phase of a rotation.")
    if "u" in table:
        return table.number("t"), table.matrix("u", coordinate_names(system.space.base.shape))
    return table.number("t"), _rotation(table.number("angle"), table.number("phase", 0.0))


def read_pulses(root: Table, system: System) -> list[tuple[float, PulseLike]]:
    return [_pulse(table, system) for table in root.tables("pulses")]
