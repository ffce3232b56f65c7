"""The [state] table."""

from ..states.condensate import condensate
from ..states.given import from_rdm
from ..states.state import Order, State
from ..systems.trap import GridSystem, System
from .systems import coordinate_names, site_coordinates
from .tables import Table

STATE_KEYS = {
    "condensate": ("particles", "modes", "orbital"),
    "rdm": ("particles", "rho", "orbitals"),
}


def _condensate(table: Table, system: System, order: Order, modes: int | None) -> State:
    orbital = table.value("orbital", coordinate_names(system.space.shape), None)
    if callable(orbital) and not isinstance(system, GridSystem):
        orbital = orbital(*site_coordinates(system.space.shape))
    return condensate(system, table.count("particles"), order, orbital=orbital, modes=modes)


def read_state(table: Table, system: System, order: Order) -> State:
    kind = table.kind(STATE_KEYS, "condensate")
    modes = table.count("modes") if "modes" in table else None
    if kind == "condensate":
        return _condensate(table, system, order, modes)
    state = from_rdm(system, table.value("rho"), table.count("particles"), orbitals=table.value("orbitals", (), None))
    if order == "full":
        raise ValueError('An RDM holds no wavefunction, so solve.order cannot be "full". Give a number.')
    return state.truncate(order)
