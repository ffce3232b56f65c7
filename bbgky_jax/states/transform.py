"""The same state in other orbitals."""

import dataclasses
from typing import cast

import numpy as np

from ..base import Array, array_module, dagger, is_traced, program, stop_gradient
from ..fock.decomposition import with_trace
from ..fock.kernels import partial_trace
from ..fock.packing import to_complex, to_parts
from ..systems.base import System
from ..systems.overlaps import along_axes
from ..systems.spaces import Space, by_species, over_components
from ..systems.spectrum import lowest_orbitals
from .abilities import Hierarchy, InOrbitals
from .arguments import complete, pack_orbitals, stack_species
from .bases import Basis
from .pulses import Pulse
from .representation import Representation, with_ability
from .state import State

_DIAGONAL = 1e-14  # A ρ₁ that is diagonal to rounding keeps its orbitals, also where populations are degenerate.


@program
def _embedded(own: InOrbitals, coefficients: Array, basis: Basis) -> Array:
    return own.embed(coefficients, basis)


def widened(system: System, state: State, basis: Basis) -> State:
    """The state in a larger basis, whose further modes are empty."""
    own = with_ability("embed", state.representation, InOrbitals)
    representation = dataclasses.replace(own, basis=basis)
    representation.require(representation.workspace())
    old = state.representation.basis
    new = representation.basis
    if any(after < before for before, after in zip(old.mode_counts, new.mode_counts)):
        raise ValueError(f"The state has {state.modes} modes, so it cannot be embedded in {new.modes}. Ask for more.")
    orbitals = state.packed_orbitals
    if state.on_grid and new.modes > old.modes:
        functions = by_species(state.space, state.mode_functions)
        levels = [lowest_orbitals(part, m)[1] for part, m in zip(system.species, new.mode_counts)]
        columns = [complete(functions[rows, s].T, levels[s]) for s, rows in enumerate(old.owners)]
        orbitals = pack_orbitals(stack_species(columns))
    return State(_embedded(own, state.coefficients, new), orbitals, state.count, representation)


def in_natural_orbitals(state: State) -> State:
    """A state on a grid, with its orbitals rotated so that ρ₁ is diagonal."""
    rho1 = np.asarray(state.rdm(1))
    if np.abs(rho1 - np.diag(np.diagonal(rho1))).max() < _DIAGONAL:
        return state
    vectors = np.linalg.eigh(rho1)[1][:, ::-1]
    coefficients = cast(InOrbitals, state.representation).rotate(state.coefficients, dagger(vectors))
    orbitals = pack_orbitals(np.asarray(state.mode_functions).T @ vectors)
    return State(coefficients, orbitals, state.count, state.representation)


def _compatible(blocks: list[Array], modes: int) -> list[Array]:
    """RDMs that are the partial traces of each other, with the same ρ₁, from the bosonic blocks of Ursell's."""
    rdms = blocks[:2]
    for k, block in enumerate(blocks[2:], 2):
        rdms.append(block + with_trace(rdms[-1] - partial_trace(block, modes, k), modes, k))
    return rdms


def _converted(state: State, representation: Hierarchy) -> State:
    if type(representation) is type(state.representation):
        return dataclasses.replace(state, representation=representation)
    rdms = state.representation.rdms(state.coefficients, representation.order)
    if not cast(Hierarchy, state.representation).is_bosonic:
        rdms = _compatible(rdms, state.modes)
    return State(representation.from_rdms(rdms), state.packed_orbitals, state.count, representation)


def converted(state: State, representation: Representation) -> State:
    """The state in another representation of the same order and basis."""
    return state if representation == state.representation else state.map(_converted, representation)


def in_frozen_orbitals(state: State) -> State:
    """The coefficients alone, as a state on a fixed basis."""
    representation = dataclasses.replace(state.representation, basis=state.representation.basis.frozen())
    return State(state.coefficients, None, state.count, representation)


_HALF = 0.5  # The least part of an orbital, also an empty one, that must be left.


def onto_grid(matrices: list[np.ndarray], space: Space, rows: Array) -> Array:
    return along_axes(matrices, over_components(space, rows)).reshape(len(rows), -1)


def with_orbitals_on(state: State, space: Space, matrices: list[np.ndarray]) -> State:
    xp = array_module(state)
    rows = onto_grid(matrices, state.space, to_complex(xp.asarray(state.packed_orbitals)))
    products = rows @ dagger(rows)
    if not is_traced(products) and np.linalg.eigvalsh(products)[0] < _HALF:
        raise ValueError("The new grid would lose one of the emptier orbitals. Make it wider or finer.")
    # Unlike an eigenbasis, Cholesky's factor has a derivative where the overlaps are those of the identity.
    orthonormal = xp.linalg.solve(xp.linalg.cholesky(products), rows)
    basis = dataclasses.replace(state.representation.basis, space=space)
    representation = dataclasses.replace(state.representation, basis=basis)
    return State(state.coefficients, to_parts(orthonormal), state.count, representation)


_LOST = 1e-5  # The fraction of the atoms that may be missing on the new grid. It is put back by normalising.


def _factors(state: State) -> tuple[Array, Array]:
    return state.factors


def refuse_lost_atoms(state: State, matrices: list[np.ndarray]) -> None:
    if is_traced(state := stop_gradient(state)):
        return
    left, right = state.map(_factors)
    kept = np.vdot(*(onto_grid(matrices, state.space, rows) for rows in (right, left))).real / np.vdot(right, left).real
    if not 1 - kept <= _LOST:
        raise ValueError(
            f"The new grid would lose {1 - kept:.2g} of the atoms. It must cover the cloud and resolve it, "
            "and the cloud must stay clear of the ends of a ring that is widened."
        )


@program
def pulsed(state: State, pulse: Pulse) -> State:
    coefficients, orbitals = pulse.on_state(state.representation, state.coefficients, state.packed_orbitals)
    return dataclasses.replace(state, coefficients=coefficients, packed_orbitals=orbitals)
