"""The canonical ensemble of a few interacting atoms, by diagonalisation."""

import jax.numpy as jnp

from ..base import ROUNDING, Array, held, matrix_function, program
from ..dynamics.bases import Basis
from ..fock.kernels import lift, partial_trace
from ..fock.packing import pack, unpack
from ..systems.base import System

MOST_STATES = 3000  # Of all the atoms. Their diagonalisation then takes some ten seconds.


def _boltzmann(energy: Array, temperature: Array) -> Array:
    return jnp.exp(-energy / temperature)


@program
def gibbs_rdm(system: System, basis: Basis, temperature: Array, particles: int, order: int) -> Array:
    """The packed RDM of exp(−H/T) / Z, with H at t = 0 on a fixed basis."""
    now = basis.elements(system, 0.0, None)
    hamiltonian = unpack(lift(pack(now.h + 0j), basis.modes, 1, particles) + now.v.among(particles).matrix)
    # The shift drops out with Z, so it needs no derivative.
    levels = jnp.linalg.eigvalsh(held(hamiltonian))
    above_lowest = hamiltonian - levels[0] * jnp.eye(len(levels))
    # At T = 0, levels that differ only by rounding share the weight.
    temperature = jnp.maximum(temperature, ROUNDING * jnp.abs(levels).max() + 1e-100)
    weights = pack(matrix_function(_boltzmann, above_lowest, temperature))
    return partial_trace(weights / jnp.trace(weights), basis.modes, particles, particles - order)
