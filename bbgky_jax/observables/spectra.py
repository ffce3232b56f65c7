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
    """The trace norms of the clusters c_1 = ρ₁, c_2, … of the cluster expansion.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        order: The highest cluster. By default it is the highest that is known.

    Returns:
        An array of shape (order,).

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(bb.cluster_norms(state).round(3))
        [1. 0.]
    """
    check_source(source)
    return source.map(_cluster_norms, source.available(source.representation.order if order is None else order))


def _depletion(state: State) -> Scalar:
    return state.representation.depletion(state.coefficients)


def depletion(source: Measurable) -> Array:
    """The fraction of the particles outside the most occupied natural orbital of their species.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.

    Returns:
        One number.

    Examples:
        >>> twin_fock = bb.number_state(bb.bose_hubbard(2), [5, 5], 2)
        >>> print(f"{bb.depletion(twin_fock):.3f}")
        0.500
    """
    check_source(source)
    return source.map(_depletion)


def _entropy(state: State, order: int) -> Array:
    populations = state.natural_populations(order)
    return -(populations * jnp.log(jnp.where(populations > _EMPTY, populations, 1.0))).sum()


def entropy(source: Measurable, order: int = 1) -> Array:
    """The von Neumann entropy −tr ρ_o ln ρ_o. Negative populations count as zero.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        order: The order o of the RDM.

    Returns:
        One number.

    Examples:
        >>> twin_fock = bb.number_state(bb.bose_hubbard(2), [5, 5], 2)
        >>> print(f"{bb.entropy(twin_fock):.4f}")  # ln 2
        0.6931
    """
    check_source(source, order)
    return source.map(_entropy, int(order))


def _fock_distribution(state: State) -> Array:
    psi = state.wavefunction
    weights = psi.real**2 + psi.imag**2
    return weights / weights.sum()


def fock_distribution(source: Measurable) -> Array:
    """The probability of each number state, for the order "full".

    On a grid these count particles in the moving orbitals, so solve with gauge="natural".

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.

    Returns:
        An array with one entry for each row of `fock.number_states(modes, particles)`.

    Examples:
        >>> state = bb.condensate(bb.bose_hubbard(2), 2, "full")
        >>> print(bb.fock_distribution(state).round(3))
        [0.25 0.5  0.25]
    """
    check_source(source)
    return source.map(_fock_distribution)
