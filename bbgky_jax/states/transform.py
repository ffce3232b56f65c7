"""The same state in other orbitals."""

import dataclasses
from typing import cast

import numpy as np

from ..base import Array, dagger, program
from ..dynamics.bases import Basis
from ..dynamics.methods import able
from ..dynamics.representations.abilities import Hierarchy, InOrbitals
from ..dynamics.representations.base import Representation
from ..dynamics.representations.bogoliubov import Bogoliubov
from ..fock.decomposition import with_trace
from ..fock.kernels import partial_trace
from ..systems.base import System, check_system
from ..systems.spaces import by_species, is_grid, is_spinor
from ..systems.spectrum import lowest_orbitals
from .arguments import ModeCounts, complete, pack_orbitals, plan_state, stack_species
from .ensembles import with_empty_modes, with_empty_sites
from .pulses import pulse
from .spins import Spin, as_spin, on_all_modes, spin_frame
from .state import State, check_state

_DIAGONAL = 1e-14  # A ρ₁ that is diagonal to rounding keeps its orbitals, also where populations are degenerate.


@program
def _embedded(own: InOrbitals, coefficients: Array, basis: Basis) -> Array:
    return own.embed(coefficients, basis)


def _widened(system: System, state: State, modes: ModeCounts) -> State:
    own = able("embed", state.representation, InOrbitals)
    planned, count = plan_state("embed", InOrbitals, system, state.particles, state.order, modes)
    representation = dataclasses.replace(own, basis=planned.basis)
    representation.require(representation.workspace())
    old, new = state.representation.basis, representation.basis
    if any(after < before for before, after in zip(old.mode_counts, new.mode_counts)):
        raise ValueError(f"The state has {state.modes} modes, so it cannot be embedded in {new.modes}. Ask for more.")
    orbitals = state.packed_orbitals
    if state.on_grid and new.modes > old.modes:
        functions = by_species(state.space, state.mode_functions)
        levels = [lowest_orbitals(part, m)[1] for part, m in zip(system.species, new.mode_counts)]
        columns = [complete(functions[rows, s].T, levels[s]) for s, rows in enumerate(old.owners)]
        orbitals = pack_orbitals(stack_species(columns))
    return State(_embedded(own, state.coefficients, new), orbitals, count, representation)


def _into_spinor(system: System, state: State, modes: ModeCounts, spin: Array) -> State:
    kind, space = state.representation, system.space
    if state.space.names or not kind.basis.shares(space.base):
        raise ValueError(
            f"With spin, state must be that of one component on {space.base}. To turn a spinor, use pulse."
        )
    if state.order == "wigner" and modes is None:
        return with_empty_modes(state, space, spin_frame(spin))
    if isinstance(kind, Bogoliubov) and modes is None:
        return on_all_modes(state, space, spin)
    if not able("embed", kind, InOrbitals).basis.moves:  # Its sites become those of the first component.
        return pulse(_widened(system, state, modes), spin_frame(spin))
    rows = (spin[:, None] * state.mode_functions[:, None]).reshape(state.modes, -1)
    kind = dataclasses.replace(kind, basis=dataclasses.replace(kind.basis, space=space))
    spinor = State(state.coefficients, pack_orbitals(rows.T), state.count, kind)
    return spinor if modes is None else _widened(system, spinor, modes)


def embed(system: System, state: State, modes: ModeCounts = None, *, spin: Spin | None = None) -> State:
    """The state with further, empty modes.

    On a grid there will be `modes` orbitals, the new ones made from the lowest eigenstates of h. On a
    fixed basis, the state's modes become the first of `system`'s.

    With `spin`, a state of one component becomes one of a `Spinor`, with these amplitudes of the components. It keeps
    its correlations, and the other directions of the spin start empty.
    """
    check_system(system)
    check_state(state)
    if spin is not None:
        return _into_spinor(system, state, modes, as_spin(spin, system.space))
    if is_spinor(system.space) and not state.space.names:
        raise ValueError("To embed one component in a Spinor, give spin: the amplitudes of its components.")
    if (state.on_grid or is_grid(system.space) or is_spinor(state.space)) and state.space != system.space:
        raise ValueError(f"state lives on {state.space}, but system on {system.space}. They must share the grid.")
    if state.order == "wigner" and modes in (None, system.space.size):
        return with_empty_sites(state, system.space)
    return _widened(system, state, modes)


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
    """From the bosonic blocks of Ursell's RDMs: RDMs that are the partial traces of each other, with the same ρ₁."""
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
