"""A truncated Wigner ensemble of one closed gas on sites: unit vectors z that follow a Gross-Pitaevskii equation.

With D = 2N + m and M_o the mean of |z…z⟩⟨z…z|, the RDMs are

    ρ₁ = (D M₁ − 1) / 2N,    ρ₂ = (D (D + 1) M₂ − 2D (M₁ ⊗ 1 + 1 ⊗ M₁) + 2) / (2N (2N − 1)).

These are the only covariant forms that are exact for every condensate. The samples follow the energy that they give.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PyTree

from ...base import (
    ROUNDING,
    Array,
    Banded,
    Cause,
    Doubt,
    Linear,
    Mesh,
    Scalar,
    as_count,
    banded,
    warn,
)
from ...base.split import Split
from ...fields.draws import keys_from
from ...fields.terms import Term, pairs_of
from ...fock.basis import dimension
from ...fock.interactions import DensityDensity, Interaction
from ...fock.kernels import isolated, lift
from ...fock.packing import pack, to_parts, unpack
from ..bases import Basis, Elements
from .abilities import Sampled
from .base import Truncation
from .samples import Samples

GROUPS = 8  # Independent sets of samples, whose scatter is the sampling error.
_LEAST_SAMPLES = 64  # Four antithetic pairs a group.
_SEED_BITS = 32
_PAIRS_KEPT = 12  # Up to this many modes, ρ₂ is stored at each time unless the user says otherwise.
_PER_PARTICLE, _TIGHTEST, _LOOSEST = 1e-4, 1e-13, 1e-7  # The tolerance. The noise of the samples hides smaller errors.


def _each(f: Callable[[Split], Array], z: Array) -> Array:
    """f of each sample. They stay along the last axis, which vectorises however few the modes are."""
    return jax.vmap(jax.vmap(lambda parts: f(Split(*parts)), -1, -1))(z)


@dataclasses.dataclass(frozen=True)
class Ensemble(Sampled):
    """The coefficients have shape (groups, 2, modes, samples a group): the real and the imaginary part of z."""

    samples: int
    particles: int

    order_remedy = "A Wigner ensemble gives ρ₁ and ρ₂."
    shared_axis = 0

    @classmethod
    def plan(cls, basis: Basis, order: int | str, particles: Scalar, samples: int = 4096) -> Self:
        m, n, samples = basis.modes, as_count("particles", particles), as_count("samples", samples, 0)
        if samples < _LEAST_SAMPLES:
            raise ValueError(
                f"samples = {samples} is too few to estimate their own error. Use {_LEAST_SAMPLES} or more."
            )
        if n < m:
            text = f"The Wigner ensemble does not hold for {n} atoms on {m} modes: it needs many more atoms than modes."
            warn([Doubt(Cause.STATE, text)])
        return cls(basis, min(n, 2), samples + -samples % (2 * GROUPS), n)

    @property
    def shape(self) -> tuple[int, ...]:
        return GROUPS, 2, self.modes, self.samples // GROUPS

    @property
    def description(self) -> str:
        return f"A Wigner ensemble of {self.samples:,} samples on {self.modes} modes"

    def memory_remedy(self, share: float) -> str:
        most = int(share * self.samples)
        fewer = f"About {most:,} samples would fit." if most >= _LEAST_SAMPLES else "Not even a few samples would fit."
        return f"{fewer} Lower samples, or the number of modes."

    def gains_from(self, devices: int) -> bool:
        return GROUPS % devices == 0

    def norms(self, coefficients: Array) -> dict[str, Array]:
        return {"counted_atoms": self.particles * (coefficients**2).sum() / self.samples}

    def default_keep(self, saves: int) -> int:
        return min(self.order, 2 if self.modes <= _PAIRS_KEPT else 1)

    def tolerance(self, particles: Array, smooth: bool) -> Scalar:
        return np.clip(_PER_PARTICLE / self.particles, _TIGHTEST, _LOOSEST)

    def reduction_bytes(self, order: int) -> int:
        return super().reduction_bytes(order) + 64 * dimension(self.modes, order) * self.samples

    def noise(self, seed: int, particles: Array, mesh: Mesh = None) -> tuple[Array, Array]:
        """The amplitudes along the condensate and across it, from antithetic pairs of scrambled Sobol points.

        Normalised together, their first has the square Beta(2N + 1, m − 1), and the others are uniform.
        """
        pairs, m = self.samples // GROUPS // 2, self.modes
        engines = (scipy.stats.qmc.Sobol(2 * m - 1, rng=rng) for rng in np.random.default_rng(seed).spawn(GROUPS))
        points = np.stack([engine.random_base2(int(np.ceil(np.log2(pairs))))[:pairs].T for engine in engines])
        points = np.clip(points, ROUNDING, 1 - ROUNDING)  # The quantiles are infinite at the ends.
        along = np.sqrt(scipy.special.gammaincinv(2 * self.particles + 1, points[:, -1:]))
        normal = scipy.special.ndtri(points[:, :-1]) / np.sqrt(2)
        across = np.pad(normal[:, 0::2] + 1j * normal[:, 1::2], ((0, 0), (1, 0), (0, 0)))
        along, across = np.concatenate([along, along], -1), np.concatenate([across, -across], -1)
        return self.placed(along, mesh), self.placed(across, mesh)

    def condensates(self, orbitals: Sequence[Array], noise: PyTree = None) -> Array:
        along, across = noise
        # A reflection takes the modes after the first onto those across the orbital. The sign avoids its pole at −1.
        orbital = jnp.where(orbitals[0][0].real < -0.5, -orbitals[0], orbitals[0])[:, None]
        overlap = (orbital.conj() * across).sum(1, keepdims=True) / (1 + orbital[0].conj())
        z = along * orbital + across - (orbital + np.eye(self.modes, 1)) * overlap
        return to_parts(z / jnp.sqrt((z * z.conj()).real.sum(1, keepdims=True))).swapaxes(0, 1)

    def acted_on(self, coefficients: Array, unitary: Linear) -> Array:
        samples = (coefficients[:, 0] + 1j * coefficients[:, 1]).swapaxes(1, 2)
        return to_parts(unitary(samples).swapaxes(1, 2)).swapaxes(0, 1)

    @property
    def as_samples(self) -> Samples:
        """The kind of ensemble whose number of atoms may change."""
        return Samples(self.basis, self.order, self.samples, self.particles)

    def unit_rows(self, coefficients: Array) -> Array:
        """Complex, one a sample."""
        return jax.lax.complex(*coefficients.transpose(1, 0, 3, 2)).reshape(self.samples, self.modes)

    def to_samples(self, coefficients: Array) -> Array:
        """The coefficients of `as_samples`. Its seed is read off the signs of some differences, which are random."""
        rows = self.unit_rows(coefficients)
        probes = (rows[: 2 * _SEED_BITS] @ np.exp(1j * np.arange(1, self.modes + 1))).real
        seed = (probes[0::2] > probes[1::2]) @ 2 ** np.arange(_SEED_BITS)
        orbital = (rows @ rows[0].conj()).conj() @ rows  # One power of ρ₁ finds any condensate well enough.
        return self.as_samples.at_fixed_number(rows, orbital, keys_from(seed, self.samples))

    @property
    def sets(self) -> int:
        return GROUPS

    def without(self, coefficients: Array, index: Array) -> tuple[Array, Self]:
        """Every group holds all the samples that are left."""
        others = jnp.roll(coefficients, -index, 0)[1:]
        larger = dataclasses.replace(self, samples=(GROUPS - 1) * self.samples)
        return jnp.broadcast_to(jnp.concatenate(list(others), -1), larger.shape), larger

    @staticmethod
    def _mean_square(real: Array, imaginary: Array) -> Array:
        """For each group, the packed mean of |x⟩⟨x|."""
        left, right = jnp.concatenate([real, imaginary], -1), jnp.concatenate([real - imaginary, real + imaginary], -1)
        return left @ right.swapaxes(1, 2) / real.shape[-1]

    def _first_by_group(self, z: Array) -> Array:
        n = self.particles
        return ((2 * n + self.modes) * self._mean_square(z[:, 0], z[:, 1]) - np.eye(self.modes)) / (2 * n)

    def reduce(self, coefficients: Array, order: int) -> Array:
        if order < 2:
            return self._first_by_group(coefficients).mean(0) if order else jnp.ones((1, 1))
        (i, j), n, m = np.triu_indices(self.modes), self.particles, self.modes
        z = jax.lax.complex(*jnp.moveaxis(coefficients, 0, 2).reshape(2, m, -1))
        pairs, d = z[i] * z[j] * np.where(i == j, 1, np.sqrt(2))[:, None], 2 * n + m
        first, second = (self._mean_square(x.real[None], x.imag[None])[0] for x in (z, pairs))
        return (d * (d + 1) * second - 2 * d * lift(first, m, 1, 2) + 2 * jnp.eye(len(i))) / (2 * n * (2 * n - 1))

    def series(self, coefficients: Array, *unused: object) -> dict[str, Array]:
        groups = self._first_by_group(jax.lax.stop_gradient(coefficients))
        # One at a time. For a batch, each device of a CPU would wait for a thread that another holds, and for ever.
        levels = jax.lax.map(jnp.linalg.eigvalsh, unpack(groups - groups.mean(0)))
        distances = jnp.abs(levels).sum(-1) / 2
        return {"sampling_error": jnp.sqrt((distances**2).mean() / (GROUPS - 1))}

    def generators(self, now: Elements, truncation: Truncation | None = None) -> tuple[list[Banded], Term]:
        """The parts of the samples' h, and their interaction. For large N, each has N + m/2 partners."""
        share = (self.particles - 1) / (2 * self.particles - 1)
        h = now.h - share * now.v.field_of_identity
        width = now.width if isinstance(now.v, DensityDensity) else None  # Any other adds to the hopping.
        parts = [h.real, h.imag] if jnp.iscomplexobj(h) else [h]
        return [banded(x, width) for x in parts], pairs_of(now.v, share * (2 * self.particles + self.modes + 1))

    @staticmethod
    def _one_body(h: list[Banded], z: Array) -> Array:
        image = h[0].apply(z, 2)
        if len(h) == 1:
            return image
        return image + h[1].apply(z, 2)[:, ::-1] * np.array([-1, 1])[:, None, None]

    def mean(self, coefficients: Array, h: Array, v: Interaction, particles: Array) -> Array:
        z, n, (own, pair) = coefficients, self.particles, self.generators(Elements(h, v))
        mean = ((z * self._one_body(own, z)).sum() + _each(pair.energy, z).sum()) / self.samples
        constant = (n - 1) / (2 * n - 1) * jnp.trace(v.field_of_identity).real / 4 - jnp.trace(pack(h)) / 2
        return (n + self.modes / 2) * mean + constant

    def rate(self, coefficients: Array, generators: tuple[list[Banded], Term], truncation: Truncation) -> Array:
        h, pair = generators

        def turn(z: Array, free: Array) -> Array:
            force = free + _each(lambda phi: pair.force(phi).stacked, z)
            return force[:, ::-1] * np.array([1, -1])[:, None, None]

        return isolated(turn, coefficients, self._one_body(h, coefficients))
