"""Checks on the arguments that all state constructors share."""

from typing import Any

import numpy as np

from ..base.checks import allowance, as_array, as_count, as_scalar, is_traced, namespace
from ..dynamics.bases import basis_on
from ..dynamics.representation import NumberStates
from ..dynamics.selection import for_order
from ..systems.grids import AbstractGrid
from ..systems.trap import GridSystem, System, check_system


def mode_count(system: System, modes: Any) -> int:
    check_system(system)
    if not isinstance(system, GridSystem):
        if modes is not None and as_count("modes", modes) != system.modes:
            raise ValueError(f"modes = {modes}, but this fixed basis has {system.modes}. Leave modes out.")
        return system.modes
    if modes is None:
        raise ValueError("On a grid, modes must give the number of orbitals. Try modes=4.")
    if as_count("modes", modes) > system.grid.size:
        raise ValueError(
            f"modes = {modes} is more orbitals than the grid's {system.grid.size} points. Lower modes or add points."
        )
    return int(modes)


def plan_state(system: System, particles: Any, order: Any, modes: Any) -> tuple[NumberStates, Any]:
    """The representation of the state to be built, which fits in memory, and N as a float."""
    modes = mode_count(system, modes)
    representation = for_order(basis_on(system.space, modes), order, particles)
    if is_traced(particles):
        count = as_scalar("particles", particles)
    else:
        count = np.asarray(float(as_count("particles", particles)))
        if representation.order > count:
            raise ValueError(f'order = {order} is above particles = {particles}. Lower the order, or use "full".')
    representation.require(representation.workspace())
    return representation, count


def pack_orbitals(columns: Any) -> Any:
    return namespace(columns).stack([columns.T.real, columns.T.imag])


def orbital_columns(name: str, values: Any, grid: AbstractGrid) -> Any:
    """Function values of shape (*grid.shape, modes) as orthonormal columns of √w φ."""
    values = as_array(name, values)
    if values.shape[:-1] != grid.shape:
        raise ValueError(
            f"{name} has shape {values.shape}, but it needs one column of values an orbital: "
            f"shape ({', '.join(map(str, grid.shape))}, modes)."
        )
    columns = (values * np.sqrt(grid.weights)[..., None]).reshape(grid.size, -1)
    if not is_traced(columns):
        excess = columns.conj().T @ columns - np.eye(columns.shape[1])
        if (defect := np.abs(excess).max()) > allowance(values, 1e-7):
            raise ValueError(
                f"{name} are not orthonormal: their overlaps are off by up to {defect:.3g}. "
                "They are values φ(x), normalised as Σ grid.weights · |φ|² = 1."
            )
        columns = columns - columns @ excess / 2
    return columns
