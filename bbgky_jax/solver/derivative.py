"""The right-hand side and the energy, for one state."""

from typing import Any

import equinox as eqx
import jax
from jax import Array

from ..base.checks import as_scalar
from ..closures.base import AbstractClosure
from ..corrections.base import AbstractCorrection
from ..dynamics.right_hand_side import Equation
from ..states.state import State
from ..states.transform import converted
from ..systems.base import System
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


@eqx.filter_jit
def _derivative(equation: Equation, state: State, t: Array) -> Derivative:
    coefficients, orbitals, _ = equation(t, state.coefficients, state.packed_orbitals)
    return Derivative(state, State(coefficients, orbitals, 0 * state.count, state.representation))


def derivative(
    system: System,
    state: State,
    t: Any = 0.0,
    *,
    closure: AbstractClosure | None = None,
    correction: AbstractCorrection | None = None,
    gauge: str | None = None,
    regularisation: Any = None,
    dissipation: Any = None,
) -> Derivative:
    """The right-hand side that `solve` integrates, on the same kernels."""
    t = as_scalar("t", t)
    equation = make_equation(system, state, t[None], closure, correction, gauge, regularisation, dissipation)
    return _derivative(equation, converted(state, equation.representation), t)


@eqx.filter_jit
def _energy(equation: Equation, state: State, t: Array) -> Array:
    return equation.energy(t, state.coefficients, state.packed_orbitals)


def energy(system: System, state: State, t: Any = 0.0, *, closure: AbstractClosure | None = None) -> Array:
    """The total energy. Only at order 1, where ρ₂ is not known, does it depend on the closure."""
    t = as_scalar("t", t)
    equation = make_equation(system, state, t[None], closure)
    return _energy(equation, converted(state, equation.representation), t)
