"""Which scheme takes a stretch, how long that is, and when it is checked against shorter steps.

A check costs up to two stretches, so most have none. Instead each has cheap indicators, which rise with its error.
If they have risen much since the last check, that very stretch is checked. So no more than one is ever taken back.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array, Scalar, stop_gradient, tree_where
from ...fields.schemes import MOST_KINETIC_STEPS, Scheme
from ..schedule import Span
from .batches import Stretch

# For each indicator of watch.py, whether it may pass through zero in an oscillation.
_MAY_VANISH = np.array([0, 0, 1, 1, 1])
_MOST_SCHEMES = 4
_GOOD = 1.5  # The error up to which a step is kept as it is, in units of what is allowed,
_REJECTED = 3.0  # that from which a stretch is taken again,
_FORESEEN = 20.0  # and that up to which its shorter steps need no check of their own.
_SAFETY = 0.9
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 3.0
_GUESSED = {2: 0.1, 4: 0.35, 6: 0.25}  # By the order: the phase of a first kinetic step, at the tolerance 1e-5.
_CLEAR = 0.99  # Of a resonance.
_FURTHEST = 30.0  # The factor on a step, up to which its error is extrapolated.
# The factors on the step and on an indicator that always call for a check.
_LONGER = 1.25
_RISEN = 5.0
_MOST_UNCHECKED = 48  # Stretches in a row.
_FIRST_TRIAL = (
    400.0  # Kinetic steps of the whole batch, before the other schemes are first tried on its monitored field.
)
# The e-folds that a resonance may give to such waves.
_OF_EMPTY = 4.0
_OF_FILLED = 1.0
_GOLDEN_RULE = 3.0  # Its factor, as measured in a 3D trap. Fewer dimensions have fewer fast waves.
_OF_FASTEST = 100.0  # Times the tolerance: the error of a derivative in the fastest wave of the grid.


class Rates(NamedTuple):
    """The frequencies in the equation. Each is the largest, unless it says otherwise."""

    kinetic: Array
    typical: Array  # The root mean square of the kinetic energy.
    occupied: Array  # The kinetic energy above which the waves are as good as empty.
    mean_field: Array
    pairing: Array  # The mean field over the atoms, which is how fast a resonance can grow.
    decay: Array  # The inverse of the longest potential step that a loss allows.


class StepSizes(NamedTuple):
    """What is carried from one stretch to the next."""

    steps: Array  # For each scheme, the longest that is accurate.
    rates: Rates
    exposure: Array  # The integral of the pairing.
    taken: Array  # The kinetic steps so far,
    next_trial: Array  # and their number at which the other schemes are tried.
    unchecked: Array  # The stretches that are left until the next check,
    interval: Array  # and their number between two.
    # Those of the last check.
    scheme: Array
    step: Array
    error: Array
    indicators: Array
    ceiling: Array


BLANK = StepSizes._make([np.zeros(_MOST_SCHEMES), Rates(*np.zeros(6)), *np.zeros(8), 0.0 * _MAY_VANISH, np.zeros(())])


class Plan(NamedTuple):
    """How a stretch is taken."""

    scheme: Array
    steps: Array
    resonance: Array  # The phase in a step from which waves resonate.
    rates: Rates

    def ceiling(self, duration: Array) -> Array:
        """The kinetic energy up to which no wave does. The mean field widens a resonance by twice its size."""
        highest = self.resonance * self.steps / (duration + TINY)
        return jnp.minimum(jnp.maximum(_CLEAR * highest - 2 * self.rates.mean_field, highest / 2), self.rates.kinetic)


@dataclasses.dataclass(frozen=True)
class StepSizeRules:
    """The rules for one run."""

    schemes: tuple[Scheme, ...]
    tolerance: Array
    is_fixed: bool  # Whether the steps are.
    is_filled: bool  # Whether the fastest waves hold noise or quasiparticles, so that none may resonate.
    most_pumped: Scalar  # About the fraction by which weak resonances may add to the depletion.
    follows_all: Array | bool  # Whether a derivative is being taken that has a part in every wave.
    is_free: Array | bool  # Whether there is nothing but a mean field to potential step.

    def _each(self, values: Sequence[Scalar]) -> Array:
        """Padded with the last."""
        return jnp.asarray([*values, *[values[-1]] * (_MOST_SCHEMES - len(values))])

    @property
    def kinetic_steps(self) -> Array:
        return self._each([len(x.kinetic_steps) for x in self.schemes])

    @property
    def powers(self) -> Array:
        return self._each([x.order + 1.0 for x in self.schemes])

    def kinetic_steps_of(self, plan: Plan) -> Array:
        return plan.steps * self.kinetic_steps[plan.scheme]

    def stretch(self, span: Span, plan: Plan, reversible: bool = False) -> Stretch:
        counts = range(1, MOST_KINETIC_STEPS + 1)
        tables = np.array(
            [[x.stages(min(n, MOST_KINETIC_STEPS // len(x.kinetic_steps))) for n in counts] for x in self.schemes]
        )
        # Fixed steps have no check, which would see to it that the waves above a ceiling are empty.
        ceiling = plan.rates.kinetic if self.is_fixed else plan.ceiling(stop_gradient(span.duration))
        ceiling = jnp.where(ceiling < plan.rates.kinetic, ceiling, 2 * ceiling)  # Well clear of the fastest wave.
        return Stretch(
            span, jnp.asarray(tables)[plan.scheme, plan.steps - 1], self.kinetic_steps_of(plan), ceiling, reversible
        )

    def advanced(self, step_sizes: StepSizes, plan: Plan, duration: Array, rates: Rates) -> StepSizes:
        exposure = step_sizes.exposure + step_sizes.rates.pairing * duration
        return step_sizes._replace(rates=rates, exposure=exposure, taken=step_sizes.taken + self.kinetic_steps_of(plan))

    # How long a step may be

    def allowed(self, step_sizes: StepSizes) -> Array:
        """The error of a full stretch. Errors add up about as random ones do, and some reach an observable."""
        return self.tolerance * jnp.minimum(0.2, 0.8 / jnp.sqrt(1 + step_sizes.taken / MOST_KINETIC_STEPS))

    def _resonances(self, step_sizes: StepSizes, duration: Scalar = 0.0) -> Array:
        """The m-th resonance is at the phase mπ.

        It counts once it has had the time to grow, or at π for a kinetic step.
        """
        m = np.arange(1, MOST_KINETIC_STEPS + 1)
        strengths = self._each([np.abs(x.response(2 * np.pi * m)) for x in self.schemes])
        exposure = step_sizes.exposure + step_sizes.rates.pairing * duration
        # An uneven gas, or an uneven step, detunes a weak resonance. It then grows only at the rate of the golden rule.
        growth = jnp.where(self.is_filled | self.follows_all, strengths / _OF_FILLED, strengths**2 / _OF_EMPTY)
        # Long before any one wave has grown, all the filled ones together have gained atoms at that rate.
        pumps = _GOLDEN_RULE * strengths**2 * exposure > self.most_pumped
        counts = (growth * exposure > 1) | pumps | (m >= self.kinetic_steps[:, None])
        # Else a kinetic step could carry a wave packet past an obstacle, which no potential step would then see.
        return jnp.where(self.is_free & (exposure < self.tolerance), np.inf, np.pi * (1 + counts.argmax(1)))

    def stable_steps(self, step_sizes: StepSizes, duration: Array, energy: Array) -> Array:
        """The longest at which no wave resonates up to this kinetic energy."""
        return _CLEAR * self._resonances(step_sizes, duration) / (energy + 2 * step_sizes.rates.mean_field + TINY)

    def _resolving_steps(self, frequency: Array, error: Array) -> Array:
        """The longest at which the potential steps follow a beat of this frequency."""
        phases = np.geomspace(1e-4, 40, 200)
        misses = [np.abs(x.response(phases) - np.sinc(phases / (2 * np.pi))) * (1 + phases / 2) for x in self.schemes]
        followed = self._each([np.maximum.accumulate(x) for x in misses]) <= error + 1e-14
        return jnp.where(followed, phases, phases[0]).max(1) / (frequency + TINY)

    def _longest_steps(self, step_sizes: StepSizes) -> Array:
        potential_steps = self._each(
            [np.abs(x.stages(MOST_KINETIC_STEPS // len(x.kinetic_steps))[:, 1]).max() for x in self.schemes]
        )
        steps = jnp.minimum(
            step_sizes.steps,
            1 / (step_sizes.rates.decay * potential_steps * (MOST_KINETIC_STEPS // self.kinetic_steps) + TINY),
        )
        fastest = jnp.where(self.is_filled | self.follows_all, step_sizes.rates.kinetic, step_sizes.rates.occupied)
        steps = jnp.minimum(steps, self.stable_steps(step_sizes, steps.max(), fastest))
        resolving = self._resolving_steps(
            step_sizes.rates.kinetic + step_sizes.rates.mean_field, _OF_FASTEST * self.tolerance
        )
        return jnp.where(self.follows_all, jnp.minimum(steps, resolving), steps)

    def _cheapest(self, step_sizes: StepSizes, costs: Array) -> Array:
        """A change of the scheme costs a check, so it must gain something."""
        index = np.arange(_MOST_SCHEMES)
        costs = costs * jnp.where(index == step_sizes.scheme, 1.0, 1.1)
        return jnp.where(index < len(self.schemes), costs, np.inf).argmin()

    def longest_stretch(self, step_sizes: StepSizes) -> Array:
        steps = self._longest_steps(step_sizes)
        return (steps * (MOST_KINETIC_STEPS // self.kinetic_steps))[
            self._cheapest(step_sizes, self.kinetic_steps / steps)
        ]

    def plan(self, step_sizes: StepSizes, duration: Array, scheme: Scalar | None = None) -> Plan:
        """The plan of a stretch with the fewest kinetic steps, unless the scheme is given."""
        if self.is_fixed:
            last = len(self.schemes) - 1
            return Plan(
                jnp.asarray(last), jnp.asarray(1), self._resonances(step_sizes, duration)[last], step_sizes.rates
            )
        steps = jnp.maximum(jnp.ceil(duration / self._longest_steps(step_sizes) - 1e-5), 1)
        scheme = self._cheapest(step_sizes, steps * self.kinetic_steps) if scheme is None else jnp.asarray(scheme)
        steps = jnp.minimum(steps, MOST_KINETIC_STEPS // self.kinetic_steps).astype(int)
        return Plan(scheme, steps[scheme], self._resonances(step_sizes, duration)[scheme], step_sizes.rates)

    def opening(self, rates: Rates, frequency: Array, fraction: float, has_pairs: bool) -> StepSizes:
        """The first step sizes, from a typical frequency of the field and the monitored fraction of the batch."""
        weights = self._each([_GUESSED[x.order] for x in self.schemes])
        steps = weights * self.kinetic_steps * (self.tolerance / 1e-5) ** (1 / self.powers) / (frequency + TINY)
        if has_pairs:  # Their beat against the condensate is what limits the steps.
            steps = self._resolving_steps(2 * rates.kinetic, self.tolerance)
        return BLANK._replace(
            steps=steps, rates=rates, next_trial=np.asarray(_FIRST_TRIAL * fraction), interval=np.ones(())
        )

    # Checks

    def is_planned(self, step_sizes: StepSizes, plan: Plan, duration: Array) -> Array:
        """Whether the stretch is to be checked, whatever its indicators."""
        return (
            (step_sizes.unchecked <= 0)
            | (plan.scheme != step_sizes.scheme)
            | (duration / plan.steps > _LONGER * step_sizes.step)
        )

    def is_suspect(self, step_sizes: StepSizes, plan: Plan, duration: Array, indicators: Array) -> Array:
        risen = (indicators / (step_sizes.indicators + TINY)).max()
        # An event brings beats of its own, so its error may rise far faster than the fraction of the fast waves.
        expected = (
            step_sizes.error * risen**2 * (duration / plan.steps / (step_sizes.step + TINY)) ** self.powers[plan.scheme]
        )
        return ~((risen < _RISEN) & (expected < _REJECTED))

    def error(self, step_sizes: StepSizes, plan: Plan, distance: Array) -> Array:
        """The error of a stretch, in units of what is allowed."""
        full = MOST_KINETIC_STEPS // self.kinetic_steps[plan.scheme]
        return jnp.nan_to_num(distance * full / plan.steps / self.allowed(step_sizes), nan=np.inf, posinf=np.inf)

    def passes(self, error: Array) -> Array:
        return error <= _REJECTED

    def accurate_step(self, step_sizes: StepSizes, plan: Plan, duration: Array, error: Array) -> Array:
        factor = _SAFETY * (error + TINY) ** (-1 / self.powers[plan.scheme])
        step = duration / plan.steps * jnp.clip(factor, _MOST_SHRINKING, _FURTHEST)
        # A step that was shortened to land on a stop says nothing against a longer one.
        return jnp.where((factor > _FURTHEST) | (duration == 0), jnp.maximum(step, step_sizes.steps[plan.scheme]), step)

    def checked(
        self, step_sizes: StepSizes, plan: Plan, duration: Array, error: Array, indicators: Array, tried: Array
    ) -> StepSizes:
        """The step sizes after a check. `tried` has the steps of other schemes, or zeros."""
        own = np.arange(_MOST_SCHEMES) == plan.scheme
        step = duration / plan.steps
        former = step_sizes.steps[plan.scheme]
        accurate = self.accurate_step(step_sizes, plan, duration, error)
        accurate = jnp.where(error < _GOOD, jnp.maximum(accurate, step), accurate)

        # The schemes share the time scale of the field, so all follow the one that was measured.
        steps = jnp.where(own | (tried == 0), step_sizes.steps * accurate / former, tried)
        interval = jnp.where(
            error < _GOOD, jnp.minimum(2 * step_sizes.interval, _MOST_UNCHECKED), jnp.ceil(step_sizes.interval / 2)
        )
        interval = jnp.minimum(interval, 3 + step_sizes.taken / (4 * MOST_KINETIC_STEPS))
        next_trial = jnp.where(tried.any(), 3 * step_sizes.taken + _FIRST_TRIAL, step_sizes.next_trial)
        step_sizes = step_sizes._replace(steps=steps, next_trial=next_trial, interval=interval)
        # An indicator that may vanish keeps some of its former size, unless the steps have grown.
        indicators = jnp.maximum(
            indicators, _MAY_VANISH * step_sizes.indicators * jnp.minimum(step_sizes.step / (step + TINY), 1.0) ** 3 / 2
        )
        onward = step_sizes._replace(
            unchecked=interval, scheme=1.0 * plan.scheme, step=step, error=error, indicators=indicators
        )
        return tree_where(error < _FORESEEN, onward, step_sizes._replace(unchecked=np.zeros(())))

    def next_stretch(self, step_sizes: StepSizes, last: Array, duration: Array) -> Array:
        """`last` is the longest that the last stretch was allowed to be."""
        return jnp.minimum(self.longest_stretch(step_sizes), jnp.maximum(last, _MOST_GROWTH * duration))
