"""The right-hand side and the energy, for one state."""

import equinox as eqx
import jax

from ..base import Array, Scalar, as_scalar, program
from ..closures.base import Closure
from ..dynamics.methods import method_of
from ..dynamics.right_hand_side import Equation
from ..states.state import State, check_state
from ..states.transform import converted
from ..systems.base import System
from .options import Options, as_options
from .problem import make_equation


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
    if state.order == "wigner" and equation.dissipation is not None:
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
    own = method_of(state.representation).closure if state.representation.order > 1 else None  # It needs no conversion.
    equation = make_equation(system, state, t[None], Options(closure=closure), own)
    return _energy(equation, converted(state, equation.representation), t)
