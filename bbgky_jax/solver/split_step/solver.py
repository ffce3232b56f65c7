"""The diffrax solver. One of its steps is a stretch: up to twelve kinetic steps, in equal steps of one scheme."""

from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ...base import TINY, Array, Scalar, on_each, only_if, stop_gradient, tree_add, tree_where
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
from .step_sizes import BLANK, Plan, StepSizeRules, StepSizes
from .watch import Look, Watch

_RESONATING = 1e-6  # The fraction of the atoms in resonant waves at which fixed steps stop.
_BETWEEN_LOOKS = 4  # Kinetic steps. Where each save time takes only one, a look at the field would cost more than that.
STEP_SIZE_NUMBERS = sum(np.size(x) for x in jax.tree.leaves(BLANK))  # The numbers in `StepSizes`, as a cursor holds it.


def _packed(step_sizes: StepSizes) -> Array:
    return ravel_pytree(step_sizes)[0]


def _of_fixed(watch: Watch, span: Span, step_sizes: StepSizes, plan: Plan, after: Fields) -> Report:
    """Judge a fixed step. A trapped mean field may be right beyond the resonance, so it runs until fast waves grow."""
    stable = watch.rules.stable_steps(step_sizes, span.duration, step_sizes.rates.kinetic)[plan.scheme]
    is_beyond = span.duration > stable
    stops = is_beyond & (watch.batch.is_filled | (watch.resonating(plan, span.duration, after) > _RESONATING))
    onward = watch.rules.advanced(
        step_sizes, plan, span.duration, watch.look(span.time(1.0), step_sizes, after, after).rates
    )
    step = jnp.where(stops, stable, watch.limits.dt)
    return Report(1.0 * ~stops, step, _packed(onward), 1.0 * (is_beyond & watch.rules.follows_all))


def _of_adaptive(
    watch: Watch, span: Span, last: Array, step_sizes: StepSizes, plan: Plan, before: Fields, after: Fields
) -> Report:
    rules = watch.rules
    duration = span.duration
    of_drives, skips = watch.of_drives(span)
    unseen = Look(step_sizes.rates, step_sizes.indicators[: -len(of_drives)])
    follows_jump = (span.start == 0) & (span.clock.stop.earliest >= span.clock.start)
    planned = follows_jump | rules.is_planned(step_sizes, plan, duration)
    planned |= rules.is_suspect(step_sizes, plan, duration, jnp.append(unseen.indicators, of_drives))
    step_sizes = step_sizes._replace(ceiling=jnp.where(planned, plan.ceiling(duration), step_sizes.ceiling))

    looks = planned | (step_sizes.taken % _BETWEEN_LOOKS + rules.kinetic_steps_of(plan) >= _BETWEEN_LOOKS)
    look = only_if(looks, lambda: watch.look(span.time(1.0), step_sizes, before, after), unseen)
    indicators = jnp.append(look.indicators, of_drives)
    due = planned | rules.is_suspect(step_sizes, plan, duration, indicators)
    trial = watch.check(due, span, step_sizes, plan, before, after)
    checked = rules.checked(step_sizes, plan, duration, trial.error, indicators, trial.others)
    step_sizes = tree_where(due, checked, step_sizes._replace(unchecked=step_sizes.unchecked - 1))

    passed = rules.passes(trial.error) & ~skips
    failed = step_sizes._replace(unchecked=step_sizes.unchecked * ~skips)
    step_sizes = tree_where(passed, rules.advanced(step_sizes, plan, duration, look.rates), failed)
    shorter = jnp.select([skips, ~passed], [duration / 2, 0.9 * duration], np.inf)
    return Report(
        1.0 * passed,
        jnp.minimum(rules.next_stretch(step_sizes, last, duration), shorter),
        _packed(step_sizes),
        jnp.zeros(()),
    )


