"""The N-body wavefunction: exact on a fixed basis, MCTDHB on moving orbitals."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ...base.checks import namespace
from ...base.linalg import dagger
from ...base.memory import magnitude
from ...base.split import times_minus_i
from ...corrections.base import AbstractCorrection
from ...fock import waves
from ...fock.basis import dimension, number_states, state_index
from ...fock.kernels import lift, partial_trace
from ...fock.operators import from_tensor, interaction, to_tensor
from ...fock.packing import pack, to_complex
from ..bases import Basis, Densities, Elements, LazyDensities
from .base import NumberStates, Truncation
from .rdm import Rdm


def hamiltonian_on(psi: Array, h: Array | None, v: Array, particles: int, pairs: Array | None = None) -> Array:
    """Hψ, where `h` is the one-body term less the gauge, or None where they cancel. `pairs` is ψ split at order 2."""
    modes = len(v)
    if v.ndim == 4 and particles > 1:
        pair = from_tensor(v) if h is None else from_tensor(v) + lift(h, modes, 1, 2) * (1 / (particles - 1))
        return waves.apply(pair, psi, modes, particles, 2, pairs)
    image = interaction(v, particles) * psi if particles > 1 else jnp.zeros_like(psi)
    return image if h is None else image + waves.apply(h, psi, modes, particles, 1)


def fluctuation(psi: Array, h: Array | None, v: Array, particles: int, pairs: Array | None = None) -> Array:
    """(H − ⟨H⟩)ψ. The shift removes a fast global phase in real time, and keeps the norm in imaginary time."""
    image = hamiltonian_on(psi, h, v, particles, pairs)
    return image - (jnp.vdot(psi, image) / jnp.vdot(psi, psi)) * psi


@partial(jax.jit, static_argnums=3)
def _turn_wave(psi: Array, generator: Array, slices: int, particles: int) -> Array:
    """exp(Σ generator[i, j] a_i† a_j) ψ, as Taylor series on slices of norm at most 1."""

    def one_slice(_: int, psi: Array) -> Array:
        def horner(k: Array, total: Array) -> Array:
            return psi + waves.apply(generator, total, len(generator), particles, 1) / (slices * (18 - k))

        return jax.lax.fori_loop(0, 18, horner, psi)

    return jax.lax.fori_loop(0, slices, one_slice, psi)


class Wavefunction(NumberStates):
    """The coefficients are the real and the imaginary part of ψ, and the order is the number of particles."""

    name = "wavefunction"
    label = "full"
    can_go_negative = False
    order_remedy = "That is the number of particles."
    memory_remedy = 'Lower particles or modes, or use a low order in place of "full".'

    @property
    def shape(self) -> tuple[int, int]:
        return 2, self.states

    @property
    def description(self) -> str:
        return (
            f"The wavefunction of {self.order} particles in {self.modes} modes ({magnitude(self.states)} number states)"
        )

    def workspace(self, truncation: Truncation | None = None) -> int:
        return super().workspace() + 80 * self.states * (dimension(self.modes, 2) if self.basis.size else self.modes)

    def reduction_bytes(self, order: int) -> int:
        pieces = dimension(self.modes, order) * dimension(self.modes, self.order - order)
        return super().reduction_bytes(order) + 48 * pieces

    def reduce(self, coefficients: Array, order: int) -> Array:
        return pack(waves.reduced(coefficients, self.modes, self.order, order))

    def amplitudes(self, coefficients: Array) -> Array:
        return to_complex(jnp.moveaxis(coefficients, -2, 0))

    def lowered(self, order: int) -> Rdm:
        return Rdm(self.basis, order)

    def embed(self, coefficients: Array, basis: Basis) -> Array:
        modes = basis.modes
        index = state_index(np.pad(number_states(self.modes, self.order), ((0, 0), (0, modes - self.modes))))
        return jnp.zeros((2, dimension(modes, self.order))).at[:, index].set(coefficients)

    def rotate(self, coefficients: Array, unitary: Any) -> Array:
        triangle, basis = scipy.linalg.schur(unitary, output="complex")
        generator = (basis * np.log(np.diagonal(triangle))) @ dagger(basis)
        return _turn_wave(coefficients, generator, int(np.pi * self.order) + 1, self.order)

    def pure(self, psi: Any) -> Any:
        return namespace(psi).stack([psi.real, psi.imag])

    def permanent(self, occupations: Any) -> Any:
        return self.pure(1.0 * (np.arange(self.states) == state_index(occupations)))

    def from_waves(self, rows: Any, weights: Any, whole: NumberStates) -> Any:
        if len(rows) > 1:
            raise ValueError('A mixture has no wavefunction, so its order cannot be "full". Use order=particles.')
        return self.pure(rows[0])

    def normalise(self, coefficients: Any) -> Any:
        return coefficients / namespace(coefficients).linalg.norm(coefficients)

    def is_closed(self, particles: Any) -> bool:
        return True

    def check_correction(self, correction: AbstractCorrection) -> None:
        raise ValueError("A correction needs an RDM of order 2 or higher, not order 'full'. Leave it out.")

    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        if self.order == 1:
            return Densities(self.reduce(coefficients, 1), jnp.zeros((self.modes,) * 4))
        pieces = waves.split(coefficients, self.modes, self.order, 2)
        rho2 = pack(waves.density(pieces))
        return Densities(partial_trace(rho2, self.modes, 2), to_tensor(rho2, self.modes), pieces)

    def energy(self, coefficients: Array, h: Any, v: Any, truncation: Truncation) -> Array:
        psi = coefficients
        return jnp.vdot(psi, hamiltonian_on(psi, h, v, self.order)) / jnp.vdot(psi, psi)

    def _fluctuation(self, psi: Array, h: Any, v: Array, densities: LazyDensities) -> Array:
        return fluctuation(psi, h, v, self.order, densities().pieces if v.ndim == 4 else None)

    def rate(self, coefficients: Array, generators: Any, densities: LazyDensities, truncation: Truncation) -> Array:
        return times_minus_i(self._fluctuation(coefficients, generators[0], generators[1], densities))

    def relaxation_rate(
        self, coefficients: Array, now: Elements, densities: LazyDensities, truncation: Truncation
    ) -> Array:
        return -self._fluctuation(coefficients, now.h, now.v, densities)
