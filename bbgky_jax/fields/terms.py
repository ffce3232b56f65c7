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
from ..fock.components import Rotated
from ..fock.interactions import DensityDensity, Interaction
from .rows import Quasiparticles, across, averaged, depleted_fraction, over_rows, overlap, per_species, summed

Density = Float[Array, " points"]  # The fractions |φ|² of the atoms.
Densities = Float[Array, "rows points"]


class Term(eqx.Module):
    """One term of a field's energy. It does not depend on the phase of the field."""

    @abc.abstractmethod
    def energy(self, phi: Split) -> Array:
        """The energy per atom. It counts the partners exactly: a force among k atoms has (N − 1) ⋯ (N − k + 1)."""

    def force(self, phi: Split) -> Split:
        """I = ∂E/∂φ*."""
        return jax.grad(self.energy)(phi) * 0.5

    def curvature(self, phi: Split, change: Split) -> Split:
        """I′, the change of the force. It is linear over the real numbers."""
        return jax.jvp(self.force, (phi,), (change,))[1]

    def on_quasiparticles(self, phi: Split, quasiparticles: Quasiparticles, species: int = 1) -> Quasiparticles:
        """The term's part of i d/dt of the quasiparticles, as tangents.py has it."""
        force = self.force(phi)
        slope = jax.vmap(partial(self.curvature, phi))

        @jax.vmap
        def bending(first: Split, second: Split) -> Split:
            return jax.jvp(lambda phi: self.curvature(phi, first), (phi,), (second,))[1]

        def along_force(change: Split) -> Split:
            return (force.conj() * change).map(lambda x: per_species(x, species) / per_species(phi.square, species))

        def felt(change: Split, image: Split) -> Split:
            return across(phi, image, species) + along_force(change) * phi

        # A mode function is two changes of the field: one along the real part of its amplitude, and one along the
        # other.
        delta_phi, u, v = quasiparticles
        even = u + v
        odd = (u - v).times_minus_i()
        of_even = slope(even)
        of_odd = slope(odd).times_minus_i()
        of_u = (of_even - of_odd) * 0.5
        of_v = (of_even + of_odd) * 0.5

        half = depleted_fraction(phi, v, species) / 2
        pushes = (bending(even, v) + bending(odd, v.times_minus_i() * -1.0)) * 0.25
        pushes -= (overlap(phi, of_u, species) - along_force(u)) * v  # Each mode function also changes μ.
        source = pushes.sum(0, keepdims=True) + force * half - self.curvature(phi, phi * half)
        return Quasiparticles(felt(delta_phi, slope(delta_phi) + source), felt(u, of_u), felt(v, of_v))


def _beat(phi: Split, u: Split, v: Split) -> Split:
    """φ* u + φ v*, in four products with φ. Each would cost a gradient a sum over the mode functions."""
    total = u + v
    difference = u - v
    real = phi.real * total.real + phi.imag * total.imag
    return Split(real, phi.real * difference.imag - phi.imag * difference.real)


class OfDensity(Term):
    """A term that depends on |φ|² alone. Its flow only turns the phase, so a split-step method takes it exactly."""

    @abc.abstractmethod
    def of_density(self, density: Density) -> Array:
        """The energy."""

    def potential(self, density: Density) -> Density:
        """W, its first derivative."""
        return jax.grad(self.of_density)(density)

    def with_potential(self, density: Density) -> tuple[Array, Density]:
        return self.of_density(density), self.potential(density)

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

    def _waves(self, phi: Split, quasiparticles: Quasiparticles, species: int) -> Split:
        """The potentials D of the mode functions."""
        density = phi.square
        waves = _beat(phi, quasiparticles.u, quasiparticles.v).map(partial(self.stiffness, density))
        return waves - averaged(waves, density, species)

    def _push(self, phi: Split, quasiparticles: Quasiparticles, waves: Split, v: Split, species: int) -> Split:
        """The force on the 1/N correction. Its terms that change during a potential step are taken with this `v`."""
        density = phi.square
        depleted = over_rows(quasiparticles.v.square)
        change = (
            2 * (phi.conj() * quasiparticles.delta_phi).real
            + depleted
            - density * depleted_fraction(phi, quasiparticles.v, species)
        )
        beat = _beat(phi, quasiparticles.u, quasiparticles.v)
        paired = phi.conj() * v
        bent = self.bending(density, beat.real, paired.real) - self.bending(density, beat.imag, paired.imag)
        return across(phi, phi * (self.stiffness(density, change) + bent) + summed(waves, v), species)

    def on_quasiparticles(self, phi: Split, quasiparticles: Quasiparticles, species: int = 1) -> Quasiparticles:
        potential = self.potential(phi.square)
        waves = self._waves(phi, quasiparticles, species)
        # They give D φ and D* φ in four products.
        even = phi * waves.real
        odd = phi.times_minus_i() * waves.imag
        pushes = self._push(phi, quasiparticles, waves, quasiparticles.v, species), even - odd, even + odd
        return Quasiparticles(*(x * potential + push for x, push in zip(quasiparticles, pushes)))

    def after_potential_step(
        self, phi: Split, quasiparticles: Quasiparticles, duration: Scalar, species: int = 1
    ) -> Quasiparticles:
        """The quasiparticles after the term's exact flow, but for the phase of the potential.

        D and δρ do not change.
        """
        waves = self._waves(phi, quasiparticles, species)
        push = phi.times_minus_i() * duration
        halfway = quasiparticles.v + waves.conj() * push * 0.5
        delta_phi = (
            quasiparticles.delta_phi
            + self._push(phi, quasiparticles, waves, halfway, species).times_minus_i() * duration
        )
        return Quasiparticles(delta_phi, quasiparticles.u + waves * push, quasiparticles.v + waves.conj() * push)


