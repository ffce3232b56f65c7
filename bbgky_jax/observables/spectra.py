"""Measures of correlation."""

import jax.numpy as jnp

from ..base import Array, Scalar, eigh
from ..fock.clusters import expand
from ..fock.packing import unpack
from ..states.state import Measurable, State, check_source

_EMPTY = 1e-15  # A population that is only rounding. The slope of its entropy would be large and meaningless.


def trace_norm(hermitian: Array) -> Array:
    return jnp.abs(eigh(hermitian)[0]).sum()


def _cluster_norms(state: State, order: int) -> Array:
    rdms = [unpack(rho) for rho in state.representation.rdms(state.coefficients, order)]
    clusters = rdms if order == 1 else expand(rdms, state.modes)[0]  # That builds tables for the order above.
    return jnp.stack([trace_norm(c) for c in clusters[1:]])


def cluster_norms(source: Measurable, order: int | None = None) -> Array:
    """The trace norms of the clusters c_1 = ρ₁, c_2, … up to `order`, which defaults to the highest known."""
    check_source(source)
    return source.map(_cluster_norms, source.available(source.representation.order if order is None else order))


def _depletion(state: State) -> Scalar:
    return state.representation.depletion(state.coefficients)


def depletion(source: Measurable) -> Array:
    """The fraction of the particles outside the most occupied natural orbital; in a mixture, that of their species."""
    check_source(source)
    return source.map(_depletion)


def _entropy(state: State, order: int) -> Array:
    populations = state.natural_populations(order)
    return -(populations * jnp.log(jnp.where(populations > _EMPTY, populations, 1.0))).sum()


def entropy(source: Measurable, order: int = 1) -> Array:
    """The von Neumann entropy −tr ρ_o ln ρ_o. Negative populations count as zero."""
    check_source(source, order)
    return source.map(_entropy, int(order))


def _fock_distribution(state: State) -> Array:
    psi = state.wavefunction
    weights = psi.real**2 + psi.imag**2
    return weights / weights.sum()


def fock_distribution(source: Measurable) -> Array:
    """For order "full": the probability of each of `fock.number_states(modes, particles)`.

    On a grid these count particles in the moving orbitals, so solve with gauge="natural".
    """
    check_source(source)
    return source.map(_fock_distribution)
