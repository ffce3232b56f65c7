"""The quasiparticles of a stationary condensate as a few mode functions, from the action of its Hessian H alone.

With σ = diag(1, −1), and any z with z z† = 1 in the mean,

    (u, v*) = f(σH) σ H^½ z,        f(ω) = [ω (1 − exp(−ω/T))]^(−½).

For a real condensate at T = 0, H has the blocks F for the phase and B for the density, and half as many z will do:

    u + v* = (FB)^(−¼) F^½ z,        u − v* = B (FB)^(−¾) F^½ z.

Rows are real arrays of shape (2, count, length), with the real and the imaginary part first.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import (
    DOUBLE,
    Array,
    Linear,
    Scalar,
    Split,
    by_rows,
    like,
    mesh_of,
    on_each,
    rounded,
    sharded,
    stop_gradient,
)
from ...fields.energy import Energy
from ...fields.rows import Quasiparticles, across, across_complex
from ...fields.tangents import condensate_rate, images
from ...fock.kernels import isolated
from ...fock.packing import to_complex, to_parts
from ...systems.spaces import Space
from . import sampling
from .chebyshev import Interval, apply_functions, interval_of

# The depths of a series in an energy, which is cheap, and in the square of a frequency.
_SHORT = 5.0
_LONG = 3.0
_WIDEST = 1e6  # The ratio of the highest curvature to the lowest, beyond which a mode counts as having no gap.
_WIDEST_SQUARES = 1e8  # And that of the squared frequencies, at which a series is as long as it may be.


class Curvature(NamedTuple):
    """The operators about a stationary condensate."""

    energy: Energy
    phi: Split
    chemical: Array

    @staticmethod
    def about(energy: Energy, phi: Split) -> "Curvature":
        return Curvature(energy, phi, condensate_rate(energy, phi)[1])

    def rounded(self, precision: np.dtype) -> "Curvature":
        """The energy follows the precision of the rows by itself."""
        return Curvature(self.energy, *rounded((self.phi, self.chemical), precision))

    def across(self, rows: Split) -> Split:
        return across(self.phi, rows, self.energy.species)

    def images(self, u: Split, v: Split) -> tuple[Split, Split]:
        return images(*self, Quasiparticles(u[:0], u, v))[1:]

    def phase(self, rows: Array) -> Array:
        """F, about a real condensate. It acts on all rows alike, which XLA vectorises far better than on parts."""
        x = Split(*rows)
        energy = self.energy
        if not energy.is_of_density:
            return self.images(x, x.conj() * -1.0)[0].stacked
        return energy.h(x).stacked + (energy.potential(self.phi.square) - self.chemical) * rows

    def density(self, rows: Array) -> Array:
        """B, likewise."""
        x = Split(*rows)
        phi = self.phi.real
        if not self.energy.is_of_density:
            return self.images(x, x.conj())[0].stacked
        felt = self.energy.stiffness(phi**2, (phi * rows).reshape(-1, len(phi))).reshape(rows.shape)
        return self.phase(rows) + across_complex(phi, 2 * phi * felt, self.energy.species)

    def real_squares(self, rows: Array) -> Array:
        return isolated(self.phase, isolated(self.density, rows))

    def whole(self, rows: Array) -> Array:
        """H, on rows that hold u and then v*."""
        first, second = (Split(*x) for x in jnp.split(rows, 2, -1))
        u, v = self.images(first, second.conj())
        return jnp.concatenate([u.stacked, v.conj().stacked], -1)

    def turning(self, rows: Array) -> Array:
        """σH, whose levels are the frequencies of either sign."""
        return _signed(self.whole(rows))

    def squares(self, rows: Array) -> Array:
        return isolated(self.turning, isolated(self.turning, rows))


class ModeFunctions(NamedTuple):
    u: Split
    v: Split
    response: Linear  # From complex rows of forces to the 1/N corrections that balance them.
    false_atoms: Scalar = 0.0  # About so many depleted ones come from rounding.


def _signed(rows: Array) -> Array:
    return rows * np.repeat([1, -1], rows.shape[-1] // 2)


def _across_both(curvature: Curvature, rows: Array) -> Array:
    first, second = jnp.split(rows, 2, -1)
    phi = curvature.phi.whole
    species = curvature.energy.species
    return jnp.concatenate([across_complex(phi, first, species), across_complex(phi.conj(), second, species)], -1)


def _power(exponent: float, x: Array) -> Array:
    return x**exponent


def _of_energy(exponent: float, apply: Linear, interval: Interval, rows: Array) -> Array:
    """Apply a power of an operator to complex rows."""
    return to_complex(apply_functions([partial(_power, exponent)], apply, interval, _SHORT, to_parts(rows))[0])


def _of_squares(functions: Sequence[Linear], apply: Linear, interval: Interval, rows: Array) -> Array:
    return apply_functions(functions, apply, interval, _LONG, rows)


def _unless_failed(rows: Array, *intervals: Interval) -> Array:
    """The rows, or NaN if an interval is. The search for the next interval then ends at once."""
    return rows + 0 * sum(interval.low for interval in intervals)


def _in_pairs(rows: Array) -> Array:
    """Real rows, two to a complex one."""
    even = jnp.pad(rows.real, ((0, len(rows) % 2), (0, 0)))
    return even[0::2] + 1j * even[1::2]


def _unpaired(rows: Array, count: int) -> Array:
    """The first `count` rows from their pairs, and then the others as they are."""
    pairs = rows[: -(-count // 2)]
    return jnp.concatenate(
        [jnp.stack([pairs.real, pairs.imag], 1).reshape(2 * len(pairs), -1)[:count], rows[len(pairs) :]]
    )


def _real_intervals(constant: Curvature, probe: Array) -> tuple[Interval, Interval, Interval]:
    """The spectral intervals of F, of B and of FB."""
    phases = interval_of(constant.phase, probe, _WIDEST)
    densities = interval_of(constant.density, probe, _WIDEST)
    probe = _unless_failed(probe, phases, densities)
    return phases, densities, interval_of(constant.real_squares, probe, _WIDEST_SQUARES, constant.density)


def _complex_intervals(constant: Curvature, probe: Array) -> tuple[Interval, Interval]:
    """The spectral intervals of H and of (σH)²."""
    energies = interval_of(constant.whole, probe, _WIDEST)
    return energies, interval_of(constant.squares, _unless_failed(probe, energies), _WIDEST_SQUARES, constant.whole)


def _false_atoms(squares: Interval, precision: np.dtype) -> Array:
    """A random mode function is mostly of the highest levels.

    Their rounding falls on the lowest, where a series magnifies it.

    In 1D traps, this was found to be about four times too many.
    """
    return (np.finfo(precision).eps / 2 * squares.high / squares.low) ** 2


def _completed(lowest: Array, random: Array) -> Array:
    """The rows that are to be exact may be nearly dependent, so they are made orthonormal in double precision."""
    return like(sampling.completed(rounded(lowest, DOUBLE), random), lowest)


def real_mode_functions(
    curvature: Curvature, space: Space, exact: int, random: Array, precision: np.dtype
) -> ModeFunctions:
    phi = curvature.phi.real
    random = across_complex(phi, random[:, : len(phi)], curvature.energy.species)
    phases, densities, squares = on_each(
        mesh_of(random), _real_intervals, *stop_gradient((curvature, to_parts(random[:1])))
    )
    curvature = curvature.rounded(precision)
    root = partial(_of_energy, 0.5, curvature.phase, phases)

    smooth = sharded(rounded(sampling.smooth_rows(space, phi), precision), mesh_of(random))
    z = _completed(_unpaired(root(_in_pairs(smooth)), exact).real, random)
    start = to_parts(root(jnp.concatenate([_in_pairs(z[:exact]), z[exact:]])))
    plus, minus = _of_squares([partial(_power, -0.25), partial(_power, -0.75)], curvature.real_squares, squares, start)
    plus, minus = (_unpaired(to_complex(x), exact) for x in (plus, by_rows(curvature.density, minus, 1)))

    def response(forces: Array) -> Array:
        """A sample's force has an imaginary part, whose mean is zero."""
        return -_unpaired(_of_energy(-1, curvature.density, densities, _in_pairs(forces)), len(forces))

    u, v = (curvature.across(Split.of(x / 2)) for x in (plus + minus, (plus - minus).conj()))
    return ModeFunctions(u, v, response, _false_atoms(squares, precision))


