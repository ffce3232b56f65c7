"""Which stepper a run takes, and how short its steps must be under a derivative."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Scalar, check_type, stop_gradient
from ...fields.rows import as_field
from ...fields.splitting import masses_of, splits
from ...states.state import State
from ...systems.drive import value_at
from ...systems.spaces import grid_of
from ..drives.signals import derivative_orders
from ..equation import Equation
from ..options import Options
from ..split_step.solver import SplitStep
from .lawson import Lawson

_LAWSON_PHASE = 2.4  # What Lawson's stages follow of a wave, in radians.


def choose(equation: Equation, options: Options, t: Array) -> diffrax.AbstractSolver:
    """The solver that the user has named, or else the equation's own."""
    solver = options.solver
    adaptive = options.dt is None
    if solver is None:
        return equation.integrator(t, adaptive)
    if equation.is_stochastic:
        raise ValueError('With dissipation, "wigner" takes steps of its own, which add the noise. Leave solver out.')
    check_type("solver", solver, diffrax.AbstractSolver, "a diffrax solver, such as diffrax.Tsit5()")
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"solver = {type(solver).__name__} has no error estimate. Give dt, or use diffrax.Tsit5().")
    return solver


# A stepper that applies the kinetic energy exactly moves a free probe without error. But a derivative by a potential is
# forced at every momentum of the grid, and the steps must follow that beat.


def longest_differentiated(equation: Equation, solver: diffrax.AbstractSolver) -> Scalar:
    """The longest of Lawson's steps under a derivative."""
    if not isinstance(solver, Lawson):
        return np.asarray(np.inf)
    return (
        _LAWSON_PHASE
        * stop_gradient(masses_of(equation.system)).min()
        / grid_of(equation.system.space).kinetic_levels.max()
    )


def derivative_in_all_waves(
    equation: Equation, solver: diffrax.AbstractSolver, state: State, times: Array
) -> Array | bool:
    """Whether a split-step method must follow that beat, as the error of the state does not show it."""
    if not isinstance(solver, SplitStep) or not splits(equation.system, times[0], equation.particles):
        return False
    system = equation.system
    pulses = equation.pulses
    equation, start, end = stop_gradient((equation, times[0], times[-1]))
    if solver.batch.is_filled:  # Any interaction couples what fills the waves, and its error then shows the beat.
        return sum(jnp.abs(value_at(term, start)).max() for term in equation.system.terms[1]) == 0
    # A change of the interaction acts through the state. Where that turns the phase, the state's own error shows it.
    others = system.terms[0], [part.mass for part in system.components], state.packed_orbitals, pulses
    only_interaction = sum(jax.tree.leaves(derivative_orders(others))) == 0
    phi = as_field(stop_gradient(state.packed_orbitals), equation.counts)
    return ~(only_interaction & (jnp.abs(equation.energy_at(start).interaction(phi) * (end - start)) > 1))
