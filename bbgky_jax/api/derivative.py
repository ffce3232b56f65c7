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
    """What `derivative` returns: the rate of change of a state.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.derivative(system, state).rdm(2).shape
        (3, 3)
    """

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

    Args:
        system: The Hamiltonian.
        state: A `State`.
        t: The time, for a driven system.
        options: Of those of `solve`, `closure`, `correction`, `dissipation`, `gauge` and `regularisation` bear on it.

    Returns:
        A `Derivative`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(f"{bb.derivative(system, state).rdm(1)[0, 1].imag:.3f}")
        -1.000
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
    """The total energy of a state.

    Args:
        system: The Hamiltonian.
        state: A `State`.
        t: The time, for a driven system.
        closure: It matters only at order 1, where ρ₂ is not known.

    Returns:
        One number.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(f"{bb.energy(system, state):.3f}")  # U N (N − 1) / 2
        0.900
    """
    t = as_scalar("t", t)
    check_state(state)
    own = plain_closure(state.representation) if state.representation.order > 1 else None  # It needs no conversion.
    equation = make_equation(system, state, t[None], Options(closure=closure), own)
    return _energy(equation, converted(state, equation.representation), t)


def population_rates(system: System, state: State, order: int = 1, t: float = 0.0, **options: object) -> Array:
    """The rates dλ_r/dt = −i ⟨φ_r|I_o|φ_r⟩ of the natural populations.

    Of degenerate populations, only the sum of the rates has a meaning.

    Args:
        system: The Hamiltonian.
        state: A `State`.
        order: The order o of the RDM.
        t: The time, for a driven system.
        options: As for `derivative`.

    Returns:
        An array with one entry for each of `state.natural_populations(order)`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.population_rates(system, state).shape
        (2,)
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
    """The one-body Hamiltonian h_eff = h + (N − 1) tr₁[v (1 + P₁₂)] / (m + 2), for the gauge g = 0.

    With it, i dρ₁/dt = [h_eff, ρ₁] + I₁(ρ₂^irr): the reducible part of ρ₂ only shifts h.

    Args:
        system: The Hamiltonian.
        state: A `State`.
        t: The time, for a driven system.

    Returns:
        A matrix of shape (m, m), in the state's m modes.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(bb.effective_hamiltonian(system, state).real.round(3))
        [[ 0.09 -1.  ]
         [-1.    0.09]]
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

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.

    Returns:
        A matrix over the number states of two particles.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.depleting_part(state).shape
        (3, 3)
    """
    check_source(source, 2)
    return source.map(_depleting_part)
