"""Which scheme takes a stretch, how long that is, and when it is checked against shorter steps.

A check costs up to two stretches, so most have none. Instead each has cheap indicators, which rise with its error.
If they have risen much since the last check, that very stretch is checked. So no more than one is ever taken back.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array, Scalar, chosen, held
from ...fields.schemes import MOST_FLIGHTS, Scheme
from ..schedule import Span
from .batches import Stretch

_MAY_VANISH = np.array(
    [0, 0, 1, 1, 1]
)  # For each indicator of watch.py, whether it may pass through zero in an oscillation.
_MOST_SCHEMES = 4
_GOOD = 1.5  # The error up to which a step is kept as it is, in units of what is allowed,
_REJECTED = 3.0  # that from which a stretch is taken again,
_FORESEEN = 20.0  # and that up to which its shorter steps need no check of their own.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 3.0
_GUESSED = {2: 0.1, 4: 0.35, 6: 0.25}  # By the order: the phase of a first flight, at the tolerance 1e-5.
_CLEAR = 0.99  # Of a resonance.
_FURTHEST = 30.0  # The factor on a step, up to which its error is extrapolated.
_LONGER, _RISEN = 1.25, 5.0  # The factors on the step and on an indicator that always call for a check.
_MOST_UNCHECKED = 48  # Stretches in a row.
_FIRST_TRIAL = 400.0  # Flights of the whole batch, before the other schemes are first tried on its witness.
_OF_EMPTY, _OF_FILLED = 4.0, 1.0  # The e-folds that a resonance may give to such waves.
_GOLDEN_RULE = 3.0  # Its factor, as measured in a 3D trap. Fewer dimensions have fewer fast waves.
_OF_FASTEST = 100.0  # Times the tolerance: the error of a derivative in the fastest wave of the grid.


class Rates(NamedTuple):
    """The frequencies in the equation. Each is the largest, unless it says otherwise."""

    kinetic: Array
    typical: Array  # The root mean square of the kinetic energy.
    occupied: Array  # The kinetic energy above which the waves are as good as empty.
    mean_field: Array
    pairing: Array  # The mean field over the atoms, which is how fast a resonance can grow.
    decay: Array  # The inverse of the longest kick that a loss allows.


class Pace(NamedTuple):
    """What is carried from one stretch to the next."""

    steps: Array  # For each scheme, the longest that is accurate.
    rates: Rates
    exposure: Array  # The integral of the pairing.
    flown: Array  # The flights so far,
    next_trial: Array  # and their number at which the other schemes are tried.
    unchecked: Array  # The stretches that are left until the next check,
    interval: Array  # and their number between two.
    # Those of the last check.
    scheme: Array
    step: Array
    error: Array
    indicators: Array
    ceiling: Array


BLANK = Pace._make([np.zeros(_MOST_SCHEMES), Rates(*np.zeros(6)), *np.zeros(8), 0.0 * _MAY_VANISH, np.zeros(())])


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
class Pacer:
    """The rules for one run."""

    schemes: tuple[Scheme, ...]
    tolerance: Array
    is_fixed: bool  # Whether the steps are.
    is_filled: bool  # Whether the fastest waves hold noise or quasiparticles, so that none may resonate.
    most_pumped: Scalar  # About the share by which weak resonances may add to the depletion.
    follows_all: Array | bool  # Whether a derivative is being taken that has a part in every wave.
    is_free: Array | bool  # Whether there is nothing but a mean field to kick.

    def _each(self, values: Sequence[Scalar]) -> Array:
        """Padded with the last."""
        return jnp.asarray([*values, *[values[-1]] * (_MOST_SCHEMES - len(values))])

    @property
    def flights(self) -> Array:
        return self._each([len(x.flights) for x in self.schemes])

    @property
    def powers(self) -> Array:
        return self._each([x.order + 1.0 for x in self.schemes])

    def flights_of(self, plan: Plan) -> Array:
        return plan.steps * self.flights[plan.scheme]

    def stretch(self, span: Span, plan: Plan, reversible: bool = False) -> Stretch:
        counts = range(1, MOST_FLIGHTS + 1)
        tables = np.array([[x.stages(min(n, MOST_FLIGHTS // len(x.flights))) for n in counts] for x in self.schemes])
        # Fixed steps have no check, which would see to it that the waves above a ceiling are empty.
        ceiling = plan.rates.kinetic if self.is_fixed else plan.ceiling(held(span.duration))
        ceiling = jnp.where(ceiling < plan.rates.kinetic, ceiling, 2 * ceiling)  # Well clear of the fastest wave.
        return Stretch(
            span, jnp.asarray(tables)[plan.scheme, plan.steps - 1], self.flights_of(plan), ceiling, reversible
        )

    def advanced(self, pace: Pace, plan: Plan, duration: Array, rates: Rates) -> Pace:
        exposure = pace.exposure + pace.rates.pairing * duration
        return pace._replace(rates=rates, exposure=exposure, flown=pace.flown + self.flights_of(plan))

    # How long a step may be

    def allowed(self, pace: Pace) -> Array:
        """The error of a full stretch. Errors add up about as random ones do, and some reach an observable."""
        return self.tolerance * jnp.minimum(0.2, 0.8 / jnp.sqrt(1 + pace.flown / MOST_FLIGHTS))

    def _resonances(self, pace: Pace, duration: Scalar = 0.0) -> Array:
        """The m-th resonance is at the phase mπ. It counts once it has had the time to grow, or at π for a flight."""
        m = np.arange(1, MOST_FLIGHTS + 1)
        strengths = self._each([np.abs(x.response(2 * np.pi * m)) for x in self.schemes])
        exposure = pace.exposure + pace.rates.pairing * duration
        # An uneven gas, or an uneven step, detunes a weak resonance. It then grows only at the rate of the golden rule.
        growth = jnp.where(self.is_filled | self.follows_all, strengths / _OF_FILLED, strengths**2 / _OF_EMPTY)
        # Long before any one wave has grown, all the filled ones together have gained atoms at that rate.
        pumps = _GOLDEN_RULE * strengths**2 * exposure > self.most_pumped
        counts = (growth * exposure > 1) | pumps | (m >= self.flights[:, None])
        # Else a flight could carry a wave packet past an obstacle, which no kick would then see.
        return jnp.where(self.is_free & (exposure < self.tolerance), np.inf, np.pi * (1 + counts.argmax(1)))

    def stable_steps(self, pace: Pace, duration: Array, energy: Array) -> Array:
        """The longest at which no wave resonates up to this kinetic energy."""
        return _CLEAR * self._resonances(pace, duration) / (energy + 2 * pace.rates.mean_field + TINY)

    def _resolving_steps(self, frequency: Array, error: Array) -> Array:
        """The longest at which the kicks follow a beat of this frequency."""
        phases = np.geomspace(1e-4, 40, 200)
        misses = [np.abs(x.response(phases) - np.sinc(phases / (2 * np.pi))) * (1 + phases / 2) for x in self.schemes]
        followed = self._each([np.maximum.accumulate(x) for x in misses]) <= error + 1e-14
        return jnp.where(followed, phases, phases[0]).max(1) / (frequency + TINY)

    def _longest_steps(self, pace: Pace) -> Array:
        kicks = self._each([np.abs(x.stages(MOST_FLIGHTS // len(x.flights))[:, 1]).max() for x in self.schemes])
        steps = jnp.minimum(pace.steps, 1 / (pace.rates.decay * kicks * (MOST_FLIGHTS // self.flights) + TINY))
        fastest = jnp.where(self.is_filled | self.follows_all, pace.rates.kinetic, pace.rates.occupied)
        steps = jnp.minimum(steps, self.stable_steps(pace, steps.max(), fastest))
        resolving = self._resolving_steps(pace.rates.kinetic + pace.rates.mean_field, _OF_FASTEST * self.tolerance)
        return jnp.where(self.follows_all, jnp.minimum(steps, resolving), steps)

    def _cheapest(self, pace: Pace, costs: Array) -> Array:
        """A change of the scheme costs a check, so it must gain something."""
        index = np.arange(_MOST_SCHEMES)
        return jnp.where(index < len(self.schemes), costs * jnp.where(index == pace.scheme, 1.0, 1.1), np.inf).argmin()

    def longest_stretch(self, pace: Pace) -> Array:
        steps = self._longest_steps(pace)
        return (steps * (MOST_FLIGHTS // self.flights))[self._cheapest(pace, self.flights / steps)]

    def plan(self, pace: Pace, duration: Array, scheme: Scalar | None = None) -> Plan:
        """With the fewest flights, unless the scheme is given."""
        if self.is_fixed:
            last = len(self.schemes) - 1
            return Plan(jnp.asarray(last), jnp.asarray(1), self._resonances(pace, duration)[last], pace.rates)
        steps = jnp.maximum(jnp.ceil(duration / self._longest_steps(pace) - 1e-5), 1)
        scheme = self._cheapest(pace, steps * self.flights) if scheme is None else jnp.asarray(scheme)
        steps = jnp.minimum(steps, MOST_FLIGHTS // self.flights).astype(int)
        return Plan(scheme, steps[scheme], self._resonances(pace, duration)[scheme], pace.rates)

    def opening(self, rates: Rates, frequency: Array, share: float, has_pairs: bool) -> Pace:
        """From a typical frequency of the field, and the share of the batch that its witness is."""
        weights = self._each([_GUESSED[x.order] for x in self.schemes])
        steps = weights * self.flights * (self.tolerance / 1e-5) ** (1 / self.powers) / (frequency + TINY)
        if has_pairs:  # Their beat against the condensate is what limits the steps.
            steps = self._resolving_steps(2 * rates.kinetic, self.tolerance)
        return BLANK._replace(
            steps=steps, rates=rates, next_trial=np.asarray(_FIRST_TRIAL * share), interval=np.ones(())
        )

    # Checks

    def is_planned(self, pace: Pace, plan: Plan, duration: Array) -> Array:
        """Whether the stretch is to be checked, whatever its indicators."""
        return (pace.unchecked <= 0) | (plan.scheme != pace.scheme) | (duration / plan.steps > _LONGER * pace.step)

    def is_suspect(self, pace: Pace, plan: Plan, duration: Array, indicators: Array) -> Array:
        risen = (indicators / (pace.indicators + TINY)).max()
        # An event brings beats of its own, so its error may rise far faster than the share of the fast waves.
        expected = pace.error * risen**2 * (duration / plan.steps / (pace.step + TINY)) ** self.powers[plan.scheme]
        return ~((risen < _RISEN) & (expected < _REJECTED))

    def error(self, pace: Pace, plan: Plan, distance: Array) -> Array:
        """In units of what is allowed."""
        full = MOST_FLIGHTS // self.flights[plan.scheme]
        return jnp.nan_to_num(distance * full / plan.steps / self.allowed(pace), nan=np.inf, posinf=np.inf)

    def passes(self, error: Array) -> Array:
        return error <= _REJECTED

    def accurate_step(self, pace: Pace, plan: Plan, duration: Array, error: Array) -> Array:
        factor = _SAFETY * (error + TINY) ** (-1 / self.powers[plan.scheme])
        step = duration / plan.steps * jnp.clip(factor, _MOST_SHRINKING, _FURTHEST)
        # A step that was shortened to land on a stop says nothing against a longer one.
        return jnp.where((factor > _FURTHEST) | (duration == 0), jnp.maximum(step, pace.steps[plan.scheme]), step)

    def checked(self, pace: Pace, plan: Plan, duration: Array, error: Array, indicators: Array, tried: Array) -> Pace:
        """After a check. `tried` has the steps of other schemes, or zeros."""
        own, step = np.arange(_MOST_SCHEMES) == plan.scheme, duration / plan.steps
        former, accurate = pace.steps[plan.scheme], self.accurate_step(pace, plan, duration, error)
        accurate = jnp.where(error < _GOOD, jnp.maximum(accurate, step), accurate)

        # The schemes share the time scale of the field, so all follow the one that was measured.
        steps = jnp.where(own | (tried == 0), pace.steps * accurate / former, tried)
        interval = jnp.where(
            error < _GOOD, jnp.minimum(2 * pace.interval, _MOST_UNCHECKED), jnp.ceil(pace.interval / 2)
        )
        interval = jnp.minimum(interval, 3 + pace.flown / (4 * MOST_FLIGHTS))
        next_trial = jnp.where(tried.any(), 3 * pace.flown + _FIRST_TRIAL, pace.next_trial)
        pace = pace._replace(steps=steps, next_trial=next_trial, interval=interval)
        # An indicator that may vanish keeps some of its former size, unless the steps have grown.
        indicators = jnp.maximum(
            indicators, _MAY_VANISH * pace.indicators * jnp.minimum(pace.step / (step + TINY), 1.0) ** 3 / 2
        )
        onward = pace._replace(
            unchecked=interval, scheme=1.0 * plan.scheme, step=step, error=error, indicators=indicators
        )
        return chosen(error < _FORESEEN, onward, pace._replace(unchecked=np.zeros(())))

    def next_stretch(self, pace: Pace, last: Array, duration: Array) -> Array:
        """`last` is the longest that the last stretch was allowed to be."""
        return jnp.minimum(self.longest_stretch(pace), jnp.maximum(last, _MOST_GROWTH * duration))
