"""The fields of a state: one mean field, a condensate with its tangents, or the samples of an ensemble.

Each batch has a small monitored field, which errs as the whole does. Only that is checked, and without any noise, so no
choice of a step can favour any noise.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import DOUBLE, TINY, Array, Scalar, Split, T, full_products, like
from ...fields.draws import coins, tossed
from ...fields.energy import velocity
from ...fields.kinetic import spectrum
from ...fields.losses import safe_root
from ...fields.phases import phase
from ...fields.rows import Fields, inner_by_species, size_of
from ...fields.schemes import Stage
from ...fields.splitting import Motion, as_complex, masses_of, splits
from ...systems.dissipation import Dissipator
from ...systems.spaces import grid_of, species_count
from ..equation import Equation
from ..schedule import Span
from ..steppers.stages import butcher, forwards, mixed

OF_FIELDS = 1e-5  # The default tolerance.
# Errors count fully up to so many typical energies, and beyond them with this weight.
_SLOW = 3.0
OF_FAST = 0.05
_TSIT5 = butcher(diffrax.Tsit5, with_error=False)


class Stretch(NamedTuple):
    """Some steps of one scheme."""

    span: Span
    stages: Array
    kinetic_steps: Array
    ceiling: Array
    reversible: bool = False  # Whether JAX must be able to transpose it.


@dataclasses.dataclass(frozen=True)
class _RungeKutta(Motion):
    """For an h without a cheap exact flow: the kinetic step takes all of H, and the potential step only dissipates."""

    dissipator: Dissipator | None = None

    def tracks_norms(self, precision: np.dtype) -> bool:
        return True

    def potential_step(self, stage: Stage, index: Array, fields: Fields) -> tuple[Fields, Array]:
        """Dephasing gives each site's phase a random step. Those jumps have the last of the coins."""
        phi, _, gained = self.decayed(stage, index, fields.phi)
        jumps = [] if self.dissipator is None else [x for x in self.dissipator.jumps if not x.bodies]
        if not jumps or self.coins is None:
            return Fields(phi), gained
        angles = jnp.zeros((len(self.system.components), self.coins.shape[1]))
        for jump, own in zip(jumps, self.coins[-len(jumps) :]):
            spread = safe_root(2 * stage.potential * self.duration * jump.at(self.time_at(stage.reached)))
            angles = angles.at[jump.components[0]].add(spread * tossed(own, index, DOUBLE).real)
        return Fields(phi * phase(phi.real.dtype, angles.ravel())), gained

    def kinetic_step(self, stage: Stage, fields: Fields) -> PyTree:
        def change(fraction: Array, now: Split) -> tuple[Split, None]:
            energy = self.energy_at(self.time_at(stage.reached + fraction * stage.kinetic))
            return like(velocity(energy, now) * (stage.kinetic * self.duration), now.real), None

        changes = forwards(_TSIT5, change, fields.phi, _TSIT5.nodes)[0]
        return as_complex(Fields(mixed(1.0, _TSIT5.weights, fields.phi, changes)))


def moved(
    equation: Equation, stretch: Stretch, fields: Fields, key: Array | None = None, first: Scalar | None = None
) -> Fields:
    """One field after a stretch. Without a key, dissipation has no noise. `first` is as in `Motion`."""
    dissipator = equation.dissipation
    span = stretch.span
    noise = None if key is None or dissipator is None else coins(key, len(dissipator.jumps), dissipator.space.base.size)
    is_split = splits(equation.system, 0.0, equation.particles)
    make_motion = Motion if is_split else partial(_RungeKutta, dissipator=dissipator)
    decay_at = None if dissipator is None else equation.decay_at
    motion = make_motion(
        equation.system,
        equation.energy_at,
        span.time,
        span.duration,
        stretch.ceiling,
        decay_at,
        noise,
        first,
        keeps_gauge=equation.keeps_gauge,
    )
    with full_products(equation.precision):
        return motion.moved(stretch.stages, stretch.kinetic_steps, fields, equation.precision, stretch.reversible)


def spectrum_of(equation: Equation, rows: Split) -> tuple[Array, Array]:
    """The energies of the waves, and their fractions. Without a split-step method, no wave is special."""
    system = equation.system
    if not splits(system, 0.0, equation.particles):
        return jnp.zeros(1), jnp.ones(1)
    return spectrum(grid_of(system.space), masses_of(system), rows)


def aligned(equation: Equation, fields: Fields, other: Fields) -> Fields:
    """The fields with the phase that each species has in the other, as that means nothing."""
    overlap = inner_by_species(fields.phi, other.phi, species_count(equation.system.space))
    return fields.map(lambda rows: rows * (overlap * jax.lax.rsqrt(overlap.square + TINY)))


class Batch(eqx.Module):
    is_filled = True  # Whether it has something in all waves.
    pumping = np.inf  # Times the tolerance: the fraction by which resonances may add to the depletion.

    @abc.abstractmethod
    def moved(self, equation: Equation, stretch: Stretch, y: Array) -> Array: ...

    @abc.abstractmethod
    def monitored(self, equation: Equation, y: Array) -> Fields: ...

    @abc.abstractmethod
    def monitored_fraction(self, equation: Equation) -> float:
        """The monitored field's fraction of the work of the batch."""

    def tolerance(self, equation: Equation) -> float:
        """The default."""
        return OF_FIELDS

    def each(self, f: Callable[..., T]) -> Callable[..., T]:
        """Turn a function of one field into one of all the monitored fields."""
        return f

    def distance(self, equation: Equation, rough: Fields, fine: Fields, slow: Array) -> Array:
        """The distance between two results for the monitored field. `slow` is their typical kinetic energy.

        An observable is linear in an error only where the field has atoms too. So far faster waves count less.
        """
        difference = aligned(equation, rough, fine).phi - fine.phi
        energies, fractions = spectrum_of(equation, difference)
        weights = OF_FAST**2 + 1 / (1 + (energies / (_SLOW * slow + TINY)) ** 4)
        return size_of(difference) * jnp.sqrt((fractions * weights).sum()) / (size_of(fine.phi) + TINY)

    def unit(self, equation: Equation) -> float:
        """The distance that the tolerance refers to."""
        return 1.0