def _weights(temperature: Array, square: Array) -> tuple[Array, Array]:
    """f(ω) and f(−ω)."""
    frequency = jnp.sqrt(square)
    warm = temperature > 0
    ratio = frequency / jnp.where(warm, temperature, 1.0)
    forward = jax.lax.rsqrt(frequency * jnp.where(warm, -jnp.expm1(-ratio), 1.0))
    return forward, jnp.where(warm, forward * jnp.exp(-ratio / 2), 0.0)


def complex_mode_functions(
    curvature: Curvature, space: Space, exact: int, random: Array, precision: np.dtype, temperature: Array
) -> ModeFunctions:
    phi = curvature.phi.whole
    random = _across_both(curvature, random)
    energies, squares = on_each(mesh_of(random), _complex_intervals, *stop_gradient((curvature, to_parts(random[:1]))))
    curvature = curvature.rounded(precision)
    root = partial(_of_energy, 0.5, curvature.whole, energies)

    smooth = sharded(rounded(sampling.smooth_rows(space, phi), precision), mesh_of(random))
    both = jnp.stack([jnp.hstack([smooth, 0 * smooth]), jnp.hstack([0 * smooth, smooth.conj()])], 1)
    z = _completed(root(both.reshape(2 * len(smooth), -1)[:exact]), random)

    def even(square: Array) -> Array:
        return jnp.add(*_weights(temperature, square)) / 2

    def odd(square: Array) -> Array:
        return jnp.subtract(*_weights(temperature, square)) / (2 * jnp.sqrt(square))

    first, second = _of_squares([even, odd], curvature.squares, squares, _signed(to_parts(root(z))))
    whole = to_complex(first + by_rows(curvature.turning, second, 1))
    u, v = jnp.split(_across_both(curvature, whole), 2, -1)

    def response(forces: Array) -> Array:
        return -_of_energy(-1, curvature.whole, energies, jnp.hstack([forces, forces.conj()]))[:, : len(phi)]

    return ModeFunctions(Split.of(u), Split.of(v.conj()), response, _false_atoms(squares, precision))
