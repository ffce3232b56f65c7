"""Which stepper a run takes. The table of methods names the family, and the problem decides within it."""

import dataclasses
from typing import cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Scalar, check_type, held
from ...dynamics.field_equation import FieldEquation, as_field
from ...dynamics.methods import Steps, method_of
from ...dynamics.representations.abilities import Sampled
from ...dynamics.right_hand_side import Equation
from ...fields.schemes import FOURTH_ORDER, GENERAL_SIXTH_ORDER, LOBATTO, SIXTH_ORDER, STRANG
from ...fields.splitting import masses_of, splits
from ...states.state import State
from ...systems.drive import value_at
from ...systems.spaces import grid_of, is_grid
from ..drives.signals import derivative_orders
from ..options import Options
from ..split_step.batches import Batch, Ensemble, MeanField, Quasiparticles
from ..split_step.solver import SplitStep
from . import lawson
from .staged import Staged

_BY_COLUMNS = 2**14  # Numbers in a state on all modes, from which its stages no longer fit in the cache.
_LAWSON_PHASE = 2.4  # What Lawson's stages follow of a wave, in radians.


def _split_step(equation: Equation, batch: Batch, t: Array) -> SplitStep:
    """With the schemes that it may choose from. The last is that of fixed steps."""
    system, kind = equation.system, equation.representation
    if not splits(system, t, equation.particles):
        return SplitStep(batch, (LOBATTO,))
    if equation.dissipation is not None and kind.has_vacuum:
        return SplitStep(batch, (STRANG, LOBATTO))
    only_turns = equation.dissipation is None and not (system.couples_components or system.exchange_at(t))
    sixth = SIXTH_ORDER if only_turns else GENERAL_SIXTH_ORDER
    if not batch.is_filled:
        return SplitStep(batch, (STRANG, FOURTH_ORDER, sixth))
    last = (sixth, LOBATTO) if cast(Sampled, kind).sets else (LOBATTO, sixth)
    return SplitStep(batch, (STRANG, FOURTH_ORDER, *last))


def _given(solver: diffrax.AbstractSolver, adaptive: bool) -> diffrax.AbstractSolver:
    check_type("solver", solver, diffrax.AbstractSolver, "a diffrax solver, such as diffrax.Tsit5()")
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"solver = {type(solver).__name__} has no error estimate. Give dt, or use diffrax.Tsit5().")
    return solver


def choose(equation: Equation, options: Options, times: Array) -> tuple[diffrax.AbstractSolver, Equation]:
    """With the equation that is left for it."""
    kind, t, adaptive = equation.representation, times[0], options.dt is None
    steps = method_of(kind).steps
    if options.solver is not None:
        if steps is Steps.SAMPLES and equation.dissipation is not None:
            raise ValueError(
                'With dissipation, "wigner" takes steps of its own, which add the noise. Leave solver out.'
            )
        return _given(options.solver, adaptive), equation
    if steps is Steps.SAMPLES and (is_grid(kind.space) or equation.dissipation is not None):
        return _split_step(equation, Ensemble(), t), equation
    if splits(equation.system, t, equation.particles):
        if steps is Steps.COLUMNS:
            return _split_step(equation, Quasiparticles(), t), equation
        if isinstance(equation, FieldEquation) and equation.gauge != "zero":
            return _split_step(equation, MeanField(), t), equation
    if steps is Steps.COLUMNS and (kind.size >= _BY_COLUMNS or cast(Sampled, kind).sets or equation.mesh is not None):
        return Staged(), equation
    fine = adaptive and kind.basis.moves and lawson.pays(equation, t)
    # High order pays, except where a correction's kinks or the user limit the step.
    explicit = diffrax.Dopri8() if equation.smooth and adaptive else diffrax.Tsit5()
    return explicit, dataclasses.replace(equation, kinetic=not fine)


# A stepper that applies the kinetic energy exactly moves a free probe without error. But a derivative by a potential is
# forced at every momentum of the grid, and the steps must follow that beat.


def longest_differentiated(equation: Equation) -> Scalar:
    """The longest of Lawson's steps under a derivative."""
    if equation.kinetic:
        return np.asarray(np.inf)
    return _LAWSON_PHASE * held(masses_of(equation.system)).min() / grid_of(equation.system.space).kinetic_levels.max()


def derivative_in_all_waves(
    equation: Equation, solver: diffrax.AbstractSolver, state: State, times: Array
) -> Array | bool:
    """Whether a splitting must follow that beat, as the error of the state does not show it."""
    if not isinstance(solver, SplitStep) or not splits(equation.system, times[0], equation.particles):
        return False
    system, pulses = equation.system, equation.pulses
    equation, start, end = held((equation, times[0], times[-1]))
    if solver.batch.is_filled:  # Any interaction couples what fills the waves, and its error then shows the beat.
        return sum(jnp.abs(value_at(term, start)).max() for term in equation.system.terms[1]) == 0
    # A change of the interaction acts through the state. Where that turns the phase, the state's own error shows it.
    others = system.terms[0], [part.mass for part in system.components], state.packed_orbitals, pulses
    only_interaction = sum(jax.tree.leaves(derivative_orders(others))) == 0
    phi = as_field(held(state.packed_orbitals), equation.counts)
    return ~(only_interaction & (jnp.abs(equation.energy_at(start).interaction(phi) * (end - start)) > 1))
