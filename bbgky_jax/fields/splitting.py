"""Steps of a field on a grid, in which the kinetic energy and the potentials take turns, each with its exact flow.

Tangents go through the same stages. So the commutator [b, b†] is kept to rounding.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import DOUBLE, TINY, Array, Scalar, Split, counted_loop, rounded
from ..fock.components import Matrices
from ..fock.kernels import isolated
from ..systems.base import System
from ..systems.drive import Drive, Term, value_at
from ..systems.spaces import grid_of, is_grid, species_count
from .draws import Coins, tossed
from .energy import Energy
from .kinetic import is_periodic, kinetic_step, rotating_kinetic_step
from .losses import Decay
from .mixing import mix
from .phases import phase, phase_of
from .rows import Fields, dot_by_species, per_species
from .schemes import MOST_KINETIC_STEPS, Stage
from .tangents import after_potential_step
from .terms import Density, OfDensity

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)  # Their order is 6, as that of the best scheme.
_Carry = tuple[PyTree, Array | None]  # With what the norms have gained so far.


def rotates(system: System) -> bool:
    return any(part.rotation is not None for part in system.components)


def splits(system: System, t: Scalar, particles: Scalar) -> bool:
    """Whether the energy is that of a kinetic step, and of potentials."""
    if not is_grid(system.space) or (rotates(system) and not is_periodic(grid_of(system.space))):
        return False
    return all(isinstance(term, OfDensity) for term in system.further_terms(t, particles))


def masses_of(system: System) -> Array:
    return jnp.stack([part.mass for part in system.components])


def _from_beyond(energy: Energy, phi: Split, angle: Array) -> Split | None:
    """The force during a potential step, without its phase.

    With spin exchange that changes, and is taken in the middle.
    """
    if energy.continuum is None or not energy.in_frames:
        return energy.beyond(phi)
    half = phase(phi.real.dtype, angle / 2)
    return cast(Split, energy.beyond(phi * half)) * half.conj()


def as_complex(fields: Fields) -> PyTree:
    return jax.tree.map(lambda rows: rows.whole, fields, is_leaf=lambda x: isinstance(x, Split))


def _in_double(start: Split, moved: Split, gained: Array | None) -> Split:
    """The moved field in double precision. If the change of each species' norm is known, its drift is taken out."""
    moved = rounded(moved, DOUBLE)
    if gained is None:
        return moved
    before, after = (x.square.reshape(len(gained), -1).sum(1) for x in (start, moved))
    return moved * jnp.repeat(jnp.sqrt(jnp.abs(before + gained) / (after + TINY)), len(moved.real) // len(gained))


@dataclasses.dataclass(frozen=True)
class Motion:
    """What moves a field over one stretch."""

    system: System
    energy_at: Callable[[Scalar], Energy]  # Of the time.
    time_at: Callable[[Scalar], Array]  # Of the fraction of the stretch.
    duration: Array
    ceiling: Array  # That of the kinetic steps.
    decay_at: Callable[[Scalar], Decay] | None = None
    coins: Coins | None = None  # For the noise of each jump at each point, if the field is a Wigner sample.
    first: Scalar | None = None  # It is 1 for the tangents whose 1/N correction feels the momenta beyond the grid.
    keeps_gauge: bool = True  # The phase of a Wigner sample means nothing, so it is spared that work.

    def tracks_norms(self, precision: np.dtype) -> bool:
        """Whether to add up the changes of the norms, as in single precision rounding would hide a small loss."""
        return self.decay_at is not None and precision != DOUBLE

    def decayed(self, stage: Stage, index: Array, phi: Split) -> tuple[Split, Density, Array]:
        """The field after the loss in the potential step with this index.

        With the mean density meanwhile, and the change of each norm.
        """
        species = species_count(self.system.space)
        if self.decay_at is None:
            return phi, phi.square, jnp.zeros(species, phi.real.dtype)
        decay = self.decay_at(self.time_at(stage.reached))
        duration = stage.potential * self.duration
        over = partial(Decay.over, noisy=self.coins is not None)
        relative, density = map(jnp.ravel, isolated(over, decay, duration, phi.square))
        change = phi * relative
        if self.coins is not None:
            change += decay.shaken(duration, phi, 1 + relative, tossed(self.coins, index, density.dtype))
        gained = ((phi * 2.0 + change).conj() * change).real
        return phi + change, density, gained.reshape(species, -1).sum(1)

    def _diagonal(self, t: Scalar, rabi: Matrices | None) -> Density:
        trap = jnp.stack([value_at(part.potential, t).ravel() for part in self.system.components])
        return (trap if rabi is None else trap + jnp.diagonal(rabi).T.real).ravel()

    def _angle(self, duration: Array, trap: Density, potential: Density, density: Density) -> Density:
        """The phase of a potential step. Without its mean field's mean, each species turns as in the gauge "h"."""
        if self.keeps_gauge:
            species = species_count(self.system.space)
            potential -= dot_by_species(potential, density, species) / (per_species(density, species) + TINY)
        return -duration * (trap + potential)

    def potential_step(self, stage: Stage, index: Array, fields: Fields) -> tuple[Fields, Array]:
        t = self.time_at(stage.reached)
        duration = stage.potential * self.duration
        earlier = stage.earlier * self.duration
        energy = self.energy_at(t)
        rabi = self.system.rabi_at(t)
        couplings = rabi if self.system.couples_components else None
        phi, quasiparticles = mix(energy, couplings, fields, earlier, backwards=True)
        left, density, gained = self.decayed(stage, index, phi)
        parts = duration, self._diagonal(t, rabi), energy.potential(density), density
        turn = phase_of(self._angle, density.dtype, *parts)
        if quasiparticles is not None:
            beyond = None if self.first is None else _from_beyond(energy, phi, self._angle(*parts))
            quasiparticles = after_potential_step(
                energy, phi, quasiparticles, duration, None if beyond is None else beyond * cast(Array, self.first)
            )
        turned = Fields(left, quasiparticles).map(lambda rows: rows * turn)
        return mix(energy, couplings, turned, duration - earlier), gained

    def _mean_rotation(self, rotation: Term | None, stage: Stage) -> Array:
        if not isinstance(rotation, Drive):
            return jnp.asarray(0.0 if rotation is None else rotation)
        times = [self.time_at(stage.reached + stage.kinetic * (1 + node) / 2) for node in _NODES]
        return jnp.stack([value_at(rotation, t) for t in times]) @ _WEIGHTS / 2

    def kinetic_step(self, stage: Stage, fields: Fields) -> PyTree:
        """The fields after a kinetic step.

        They are complex, as an FFT gives them: to part them would take another pass.
        """
        duration = stage.kinetic * self.duration
        given = grid_of(self.system.space), masses_of(self.system), duration, self.ceiling, fields.phi.real.dtype
        if not rotates(self.system):
            return jax.tree.map(kinetic_step(*given), as_complex(fields))
        angles = duration * jnp.stack([self._mean_rotation(part.rotation, stage) for part in self.system.components])
        return jax.tree.map(rotating_kinetic_step(*given, angles), as_complex(fields))

    def moved(
        self, stages: Array, kinetic_steps: Array, fields: Fields, precision: np.dtype, reversible: bool
    ) -> Fields:
        """The fields after so many kinetic steps of `Scheme.stages`.

        The scheme is data, so one compiled loop serves them all.
        """
        start = rounded(fields, precision)
        species = species_count(self.system.space)

        def potential_step(index: Array, carry: _Carry) -> _Carry:
            fields, gained = self.potential_step(Stage(*stages[index]), index, jax.tree.map(Split.of, carry[0]))
            return fields, None if carry[1] is None else carry[1] + gained

        def stage(index: Array, carry: _Carry) -> _Carry:
            fields, gained = potential_step(index, carry)
            return self.kinetic_step(Stage(*stages[index]), fields), gained

        carry: _Carry = as_complex(start), jnp.zeros(species, precision) if self.tracks_norms(precision) else None
        end, gained = potential_step(
            kinetic_steps, counted_loop(stage, carry, kinetic_steps, MOST_KINETIC_STEPS if reversible else None)
        )
        return Fields(_in_double(fields.phi, end.phi, gained), rounded(end.quasiparticles, DOUBLE))
