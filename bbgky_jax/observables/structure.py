"""The static structure factor."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Linear, Split
from ..states.state import POINTS, Measurable, State, check_source, component_index, tuples_left
from ..systems.spaces import Space, over_components


def _waves(space: Space, chosen: Array, counts: Array) -> Array:
    """Σ exp(−ikx) n(x) over the chosen components, at all momenta."""
    return space.base.plane_waves((chosen[:, None] * over_components(space, counts)).sum(-2) + 0j)


def _of_pairs(state: State, waves: Linear) -> Array:
    """⟨Σ_{i≠j} exp(ik(x_i − x_j))⟩. It is the slope of the energy by the Fourier transform of a force."""

    def energy(spectrum: Array) -> Array:
        def fields(densities: Array) -> Array:
            return jax.grad(lambda d: (spectrum * Split.of(waves(d)).square).sum())(densities)

        return state.pair_mean(state.interaction(fields))

    return jax.grad(energy)(jnp.zeros(state.space.base.size))


def _structure_factor(state: State, chosen: Array) -> Array:
    space = state.space
    counts = tuples_left(state, 1) * state.distributions[POINTS]
    waves = partial(_waves, space, chosen)
    counted = jnp.repeat(chosen, space.base.size)
    if own := state.representation.fluctuations(state.coefficients, state.count):
        excess = own.structure(waves, counted)
    else:
        excess = _of_pairs(state, waves) - Split.of(waves(counts)).square
    # In the quotient, a NaN at an aliased momentum would spoil the gradient at all the others.
    is_known = ~jnp.isnan(excess)
    ratio = jnp.where(is_known, excess, 0.0) / (counts @ counted)
    return jnp.where(is_known, 1 + ratio, jnp.nan).reshape(space.base.shape)


def structure_factor(source: Measurable, *, species: str | None = None) -> Array:
    """The static structure factor S(k) = ⟨|δn_k|²⟩ / N, where n_k = Σ exp(−ikx) sums over the atoms.

    It is 1 for uncorrelated atoms. The mean density is taken out, so a fixed N has S(0) = 0, and a pure condensate in a
    trap has 1 − |⟨n_k⟩/N|². It needs order 2. A sampled "bogoliubov" state gives the leading order in the depletion. On
    a grid, "wigner" gives NaN in the outer third of the momenta, where its noise is aliased.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        species: The one species or component to count. By default all atoms count.

    Returns:
        An array over `source.space.momenta`.

    Examples:
        >>> state = bb.condensate(bb.bose_hubbard(2), 10, 2, orbital=[1, 1])
        >>> print(f"{bb.structure_factor(state).max():.3f}")
        1.000
    """
    check_source(source)
    source.check_order(2)
    chosen = np.ones(len(source.space.names) or 1)
    if species is not None:
        chosen = np.eye(len(chosen))[component_index(source.space, species)]
    return source.map(_structure_factor, chosen)
