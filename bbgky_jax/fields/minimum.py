"""The descent to a minimum of a field's energy, by preconditioned conjugate gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..base import TINY, Array, Scalar, Split
from .energy import Energy
from .rows import Action, along, inner, inner_by_species

_LONGEST = 0.5  # The step of a field, whose norm is 1.
_ARMIJO = 1e-4  # The share of the predicted fall that a step must reach,
_RETREAT = 0.3  # and else its shortening.
_MOST_RETREATS = 12  # They leave a millionth of the step.
_ROUNDING = 4e-15  # Of the energy's scale.


class Descent(NamedTuple):
    phi: Split
    free: Split  # h φ. It is linear, so it is carried along and not computed again.
    energy: Array
    gradient: Split  # The force, less its part along φ.
    # Of the step before:
    direction: Split
    smoothed: Split  # Its preconditioned gradient,
    slope: Array  # and the overlap of that with the gradient.


class Slope(NamedTuple):
    """An energy, over the fields whose species keep their norms."""

    energy: Energy
    scale: Scalar  # A typical spacing of the levels of h.

    def _by_species(self, a: Split, b: Split) -> Array:
        return inner_by_species(a, b, self.energy.species).real

    def across(self, phi: Split, change: Split) -> Split:
        return change - along(phi, change, self.energy.species)

    def chemical(self, phi: Split, force: Split) -> Array:
        """μ of each species, at its points."""
        return self._by_species(phi, force) / self._by_species(phi, phi)

    def at(self, phi: Split, free: Split) -> Descent:
        """With no memory of earlier steps."""
        gradient = self.across(phi, free + self.energy.mean_field(phi))
        return Descent(phi, free, self._value(phi, free), gradient, phi * 0.0, phi * 0.0, jnp.zeros(()))

    def _value(self, phi: Split, free: Split) -> Array:
        return inner(phi, free) + self.energy.interaction(phi)

    def _conjugate(self, here: Descent, smoothed: Split, slope: Array) -> Split:
        """By Polak and Ribière. It starts afresh where that would not descend."""
        memory = jnp.where(here.slope > 0, (slope - inner(here.smoothed, here.gradient)) / (here.slope + TINY), 0.0)
        former = self.across(here.phi, here.direction) * jnp.maximum(memory, 0.0)
        return former * (inner(former, here.gradient) < slope / 2) - smoothed

    def step(self, here: Descent, precondition: Action) -> Descent:
        phi, free = here.phi, here.free
        smoothed = self.across(phi, precondition(here.gradient))
        slope = inner(smoothed, here.gradient)
        direction = self._conjugate(here, smoothed, slope)
        pulled, fall = self.energy.h(direction), -inner(direction, here.gradient)

        # Newton's length along the direction. The fall of the energy itself is lost in rounding long before the end.
        chemical = self.chemical(phi, free + self.energy.mean_field(phi))
        curvature = inner(direction, pulled + self.energy.stiffening(phi, direction) - direction * chemical)
        longest = _LONGEST * jax.lax.rsqrt(inner(direction, direction) + TINY)
        newton = fall / jnp.maximum(curvature, fall / longest + TINY)

        growth = self._by_species(direction, direction) / self._by_species(phi, phi)

        def moved(length: Array) -> tuple[Split, Split]:
            factor = jax.lax.rsqrt(1 + length**2 * growth)
            return (phi + direction * length) * factor, (free + pulled * length) * factor

        def is_too_long(length: Array) -> Array:
            rounding = _ROUNDING * (jnp.abs(here.energy) + 10 * self.scale)
            falls = self._value(*moved(length)) <= here.energy - 2 * _ARMIJO * length * fall + rounding
            return ~falls & (length > newton * _RETREAT**_MOST_RETREATS)

        length = jax.lax.while_loop(is_too_long, lambda length: _RETREAT * length, newton)
        return self.at(*moved(length))._replace(direction=direction, smoothed=smoothed, slope=slope)
