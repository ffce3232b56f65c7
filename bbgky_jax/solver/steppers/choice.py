"""Which stepper a run takes. The table of methods names the family, and the problem decides within it."""

import dataclasses
from typing import cast

import diffrax

from ...base import Array, check_type
from ...dynamics.field_equation import FieldEquation
from ...dynamics.methods import Steps, method_of
from ...dynamics.representations.abilities import Sampled
from ...dynamics.right_hand_side import Equation
from ...fields.splitting import SIXTH_ORDER, lobatto
from ...fields.terms import OfDensity
from ...systems.spaces import is_grid
from ..options import Options
from . import lawson
from .field import FieldSplitting
from .samples import BySamples
from .splitting import Splitting
from .staged import Staged

_BY_COLUMNS = 2**14  # Numbers in a state on all modes, from which its stages no longer fit in the cache.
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
