"""The N-body wavefunction: exact on a fixed basis, MCTDHB on moving orbitals."""

import jax.numpy as jnp
from jax import Array

from ..fock import waves
from ..fock.kernels import lift
from ..fock.operators import from_tensor, interaction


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