class DensityPairs(OfDensity):
    """A force between the densities of two atoms. Derived, each of its convolutions would be taken twice."""

    v: DensityDensity
    partners: Scalar

    def of_density(self, density: Density) -> Array:
        return self.with_potential(density)[0]

    def with_potential(self, density: Density) -> tuple[Array, Density]:
        potential = self.potential(density)
        return (density * potential).sum() / 2, potential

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
        orbital = phi.whole
        v = like(self.v.times(self.partners), phi.real)
        return 0.5 * jnp.vdot(orbital, v.direct(ketbra(orbital, orbital)) @ orbital).real

    def on_quasiparticles(self, phi: Split, quasiparticles: Quasiparticles, species: int = 1) -> Quasiparticles:
        """The same from contractions of v with one-body matrices. Derived, it would take O(m⁵), and not O(m⁴)."""
        if species > 1:
            return super().on_quasiparticles(phi, quasiparticles, species)
        v = like(self.v, phi.real)
        orbital = phi.whole
        delta_phi, us, vs = (x.whole for x in quasiparticles)
        condensed = ketbra(orbital, orbital)
        n = vs.T @ vs.conj()
        pairs = vs.T @ us
        direct = v.direct(condensed)
        exchange = v.exchange(condensed)
        pairing = v.pairing(orbital[:, None] * orbital)
        felt = direct @ orbital
        source = v.hartree_fock(n) @ orbital + v.pairing(pairs) @ orbital.conj()
        source -= jnp.trace(n) * felt + n @ felt + pairs @ felt.conj()

        def scattered(own: Array, partner: Array, source: Scalar = 0.0) -> Split:
            collisions = across(phi, Split.of(own @ exchange.T + partner.conj() @ pairing.T + source))
            return (Split.of(own @ direct.T) + collisions) * self.partners

        return Quasiparticles(scattered(delta_phi, delta_phi, source), scattered(us, vs), scattered(vs, us))


class InFrame(Term):
    """A force between the densities of a spinor along another axis. In that frame, it only turns the phase too."""

    v: Rotated
    partners: Scalar

    @property
    def own(self) -> DensityPairs:
        return DensityPairs(self.v.values, self.partners)

    def energy(self, phi: Split) -> Array:
        return self.own.energy(self.v.into(phi))

    def force(self, phi: Split) -> Split:
        return self.v.back(self.own.force(self.v.into(phi)))

    def on_quasiparticles(self, phi: Split, quasiparticles: Quasiparticles, species: int = 1) -> Quasiparticles:
        return Quasiparticles(
            *map(
                self.v.back,
                self.own.on_quasiparticles(self.v.into(phi), Quasiparticles(*map(self.v.into, quasiparticles))),
            )
        )


def pairs_of(v: Interaction, partners: Scalar) -> Term:
    if isinstance(v, Rotated):
        return InFrame(v, partners) if v.turns else DensityPairs(v.values, partners)
    return DensityPairs(v, partners) if isinstance(v, DensityDensity) else Pairs(v, partners)
