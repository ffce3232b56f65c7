"""The same state in other orbitals."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..base.linalg import dagger
from ..fock import waves
from ..fock.basis import number_states, state_index
from ..fock.operators import change_basis
from ..fock.packing import pack, unpack
from ..systems.spectrum import lowest_orbitals
from ..systems.trap import System
from .arguments import plan_state, to_frame
from .condensate import complete
from .state import State, check_state


def embed(system: System, state: State, modes: int | None = None) -> State:
    """The state with further, empty modes.

    On a grid there will be `modes` orbitals, the new ones made from the lowest eigenstates of h. On a
    fixed basis, the state's modes become the first of `system`'s.
    """
    check_state(state)
    layout, count = plan_state(system, state.particles, state.order, modes)
    if (layout.moving or state.layout.moving) and state.space != layout.space:
        raise ValueError(f"state lives on {state.space}, but system on {layout.space}. They must share the grid.")
    if layout.modes < state.modes:
        raise ValueError(
            f"The state has {state.modes} modes, so it cannot be embedded in {layout.modes}. Ask for more."
        )
    index = state_index(np.pad(number_states(state.modes, layout.order), ((0, 0), (0, layout.modes - state.modes))))
    body = jnp.zeros(layout.body_shape).at[np.ix_(np.arange(2) if layout.wave else index, index)].set(state.body)
    frame = to_frame(complete(state.basis.T, lowest_orbitals(system, layout.modes)[1])) if layout.moving else None
    return State(body, frame, count, layout)


@partial(jax.jit, static_argnums=3)
def _turn_wave(psi: Array, generator: Array, slices: int, particles: int) -> Array:
    """exp(Σ generator[i, j] a_i† a_j) ψ, as Taylor series on slices of norm at most 1."""

    def one_slice(_: int, psi: Array) -> Array:
        def horner(k: Array, total: Array) -> Array:
            return psi + waves.apply(generator, total, len(generator), particles, 1) / (slices * (18 - k))

        return jax.lax.fori_loop(0, 18, horner, psi)

    return jax.lax.fori_loop(0, slices, one_slice, psi)


@partial(jax.jit, static_argnums=2)
def _turn_rdm(top: Array, unitary: Array, order: int) -> Array:
    u = change_basis(unitary, order)
    return pack(u @ unpack(top) @ dagger(u))


def in_natural_orbitals(state: State) -> State:
    """A state on a grid, with its orbitals rotated so that ρ₁ is diagonal."""
    rho1, order = np.asarray(state.rdm(1)), state.layout.order
    if np.abs(rho1 - np.diag(np.diagonal(rho1))).max() < 1e-14:
        return state
    vectors = np.linalg.eigh(rho1)[1][:, ::-1]
    if state.layout.wave:
        triangle, basis = scipy.linalg.schur(dagger(vectors), output="complex")
        generator = (basis * np.log(np.diagonal(triangle))) @ dagger(basis)
        body = _turn_wave(state.body, generator, int(np.pi * order) + 1, order)
    else:
        body = _turn_rdm(state.body, dagger(vectors), order)
    return State(body, to_frame(np.asarray(state.basis).T @ vectors), state.count, state.layout)
