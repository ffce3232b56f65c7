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
from ...fields.splitting import SIXTH_ORDER, lobatto
from ...fields.terms import OfDensity
from ...states.state import State
from ...systems.drive import value_at
from ...systems.spaces import grid_of, is_grid
from ..drives.signals import derivative_orders
from ..options import Options
from . import lawson
from .field import FieldSplitting
from .samples import BySamples
from .splitting import Splitting
from .staged import Staged

_BY_COLUMNS = 2**14  # Numbers in a state on all modes, from which its stages no longer fit in the cache.
_LAWSON_PHASE, _SPLIT_PHASE, _PAIR_PHASE = 2.4, 7.0, 1.0  # What each stepper's stages follow of a wave, in radians.
_FOR_SAMPLES = lobatto(10)  # With 3 or 5, an error of 0.2% takes a third more flights.


def splits(equation: Equation, t: Array) -> bool:
    """Whether the energy is that of a free flight, and of potentials."""
    system = equation.system
    if not is_grid(system.space) or any(part.rotation is not None for part in system.components):
        return False
    return all(isinstance(term, OfDensity) for term in system.further_terms(t, equation.particles))


def _by_columns(equation: Equation, t: Array) -> diffrax.AbstractSolver | None:
    size, sampled = equation.representation.size, cast(Sampled, equation.representation).sets > 0
    if splits(equation, t):
        return Splitting(_FOR_SAMPLES if sampled else SIXTH_ORDER)
    if size >= _BY_COLUMNS or sampled or equation.mesh is not None:
        return Staged()
    return None


def _given(solver: diffrax.AbstractSolver, adaptive: bool) -> diffrax.AbstractSolver:
    check_type("solver", solver, diffrax.AbstractSolver, "a diffrax solver, such as diffrax.Tsit5()")
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"solver = {type(solver).__name__} has no error estimate. Give dt, or use diffrax.Tsit5().")
    return solver


def choose(equation: Equation, options: Options, times: Array) -> tuple[diffrax.AbstractSolver, Equation]:
    """With the equation that is left for it."""
    adaptive, by_columns = options.dt is None, method_of(equation.representation).steps is Steps.COLUMNS
    if method_of(equation.representation).steps is Steps.SAMPLES:
        if options.solver is None:
            return BySamples(splits(equation, times[0])), equation
        if equation.dissipation is not None:
            raise ValueError(
                'With dissipation, "wigner" takes steps of its own, which add the noise. Leave solver out.'
            )
    if options.solver is not None:
        return _given(options.solver, adaptive), equation
    if by_columns and (solver := _by_columns(equation, times[0])):
        return solver, equation
    fine = adaptive and equation.representation.basis.moves and lawson.pays(equation, times[0])
    if isinstance(equation, FieldEquation) and equation.gauge != "zero" and splits(equation, times[0]):
        # A splitting must resolve each fast beat of a weak, fine lattice. On one axis, Lawson's dearer steps need not.
        if not fine or len(equation.system.space.base.shape) > 1:
            return FieldSplitting(), equation
    # High order pays, except where a correction's kinks or the user limit the step.
    explicit = diffrax.Dopri8() if equation.smooth and adaptive else diffrax.Tsit5()
    return explicit, dataclasses.replace(equation, kinetic=not fine)


def longest_differentiated(equation: Equation, solver: diffrax.AbstractSolver, state: State, times: Array) -> Scalar:
    """The longest step under a derivative.

    A stepper that applies the kinetic energy exactly moves a free probe without error. But a derivative by a potential
    is forced at every momentum of the grid, and the steps must follow that beat.
    """
    if equation.kinetic and not isinstance(solver, FieldSplitting | Splitting):
        return np.asarray(np.inf)
    system = equation.system
    masses = [part.mass for part in system.components]
    highest = grid_of(system.space).kinetic_levels.max() / jnp.stack(held(masses)).min()
    if not equation.kinetic:
        return _LAWSON_PHASE / highest
    equation, start, end = held((equation, times[0], times[-1]))
    if isinstance(solver, Splitting):  # Any interaction fills v at all momenta, and its error then shows the beat.
        strength = sum(jnp.abs(value_at(term, start)).max() for term in equation.system.terms[1])
        return jnp.where(strength > 0, np.inf, _PAIR_PHASE / highest)
    # A change of the interaction acts through the state. Where that turns the phase, the state's own error shows it.
    only_interaction = sum(jax.tree.leaves(derivative_orders((system.terms[0], masses, state.packed_orbitals)))) == 0
    field = cast(FieldEquation, equation)
    turned = field.energy_at(start).interaction(as_field(held(state.packed_orbitals), field.counts)) * (end - start)
    return jnp.where(only_interaction & (jnp.abs(turned) > 1), np.inf, _SPLIT_PHASE / highest)
