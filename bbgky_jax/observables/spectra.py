"""Measures of correlation."""

import jax.numpy as jnp
from jax import Array

from ..fock.clusters import expand
from ..fock.kernels import family
from ..fock.packing import unpack
from ..states.state import Measurable, State, check_source
from ..support.linalg import eigh


def trace_norm(hermitian: Array) -> Array:
    return jnp.abs(eigh(hermitian)[0]).sum()


def _cluster_norms(state: State, order: int) -> Array:
    rdms = [unpack(rho) for rho in family(state.packed(order), state.modes, order)]
    return jnp.stack([trace_norm(c) for c in expand(rdms, state.modes)[0][1:]])


def cluster_norms(source: Measurable, order: int | None = None) -> Array:
    """The trace norms of the clusters c_1 = ρ₁, c_2, … up to `order`, which defaults to the highest known."""
    check_source(source)
    return source.map(_cluster_norms, source.available(source.layout.order if order is None else order))
