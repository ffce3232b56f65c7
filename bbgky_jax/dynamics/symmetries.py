"""Turning the symmetry that a correction names into an operator, and checking that the problem has it."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import is_traced
from ..corrections.symmetry import Symmetry
from ..fock.operators import as_matrix, interaction
from ..fock.packing import pack
from ..systems.base import System
from ..systems.drive import value_at
from ..systems.grids import AbstractGrid, FourierGrid
from ..systems.trap import GridSystem
from .bases import Basis
from .representations.base import Representation

_TOLERANCE = 1e-6


def _mirror(grid: AbstractGrid) -> np.ndarray:
    """For each point, the index of its image through the grid's centre."""
    images = [(isinstance(axis, FourierGrid) - 1 - np.arange(axis.points)) % axis.points for axis in grid.axes]
    return np.arange(grid.size).reshape(grid.shape)[np.ix_(*images)].ravel()


def _defect(difference: Array, whole: Array) -> Array:
    return jnp.abs(difference).max() / (jnp.abs(whole).max() + 1e-300)


def _hamiltonian_defects(symmetry: Symmetry, system: System, basis: Basis, orbitals: Any, t: Array) -> dict[str, Array]:
    h, v = basis.elements(system, t, orbitals)[:2]
    parts = {"the one-body Hamiltonian": (pack(h), 1), "the interaction": (as_matrix(interaction(v, 2)), 2)}
    found = {name: _defect(op - symmetry.project(op, order), op) for name, (op, order) in parts.items()}
    if symmetry.reflects and isinstance(system, GridSystem):
        potential = value_at(system.potential, t).ravel()
        found["the potential"] = _defect(potential - potential[_mirror(system.grid)], potential)
    return found


def is_broken(symmetry: Symmetry, system: System, basis: Basis, orbitals: Any, t: Array) -> Array:
    """Whether the Hamiltonian lacks the symmetry now. On a grid, the errors of the orbitals count too."""
    defects = _hamiltonian_defects(symmetry, system, basis, orbitals, t)
    if "the potential" in defects:
        return defects["the potential"] > _TOLERANCE
    return jnp.stack(list(defects.values())).max() > (_TOLERANCE if orbitals is None else 1e3 * _TOLERANCE)


@eqx.filter_jit
def _defects(
    symmetry: Symmetry, system: System, representation: Representation, coefficients: Array, orbitals: Any, times: Array
) -> Any:
    at = partial(_hamiltonian_defects, symmetry, system, representation.basis, orbitals)
    found = jax.tree.map(jnp.nanmax, jax.lax.map(lambda t: at(t), times))
    if symmetry.reflects and isinstance(system, GridSystem):
        mirrored = orbitals[..., _mirror(system.grid)]
        found["an orbital"] = _defect(mirrored - symmetry.phases[:, None] * orbitals, orbitals)
    return found | {
        "the state": _defect(coefficients - symmetry.project(coefficients, representation.order), coefficients)
    }


def resolve(
    named: Any, system: System, representation: Representation, coefficients: Any, orbitals: Any, times: Any
) -> Symmetry:
    """Parity is the reflection through the centre of the grid or lattice. Traced problems are not checked."""
    parity = isinstance(named, str)
    if not parity:
        if len(named) != representation.modes:
            raise ValueError(
                f"symmetry has {len(named)} phases, but the state has {representation.modes} modes. Give one each."
            )
        symmetry = Symmetry(named)
    elif isinstance(system, GridSystem):
        symmetry = Symmetry(
            2.0 * ((orbitals * orbitals[..., _mirror(system.grid)]).sum((0, 2)) >= 0) - 1, reflects=True
        )
    else:
        symmetry = Symmetry(*np.linalg.eigh(np.eye(representation.modes)[::-1]))
    if not is_traced(symmetry, system, coefficients, orbitals, times):
        defects = _defects(symmetry, system, representation, coefficients, orbitals, times)
        lacking = [] if is_traced(defects) else [f"{k} (by {x:.2g})" for k, x in defects.items() if x > _TOLERANCE]
        if lacking:
            which = "parity" if parity else f"the symmetry with phases {named}"
            culprits = " and ".join(lacking)
            raise ValueError(f"The correction is to respect {which}, but {culprits} breaks it. Leave symmetry out.")
    return symmetry
