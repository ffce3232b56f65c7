"""What is measured of a stretch on the monitored field: its frequencies, its indicators, and at times its error."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array, counted_loop, only_if, tree_where
from ...fields.rows import Fields
from ...fields.splitting import splits
from ..control import Limits
from ..drives.survey import table_swings
from ..equation import Equation
from ..schedule import Span
from .batches import OF_FAST, Batch, moved, spectrum_of
from .step_sizes import Plan, Rates, StepSizeRules, StepSizes

_ROUNDINGS = 20  # Of each number in a stretch. So small a distance says nothing of its error.
# In e-folds. The noise of a loss of several atoms acts back on it.
_DECAY_A_STEP = 2.0
_NOISY_DECAY_A_STEP = 0.2
_LOOSEST_CEILING = 3e-4  # The tolerance of a ceiling, whose error adds up faster than that of the steps.
_LEAST_OWN = 0.1  # Of the distance at which a scheme on trial ends: the least that counts as its error.
_BISECTION = 0.95 ** (2 ** np.arange(7, -1, -1))
_ROUGHNESS = 6, 20  # Powers of the kinetic energy: the errors of Strang's scheme go with the first.
_FLOORS_OF_FIELD = np.array([1e-3, 0.3, 10])  # Times the tolerance. Below them, an indicator cannot matter.


class Look(NamedTuple):
    """What is measured of the field after a stretch."""

    rates: Rates
    indicators: Array


class Trial(NamedTuple):
    """The outcome of a check."""

    error: Array  # In units of what is allowed.
    others: Array  # The accurate steps of the other schemes, or zeros where they were not tried.


@dataclasses.dataclass(frozen=True)
class Watch:
    """Nothing that it is given may have a derivative."""

    batch: Batch
    equation: Equation
    limits: Limits
    rules: StepSizeRules

    def _mean_field(self, t: Array, fields: Fields) -> Array:
        """The largest value of the mean field, and its mean over the atoms."""
        if not splits(self.equation.system, t, self.equation.particles):
            return jnp.zeros(2)
        energy = self.equation.energy_at(t)
        density = fields.phi.square
        exchange = (jnp.abs(x.own.potential(x.v.into(fields.phi).square)) for x in energy.in_frames)
        felt = sum(exchange, jnp.abs(energy.potential(density)))
        return jnp.stack([felt.max(), jnp.vdot(felt, density) / (density.sum() + TINY)])

    def _decay(self, t: Array, fields: Fields) -> Array:
        if self.equation.dissipation is None:
            return jnp.zeros(())
        fastest = jnp.abs(self.equation.decay_at(t)(fields.phi.square)).max() / _DECAY_A_STEP
        if not self.equation.is_stochastic:
            return fastest
        return jnp.maximum(
            fastest, jnp.abs(self.equation.decay_at(t, 2)(fields.phi.square)).max() / _NOISY_DECAY_A_STEP
        )

    def _occupied(self, t: Array, step_sizes: StepSizes, energies: Array, fractions: Array) -> Array:
        """The lowest ceiling that does no harm, to 5%. The energy above it is roughly how far it shifts a frequency."""
        if self.batch.is_filled:
            return energies.max()
        most_energy = jnp.minimum(self.rules.tolerance, _LOOSEST_CEILING) / (t - self.limits.begin + TINY)
        most_fraction = (self.rules.allowed(step_sizes) / OF_FAST) ** 2

        def lowered(level: Array, factor: Array) -> tuple[Array, None]:
            lower = level * factor
            above = jnp.vdot(jnp.where(energies > lower, energies, 0.0), fractions)
            return jnp.where(above < jnp.minimum(most_energy, most_fraction * lower), lower, level), None

        return jax.lax.scan(lowered, energies.max(), _BISECTION)[0]

    def look(self, t: Array, step_sizes: StepSizes, before: Fields, after: Fields) -> Look:
        """An error grows with the fraction of fast waves, and with the change of the density."""
        energies, fractions = spectrum_of(self.equation, after.phi)
        largest, mean = self.batch.each(partial(self._mean_field, t))(after).reshape(-1, 2).max(0)
        rates = Rates(
            kinetic=energies.max(),
            typical=jnp.sqrt(jnp.vdot(fractions, energies**2)),
            occupied=self._occupied(t, step_sizes, energies, fractions),
            mean_field=largest,
            pairing=mean,
            decay=self.batch.each(partial(self._decay, t))(after).max(),
        )
        reach = jnp.minimum(energies / (step_sizes.ceiling + TINY), 1.0)
        roughness = [jnp.sqrt(jnp.vdot(fractions, reach**power)) for power in _ROUGHNESS]
        change = jnp.abs(after.phi.square - before.phi.square).sum() / (after.phi.square.sum() + TINY)
        return Look(rates, jnp.stack([*roughness, change]) + _FLOORS_OF_FIELD * self.rules.tolerance)

    def of_drives(self, span: Span) -> tuple[Array, Array]:
        """The indicators of the drives, and whether the stretch skips a spike of a table."""
        start = span.time(0.0)
        end = span.time(1.0)
        survey = self.limits.survey
        bends = 0.0 if survey is None else survey.bends(start, end) * span.duration**2
        spike, swing = table_swings(self.equation, start, end)
        return jnp.stack([bends, swing]) + self.rules.tolerance, spike > 1

    def resonating(self, plan: Plan, duration: Array, monitored: Fields) -> Array:
        """The fraction of the atoms in the waves that these steps can pump."""
        energies, fractions = spectrum_of(self.equation, monitored.phi)
        return jnp.vdot(fractions, 1.0 * (energies >= plan.ceiling(duration)))

    def _error(self, step_sizes: StepSizes, plan: Plan, rough: Fields, fine: Fields) -> Array:
        distances = self.batch.each(partial(self.batch.distance, self.equation, slow=step_sizes.rates.typical))(
            rough, fine
        )
        distance = jnp.maximum(distances.max() - _ROUNDINGS * np.finfo(self.equation.precision).eps, 0.0)
        return self.rules.error(step_sizes, plan, distance / self.batch.unit(self.equation))

    def check(self, due: Array, span: Span, step_sizes: StepSizes, plan: Plan, before: Fields, after: Fields) -> Trial:
        """Take the monitored field through the stretch in shorter steps, and then by each scheme that is on trial.

        These passes are one loop, which is empty unless the check is due. So it is compiled once, and has no branch.
        """
        equation = self.equation
        rules = self.rules
        count = len(self.rules.schemes)
        is_noisy = equation.is_stochastic  # Then `after` is no use.
        # Three steps for two are enough to tell the error, and else it takes two for one.
        parts, steps = tree_where(plan.steps % 2 == 0, (3, plan.steps // 2), (2, plan.steps))
        shows = 1 - (plan.steps / (parts * steps)) ** (rules.powers[plan.scheme] - 1)
        passes = parts + is_noisy + jnp.where(step_sizes.taken >= step_sizes.next_trial, count - 1, 0)

        def one_pass(index: Array, carry: tuple[Fields, Trial]) -> tuple[Fields, Trial]:
            fine, trial = carry
            is_part = index < parts
            scheme = jnp.where(is_part, plan.scheme, (plan.scheme + index - parts + 1 - is_noisy) % count)
            is_own = scheme == plan.scheme
            whole = tree_where(is_own, plan, rules.plan(step_sizes, span.duration, scheme))
            part = span.part(*tree_where(is_part, (index / parts, (index + 1) / parts), (0.0, 1.0)))
            stretch = rules.stretch(part, whole._replace(steps=jnp.where(is_part, steps, whole.steps)))
            end = self.batch.each(partial(moved, equation, stretch))(tree_where(is_part, fine, before))

            fine, rough = tree_where(is_part, (end, after), (fine, end))
            error = only_if(index >= parts - 1, lambda: self._error(step_sizes, whole, rough, fine), trial.error)
            # The shorter steps have some error left. Another scheme gets the benefit of that doubt, and a check.
            of_other = jnp.maximum(error - (1 - shows) * trial.error, _LEAST_OWN * error)
            step = jnp.where(is_own, 0.0, rules.accurate_step(step_sizes, whole, span.duration, of_other))
            others = jnp.asarray(trial.others).at[scheme].set(step)
            return fine, Trial(jnp.where(is_own, error / shows, trial.error), others)

        return counted_loop(one_pass, (before, Trial(jnp.zeros(()), jnp.zeros_like(step_sizes.steps))), due * passes)[1]
