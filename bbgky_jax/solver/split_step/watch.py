"""What is measured of a stretch on the batch's witness: its frequencies, its indicators, and at times its error."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array, chosen, counted_loop, only_if
from ...fields.rows import Fields
from ...fields.splitting import splits
from ..control import Limits
from ..drives.survey import table_swings
from ..equation import Equation
from ..schedule import Span
from .batches import OF_FAST, Batch, moved, spectrum_of
from .pace import Pace, Pacer, Plan, Rates

_ROUNDINGS = 20  # Of each number in a stretch. So small a distance says nothing of its error.
_DECAY_A_KICK, _NOISY_DECAY_A_KICK = 2.0, 0.2  # In e-folds. The noise of a loss of several atoms acts back on it.
_LOOSEST_CEILING = 3e-4  # The tolerance of a ceiling, whose error adds up faster than that of the steps.
_LEAST_OWN = 0.1  # Of the distance at which a scheme on trial ends: the least that counts as its error.
_BISECTION = 0.95 ** (2 ** np.arange(7, -1, -1))
_ROUGHNESS = 6, 20  # Powers of the kinetic energy: the errors of Strang's scheme go with the first.
_FLOORS_OF_FIELD = np.array([1e-3, 0.3, 10])  # Times the tolerance. Below them, an indicator cannot matter.


class Look(NamedTuple):
    """At the field after a stretch."""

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
    pacer: Pacer

    def _mean_field(self, t: Array, fields: Fields) -> Array:
        """Its largest value, and its mean over the atoms."""
        if not splits(self.equation.system, t, self.equation.particles):
            return jnp.zeros(2)
        energy, density = self.equation.energy_at(t), fields.phi.square
        exchange = (jnp.abs(x.own.potential(x.v.into(fields.phi).square)) for x in energy.in_frames)
        felt = sum(exchange, jnp.abs(energy.potential(density)))
        return jnp.stack([felt.max(), jnp.vdot(felt, density) / (density.sum() + TINY)])

    def _decay(self, t: Array, fields: Fields) -> Array:
        if self.equation.dissipation is None:
            return jnp.zeros(())
        fastest = jnp.abs(self.equation.decay_at(t)(fields.phi.square)).max() / _DECAY_A_KICK
        if not self.equation.is_stochastic:
            return fastest
        return jnp.maximum(
            fastest, jnp.abs(self.equation.decay_at(t, 2)(fields.phi.square)).max() / _NOISY_DECAY_A_KICK
        )

    def _occupied(self, t: Array, pace: Pace, energies: Array, shares: Array) -> Array:
        """The lowest ceiling that does no harm, to 5%. The energy above it is roughly how far it shifts a frequency."""
        if self.batch.is_filled:
            return energies.max()
        most_energy = jnp.minimum(self.pacer.tolerance, _LOOSEST_CEILING) / (t - self.limits.begin + TINY)
        most_share = (self.pacer.allowed(pace) / OF_FAST) ** 2

        def lowered(level: Array, factor: Array) -> tuple[Array, None]:
            lower = level * factor
            above = jnp.vdot(jnp.where(energies > lower, energies, 0.0), shares)
            return jnp.where(above < jnp.minimum(most_energy, most_share * lower), lower, level), None

        return jax.lax.scan(lowered, energies.max(), _BISECTION)[0]

    def look(self, t: Array, pace: Pace, before: Fields, after: Fields) -> Look:
        """An error grows with the share of fast waves, and with the change of the density."""
        energies, shares = spectrum_of(self.equation, after.phi)
        largest, mean = self.batch.each(partial(self._mean_field, t))(after).reshape(-1, 2).max(0)
        rates = Rates(
            kinetic=energies.max(),
            typical=jnp.sqrt(jnp.vdot(shares, energies**2)),
            occupied=self._occupied(t, pace, energies, shares),
            mean_field=largest,
            pairing=mean,
            decay=self.batch.each(partial(self._decay, t))(after).max(),
        )
        reach = jnp.minimum(energies / (pace.ceiling + TINY), 1.0)
        roughness = [jnp.sqrt(jnp.vdot(shares, reach**power)) for power in _ROUGHNESS]
        change = jnp.abs(after.phi.square - before.phi.square).sum() / (after.phi.square.sum() + TINY)
        return Look(rates, jnp.stack([*roughness, change]) + _FLOORS_OF_FIELD * self.pacer.tolerance)

    def of_drives(self, span: Span) -> tuple[Array, Array]:
        """Their indicators, and whether the stretch skips a spike of a table."""
        start, end, survey = span.time(0.0), span.time(1.0), self.limits.survey
        bends = 0.0 if survey is None else survey.bends(start, end) * span.duration**2
        spike, swing = table_swings(self.equation, start, end)
        return jnp.stack([bends, swing]) + self.pacer.tolerance, spike > 1

    def resonating(self, plan: Plan, duration: Array, witness: Fields) -> Array:
        """The share of the atoms in the waves that these steps can pump."""
        energies, shares = spectrum_of(self.equation, witness.phi)
        return jnp.vdot(shares, 1.0 * (energies >= plan.ceiling(duration)))

    def _error(self, pace: Pace, plan: Plan, rough: Fields, fine: Fields) -> Array:
        distances = self.batch.each(partial(self.batch.distance, self.equation, slow=pace.rates.typical))(rough, fine)
        distance = jnp.maximum(distances.max() - _ROUNDINGS * np.finfo(self.equation.precision).eps, 0.0)
        return self.pacer.error(pace, plan, distance / self.batch.unit(self.equation))

    def check(self, due: Array, span: Span, pace: Pace, plan: Plan, before: Fields, after: Fields) -> Trial:
        """The witness goes through the stretch in parts with shorter steps, and then whole by each scheme on trial.

        These passes are one loop, which is empty unless the check is due. So it is compiled once, and has no branch.
        """
        equation, pacer, count = self.equation, self.pacer, len(self.pacer.schemes)
        is_noisy = equation.is_stochastic  # Then `after` is no use.
        # Three steps for two are enough to tell the error, and else it takes two for one.
        parts, steps = chosen(plan.steps % 2 == 0, (3, plan.steps // 2), (2, plan.steps))
        shows = 1 - (plan.steps / (parts * steps)) ** (pacer.powers[plan.scheme] - 1)
        passes = parts + is_noisy + jnp.where(pace.flown >= pace.next_trial, count - 1, 0)

        def one_pass(index: Array, carry: tuple[Fields, Trial]) -> tuple[Fields, Trial]:
            fine, trial = carry
            is_part = index < parts
            scheme = jnp.where(is_part, plan.scheme, (plan.scheme + index - parts + 1 - is_noisy) % count)
            is_own = scheme == plan.scheme
            whole = chosen(is_own, plan, pacer.plan(pace, span.duration, scheme))
            part = span.part(*chosen(is_part, (index / parts, (index + 1) / parts), (0.0, 1.0)))
            stretch = pacer.stretch(part, whole._replace(steps=jnp.where(is_part, steps, whole.steps)))
            end = self.batch.each(partial(moved, equation, stretch))(chosen(is_part, fine, before))

            fine, rough = chosen(is_part, (end, after), (fine, end))
            error = only_if(index >= parts - 1, lambda: self._error(pace, whole, rough, fine), trial.error)
            # The shorter steps have some error left. Another scheme gets the benefit of that doubt, and a check.
            of_other = jnp.maximum(error - (1 - shows) * trial.error, _LEAST_OWN * error)
            step = jnp.where(is_own, 0.0, pacer.accurate_step(pace, whole, span.duration, of_other))
            return fine, Trial(
                jnp.where(is_own, error / shows, trial.error), jnp.asarray(trial.others).at[scheme].set(step)
            )

        return counted_loop(one_pass, (before, Trial(jnp.zeros(()), jnp.zeros_like(pace.steps))), due * passes)[1]
