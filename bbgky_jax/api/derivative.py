"""The right-hand side and the energy for one state, and the hierarchy in its spectral form."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..base import Array, Scalar, as_scalar, dagger, eigh, program
from ..closures.base import Closure
from ..fock.decomposition import irreducible
from ..fock.operators import change_basis
from ..fock.packing import unpack
from ..methods.hierarchy.closing import plain_closure
from ..solver.equation import Equation
from ..solver.options import Options, as_options
from ..states.state import Measurable, State, check_source, check_state
from ..states.transform import converted
from ..systems.base import System
from .problem import check_pair, make_equation


class Derivative(eqx.Module):
    """The rate of change of a state."""

    state: State
    rate: State

    def rdm(self, order: int) -> Array:
        """dρ_o/dt. On a grid it is the rate of the matrix elements in the moving orbitals."""
        return jax.jvp(lambda state: state.rdm(order), (self.state,), (self.rate,))[1]

    @property
    def orbitals(self) -> Array | None:
        """dφ/dt on a grid, shaped like a state's `orbitals`."""
        return self.rate.orbitals


@program
def _derivative(equation: Equation, state: State, t: Array) -> Derivative:
    coefficients, orbitals, _ = equation(t, state.coefficients, state.packed_orbitals)
    return Derivative(state, State(coefficients, orbitals, 0 * state.count, state.representation))


def derivative(system: System, state: State, t: Scalar = 0.0, **options: object) -> Derivative:
    """The right-hand side that `solve` integrates, on the same kernels.

    Of `solve`'s options, `closure`, `correction`, `dissipation`, `gauge` and `regularisation` bear on it.
    """
    t = as_scalar("t", t)
    equation = make_equation(system, state, t[None], as_options(options))
    if equation.is_stochastic:
        raise ValueError(
            "Under dissipation, a Wigner sample gets noise, which has no rate. Leave it out, or use solve."
        )
    return _derivative(equation, converted(state, equation.representation), t)


@program
def _energy(equation: Equation, state: State, t: Array) -> Array:
    return equation.energy(t, state.coefficients, state.packed_orbitals)


def energy(system: System, state: State, t: Scalar = 0.0, *, closure: Closure | None = None) -> Array:
    """The total energy. Only at order 1, where ρ₂ is not known, does it depend on the closure."""
    t = as_scalar("t", t)
    check_state(state)
    own = plain_closure(state.representation) if state.representation.order > 1 else None  # It needs no conversion.
    equation = make_equation(system, state, t[None], Options(closure=closure), own)
    return _energy(equation, converted(state, equation.representation), t)


def population_rates(system: System, state: State, order: int = 1, t: float = 0.0, **options: object) -> Array:
    """dλ_r/dt = −i ⟨φ_r|I_o|φ_r⟩ for each of `state.natural_populations(order)`.

    Of degenerate populations, only the sum of the rates has a meaning. `options` are those of `derivative`.
    """
    rate = derivative(system, state, t, **options).rdm(order)
    vectors = eigh(state.rdm(order))[1][:, ::-1]
    return jnp.einsum("ar,ab,br->r", vectors.conj(), rate, vectors).real


@program
def _effective_hamiltonian(system: System, state: State, t: Array) -> Array:
    h, v = state.representation.basis.elements(system, t, state.packed_orbitals)[:2]
    m = state.modes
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
