"""The terms of a field's energy besides that of one body.

A term needs only its energy. All else is derived from that, and a term overrides it only to be faster.
"""

import abc
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..base import Array, Scalar, Split, ketbra, like
from ..fock.interactions import DensityDensity, Interaction
from .rows import Cloud, across, inner, over_rows, overlap, summed, weighed

Density = Float[Array, " points"]  # The shares |φ|² of the atoms.
Densities = Float[Array, "rows points"]


class Term(eqx.Module):
    """It does not depend on the phase of the field."""

    @abc.abstractmethod
    def energy(self, phi: Split) -> Array:
        """Per atom, with the exact count of the partners: a force among k atoms has (N − 1) ⋯ (N − k + 1)."""

    def force(self, phi: Split) -> Split:
        """I = ∂E/∂φ*."""
        return jax.grad(self.energy)(phi) * 0.5

    def curvature(self, phi: Split, change: Split) -> Split:
        """I′, the change of the force. It is linear over the real numbers."""
        return jax.jvp(self.force, (phi,), (change,))[1]

    def on_cloud(self, phi: Split, cloud: Cloud) -> Cloud:
        """Its part of i d/dt, as tangents.py has it."""
        force, slope = self.force(phi), jax.vmap(partial(self.curvature, phi))

        @jax.vmap
        def bending(first: Split, second: Split) -> Split:
            return jax.jvp(lambda phi: self.curvature(phi, first), (phi,), (second,))[1]

        def felt(change: Split, image: Split) -> Split:
            return across(phi, image) + overlap(force, change) * phi

        # A column is two changes of the field: one along the real part of its amplitude, and one along the other.
        shift, u, v = cloud
        even, odd = u + v, (u - v).times_minus_i()
        of_even, of_odd = slope(even), slope(odd).times_minus_i()
        of_u, of_v = (of_even - of_odd) * 0.5, (of_even + of_odd) * 0.5

        depletion = v.square.sum()
        pushes = (bending(even, v) + bending(odd, v.times_minus_i() * -1.0)) * 0.25
        pushes -= (overlap(phi, of_u) - overlap(force, u)) * v  # Each column also changes μ.
        source = pushes.sum(0, keepdims=True) + (force - self.curvature(phi, phi)) * (depletion / 2)
        return Cloud(felt(shift, slope(shift) + source), felt(u, of_u), felt(v, of_v))


def _beat(phi: Split, u: Split, v: Split) -> Split:
    """φ* u + φ v*, in four products with φ. Each would cost a gradient a sum over the columns."""
    total, difference = u + v, u - v
    real = phi.real * total.real + phi.imag * total.imag
    return Split(real, phi.real * difference.imag - phi.imag * difference.real)


