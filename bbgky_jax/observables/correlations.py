"""Distributions and correlation functions over the sites or the grid.

A function of two points has shape (points, points), with the points flattened in C order. With `at`, the
index of one point, the second point is fixed there, and the shape is that of `density()`. In a mixture,
`species` names the species at the first point and that at the second.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import show
from ..base.memory import require
from ..states.state import Measurable, State, check_source, diagonal, species_index, tuples_left


def _momentum_distribution(state: State) -> Array:
    space = state.space
    return diagonal(state, space.to_momentum(state.mode_functions)).reshape(space.shape) / space.momentum_weights


def momentum_distribution(source: Measurable) -> Array:
    """The distribution over `source.space.momenta`. It integrates to 1 on a grid, and sums to 1 on a lattice."""
    check_source(source)
    return source.map(_momentum_distribution)


def _ratio(numerator: Array, denominator: Array, power: float = 1.0) -> Array:
    """NaN where there are no particles, without spoiling the gradient elsewhere."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1.0) ** power, jnp.nan)


def _pairs(state: State, second: Any) -> Array:
    products = state.mode_functions[:, None] * state.mode_functions.conj()
    return jnp.einsum("ijqp,iqx,jpy->xy", state.pair_tensor, products, products[..., second]).real


def _g1(state: State, second: Any, single: Array) -> Array:
    return _ratio(
        state.mode_functions.T @ state.rdm(1) @ state.mode_functions[:, second].conj(),
        jnp.outer(single, single[second]),
        0.5,
    )


def _counts(state: State) -> tuple[Array, Array]:
    return tuples_left(state, 1), tuples_left(state, 2)


def _g2(state: State, second: Any, single: Array) -> Array:
    atoms, pairs = _counts(state)
    return pairs / atoms**2 * _ratio(_pairs(state, second), jnp.outer(single, single[second]))


def _covariance(state: State, second: Any, single: Array) -> Array:
    (atoms, pairs), weights = _counts(state), state.space.weights.ravel()
    same = jnp.arange(len(single))[:, None] == second
    counts = pairs * _pairs(state, second) + atoms * (
        same * single[:, None] - atoms * jnp.outer(single, single[second])
    )
    return counts / jnp.outer(weights, jnp.asarray(weights)[second])


def _evaluate(state: State, f: Any, first: Any, second: Any, shape: Any) -> Array:
    return f(state, second, diagonal(state, state.mode_functions))[first].reshape(shape)


def _two_point(f: Any, order: int, source: Measurable, at: Any, species: Any = None) -> Array:
    check_source(source, order)
    space, starts = source.space.base, [0, 0]
    if species is not None or space != source.space:
        if not isinstance(species, tuple | list) or len(species) != 2:
            raise ValueError(
                'species must name two species of a mixture, as in species=("a", "b"). For one, use .species(name).'
            )
        starts = [space.size * species_index(source.space, name) for name in species]
    first, points = (start + np.arange(space.size) for start in starts)
    if at is None:
        times = math.prod(np.shape(getattr(source, "times", 0)))
        what = f"A function of all pairs of {space.size:,} points"
        require(48 * times * space.size * source.space.size, what, "Fix one point with at.")
        return source.map(_evaluate, f, first, points, (space.size, space.size))
    try:
        point = np.array([points.reshape(space.shape if isinstance(at, tuple) else -1)[at].item()])
    except (IndexError, ValueError):
        raise ValueError(f"at must be the index of one point in the shape {space.shape}, not {show(at)}.") from None
    return source.map(_evaluate, f, first, point, space.shape if source.on_grid else -1)


def g1(source: Measurable, at: Any = None) -> Array:
    """g¹(x, x′) = ⟨ψ†(x′) ψ(x)⟩ / √(n(x) n(x′)). `at` fixes x′ by its index."""
    return _two_point(_g1, 1, source, at)


def g2(source: Measurable, at: Any = None, *, species: tuple[str, str] | None = None) -> Array:
    """g²(x, x′) = ⟨ψ†(x) ψ†(x′) ψ(x′) ψ(x)⟩ / (n(x) n(x′)), which is 1 − 1/N for a pure condensate."""
    return _two_point(_g2, 2, source, at, species)


def density_covariance(source: Measurable, at: Any = None, *, species: tuple[str, str] | None = None) -> Array:
    """⟨δn(x) δn(x′)⟩ for the density n of all N particles, with its shot noise n(x) δ(x − x′)."""
    return _two_point(_covariance, 2, source, at, species)
