"""Step control for one segment of a run, and the reasons to stop.

Each segment is integrated over s from 0 to 1, with t = start + s · length. Its ends then enter the
equation as parameters, which makes the gradients by save times and jump times exact.
"""

import math
from functools import partial, reduce
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import TINY, Array, Linear, Scalar, zero_unless
from ..states.cursor import Soundness, Status, StepState
from .drives.survey import Survey, table_swings
from .equation import Equation, Hazard, Reasons
from .probe import Probed, probe_tolerance, split_probe

NEVER = 2**62  # A count of steps that no run reaches.
# A run has stalled if so many steps cover less than this fraction of it.
_WINDOW = 20_000
_STALL = 1e-4
_SLIVER = 1e-6  # Of a step: a rest of a segment that is only rounding gets no step of its own.
# The first step, as a fraction of its segment and of the run.
_FIRST = 1e-3
_LEAST_FIRST = 1e-9
# The usual factors on the step (Hairer, Nørsett and Wanner).
_SAFETY = 0.9
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 8.0
_VANISHED = 1e-15  # A step of this fraction of t no longer moves it.
_ORBITAL_NORM = 1e-5  # An orbital's error in norm may reach this, or the tolerance if that is looser.
_UNRESOLVED = 1e-2  # The relative error from which a fixed step does not follow the probe.
_SPURIOUS = np.log(10)  # The growth of the probe in such steps, from which they are unstable.
_SETTLING = 0.05  # Of the run.
# The amplified tolerance from which gradients were seen to change by several percent with it, and the least
# amplification that counts, as a loose tolerance alone is the user's choice.
_CHAOS = (1e-2, 1e6)
_CHAOS_AT_KINKS = (3e-5, 1e3)
_SHORTEST = 1e-12  # Of the run. The probe shortens no step further, as the value must not depend on it.
Verdict = tuple[Array, StepState, Reasons]  # With whether to keep the step, and the new state of the control.


class Limits(eqx.Module):
    """The numbers that steer the steps."""

    rtol: Array
    atol: Array
    dt: PyTree  # The fixed step, or None.
    max_step: Array
    max_steps: Array
    bound: Array  # An element beyond this means that the solution has blown up.
    begin: Array  # The first time of the whole run.
    duration: Array  # Of the whole run.
    pause_at: Array  # The step count at which to hand control back to the caller.
    # A correction puts kinks into single elements, which are not worth resolving. So this many leading
    # elements, the corrected RDM, count only through the root mean square of all errors.
    averaged: int = eqx.field(static=True)
    survey: Survey | None = None
    longest_differentiated: Scalar = np.inf  # The same as max_step, for a run that is being differentiated.
    derivative_in_all_waves: Array | bool = (
        False  # Whether a split-step method must then follow the fastest of its grid.
    )
    differentiated: bool = eqx.field(static=True, default=False)  # Whether a derivative of the run is being taken.
    stalled: Status = eqx.field(static=True, default=Status.STALLED)  # What a stall is reported as.
    weigh: Linear | None = None  # A linear map that the error estimate passes through before it is judged.


class Report(NamedTuple):
    """What the split-step solver says of a stretch, in place of an error. diffrax takes only floats."""

    passed: Array
    stretch: Array  # The longest to try next. If a fixed step has not passed, it is the longest that would.
    step_sizes: Array
    spoils_derivative: Array


class ProbeStep(NamedTuple):
    error: Array  # Relative to its norm.
    growth: Array  # The logarithm of the factor on its norm.


class Step(NamedTuple):
    """A step that is to be judged."""

    start: Array
    end: Array
    size: Array
    y0: Array
    y1: Array
    y_error: PyTree
    probe: ProbeStep | None


def _probe_step(before: Array | None, after: Array, error: Array | None) -> ProbeStep | None:
    if before is None:
        return None
    first = jnp.linalg.norm(before)
    last = jnp.linalg.norm(after)
    if error is None:  # The solver has no estimate. This is that of Euler's method.
        error = (jnp.linalg.norm(after - before) ** 2 / (2 * first))[None]
    # Where the equation has no derivative, the probe is NaN. The value may yet be good.
    return ProbeStep(jnp.nan_to_num(jnp.linalg.norm(error) / first), jnp.nan_to_num(jnp.log(last / first)))


def max_norm(x: PyTree) -> Array:
    return reduce(jnp.maximum, [jnp.abs(leaf).max() for leaf in jax.tree.leaves(x)])


def _first(conditions: Reasons) -> Array:
    status = jnp.asarray(int(Status.OK))
    for condition, value in reversed(conditions):
        status = jnp.where(condition, int(value), status)
    return status


