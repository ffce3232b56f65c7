"""The fields of a state: one mean field, a condensate with its tangents, or the samples of an ensemble.

Each batch has a small witness, which errs as the whole does. Only that is checked, and without any noise, so no choice
of a step can favour any noise.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import DOUBLE, TINY, Array, Scalar, Split, T, everywhere, full_products, like, on_each
from ...dynamics.field_equation import FieldEquation
from ...dynamics.representations.bogoliubov import Bogoliubov
from ...dynamics.representations.samples import Samples, field_of, sample_of, velocity
from ...dynamics.right_hand_side import Equation
from ...fields.draws import coins, drawn, tossed
from ...fields.flight import spectrum
from ...fields.groups import each_sample, through_columns
from ...fields.losses import safe_root
from ...fields.phases import phase
from ...fields.rows import Cloud, Fields, inner, inner_by_species, mixed_column, size_of
from ...fields.schemes import Stage
from ...fields.splitting import Motion, as_complex, masses_of, splits
from ...systems.dissipation import Dissipator
from ...systems.spaces import grid_of, is_grid, species_count
from ..schedule import Span
from ..steppers.stages import butcher, forwards, mixed

_OF_FIELDS = 1e-5  # The default tolerance,
_OF_SAMPLES, _OF_COLUMNS = 1e-4, 1e-2  # and those of random ones on a grid, which err far more by themselves.
_CACHED = 2**13  # Columns times points in a block that stays in a CPU's cache.
_WITNESSES, _WITNESSED_POINTS = 16, 2**10  # The most samples that are checked, and their points if there are several.
_SLOW, OF_FAST = 3.0, 0.05  # Errors count fully up to so many typical energies, and beyond them with this weight.
_OF_PAIRS, _OF_DEPLETION = 0.06, 0.2  # The weights of the errors of quasiparticles.
_LEAST_UNIT = 0.01  # Of an ensemble's error, however little noise it has.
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
        keeps_gauge=not equation.representation.has_vacuum,
    )
    with full_products(equation.precision):
        return motion.moved(stretch.stages, stretch.flights, fields, equation.precision, stretch.reversible)


def spectrum_of(equation: Equation, rows: Split) -> tuple[Array, Array]:
    """The energies of the waves, and their shares. Without a splitting, no wave is special."""
    system = equation.system
    if not splits(system, 0.0, equation.particles):
        return jnp.zeros(1), jnp.ones(1)
    return spectrum(grid_of(system.space), masses_of(system), rows)


def _aligned(equation: Equation, fields: Fields, other: Fields) -> Fields:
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
        return _OF_FIELDS

    def each(self, f: Callable[..., T]) -> Callable[..., T]:
        """From a function of fields to one of witnesses."""
        return f

    def distance(self, equation: Equation, rough: Fields, fine: Fields, slow: Array) -> Array:
        """Between two fields of the witness. `slow` is their typical kinetic energy.

        An observable is linear in an error only where the field has atoms too. So far faster waves count less.
        """
        difference = _aligned(equation, rough, fine).phi - fine.phi
        energies, shares = spectrum_of(equation, difference)
        weights = OF_FAST**2 + 1 / (1 + (energies / (_SLOW * slow + TINY)) ** 4)
        return size_of(difference) * jnp.sqrt((shares * weights).sum()) / (size_of(fine.phi) + TINY)

    def unit(self, equation: Equation) -> float:
        """The distance that the tolerance refers to."""
        return 1.0


class MeanField(Batch):
    is_filled = False

    def witness(self, equation: Equation, y: Array) -> Fields:
        return Fields(
            cast(FieldEquation, equation).field(*cast(tuple[Array, Array], equation.representation.unflatten(y)))
        )

    def share(self, equation: Equation) -> float:
        return 1.0

    def moved(self, equation: Equation, stretch: Stretch, y: Array) -> Array:
        kind, phi = equation.representation, moved(equation, stretch, self.witness(equation, y)).phi
        return kind.flatten(*cast(FieldEquation, equation).parts(kind.unflatten(y)[0], phi))


class Quasiparticles(Batch):
    """The columns all obey one linear equation, so the error of a mixture of them is that of all."""

    pumping = 0.3

    def witness(self, equation: Equation, y: Array) -> Fields:
        phi, cloud = cast(Bogoliubov, equation.representation).parts(equation.placed(y))
        return Fields(phi, mixed_column(cloud))

    def share(self, equation: Equation) -> float:
        return 1.5 / cast(Bogoliubov, equation.representation).columns

    def moved(self, equation: Equation, stretch: Stretch, y: Array) -> Array:
        """Each block of columns takes the condensate along. That is cheaper than to keep all its stages."""
        kind, y = cast(Bogoliubov, equation.representation), equation.placed(y)
        phi = kind.parts(y)[0]

        def follow(shared: tuple[Equation, Stretch, Split], cloud: Cloud, first: Scalar | None) -> Cloud:
            return cast(Cloud, moved(*shared[:2], Fields(shared[2], cloud), first=first).cloud)

        cloud = through_columns(follow, (equation, stretch, phi), kind.cloud(y), kind.samples, _CACHED)
        phi = on_each(equation.mesh, moved, equation, stretch, Fields(phi)).phi
        return equation.placed(kind.joined(phi, cloud, kind.beyond(y)))

    def distance(self, equation: Equation, rough: Fields, fine: Fields, slow: Array) -> Array:
        _, u, v = cast(Cloud, fine.cloud)
        _, of_u, of_v = jax.tree.map(jnp.subtract, _aligned(equation, rough, fine).cloud, fine.cloud)
        # No unitary error in u changes a vacuum. It counts as far as there is a v to pair it with.
        in_norm = size_of(of_v) / (size_of(v) + TINY) + size_of(of_u) * size_of(v) / (size_of(u) ** 2 + TINY)
        # Most of that is in the phases of fast pairs, which average out. What changes the depletion does not.
        of_depletion = jnp.abs(inner(v, of_v)) / (size_of(v) ** 2 + TINY)
        of_phi = super().distance(equation, rough, fine, slow)
        if cast(Bogoliubov, equation.representation).samples:  # They blur the depletion, but not the condensate.
            of_phi *= _OF_COLUMNS / _OF_FIELDS
        return jnp.maximum(of_phi, _OF_PAIRS * in_norm + _OF_DEPLETION * of_depletion)

    def tolerance(self, equation: Equation) -> float:
        return _OF_COLUMNS if cast(Bogoliubov, equation.representation).samples else _OF_FIELDS


class Ensemble(Batch):
    pumping = 10.0  # Its tolerance refers to all atoms, of which the depletion is a small part.

    def _count(self, equation: Equation) -> int:
        kind = cast(Samples, equation.representation)
        return int(np.clip(_WITNESSED_POINTS // kind.modes, 1, min(_WITNESSES, kind.samples)))

    def witness(self, equation: Equation, y: Array) -> Fields:
        return Fields(jax.vmap(field_of)(everywhere(equation.placed(y)[: self._count(equation)], equation.mesh)))

    def share(self, equation: Equation) -> float:
        return self._count(equation) / cast(Samples, equation.representation).samples

    def each(self, f: Callable[..., T]) -> Callable[..., T]:
        return jax.vmap(f)

    def moved(self, equation: Equation, stretch: Stretch, y: Array) -> Array:
        def of_sample(shared: tuple[Equation, Stretch], sample: Array) -> Array:
            if equation.dissipation is None:
                return sample_of(moved(*shared, Fields(field_of(sample))).phi, sample[:, -1])
            onward, key = drawn(sample[:, -1])
            return sample_of(moved(*shared, Fields(field_of(sample)), key).phi, onward)

        return each_sample(of_sample, (equation, stretch), equation.placed(y))

    def tolerance(self, equation: Equation) -> float:
        return _OF_SAMPLES if is_grid(equation.system.space) else _OF_FIELDS

    def unit(self, equation: Equation) -> float:
        """Errors count beside the vacuum's noise. The less there is of it, the more exactly the samples give a mean."""
        kind = cast(Samples, equation.representation)
        share = kind.modes * kind.half
        return min(np.clip(80 * share, _LEAST_UNIT, 4.0), 15 * np.sqrt(share))
