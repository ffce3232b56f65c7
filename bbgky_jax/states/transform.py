"""The same state in other orbitals."""

import dataclasses

import numpy as np

from ..base.linalg import dagger
from ..dynamics.representation import Representation
from ..systems.spectrum import lowest_orbitals
from ..systems.trap import GridSystem, System
from .arguments import pack_orbitals, plan_state
from .condensate import complete
from .state import State, check_state


def embed(system: System, state: State, modes: int | None = None) -> State:
    """The state with further, empty modes.

    On a grid there will be `modes` orbitals, the new ones made from the lowest eigenstates of h. On a
    fixed basis, the state's modes become the first of `system`'s.
    """
    check_state(state)
    planned, count = plan_state(system, state.particles, state.order, modes)
    representation = dataclasses.replace(state.representation, basis=planned.basis)
    if (state.on_grid or isinstance(system, GridSystem)) and state.space != system.space:
        raise ValueError(f"state lives on {state.space}, but system on {system.space}. They must share the grid.")
    representation.require(representation.workspace())
    if representation.modes < state.modes:
        raise ValueError(
            f"The state has {state.modes} modes, so it cannot be embedded in {representation.modes}. Ask for more."
        )
    orbitals = None
    if state.on_grid:
        orbitals = pack_orbitals(complete(state.mode_functions.T, lowest_orbitals(system, representation.modes)[1]))
    return State(state.representation.embed(state.coefficients, representation.modes), orbitals, count, representation)


def in_natural_orbitals(state: State) -> State:
    """A state on a grid, with its orbitals rotated so that ρ₁ is diagonal."""
    rho1 = np.asarray(state.rdm(1))
    if np.abs(rho1 - np.diag(np.diagonal(rho1))).max() < 1e-14:
        return state
    vectors = np.linalg.eigh(rho1)[1][:, ::-1]
    coefficients = state.representation.rotate(state.coefficients, dagger(vectors))
    orbitals = pack_orbitals(np.asarray(state.mode_functions).T @ vectors)
    return State(coefficients, orbitals, state.count, state.representation)


def _converted(state: State, representation: Representation) -> State:
    rdms = state.representation.rdms(state.coefficients, representation.order)
    return State(representation.from_rdms(rdms), state.packed_orbitals, state.count, representation)


def converted(state: State, representation: Representation) -> State:
    """The state in another representation of the same order and basis."""
    return state if representation == state.representation else state.map(_converted, representation)