class FixedSteps(diffrax.AbstractStepSizeController):
    """Equal steps of at most `limits.dt` that land on the end of the segment."""

    equation: Equation
    limits: Limits
    start: Array
    length: Array
    inside: tuple[Array, Array]  # The times between which drives are read.
    step_state: StepState

    def wrap(self, direction: object) -> "FixedSteps":
        return self

    def _next(self, s: Array, step: Array) -> Array:
        """The rest of the segment is cut evenly, so that no sliver remains."""
        if self.limits.survey is not None:
            step = jnp.minimum(step, self.limits.survey.longest_step(self.start + s * self.length))
        count = jnp.ceil((1 - s) * self.length / step - _SLIVER)
        return jnp.where(count > 1, s + (1 - s) / jnp.maximum(count, 1), 1.0)

    def _time(self, s: Array) -> Array:
        return jnp.clip(self.start + s * self.length, *self.inside)

    def _has_vanished(self, step: Array) -> Array:
        return step < _VANISHED * (jnp.abs(self.start) + self.length) + TINY

    def _opening_step(self) -> Array:
        return jnp.where(self.step_state.status == Status.PAUSED, self.step_state.step, self.limits.dt)

    def init(self, terms: diffrax.AbstractTerm, t0: Array, t1: Array, *unused: object) -> tuple[Array, StepState]:  # type: ignore[override]
        step = self._opening_step()
        return self._next(t0, step), self.step_state._replace(step=step, status=jnp.asarray(int(Status.OK)))

    def _judge(self, tried: Step, order: int, step_state: StepState) -> Verdict:
        finite = jnp.isfinite(tried.y1).all()
        size = tried.size
        if tried.probe is not None:  # Growth that the steps resolve is that of the true equation.
            growth = jnp.where(tried.probe.error < _UNRESOLVED, 0.0, tried.probe.growth)
            total = jnp.maximum(step_state.probe_growth + growth, 0.0)
            soundness = jnp.where(total > _SPURIOUS, int(Soundness.UNSTABLE_STEP), step_state.soundness)
            step_state = step_state._replace(probe_growth=total, soundness=soundness)
        step_state = step_state._replace(step=jnp.where(size > 0, size, step_state.step))
        return finite, step_state, [(~finite, Status.NOT_FINITE)]

    def _watch(self, hazard: Hazard, tried: Step, kept: Array, step_state: StepState) -> StepState:
        """Add the hazard of the time that was `kept`."""
        rate = partial(hazard.rate, tried.start, tried.y0)
        if hazard.period == 1:
            now = rate()
        else:
            due = step_state.steps % hazard.period == 0
            now = jnp.where(due, zero_unless(due, rate), step_state.spurious_rate)
        return step_state._replace(spurious_rate=now, amplification=step_state.amplification + now * kept)

    def adapt_step_size(  # type: ignore[override]
        self,
        s0: Array,
        s1: Array,
        y0: Array | Probed,
        y1: Array | Probed,
        args: object,
        y_error: Array | Probed | None,
        order: int,
        step_state: StepState,
    ) -> tuple[PyTree, ...]:
        plain = jax.tree.map(lambda y: jax.lax.stop_gradient(self.equation.split_totals(y)[0]), (y0, y1, y_error))
        (before, after, error), probes = zip(*map(split_probe, plain))
        size = (s1 - s0) * self.length
        step = Step(self._time(s0), self._time(s1), size, before, after, error, _probe_step(*probes))
        keep, step_state, reasons = self._judge(step, order, step_state)
        s = jnp.where(keep, s1, s0)
        t = self.start + s * self.length
        steps = step_state.steps + 1
        if (hazard := self.equation.hazard) is not None:
            step_state = self._watch(hazard, step, (s - s0) * self.length, step_state)
            reasons = [*reasons, (step_state.amplification > hazard.limit, hazard.status)]
        faults = self.equation.faults(self._time((s0 + s1) / 2), step.y1) if self.equation.driven else []
        checking = steps % _WINDOW == 0
        slow = checking & (t - step_state.mark < _STALL * self.limits.duration) & (self.limits.dt is None)
        status = _first(
            [
                *faults,
                (keep & (max_norm(step.y1) > self.limits.bound), Status.BLEW_UP),
                *reasons,
                (slow, self.limits.stalled),
                ((s < 1) & (steps >= self.limits.max_steps), Status.OUT_OF_STEPS),
                ((s < 1) & (steps >= self.limits.pause_at), Status.PAUSED),
            ]
        )
        step_state = step_state._replace(steps=steps, mark=jnp.where(checking, t, step_state.mark), status=status)
        result = diffrax.RESULTS.where(status == Status.OK, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached)
        return keep, s, self._next(s, step_state.step), False, step_state, result


