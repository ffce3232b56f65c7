"""The same state in other orbitals."""

import dataclasses
from typing import cast

import numpy as np

from ..base import dagger
from ..dynamics.methods import able
from ..dynamics.representations.abilities import Hierarchy, InOrbitals
from ..dynamics.representations.base import Representation
from ..systems.base import System
from ..systems.spaces import by_species, is_grid
from ..systems.spectrum import lowest_orbitals
from .arguments import ModeCounts, pack_orbitals, plan_state, stack_species
from .condensate import complete
from .state import State, check_state

_DIAGONAL = 1e-14  # A ρ₁ that is diagonal to rounding keeps its orbitals, also where populations are degenerate.


def embed(system: System, state: State, modes: ModeCounts = None) -> State:
    """The state with further, empty modes.

    On a grid there will be `modes` orbitals, the new ones made from the lowest eigenstates of h. On a
    fixed basis, the state's modes become the first of `system`'s.
    """
    check_state(state)
    own = able("embed", state.representation, InOrbitals)
    planned, count = plan_state("embed", InOrbitals, system, state.particles, state.order, modes)
    representation = dataclasses.replace(own, basis=planned.basis)
    if (state.on_grid or is_grid(system.space)) and state.space != system.space:
        raise ValueError(f"state lives on {state.space}, but system on {system.space}. They must share the grid.")
    representation.require(representation.workspace())
    old, new = state.representation.basis, representation.basis
    if any(after < before for before, after in zip(old.mode_counts, new.mode_counts)):
        raise ValueError(f"The state has {state.modes} modes, so it cannot be embedded in {new.modes}. Ask for more.")
    orbitals = None
    if state.on_grid:
        functions = by_species(state.space, state.mode_functions)
        levels = [lowest_orbitals(part, m)[1] for part, m in zip(system.components, new.mode_counts)]
        columns = [complete(functions[rows, s].T, levels[s]) for s, rows in enumerate(old.owners)]
        orbitals = pack_orbitals(stack_species(columns))
    return State(own.embed(state.coefficients, new), orbitals, count, representation)


def in_natural_orbitals(state: State) -> State:
    """A state on a grid, with its orbitals rotated so that ρ₁ is diagonal."""
    rho1 = np.asarray(state.rdm(1))
    if np.abs(rho1 - np.diag(np.diagonal(rho1))).max() < _DIAGONAL:
        return state
    vectors = np.linalg.eigh(rho1)[1][:, ::-1]
    coefficients = cast(InOrbitals, state.representation).rotate(state.coefficients, dagger(vectors))
    orbitals = pack_orbitals(np.asarray(state.mode_functions).T @ vectors)
    return State(coefficients, orbitals, state.count, state.representation)


def _converted(state: State, representation: Hierarchy) -> State:
    if type(representation) is type(state.representation):
        return dataclasses.replace(state, representation=representation)
    rdms = state.representation.rdms(state.coefficients, representation.order)
    return State(representation.from_rdms(rdms), state.packed_orbitals, state.count, representation)


def converted(state: State, representation: Representation) -> State:
    """The state in another representation of the same order and basis."""
    return state if representation == state.representation else state.map(_converted, representation)


def in_frozen_orbitals(state: State) -> State:
    """The coefficients alone, as a state on a fixed basis."""
    representation = dataclasses.replace(state.representation, basis=state.representation.basis.frozen())
    return State(state.coefficients, None, state.count, representation)
