"""Turning the symmetry that a correction names into an operator, and checking that the problem has it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array, is_traced
from ...corrections.symmetry import Symmetry
from ...fock.packing import pack
from ...states.bases import Basis
from ...states.representation import Layout
from ...systems.base import System
from ...systems.drive import value_at
from ...systems.grids import AbstractGrid, FourierGrid
from ...systems.spaces import Space, is_spinor

_TOLERANCE = 1e-6  # The relative defect that counts as none. Input in single precision has about a tenth of it.
_MOVED = 1e3 * _TOLERANCE  # The same in orbitals that have moved, whose nearly empty ones are inexact.


def _mirror(space: Space) -> np.ndarray:
    """For each point or mode, the index of its image through the centre."""
    if is_spinor(space):  # Each component is reflected by itself.
        return np.arange(space.size).reshape(len(space.names), -1)[:, _mirror(space.base)].ravel()
    if not isinstance(space, AbstractGrid):
        return np.arange(space.size)[::-1]
    images = [(isinstance(axis, FourierGrid) - 1 - np.arange(axis.points)) % axis.points for axis in space.axes]
    return np.arange(space.size).reshape(space.shape)[np.ix_(*images)].ravel()


def _defect(difference: Array, whole: Array) -> Array:
    return jnp.abs(difference).max() / (jnp.abs(whole).max() + TINY)


def _hamiltonian_defects(
    symmetry: Symmetry, system: System, basis: Basis, orbitals: Array | None, t: Array
) -> dict[str, Array]:
    h, v = basis.elements(system, t, orbitals)[:2]
    parts = {"the one-body Hamiltonian": (pack(h), 1), "the interaction": (v.among(2).matrix, 2)}
    found = {name: _defect(op - symmetry.project(op, order), op) for name, (op, order) in parts.items()}
    if symmetry.reflects:
        potential = jnp.concatenate([value_at(part.potential, t).ravel() for part in system.components])
        found["the potential"] = _defect(potential - potential[_mirror(system.space)], potential)
    return found


def is_broken(symmetry: Symmetry, system: System, basis: Basis, orbitals: Array | None, t: Array) -> Array:
    """Whether the Hamiltonian lacks the symmetry now. On a grid, the errors of the orbitals count too."""
    defects = _hamiltonian_defects(symmetry, system, basis, orbitals, t)
    if "the potential" in defects and system.rabi_at(t) is None:
        return defects["the potential"] > _TOLERANCE
    return jnp.stack(list(defects.values())).max() > (_TOLERANCE if orbitals is None else _MOVED)


@eqx.filter_jit
def _defects(
    symmetry: Symmetry, system: System, representation: Layout, vector: Array, times: Array
) -> dict[str, Array]:
    coefficients, orbitals = representation.unflatten(vector)
    at_times = jax.lax.map(lambda t: _hamiltonian_defects(symmetry, system, representation.basis, orbitals, t), times)
    found = jax.tree.map(jnp.nanmax, at_times)
    if symmetry.reflects and orbitals is not None:
        mirrored = orbitals[..., _mirror(system.space)]
        found["an orbital"] = _defect(mirrored - symmetry.phases[:, None] * orbitals, orbitals)
    return found | {
        "the state": _defect(coefficients - symmetry.project(coefficients, representation.order), coefficients)
    }


def _as_operator(named: str | Array, space: Space, modes: int, orbitals: Array | None) -> Symmetry:
    """Parity is the reflection through the centre of the grid or lattice."""
    if not isinstance(named, str):
        if len(named) != modes:
            raise ValueError(f"symmetry has {len(named)} phases, but the state has {modes} modes. Give one each.")
        return Symmetry(named)
    if orbitals is None:
        return Symmetry(*np.linalg.eigh(np.eye(modes)[_mirror(space)]))
    even = (orbitals * orbitals[..., _mirror(space)]).sum((0, 2)) >= 0
    return Symmetry(2.0 * even - 1, reflects=True)


def resolve(named: str | Array, system: System, representation: Layout, vector: Array, times: Array) -> Symmetry:
    """The named symmetry as an operator, for the state with this vector. Traced problems are not checked."""
    symmetry = _as_operator(named, system.space, representation.modes, representation.unflatten(vector)[1])
    if is_traced(symmetry, system, vector, times):
        return symmetry
    defects = _defects(symmetry, system, representation, vector, times)
    if not is_traced(defects) and (lacking := [f"{k} (by {x:.2g})" for k, x in defects.items() if x > _TOLERANCE]):
        which = "parity" if isinstance(named, str) else f"the symmetry with phases {named}"
        culprits = " and ".join(lacking)
        raise ValueError(f"The correction is to respect {which}, but {culprits} breaks it. Leave symmetry out.")
    return symmetry