class OfDensity(Term):
    """It depends on |φ|² alone. So its flow only turns the phase, and a splitting can take that exactly."""

    @abc.abstractmethod
    def of_density(self, density: Density) -> Array:
        """The energy."""

    def potential(self, density: Density) -> Density:
        """W, its first derivative."""
        return jax.grad(self.of_density)(density)

    def stiffness(self, density: Density, changes: Densities) -> Densities:
        """K, the second, on each row."""
        return jax.vmap(lambda change: jax.jvp(self.potential, (density,), (change,))[1])(changes)

    def bending(self, density: Density, first: Densities, second: Densities) -> Scalar:
        """K′, the third, summed over the pairs of rows."""

        def pair(first: Density, second: Density) -> Density:
            return jax.jvp(lambda density: self.stiffness(density, first[None])[0], (density,), (second,))[1]

        return jax.vmap(pair)(first, second).sum(0)

    def energy(self, phi: Split) -> Array:
        return self.of_density(phi.square)

    def force(self, phi: Split) -> Split:
        return phi * self.potential(phi.square)

    def _waves(self, phi: Split, cloud: Cloud) -> Split:
        """The potentials D of the columns."""
        density = phi.square
        waves = _beat(phi, cloud.u, cloud.v).map(partial(self.stiffness, density))
        return waves - weighed(waves, density)

    def _push(self, phi: Split, cloud: Cloud, waves: Split, v: Split) -> Split:
        """The force on the shift. Its terms that change during a kick are taken with this `v`."""
        density, depleted = phi.square, over_rows(cloud.v.square)
        change = 2 * (phi.conj() * cloud.shift).real + depleted - density * inner(cloud.v, cloud.v)
        beat, paired = _beat(phi, cloud.u, cloud.v), phi.conj() * v
        bent = self.bending(density, beat.real, paired.real) - self.bending(density, beat.imag, paired.imag)
        return across(phi, phi * (self.stiffness(density, change) + bent) + summed(waves, v))

    def on_cloud(self, phi: Split, cloud: Cloud) -> Cloud:
        potential, waves = self.potential(phi.square), self._waves(phi, cloud)
        even, odd = phi * waves.real, phi.times_minus_i() * waves.imag  # They give D φ and D* φ in four products.
        pushes = self._push(phi, cloud, waves, cloud.v), even - odd, even + odd
        return Cloud(*(x * potential + push for x, push in zip(cloud, pushes)))

    def kicked(self, phi: Split, cloud: Cloud, duration: Scalar) -> Cloud:
        """Its exact flow, but for the phase of the potential. That leaves D and δρ as they are."""
        waves, push = self._waves(phi, cloud), phi.times_minus_i() * duration
        halfway = cloud.v + waves.conj() * push * 0.5
        shift = cloud.shift + self._push(phi, cloud, waves, halfway).times_minus_i() * duration
        return Cloud(shift, cloud.u + waves * push, cloud.v + waves.conj() * push)


class DensityPairs(OfDensity):
    """A force between the densities of two atoms. Derived, each of its convolutions would be taken twice."""

    v: DensityDensity
    partners: Scalar

    def of_density(self, density: Density) -> Array:
        return (density * self.potential(density)).sum() / 2

    def potential(self, density: Density) -> Density:
        return like(self.partners, density) * self.v.fields(density)

    def stiffness(self, density: Density, changes: Densities) -> Densities:
        return self.potential(changes)

    def bending(self, density: Density, first: Densities, second: Densities) -> Scalar:
        return 0.0


class Pairs(Term):
    """Any force between two atoms, on m modes."""

    v: Interaction
    partners: Scalar

    def energy(self, phi: Split) -> Array:
        orbital, v = phi.whole, like(self.v.times(self.partners), phi.real)
        return 0.5 * jnp.vdot(orbital, v.direct(ketbra(orbital, orbital)) @ orbital).real

    def on_cloud(self, phi: Split, cloud: Cloud) -> Cloud:
        """From contractions of v with one-body matrices. Derived, it would take O(m⁵), and not O(m⁴)."""
        v, orbital, (shift, us, vs) = like(self.v, phi.real), phi.whole, (x.whole for x in cloud)
        condensed, n, pairs = ketbra(orbital, orbital), vs.T @ vs.conj(), vs.T @ us
        direct, exchange, pairing = v.direct(condensed), v.exchange(condensed), v.pairing(orbital[:, None] * orbital)
        felt = direct @ orbital
        source = v.hartree_fock(n) @ orbital + v.pairing(pairs) @ orbital.conj()
        source -= jnp.trace(n) * felt + n @ felt + pairs @ felt.conj()

        def scattered(own: Array, partner: Array, source: Scalar = 0.0) -> Split:
            collisions = across(phi, Split.of(own @ exchange.T + partner.conj() @ pairing.T + source))
            return (Split.of(own @ direct.T) + collisions) * self.partners

        return Cloud(scattered(shift, shift, source), scattered(us, vs), scattered(vs, us))


def pairs_of(v: Interaction, partners: Scalar) -> Term:
    return DensityPairs(v, partners) if isinstance(v, DensityDensity) else Pairs(v, partners)
