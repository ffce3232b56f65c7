"""Distributions and correlation functions over the sites or the grid.

A function of two points has shape (points, points), with the points flattened in C order. With `at`, the
index of one point, the second point is fixed there, and the shape is that of `density()`.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import show
from ..base.memory import require
from ..states.state import Measurable, State, check_source, diagonal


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


def _g2(state: State, second: Any, single: Array) -> Array:
    return (1 - 1 / state.count) * _ratio(_pairs(state, second), jnp.outer(single, single[second]))


def _covariance(state: State, second: Any, single: Array) -> Array:
    n, weights = state.count, state.space.weights.ravel()
    same = jnp.arange(len(single))[:, None] == second
    counts = n * ((n - 1) * _pairs(state, second) + same * single[:, None] - n * jnp.outer(single, single[second]))
    return counts / jnp.outer(weights, jnp.asarray(weights)[second])


def _evaluate(state: State, f: Any, second: Any, whole: bool) -> Array:
    values = f(state, second, diagonal(state, state.mode_functions))
    return values if whole else state.representation.basis.shaped(values)


def _two_point(f: Any, order: int, source: Measurable, at: Any) -> Array:
    check_source(source, order)
    space = source.space
    if at is None:
        times = math.prod(np.shape(getattr(source, "times", 0)))
        require(
            48 * times * space.size**2, f"A function of all pairs of {space.size:,} points", "Fix one point with at."
        )
        return source.map(_evaluate, f, np.arange(space.size), True)
    try:
        points = np.arange(space.size).reshape(space.shape if isinstance(at, tuple) else -1)
        point = np.array([points[at].item()])
    except (IndexError, ValueError):
        raise ValueError(f"at must be the index of one point in the shape {space.shape}, not {show(at)}.") from None
    return source.map(_evaluate, f, point, False)


def g1(source: Measurable, at: Any = None) -> Array:
    """g¹(x, x′) = ⟨ψ†(x′) ψ(x)⟩ / √(n(x) n(x′)). `at` fixes x′ by its index."""
    return _two_point(_g1, 1, source, at)


def g2(source: Measurable, at: Any = None) -> Array:
    """g²(x, x′) = ⟨ψ†(x) ψ†(x′) ψ(x′) ψ(x)⟩ / (n(x) n(x′)), which is 1 − 1/N for a pure condensate."""
    return _two_point(_g2, 2, source, at)


def density_covariance(source: Measurable, at: Any = None) -> Array:
    """⟨δn(x) δn(x′)⟩ for the density n of all N particles, with its shot noise n(x) δ(x − x′)."""
    return _two_point(_covariance, 2, source, at)
