"""Distributions and correlation functions over the sites or the grid.

A function of two points has shape (points, points), with the points flattened in C order. With `at`, the
index of one point, the second point is fixed there, and the shape is that of `density()`. In a mixture,
`species` names the species at the first point and that at the second.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, require, show
from ..states.state import Measurable, State, check_source, diagonal, species_index, tuples_left

Index = int | tuple[int, ...] | None
Correlation = Callable[[State, np.ndarray, Array], Array]  # From the second points and ⟨x|ρ₁|x⟩: shape (all, second).


def _momentum_distribution(state: State) -> Array:
    space = state.space
    return diagonal(*map(space.to_momentum, state.factors)).reshape(space.shape) / space.momentum_weights


def momentum_distribution(source: Measurable) -> Array:
    """The distribution over `source.space.momenta`. It integrates to 1 on a grid, and sums to 1 on a lattice."""
    check_source(source)
    return source.map(_momentum_distribution)


def _ratio(numerator: Array, denominator: Array, power: float = 1.0) -> Array:
    """NaN where there are no particles, without spoiling the gradient elsewhere."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1.0) ** power, jnp.nan)


def _pairs(state: State, second: np.ndarray) -> Array:
    """The mean number of ordered pairs at each two points. It is the slope of the energy by their coupling."""

    def energy(couplings: Array) -> Array:
        def fields(densities: Array) -> Array:
            return jnp.matmul(densities[..., second], couplings.T).at[..., second].add(densities @ couplings)

        return state.pair_mean(state.representation.basis.interaction(fields, state.packed_orbitals))

    return jax.grad(energy)(jnp.zeros((state.space.size, len(second))))


def _g1(state: State, second: np.ndarray, single: Array) -> Array:
    left, right = state.factors
    return _ratio(left.T @ right[:, second].conj(), jnp.outer(single, single[second]), 0.5)


def _g2(state: State, second: np.ndarray, single: Array) -> Array:
    counts = tuples_left(state, 1) * single
    return _ratio(_pairs(state, second), jnp.outer(counts, counts[second]))


def _covariance(state: State, second: np.ndarray, single: Array) -> Array:
    counts, weights = tuples_left(state, 1) * single, jnp.ravel(state.space.weights)
    shot_noise = (jnp.arange(len(single))[:, None] == second) * counts[:, None]
    covariance = _pairs(state, second) + shot_noise - jnp.outer(counts, counts[second])
    return covariance / jnp.outer(weights, weights[second])


def _evaluate(state: State, f: Correlation, first: np.ndarray, second: np.ndarray, shape: tuple[int, ...]) -> Array:
    return f(state, second, diagonal(*state.factors))[first].reshape(shape)


def _two_point(
    f: Correlation, order: int, source: Measurable, at: Index, species: Sequence[str] | None = None
) -> Array:
    check_source(source)
    source.holds(order)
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
    return source.map(_evaluate, f, first, point, space.shape if source.on_grid else (-1,))


def g1(source: Measurable, at: Index = None) -> Array:
    """g¹(x, x′) = ⟨ψ†(x′) ψ(x)⟩ / √(n(x) n(x′)). `at` fixes x′ by its index."""
    return _two_point(_g1, 1, source, at)


def g2(source: Measurable, at: Index = None, *, species: tuple[str, str] | None = None) -> Array:
    """g²(x, x′) = ⟨ψ†(x) ψ†(x′) ψ(x′) ψ(x)⟩ / (n(x) n(x′)), which is 1 − 1/N for a pure condensate."""
    return _two_point(_g2, 2, source, at, species)


def density_covariance(source: Measurable, at: Index = None, *, species: tuple[str, str] | None = None) -> Array:
    """⟨δn(x) δn(x′)⟩ for the density n of all N particles, with its shot noise n(x) δ(x − x′)."""
    return _two_point(_covariance, 2, source, at, species)
