"""The diffrax solver. One of its steps is a stretch: up to twelve flights, in equal steps of one scheme."""

from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ...base import TINY, Array, Scalar, chosen, held, on_each, only_if, plus
from ...fields.rows import Fields
from ...fields.schemes import FOURTH_ORDER, GENERAL_SIXTH_ORDER, LOBATTO, SIXTH_ORDER, STRANG, Scheme
from ...fields.splitting import splits
from ...states.cursor import Cursor
from ..control import Limits, Report
from ..equation import Equation
from ..schedule import Span
from ..steppers.base import AbstractOneStep, Cotangents, Posed, Step
from ..term import Segment
from .batches import Batch
from .pace import BLANK, Pace, Pacer, Plan
from .watch import Look, Watch

_RESONATING = 1e-6  # The share of the atoms in resonant waves at which fixed steps stop.
_BETWEEN_LOOKS = 4  # Flights. Where each save time takes only one, a look at the field would cost more than that.
PACE = sum(np.size(x) for x in jax.tree.leaves(BLANK))  # The numbers in a pace, as a cursor holds it.


def _packed(pace: Pace) -> Array:
    return ravel_pytree(pace)[0]


def _of_fixed(watch: Watch, span: Span, pace: Pace, plan: Plan, after: Fields) -> Report:
    """In a trap, a mean field may be right far beyond the resonance. So it goes on until its fast waves have grown."""
    stable = watch.pacer.stable_steps(pace, span.duration, pace.rates.kinetic)[plan.scheme]
    is_beyond = span.duration > stable
    stops = is_beyond & (watch.batch.is_filled | (watch.resonating(plan, span.duration, after) > _RESONATING))
    onward = watch.pacer.advanced(pace, plan, span.duration, watch.look(span.time(1.0), pace, after, after).rates)
    step = jnp.where(stops, stable, watch.limits.dt)
    return Report(1.0 * ~stops, step, _packed(onward), 1.0 * (is_beyond & watch.pacer.follows_all))


def _of_adaptive(
    watch: Watch, span: Span, last: Array, pace: Pace, plan: Plan, before: Fields, after: Fields
) -> Report:
    pacer, duration = watch.pacer, span.duration
    of_drives, skips = watch.of_drives(span)
    unseen = Look(pace.rates, pace.indicators[: -len(of_drives)])
    follows_jump = (span.start == 0) & (span.clock.stop.earliest >= span.clock.start)
    planned = follows_jump | pacer.is_planned(pace, plan, duration)
    planned |= pacer.is_suspect(pace, plan, duration, jnp.append(unseen.indicators, of_drives))
    pace = pace._replace(ceiling=jnp.where(planned, plan.ceiling(duration), pace.ceiling))

    looks = planned | (pace.flown % _BETWEEN_LOOKS + pacer.flights_of(plan) >= _BETWEEN_LOOKS)
    look = only_if(looks, lambda: watch.look(span.time(1.0), pace, before, after), unseen)
    indicators = jnp.append(look.indicators, of_drives)
    due = planned | pacer.is_suspect(pace, plan, duration, indicators)
    trial = watch.check(due, span, pace, plan, before, after)
    checked = pacer.checked(pace, plan, duration, trial.error, indicators, trial.others)
    pace = chosen(due, checked, pace._replace(unchecked=pace.unchecked - 1))

    passed = pacer.passes(trial.error) & ~skips
    failed = pace._replace(unchecked=pace.unchecked * ~skips)
    pace = chosen(passed, pacer.advanced(pace, plan, duration, look.rates), failed)
    shorter = jnp.select([skips, ~passed], [duration / 2, 0.9 * duration], np.inf)
    return Report(
        1.0 * passed, jnp.minimum(pacer.next_stretch(pace, last, duration), shorter), _packed(pace), jnp.zeros(())
    )


