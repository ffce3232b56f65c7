"""Distributions and correlation functions over the sites or the grid.

A function of two points has shape (points, points), with the points flattened in C order. With `at`, the
index of one point, the second point is fixed there, and the shape is that of `density()`. With several components,
`species` names the one at the first point and that at the second.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, is_traced, require, show, warn
from ..fock.interactions import Interaction
from ..fock.packing import to_parts
from ..states.bases import MovingOrbitals, Potentials
from ..states.state import MOMENTA, POINTS, Measurable, State, check_source, component_index, tuples_left
from ..systems.walls import has_walls, touches_walls

Index = int | tuple[int, ...] | None
Correlation = Callable[[State, np.ndarray], Array]  # From the second points: shape (all, second).


def _batch_parts(state: State) -> Array:
    return state.distributions


def warn_of_fringes(source: Measurable) -> None:
    if has_walls(source.space) and not is_traced(fractions := source.map(_batch_parts)):
        warn(touches_walls(source.space, *np.moveaxis(np.asarray(fractions), -2, 0)))


def over_momenta(state: State) -> Array:
    space = state.space
    return state.distributions[MOMENTA].reshape(space.shape) / space.momentum_weights


def momentum_distribution(source: Measurable) -> Array:
    """The momentum distribution. It integrates to 1 on a grid, and sums to 1 on a lattice.

    It leaves out the atoms whose momenta are beyond a 3D grid.

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.

    Returns:
        An array over `source.space.momenta`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(bb.momentum_distribution(state).round(3))
        [0.5 0.5]
    """
    check_source(source)
    warn_of_fringes(source)
    return source.map(over_momenta)


def _ratio(numerator: Array, denominator: Array, power: float = 1.0) -> Array:
    """NaN where there are no particles, without spoiling the gradient elsewhere."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1.0) ** power, jnp.nan)


def _pairs(state: State, second: np.ndarray, interaction: Callable[[Potentials], Interaction]) -> Array:
    """The mean number of ordered pairs at each two points. It is the slope of the energy by their coupling."""

    def energy(couplings: Array) -> Array:
        def fields(densities: Array) -> Array:
            return jnp.matmul(densities[..., second], couplings.T).at[..., second].add(densities @ couplings)

        return state.pair_mean(interaction(fields))

    return jax.grad(energy)(jnp.zeros((state.space.size, len(second))))


def _connected(state: State, second: np.ndarray) -> Array:
    """The covariance of the numbers of atoms at two points, without its shot noise."""
    if own := state.representation.fluctuations(state.coefficients, state.count):
        return own.connected(second)
    counts = tuples_left(state, 1) * state.distributions[POINTS]
    return _pairs(state, second, state.interaction) - jnp.outer(counts, counts[second])


def _shot_noise(counts: Array, second: np.ndarray) -> Array:
    return (jnp.arange(len(counts))[:, None] == second) * counts[:, None]


def _g1(state: State, second: np.ndarray) -> Array:
    left, right = state.factors
    single = state.distributions[POINTS]
    coherence = left.T @ right[:, second].conj() - _shot_noise(state.floor * jnp.ones_like(single), second)
    return _ratio(coherence, jnp.outer(single, single[second]), 0.5)


def _g2(state: State, second: np.ndarray) -> Array:
    counts = tuples_left(state, 1) * state.distributions[POINTS]
    return 1 + _ratio(_connected(state, second), jnp.outer(counts, counts[second]))


def _covariance(state: State, second: np.ndarray) -> Array:
    weights = jnp.ravel(state.space.weights)
    counts = tuples_left(state, 1) * state.distributions[POINTS]
    return (_connected(state, second) + _shot_noise(counts, second)) / jnp.outer(weights, weights[second])


