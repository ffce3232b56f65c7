"""The way from one stop to the next: one diffrax solve.

Only its end is saved and nothing raises, so it holds no host callback. That lets it be cached on disk and lowered for
a GPU. Landing on each save time also spares it interpolation errors.
"""

import dataclasses
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from ..base import Array, stop_gradient
from ..states.cursor import Cursor, Status, StepState
from .control import AdaptiveSteps, FixedSteps, Limits, Stretches
from .equation import Equation
from .probe import split_probe, with_probe
from .schedule import Clock, Stops
from .split_step.solver import SplitStep
from .steppers.scanned import Scanned
from .term import TERM, Segment

_DIRECT_STEPS = 2**16  # DirectAdjoint needs a bound on the steps of a segment.


class Stepping(eqx.Module):
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint | None  # None leaves reverse gradients to `march`.
    limits: Limits

    @property
    def splits(self) -> bool:
        return isinstance(self.solver, SplitStep)

    def differentiated(self) -> "Stepping":
        max_step = jnp.minimum(self.limits.max_step, self.limits.longest_differentiated)
        return dataclasses.replace(
            self, limits=dataclasses.replace(self.limits, max_step=max_step, differentiated=True)
        )


class End(NamedTuple):
    """Where a segment has ended, which is at s = 1 unless the run stops."""

    vector: Array
    s: Array
    step_state: StepState
    probe: Array | None


def with_stage_loop(equation: Equation, stepping: Stepping) -> diffrax.AbstractSolver:
    """An explicit Runge-Kutta solver, with the loop over its stages that suits the problem."""
    solver = stepping.solver
    adaptive = stepping.limits.dt is None
    # diffrax's wrappers pass `isinstance` for what they wrap, but lack its attributes.
    if not issubclass(type(solver), diffrax.AbstractERK):
        return solver
    solver = cast(diffrax.AbstractERK, solver)
    if not isinstance(solver.tableau, diffrax.ButcherTableau):
        return solver
    hands_on_a_stage = adaptive and solver.tableau.fsal and solver.tableau.b_error[-1]  # Only diffrax's loop does.
    # Only ours sees whether a step is stable for the probe.
    if hands_on_a_stage and not stepping.limits.differentiated:
        return solver
    return Scanned(solver, adaptive, equation.precision)


def controller(equation: Equation, stepping: Stepping, cursor: Cursor, stop: Stops) -> FixedSteps:
    limits = stepping.limits
    control: type[FixedSteps] = FixedSteps
    if stepping.splits:
        control = Stretches
    elif limits.dt is None:
        control = AdaptiveSteps
    length = Clock(cursor.t, stop).length
    inside = (stop.earliest, stop.latest)
    return control(*stop_gradient((equation, limits, cursor.t, length, inside, cursor.step_state)))


def integrate(
    equation: Equation, stepping: Stepping, cursor: Cursor, probe: Array | None, stop: Stops, active: Array
) -> End:
    solution = diffrax.diffeqsolve(
        TERM,
        with_stage_loop(equation, stepping),
        0.0,
        jnp.where(active, 1.0, 0.0),
        None,
        with_probe(equation.with_totals(cursor.y), probe),
        args=Segment(equation, stepping.limits, Clock(cursor.t, stop), cursor.step_state.memory),
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=controller(equation, stepping, cursor, stop),
        adjoint=stepping.adjoint or diffrax.ForwardMode(),
        max_steps=_DIRECT_STEPS if isinstance(stepping.adjoint, diffrax.DirectAdjoint) else None,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    step_state, s = jax.lax.stop_gradient((solution.controller_state, solution.ts[0]))
    unexplained = (step_state.status == Status.OK) & (solution.result != diffrax.RESULTS.successful)
    status = jnp.where(unexplained, int(Status.SOLVER_FAILED), step_state.status)
    vector, probe = split_probe(jax.tree.map(lambda x: x[0], solution.ys))
    return End(vector, s, step_state._replace(status=status), probe)
