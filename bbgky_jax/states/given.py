"""States from matrices and vectors that the user supplies."""

from typing import Any

import numpy as np

from ..fock.basis import dimension, order_of
from ..fock.packing import pack
from ..support.checks import as_array, check_hermitian, is_traced
from ..systems.trap import GridSystem, System, check_system
from .arguments import orbital_columns, plan_state, to_frame
from .state import State


def given_frame(system: System, orbitals: Any) -> tuple[int, Any]:
    """The number of modes, and on a grid the frame of the given orbitals."""
    check_system(system)
    if not isinstance(system, GridSystem):
        if orbitals is not None:
            raise ValueError("orbitals has no meaning on a fixed basis. Give the state in the system's own modes.")
        return system.modes, None
    if orbitals is None:
        raise ValueError("On a grid, orbitals must give the values of the modes, of shape (*grid.shape, modes).")
    columns = orbital_columns("orbitals", orbitals, system.grid)
    return columns.shape[1], to_frame(columns)


def from_rdm(system: System, rho: Any, particles: Any, *, orbitals: Any = None) -> State:
    """The state whose top RDM is `rho`, a Hermitian matrix over number states with trace 1.

    The order follows from the size; with one mode, where it cannot, it is 1. On a grid, `orbitals` holds
    the values of the modes, with shape (*grid.shape, modes). This works under `jit` and `grad`.
    """
    modes, frame = given_frame(system, orbitals)
    rho = as_array("rho", rho)
    order = order_of(len(rho), modes) if rho.ndim == 2 and rho.shape[0] == rho.shape[1] else None
    if order is None:
        sizes = ", ".join(str(dimension(modes, o)) for o in range(1, 5))
        raise ValueError(f"rho has shape {rho.shape}, but on {modes} modes it must be square, of size {sizes}, …")
    layout, count = plan_state(system, particles, order, modes)
    check_hermitian("rho", rho)
    if not is_traced(rho) and abs(np.trace(rho) - 1) > 1e-8:
        raise ValueError(f"rho has trace {np.trace(rho).real:.10g}, but an RDM has trace 1. Divide it by its trace.")
    return State(pack(rho + rho.conj().T) / 2, frame, count, layout)