class Stretches(FixedSteps):
    """The steps of the split-step solver, which judges them itself. It also takes back those that fail."""

    def _opening_step(self) -> Array:
        return jnp.minimum(self.step_state.step, self.limits.max_step)

    def _judge(self, tried: Step, order: int, step_state: StepState) -> Verdict:
        report = cast(Report, tried.y_error)
        soundness = jnp.where(report.spoils_derivative > 0, int(Soundness.UNSTABLE_STEP), step_state.soundness)
        step = jnp.minimum(report.stretch, self.limits.max_step)
        step_state = step_state._replace(step=step, step_sizes=report.step_sizes, soundness=soundness)
        passed = report.passed > 0
        finite = jnp.isfinite(report.step_sizes).all()
        if self.limits.dt is not None:
            return passed & finite, step_state, [(~finite, Status.NOT_FINITE), (~passed, Status.RESONANT)]
        return passed, step_state, [(~finite | (~passed & self._has_vanished(step)), Status.NOT_FINITE)]

    def adapt_step_size(self, *arguments: PyTree) -> tuple[PyTree, ...]:  # type: ignore[override]
        return jnp.asarray(True), *super().adapt_step_size(*arguments)[1:]


class AdaptiveSteps(FixedSteps, diffrax.AbstractAdaptiveStepSizeController):
    """Steps that keep the error of each element within the tolerance.

    diffrax's own controller would forget its step size between segments, and could not say why it stopped.
    """

    # Implicit solvers take their tolerances from these.
    rtol = property(lambda self: self.limits.rtol)  # type: ignore[assignment, misc]
    atol = property(lambda self: self.limits.atol)  # type: ignore[assignment, misc]
    norm = property(lambda self: max_norm)  # type: ignore[assignment, misc]

    def _opening_step(self) -> Array:
        first = jnp.maximum(_FIRST * self.length, _LEAST_FIRST * self.limits.duration)
        return jnp.where(self.step_state.step > 0, self.step_state.step, jnp.minimum(first, self.limits.max_step))

    def _error(self, y0: Array, y1: Array, y_error: Array) -> Array:
        """The error of a step, in units of the tolerance."""
        limits = self.limits
        representation = self.equation.representation
        y_error = y_error if limits.weigh is None else limits.weigh(y_error)
        magnitudes = self.equation.magnitudes(y0)
        atol = self.atol if magnitudes is None else self.atol * magnitudes
        if representation.basis.moves:
            # Errors at many points add up: at the limit of stability, each of them holds noise of the size of atol.
            of_orbitals = jnp.arange(len(y0)) >= math.prod(representation.shape)
            in_norm = jnp.maximum(atol, _ORBITAL_NORM) / np.sqrt(representation.space.size)
            atol = jnp.where(of_orbitals, jnp.minimum(atol, in_norm), atol)
        scaled = jnp.abs(y_error) / (atol + self.rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        scaled = jnp.where(jnp.isfinite(scaled), scaled, jnp.inf)
        return scaled[limits.averaged :].max(initial=jnp.sqrt((scaled**2).mean()) if limits.averaged else 0.0)

    @property
    def _strictness(self) -> float:
        correction = self.equation.correction if self.limits.differentiated else None
        return 1.0 if correction is None else correction.strictness(self.equation.representation.order)

    def _amplified(self, tried: Step, kept: Array, step_state: StepState) -> StepState:
        """The errors of the steps grow as the probe does. Once they are large, the derivative is of another run."""
        # At first the probe fills empty orbitals, which no real change does. That multiplies it by 1 / regularisation.
        counts = kept & (tried.start - self.limits.begin > _SETTLING * self.limits.duration)
        growth = step_state.probe_growth + jnp.where(counts, cast(ProbeStep, tried.probe).growth, 0.0)
        largest_error, least_factor = _CHAOS if self.equation.smooth else _CHAOS_AT_KINKS
        is_lost = growth > jnp.log(jnp.maximum(largest_error * self._strictness / self.atol, least_factor))
        soundness = jnp.where(is_lost, int(Soundness.TOO_SENSITIVE), step_state.soundness)
        return step_state._replace(probe_growth=growth, soundness=soundness)

    def _judge(self, tried: Step, order: int, step_state: StepState) -> Verdict:
        size = tried.size
        error = self._error(tried.y0, tried.y1, tried.y_error)
        error *= self._strictness
        error = jnp.maximum(error, table_swings(self.equation, tried.start, tried.end)[0])
        if tried.probe is not None:
            of_probe = tried.probe.error / probe_tolerance(self.equation, self.atol)
            error = jnp.maximum(error, jnp.where(size > _SHORTEST * self.limits.duration, of_probe, 0.0))
            step_state = self._amplified(tried, error <= 1, step_state)
        keep = error <= 1
        most = jnp.where(step_state.rejected, 1.0, _MOST_GROWTH)
        step = size * jnp.clip(_SAFETY * error ** (-1 / order), _MOST_SHRINKING, most)
        # A step that was shortened to land on the end says nothing against a longer one.
        step = jnp.where(keep & (size < 0.5 * step_state.step), jnp.maximum(step, step_state.step), step)
        vanished = ~keep & self._has_vanished(step)
        step_state = step_state._replace(step=jnp.minimum(step, self.limits.max_step), rejected=~keep)
        return keep, step_state, [(vanished & jnp.isinf(error), Status.NOT_FINITE), (vanished, Status.STEP_VANISHED)]
