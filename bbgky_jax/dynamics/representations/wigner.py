"""A truncated Wigner ensemble at fixed N: unit vectors z, each of which follows a Gross-Pitaevskii equation.

With D = 2N + m and M_o the mean of |z…z⟩⟨z…z|, the RDMs are

    ρ₁ = (D M₁ − 1) / 2N,    ρ₂ = (D (D + 1) M₂ − 2D (M₁ ⊗ 1 + 1 ⊗ M₁) + 2) / (2N (2N − 1)).

These are the only covariant forms that are exact for every condensate. The samples follow the energy that they give.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ...base.devices import along_first_axis, local_devices
from ...base.sparse import product
from ...closures.base import AbstractClosure
from ...corrections.base import AbstractCorrection
from ...fock.basis import dimension
from ...fock.kernels import isolated, lift
from ...fock.operators import field_of_identity
from ...fock.packing import pack, unpack
from ..bases import Basis, Densities, Elements, LazyDensities
from .base import Representation, Truncation
from .rdm import Rdm

GROUPS = 8  # Independent sets of samples, whose scatter is the sampling error.
LEAST_SAMPLES = 64
_PAIRS_KEPT = 12  # Up to this many modes, ρ₂ is stored at each time unless the user says otherwise.


class _NoClosure(AbstractClosure):
    def propose(self, rdms: Sequence[Array], particles: Array) -> Array:
        raise TypeError("A Wigner ensemble is not closed by an RDM.")


def _interaction(v: Array, z: Array) -> Array:
    """Σ v[i, j, q, p] z_j* z_q z_p."""
    if v.ndim < 4:
        density = (z[:, 0] ** 2 + z[:, 1] ** 2)[:, None]
        return z * (v[:, None] * density if v.ndim == 1 else product(v, density))
    x = jax.lax.complex(z[:, 0], z[:, 1])
    field = jnp.einsum("ijqp,gjps->giqs", v, x.conj()[:, :, None] * x[:, None])
    image = (field * x[:, None]).sum(2)
    return jnp.stack([image.real, image.imag], 1)


@dataclasses.dataclass(frozen=True)
class Ensemble(Representation):
    """The coefficients have shape (groups, 2, modes, samples a group): the real and the imaginary part of z."""

    samples: int
    particles: int

    name = "wigner"
    label = "wigner"
    format_version = 2
    can_go_negative = False  # Its noise can, which is no fault.
    cheap_rate = True
    order_remedy = "A Wigner ensemble gives ρ₁ and ρ₂."
    memory_remedy = "Lower samples, or the number of modes."

    @property
    def shape(self) -> tuple[int, ...]:
        return GROUPS, 2, self.modes, self.samples // GROUPS

    @property
    def description(self) -> str:
        return f"A Wigner ensemble of {self.samples:,} samples on {self.modes} modes"

    @property
    def default_keep(self) -> int:
        return min(self.order, 2 if self.modes <= _PAIRS_KEPT else 1)

    def tolerance(self, particles: Any, smooth: bool) -> Any:
        """The noise of the samples hides small errors."""
        return np.clip(1e-4 / self.particles, 1e-13, 1e-7)

    def reduction_bytes(self, order: int) -> int:
        return super().reduction_bytes(order) + 64 * dimension(self.modes, order) * self.samples

    def noise(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes along the condensate and across it, from antithetic pairs of scrambled Sobol points.

        Normalised together, their first has the square Beta(2N + 1, m − 1), and the others are uniform.
        """
        pairs, m = self.samples // GROUPS // 2, self.modes
        engines = (scipy.stats.qmc.Sobol(2 * m - 1, seed=rng) for rng in np.random.default_rng(seed).spawn(GROUPS))
        points = np.stack([engine.random_base2(int(np.ceil(np.log2(pairs))))[:pairs].T for engine in engines])
        points = np.clip(points, 1e-12, 1 - 1e-12)
        along = np.sqrt(scipy.special.gammaincinv(2 * self.particles + 1, points[:, -1:]))
        normal = scipy.special.ndtri(points[:, :-1]) / np.sqrt(2)
        across = np.pad(normal[:, 0::2] + 1j * normal[:, 1::2], ((0, 0), (1, 0), (0, 0)))
        return np.concatenate([along, along], -1), np.concatenate([across, -across], -1)

    def condensates(self, orbitals: Sequence[Any], noise: Any = None) -> Array:
        along, across = self.noise(0) if noise is None else noise
        # A reflection takes the modes after the first onto those across the orbital.
        orbital = jnp.where(orbitals[0][0].real < -0.5, -orbitals[0], orbitals[0])[:, None]
        overlap = (orbital.conj() * across).sum(1, keepdims=True) / (1 + orbital[0].conj())
        z = along * orbital + across - (orbital + np.eye(self.modes, 1)) * overlap
        z = z / jnp.sqrt((z * z.conj()).real.sum(1, keepdims=True))
        return jnp.stack([z.real, z.imag], 1)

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

    def series(self, coefficients: Array) -> dict[str, Array]:
        groups = self._first_by_group(jax.lax.stop_gradient(coefficients))
        distances = jnp.abs(jnp.linalg.eigvalsh(unpack(groups - groups.mean(0)))).sum(-1) / 2
        return {"sampling_error": jnp.sqrt((distances**2).mean() / (GROUPS - 1))}

    def lowered(self, order: int) -> Rdm:
        return Rdm(self.basis, order)

    def embed(self, coefficients: Array, basis: Basis) -> Array:
        raise ValueError("Empty modes hold noise in a Wigner ensemble, so none can be added. Draw a new condensate.")

    def rotate(self, coefficients: Array, unitary: Any) -> Array:
        z = unitary @ jax.lax.complex(coefficients[:, 0], coefficients[:, 1])
        return jnp.stack([z.real, z.imag], 1)

    @property
    def default_closure(self) -> AbstractClosure:
        return _NoClosure()

    def is_closed(self, particles: Any) -> bool:
        return False

    def check_closure(self, closure: AbstractClosure) -> None:
        if not isinstance(closure, _NoClosure):
            raise ValueError('order "wigner" is an ensemble of mean fields, and takes no closure. Leave it out.')

    def check_correction(self, correction: AbstractCorrection) -> None:
        raise ValueError('order "wigner" is an ensemble of mean fields, and takes no correction. Leave it out.')

    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        return Densities(self.reduce(coefficients, 1), self.pair_tensor(coefficients))

    def generators(self, now: Elements, truncation: Truncation) -> tuple[Array, Array]:
        """The h and v of the samples. For large N, the factor of v is N + m/2."""
        share = (self.particles - 1) / (2 * self.particles - 1)
        return now.h - share * field_of_identity(now.v), share * (2 * self.particles + self.modes + 1) * now.v

    @staticmethod
    def _one_body(h: Array, z: Array) -> Array:
        image = product(h.real, z)
        return image + product(h.imag, z)[:, ::-1] * np.array([-1, 1])[:, None, None] if jnp.iscomplexobj(h) else image

    def energy(self, coefficients: Array, h: Any, v: Any, truncation: Truncation) -> Array:
        z, n, (own, pair) = coefficients, self.particles, self.generators(Elements(h, v), truncation)
        mean = jnp.vdot(z, self._one_body(own, z) + _interaction(pair, z) / 2) / self.samples
        constant = (n - 1) / (2 * n - 1) * jnp.trace(field_of_identity(v)).real / 4 - jnp.trace(pack(h)) / 2
        return (n + self.modes / 2) * mean + constant

    def rate(self, coefficients: Array, generators: Any, densities: LazyDensities, truncation: Truncation) -> Array:
        z, devices = coefficients, local_devices()
        if len(devices) > 1 and GROUPS % len(devices) == 0:
            z = jax.lax.with_sharding_constraint(z, along_first_axis(devices))
        h, v = generators

        def turn(z: Array, free: Array) -> Array:
            return (free + _interaction(v, z))[:, ::-1] * np.array([1, -1])[:, None, None]

        return isolated(turn, z, self._one_body(h, z))