class SplitStep(AbstractOneStep):
    """The solver, whose state is `StepSizes`. diffrax would undo that with a failed step, so it undoes its own."""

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

    def rules(self, equation: Equation, limits: Limits) -> StepSizeRules:
        system, limits = stop_gradient((equation.system, limits))
        is_free = splits(system, 0.0, equation.particles) and system.rabi_at(0.0) is None and not equation.dissipation
        tolerance = jnp.maximum(limits.rtol, limits.atol)
        return StepSizeRules(
            self.schemes,
            tolerance=tolerance,
            is_fixed=limits.dt is not None,
            is_filled=self.batch.is_filled,
            most_pumped=self.batch.pumping * tolerance if limits.dt is None else np.inf,
            follows_all=limits.differentiated & limits.derivative_in_all_waves,
            is_free=is_free and ~jnp.array([part.confines for part in system.components]).any(),
        )

    def _watch(self, equation: Equation, limits: Limits) -> Watch:
        return Watch(self.batch, equation, limits, self.rules(equation, limits))

    def _opening(self, equation: Equation, limits: Limits, t: Array, monitored: Fields) -> tuple[Array, Array]:
        watch = self._watch(equation, limits)
        rates = watch.look(t, BLANK, monitored, monitored).rates
        frequency = rates.mean_field + rates.typical + 1 / (limits.duration + TINY)
        step_sizes = watch.rules.opening(
            rates, frequency, self.batch.monitored_fraction(equation), monitored.quasiparticles is not None
        )
        return _packed(step_sizes), watch.rules.longest_stretch(step_sizes) if limits.dt is None else limits.dt

    def begun(self, equation: Equation, limits: Limits, cursor: Cursor) -> Cursor:
        """The cursor with first step sizes, unless it has some."""
        given = stop_gradient((equation, limits, cursor.t, self.batch.monitored(equation, cursor.y)))
        state = cursor.step_state
        step_sizes, step = tree_where(
            state.step_sizes.any(), (state.step_sizes, state.step), on_each(equation.mesh, self._opening, *given)
        )
        return cursor._replace(step_state=state._replace(step_sizes=step_sizes, step=step))

    def _judged(
        self,
        equation: Equation,
        limits: Limits,
        span: Span,
        last: Array,
        step_sizes: StepSizes,
        plan: Plan,
        *monitored_fields: Fields,
    ) -> Report:
        watch = self._watch(equation, limits)
        before, after = monitored_fields
        if watch.rules.is_fixed:
            return _of_fixed(watch, span, step_sizes, plan, after)
        return _of_adaptive(watch, span, last, step_sizes, plan, before, after)

    @eqx.filter_jit  # diffrax traces a step several times. This makes all but the first free.
    def _taken(
        self, equation: Equation, limits: Limits, span: Span, y0: Array, memory: PyTree, reversible: bool
    ) -> tuple[Array, Report, tuple[Array, Plan]]:
        last, packed = stop_gradient(memory)
        rules = self.rules(equation, limits)
        step_sizes = ravel_pytree(BLANK)[1](packed)
        plan = rules.plan(step_sizes, stop_gradient(span.duration))
        y1 = self.batch.moved(equation, rules.stretch(span, plan, reversible), y0)
        monitored_fields = (self.batch.monitored(*stop_gradient((equation, y))) for y in (y0, y1))
        report = on_each(
            equation.mesh,
            self._judged,
            *stop_gradient((equation, limits, span)),
            last,
            step_sizes,
            plan,
            *monitored_fields,
        )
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
        y1 = jnp.where((report.passed > 0) & jnp.isfinite(report.step_sizes).all(), y1, y0)
        outcome = cast(diffrax.RESULTS, diffrax.RESULTS.successful)
        return y1, report, {"y0": y0, "y1": y1}, (report.stretch, report.step_sizes), outcome

    # As the tape takes it

    def blank_note(self, vector: Array) -> PyTree:
        return vector, Plan(np.zeros((), int), np.zeros((), int), np.zeros(()), BLANK.rates)

    def noted_step(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: PyTree, args: Segment) -> PyTree:
        return self._taken(args.equation, args.limits, Span(args.clock, t0, t1), y0, args.memory, False)

    def retreat(self, problem: Posed, t0: Array, t1: Array, note: PyTree, after: Cotangents) -> Cotangents:
        y0, plan = note

        def moved(numbers: PyTree, y0: Array) -> Array:
            segment = problem.segment(numbers)
            stretch = self.rules(segment.equation, segment.limits).stretch(Span(segment.clock, t0, t1), plan, True)
            return self.batch.moved(segment.equation, stretch, y0)

        more, before = jax.vjp(moved, problem.numbers, y0)[1](after.state)
        return Cotangents(tree_add(after.numbers, more), before)
