"""The hierarchy in its spectral form: what drives the natural populations."""

import jax.numpy as jnp

from ..base import Array, as_scalar, dagger, eigh, program
from ..fock.decomposition import irreducible
from ..fock.operators import change_basis
from ..fock.packing import unpack
from ..states.state import Measurable, State, check_source
from ..systems.base import System
from .derivative import derivative
from .problem import check_pair


def population_rates(system: System, state: State, order: int = 1, t: float = 0.0, **options: object) -> Array:
    """dλ_r/dt = −i ⟨φ_r|I_o|φ_r⟩ for each of `state.natural_populations(order)`.

    Of degenerate populations, only the sum of the rates has a meaning. `options` are those of `derivative`.
    """
    rate = derivative(system, state, t, **options).rdm(order)
    vectors = eigh(state.rdm(order))[1][:, ::-1]
    return jnp.einsum("ar,ab,br->r", vectors.conj(), rate, vectors).real


@program
def _effective_hamiltonian(system: System, state: State, t: Array) -> Array:
    (h, v), m = state.representation.basis.elements(system, t, state.packed_orbitals)[:2], state.modes
    return h + (state.count - 1) / (m + 2) * v.field_of_identity + 0j


def effective_hamiltonian(system: System, state: State, t: float = 0.0) -> Array:
    """h_eff = h + (N − 1) tr₁[v (1 + P₁₂)] / (m + 2) in the state's modes, for the gauge g = 0.

    With it, i dρ₁/dt = [h_eff, ρ₁] + I₁(ρ₂^irr): the reducible part of ρ₂ only shifts h.
    """
    check_pair(system, state)
    return _effective_hamiltonian(system, state, as_scalar("t", t))


def _depleting_part(state: State) -> Array:
    u = change_basis(eigh(state.rdm(1))[1], 2)
    natural = dagger(u) @ unpack(irreducible(state.packed(2), state.modes, 2)) @ u
    return u @ (natural - jnp.diag(jnp.diagonal(natural))) @ dagger(u)


def depleting_part(source: Measurable) -> Array:
    """The part of ρ₂ that alone changes the populations of ρ₁, over number states of the state's modes.

    It is the coherences of ρ₂^irr between number states of the natural orbitals.
    """
    check_source(source, 2)
    return source.map(_depleting_part)
