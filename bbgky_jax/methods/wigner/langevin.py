"""The equilibrium of a classical field with a fixed norm, by Langevin steps with inertia.

Each wave gets a mass of about its own stiffness, so that the fastest are no faster than the interaction. The steps are
BAOAB's (Leimkuhler and Matthews, Appl. Math. Res. Express 2013, 34), which leave a harmonic mode no error at all.

The walker y is free, and the field is its direction. So no constraint is needed, and none biases the measure.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Scalar, Split, dagger, like
from ...fields.draws import TOSSES, Stored, coins, drawn, tossed
from ...fields.energy import Energy
from ...fields.kinetic import is_periodic, to_waves
from ...systems.grids import AbstractGrid


class OnGrid(eqx.Module):
    """C, with C C† near (h + W − min + shift)⁻¹. The potential and the kinetic energy each have their own factor."""

    of_potential: Array
    of_kinetic: Array
    grid: AbstractGrid = eqx.field(static=True)

    def _to_levels(self, rows: Split, back: bool) -> Split:
        waves = Split.of(to_waves(self.grid, rows.whole.reshape(-1, *self.grid.shape), back).ravel())
        return waves * self.grid.size ** (is_periodic(self.grid) * (back - 0.5))  # An FFT alone is not unitary.

    def __call__(self, velocity: Split) -> Split:
        return self._to_levels(velocity * self.of_kinetic, True) * self.of_potential

    def adjoint(self, force: Split) -> Split:
        return self._to_levels(force * self.of_potential, False) * self.of_kinetic


class OnSites(eqx.Module):
    """The mobility of `OnGrid`, as a matrix over sites."""

    matrix: Array

    def __call__(self, velocity: Split) -> Split:
        return Split.of(like(self.matrix, velocity.real) @ velocity.whole)

    def adjoint(self, force: Split) -> Split:
        return Split.of(like(dagger(self.matrix), force.real) @ force.whole)


class Bath(NamedTuple):
    energy: Energy
    mobility: OnGrid | OnSites
    temperature: Scalar  # Over the number of atoms, as the energy is that of one.
    norms: Array  # That of each species.
    stiffness: Scalar  # With which the walker is held at the same norms.
    step: Scalar

    def _overlaps(self, a: Split, b: Split) -> Array:
        """Re⟨a|b⟩ for each species. As a matrix product, XLA takes the sum several times faster."""
        products = (a.real * b.real + a.imag * b.imag).reshape(len(self.norms), -1)
        return products @ np.ones(products.shape[1], products.dtype)

    def _scaled(self, rows: Split, factors: Array) -> Split:
        """The rows times one factor for each species. Its roots and quotients are then not taken at every point."""
        column = like(factors, rows.real)[:, None]
        return rows.map(lambda x: (x.reshape(len(column), -1) * column).ravel())

    def _pressure(self, phi: Split) -> Array:
        """What the heat of all the other modes adds to ⟨φ|F|φ⟩ / ⟨φ|φ⟩, beyond the chemical potential."""
        return (phi.real.size // len(self.norms) - 1) * self.temperature / self.norms

    def field(self, walker: Split) -> Split:
        return self._scaled(walker, jnp.sqrt(self.norms / self._overlaps(walker, walker)))

    def force(self, walker: Split) -> Split:
        """The slope of the energy of its direction, and of a potential that balances the pressure at the norms."""
        sizes = self._overlaps(walker, walker) / self.norms
        phi = self._scaled(walker, jax.lax.rsqrt(sizes))
        force = self.energy.force(phi)
        chemical = self._overlaps(phi, force) / self.norms
        radial = self.stiffness * (sizes - 1) / 2 + self._pressure(phi) - chemical / sizes
        return self._scaled(force, jax.lax.rsqrt(sizes)) + self._scaled(walker, radial)

    def velocity(self, phi: Split) -> Split:
        """dφ/dt without the bath, in the frame that turns with the chemical potential. There a condensate rests."""
        force = self.energy.force(phi)
        chemical = self._overlaps(phi, force) / self._overlaps(phi, phi) - self._pressure(phi)
        return (force - self._scaled(phi, chemical)).times_minus_i()


class Walker(NamedTuple):
    place: Split
    velocity: Split
    key: Stored


def walk(bath: Bath, frictions: Array, walker: Walker) -> Walker:
    """One step for each friction. Their number is a multiple of TOSSES."""

    def step(noise: Array, now: tuple[Split, Split], own: tuple[Array, Array]) -> tuple[tuple[Split, Split], None]:
        place, velocity = now
        index, friction = own
        kept = jnp.exp(-friction * bath.step)
        before = velocity - bath.mobility.adjoint(bath.force(place)) * bath.step
        shaking = tossed(noise, index, place.real.dtype) * jnp.sqrt(bath.temperature * (1 - kept**2))
        after = before * kept + shaking
        return (place + bath.mobility(before + after) * (bath.step / 2), after), None

    @partial(jax.checkpoint, prevent_cse=False)
    def stretch(walker: Walker, frictions: Array) -> tuple[Walker, None]:
        onward, key = drawn(walker.key)
        each = np.arange(TOSSES), frictions
        noise = coins(key, walker.place.real.size)
        place, velocity = jax.lax.scan(partial(step, noise), walker[:2], each)[0]
        return Walker(place, velocity, onward), None

    return jax.lax.scan(stretch, walker, frictions.reshape(-1, TOSSES))[0]