def _momentum_covariance(state: State, second: np.ndarray) -> Array:
    space = state.space
    counts = tuples_left(state, 1) * state.distributions[MOMENTA]
    if own := state.representation.fluctuations(state.coefficients, state.count):
        connected = own.connected(second, in_momentum=True)
    else:
        require(64 * state.modes**2 * (state.modes**2 + space.size), "momentum_covariance", "Use fewer modes.")
        modes = to_parts(space.to_momentum(state.mode_functions))  # They are like orbitals over the momenta.
        between = partial(MovingOrbitals(space, state.modes).interaction, orbitals=modes)
        connected = _pairs(state, second, between) - jnp.outer(counts, counts[second])
    weights = jnp.ravel(space.momentum_weights)
    return (connected + _shot_noise(counts, second)) / jnp.outer(weights, weights[second])


def _evaluate(state: State, f: Correlation, first: np.ndarray, second: np.ndarray, shape: tuple[int, ...]) -> Array:
    return f(state, second)[first].reshape(shape)


def _two_point(
    f: Correlation, order: int, source: Measurable, at: Index, species: Sequence[str] | None = None
) -> Array:
    check_source(source)
    source.check_order(order)
    space = source.space.base
    starts = [0, 0]
    if species is not None or space != source.space:
        if not isinstance(species, tuple | list) or len(species) != 2:
            raise ValueError(
                'species must name two species or components, as in species=("a", "b"). They may be the same.'
            )
        starts = [space.size * component_index(source.space, name) for name in species]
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


def g1(source: Measurable, at: Index = None, *, species: tuple[str, str] | None = None) -> Array:
    """The first-order coherence g¹(x, x′) = ⟨ψ†(x′) ψ(x)⟩ / √(n(x) n(x′)).

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        at: The index of x′, if only one is wanted.
        species: With several components, the names of the two that are correlated.

    Returns:
        A complex array over x and x′, or with `at` over x.

    Examples:
        >>> state = bb.condensate(bb.bose_hubbard(2), 10, 2, orbital=[1, 1])
        >>> print(abs(bb.g1(state, at=0)).round(3))
        [1. 1.]
    """
    return _two_point(_g1, 1, source, at, species)


def g2(source: Measurable, at: Index = None, *, species: tuple[str, str] | None = None) -> Array:
    """The pair correlation g²(x, x′) = ⟨ψ†(x) ψ†(x′) ψ(x′) ψ(x)⟩ / (n(x) n(x′)).

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        at: The index of x′, if only one is wanted.
        species: With several components, the names of the two that are correlated.

    Returns:
        An array over x and x′, or with `at` over x.

    Examples:
        >>> state = bb.condensate(bb.bose_hubbard(2), 10, 2, orbital=[1, 1])
        >>> print(bb.g2(state, at=0).round(3))  # 1 − 1/N for a pure condensate
        [0.9 0.9]
    """
    return _two_point(_g2, 2, source, at, species)


def density_covariance(source: Measurable, at: Index = None, *, species: tuple[str, str] | None = None) -> Array:
    """The covariance ⟨δn(x) δn(x′)⟩ of the density n of all N particles, with its shot noise n(x) δ(x − x′).

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        at: The index of x′, if only one is wanted.
        species: With several components, the names of the two that are correlated.

    Returns:
        An array over x and x′, or with `at` over x.

    Examples:
        >>> state = bb.condensate(bb.bose_hubbard(2), 10, 2, orbital=[1, 1])
        >>> print(bb.density_covariance(state).round(3))
        [[ 2.5 -2.5]
         [-2.5  2.5]]
    """
    return _two_point(_covariance, 2, source, at, species)


def momentum_covariance(source: Measurable, at: Index = None, *, species: tuple[str, str] | None = None) -> Array:
    """The covariance ⟨δn(k) δn(k′)⟩ of all N particles, with its shot noise n(k) δ(k − k′).

    Args:
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        at: The index of k′, if only one is wanted.
        species: With several components, the names of the two that are correlated.

    Returns:
        An array over k and k′ in `source.space.momenta`, or with `at` over k.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(bb.momentum_covariance(state, at=0).round(3))
        [ 2.5 -2.5]
    """
    return _two_point(_momentum_covariance, 2, source, at, species)