class SplitStep(AbstractOneStep):
    """Its state is the pace. diffrax would take that back with a step that failed, so the solver takes back its own."""

    batch: Batch
    schemes: tuple[Scheme, ...] = eqx.field(static=True)  # Fixed steps take the last.

    @staticmethod
    def for_batch(batch: Batch, equation: Equation, t: Array, is_sampled: bool = False) -> "SplitStep":
        """The solver, with the schemes that it may choose from."""
        system = equation.system
        if not splits(system, t, equation.particles):
            return SplitStep(batch, (LOBATTO,))
        if equation.is_stochastic:
            return SplitStep(batch, (STRANG, LOBATTO))
        only_turns = equation.dissipation is None and not (system.couples_components or system.exchange_at(t))
        sixth = SIXTH_ORDER if only_turns else GENERAL_SIXTH_ORDER
        if not batch.is_filled:
            return SplitStep(batch, (STRANG, FOURTH_ORDER, sixth))
        last = (sixth, LOBATTO) if is_sampled else (LOBATTO, sixth)
        return SplitStep(batch, (STRANG, FOURTH_ORDER, *last))

    def pacer(self, equation: Equation, limits: Limits) -> Pacer:
        system, limits = held((equation.system, limits))
        is_free = splits(system, 0.0, equation.particles) and system.rabi_at(0.0) is None and not equation.dissipation
        tolerance = jnp.maximum(limits.rtol, limits.atol)
        return Pacer(
            self.schemes,
            tolerance=tolerance,
            is_fixed=limits.dt is not None,
            is_filled=self.batch.is_filled,
            most_pumped=self.batch.pumping * tolerance if limits.dt is None else np.inf,
            follows_all=limits.differentiated & limits.derivative_in_all_waves,
            is_free=is_free and ~jnp.array([part.confines for part in system.components]).any(),
        )

    def _watch(self, equation: Equation, limits: Limits) -> Watch:
        return Watch(self.batch, equation, limits, self.pacer(equation, limits))

    def _opening(self, equation: Equation, limits: Limits, t: Array, witness: Fields) -> tuple[Array, Array]:
        watch = self._watch(equation, limits)
        rates = watch.look(t, BLANK, witness, witness).rates
        frequency = rates.mean_field + rates.typical + 1 / (limits.duration + TINY)
        pace = watch.pacer.opening(rates, frequency, self.batch.share(equation), witness.cloud is not None)
        return _packed(pace), watch.pacer.longest_stretch(pace) if limits.dt is None else limits.dt

    def begun(self, equation: Equation, limits: Limits, cursor: Cursor) -> Cursor:
        """With a first pace, unless it has one."""
        given, state = held((equation, limits, cursor.t, self.batch.witness(equation, cursor.y))), cursor.step_state
        pace, step = chosen(state.pace.any(), (state.pace, state.step), on_each(equation.mesh, self._opening, *given))
        return cursor._replace(step_state=state._replace(pace=pace, step=step))

    def _judged(
        self, equation: Equation, limits: Limits, span: Span, last: Array, pace: Pace, plan: Plan, *witnesses: Fields
    ) -> Report:
        watch, (before, after) = self._watch(equation, limits), witnesses
        if watch.pacer.is_fixed:
            return _of_fixed(watch, span, pace, plan, after)
        return _of_adaptive(watch, span, last, pace, plan, before, after)

    @eqx.filter_jit  # diffrax traces a step several times. This makes all but the first free.
    def _taken(
        self, equation: Equation, limits: Limits, span: Span, y0: Array, memory: PyTree, reversible: bool
    ) -> tuple[Array, Report, tuple[Array, Plan]]:
        (last, packed), pacer = held(memory), self.pacer(equation, limits)
        pace = ravel_pytree(BLANK)[1](packed)
        plan = pacer.plan(pace, held(span.duration))
        y1 = self.batch.moved(equation, pacer.stretch(span, plan, reversible), y0)
        witnesses = (self.batch.witness(*held((equation, y))) for y in (y0, y1))
        report = on_each(equation.mesh, self._judged, *held((equation, limits, span)), last, pace, plan, *witnesses)
        return y1, report, (y0, plan)

    # As diffrax takes it

    def order(self, terms: object) -> int:
        return self.schemes[-1].order

    def init(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> PyTree:
        return args.memory

    def step(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Array, args: Segment, solver_state: PyTree, made_jump: PyTree
    ) -> Step:
        span = Span(args.clock, t0, t1)
        y1, report, _ = self._taken(args.equation, args.limits, span, y0, solver_state, args.limits.differentiated)
        y1 = jnp.where((report.passed > 0) & jnp.isfinite(report.pace).all(), y1, y0)
        outcome = cast(diffrax.RESULTS, diffrax.RESULTS.successful)
        return y1, report, {"y0": y0, "y1": y1}, (report.stretch, report.pace), outcome

    # As the tape takes it

    def blank_note(self, vector: Array) -> PyTree:
        return vector, Plan(np.zeros((), int), np.zeros((), int), np.zeros(()), BLANK.rates)

    def noted_step(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: PyTree, args: Segment) -> PyTree:
        return self._taken(args.equation, args.limits, Span(args.clock, t0, t1), y0, args.memory, False)

    def retreat(self, problem: Posed, t0: Array, t1: Array, note: PyTree, after: Cotangents) -> Cotangents:
        y0, plan = note

        def moved(numbers: PyTree, y0: Array) -> Array:
            segment = problem.segment(numbers)
            stretch = self.pacer(segment.equation, segment.limits).stretch(Span(segment.clock, t0, t1), plan, True)
            return self.batch.moved(segment.equation, stretch, y0)

        more, before = jax.vjp(moved, problem.numbers, y0)[1](after.state)
        return Cotangents(plus(after.numbers, more), before)
