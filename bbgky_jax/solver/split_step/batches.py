"""The fields of a state: one mean field, a condensate with its tangents, or the samples of an ensemble.

Each batch has a small witness, which errs as the whole does. Only that is checked, and without any noise, so no choice
of a step can favour any noise.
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
from ...fields.flight import spectrum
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
_SLOW, OF_FAST = 3.0, 0.05  # Errors count fully up to so many typical energies, and beyond them with this weight.
_BETWEEN_KICKS = butcher(diffrax.Tsit5, with_error=False)


class Stretch(NamedTuple):
    """Some steps of one scheme."""

    span: Span
    stages: Array
    flights: Array
    ceiling: Array
    reversible: bool = False  # Whether JAX must be able to transpose it.


@dataclasses.dataclass(frozen=True)
class _RungeKutta(Motion):
    """Where h has no cheap exact flow, a flight is a step of the whole Hamiltonian, and a kick only dissipates."""

    dissipator: Dissipator | None = None

    def tracks_norms(self, precision: np.dtype) -> bool:
        return True

    def kick(self, stage: Stage, index: Array, fields: Fields) -> tuple[Fields, Array]:
        """Dephasing gives each site's phase a random step. Those jumps have the last of the coins."""
        phi, _, gained = self.decayed(stage, index, fields.phi)
        jumps = [] if self.dissipator is None else [x for x in self.dissipator.jumps if not x.bodies]
        if not jumps or self.coins is None:
            return Fields(phi), gained
        angles = jnp.zeros((len(self.system.components), self.coins.shape[1]))
        for jump, own in zip(jumps, self.coins[-len(jumps) :]):
            spread = safe_root(2 * stage.kick * self.duration * jump.at(self.time_at(stage.reached)))
            angles = angles.at[jump.components[0]].add(spread * tossed(own, index, DOUBLE).real)
        return Fields(phi * phase(phi.real.dtype, angles.ravel())), gained

    def fly(self, stage: Stage, fields: Fields) -> PyTree:
        def change(share: Array, now: Split) -> tuple[Split, None]:
            energy = self.energy_at(self.time_at(stage.reached + share * stage.flight))
            return like(velocity(energy, now) * (stage.flight * self.duration), now.real), None

        changes = forwards(_BETWEEN_KICKS, change, fields.phi, _BETWEEN_KICKS.shares)[0]
        return as_complex(Fields(mixed(1.0, _BETWEEN_KICKS.weights, fields.phi, changes)))


def moved(
    equation: Equation, stretch: Stretch, fields: Fields, key: Array | None = None, first: Scalar | None = None
) -> Fields:
    """One field. Without a key, dissipation has no noise. `first` is as in `Motion`."""
    dissipator, span = equation.dissipation, stretch.span
    noise = None if key is None or dissipator is None else coins(key, len(dissipator.jumps), dissipator.space.base.size)
    kind = Motion if splits(equation.system, 0.0, equation.particles) else partial(_RungeKutta, dissipator=dissipator)
    decay_at = None if dissipator is None else equation.decay_at
    motion = kind(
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
        return motion.moved(stretch.stages, stretch.flights, fields, equation.precision, stretch.reversible)


def spectrum_of(equation: Equation, rows: Split) -> tuple[Array, Array]:
    """The energies of the waves, and their shares. Without a splitting, no wave is special."""
    system = equation.system
    if not splits(system, 0.0, equation.particles):
        return jnp.zeros(1), jnp.ones(1)
    return spectrum(grid_of(system.space), masses_of(system), rows)


def aligned(equation: Equation, fields: Fields, other: Fields) -> Fields:
    """With the phase that each species has in the other, as that means nothing."""
    overlap = inner_by_species(fields.phi, other.phi, species_count(equation.system.space))
    return fields.map(lambda rows: rows * (overlap * jax.lax.rsqrt(overlap.square + TINY)))


class Batch(eqx.Module):
    is_filled = True  # Whether it has something in all waves.
    pumping = np.inf  # Times the tolerance: the share by which resonances may add to the depletion.

    @abc.abstractmethod
    def moved(self, equation: Equation, stretch: Stretch, y: Array) -> Array: ...

    @abc.abstractmethod
    def witness(self, equation: Equation, y: Array) -> Fields: ...

    @abc.abstractmethod
    def share(self, equation: Equation) -> float:
        """That of the witness in the work of the batch."""

    def tolerance(self, equation: Equation) -> float:
        """The default."""
        return OF_FIELDS

    def each(self, f: Callable[..., T]) -> Callable[..., T]:
        """From a function of fields to one of witnesses."""
        return f

    def distance(self, equation: Equation, rough: Fields, fine: Fields, slow: Array) -> Array:
        """Between two fields of the witness. `slow` is their typical kinetic energy.

        An observable is linear in an error only where the field has atoms too. So far faster waves count less.
        """
        difference = aligned(equation, rough, fine).phi - fine.phi
        energies, shares = spectrum_of(equation, difference)
        weights = OF_FAST**2 + 1 / (1 + (energies / (_SLOW * slow + TINY)) ** 4)
        return size_of(difference) * jnp.sqrt((shares * weights).sum()) / (size_of(fine.phi) + TINY)

    def unit(self, equation: Equation) -> float:
        """The distance that the tolerance refers to."""
        return 1.0
