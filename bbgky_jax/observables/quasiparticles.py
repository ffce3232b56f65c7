"""Fluctuations at the order "bogoliubov".

To first order in 1/N, every pair has one atom of the condensate in it. That misses what is measured mostly on depleted
atoms, such as the pairs of opposite momenta, or the wings of a thermal cloud. There, Wick's theorem gives the leading
order. It is not used in the bulk: its terms are of second order there, where others that are not known cancel them.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ..base import TINY, Array, Linear, Split
from ..dynamics.representations.bogoliubov import Bogoliubov
from ..states.state import POINTS, State
from ..systems.continuum import is_three_dimensional

# The share of depleted atoms in what is measured, over which Wick's theorem takes over. At the lower end, first order
# is off by about 2% of g².
_CONDENSED, _DEPLETED = 0.1, 0.25


def _wick_weight(share: Array) -> Array:
    return jnp.clip((share - _CONDENSED) / (_DEPLETED - _CONDENSED), 0, 1)


def _square(z: Array) -> Array:
    return Split.of(z).square


def _kind(state: State) -> Bogoliubov:
    return cast(Bogoliubov, state.representation)


def _first_order_variance(state: State, apply: Linear) -> tuple[Array, Array]:
    """With the share that the depleted atoms have in the sum of the squares of the operator."""
    n, (condensate, cloud) = state.count, _kind(state).parts(state.coefficients)
    phi, shift, u, v = condensate.whole, cloud.shift.whole.sum(0), cloud.u.whole, cloud.v.whole
    centre = jnp.vdot(phi, apply(phi)).real
    kick, shifted, moved = (apply(x) - centre * x for x in (phi, shift, v))
    condensed, depleted = _square(kick).sum() * (1 - _square(v).sum()), _square(moved).sum()
    single = condensed + depleted + 2 * jnp.vdot(shifted, kick).real
    along_u, along_v = u @ kick.conj(), v @ kick.conj()
    share = depleted / (condensed + depleted + TINY)
    if is_three_dimensional(state.space):
        # Beyond the grid, the next terms are known only in part. The leading one alone obeys Kohn's theorem.
        return n**2 * _square(along_u + along_v.conj()).sum(), share
    pairs = 2 * (n - 1) * (along_v * (along_v.conj() + along_u)).real.sum()
    mean = 2 * jnp.vdot(shift, kick).real + jnp.vdot(v, moved).real
    return n * (single + pairs) - (n * mean) ** 2, share


def _wick_variance(state: State, apply: Linear, seen: Linear) -> Array:
    """With samples it is taken to first order in A, as the square of its noise would leave a bias."""
    of_coefficients = partial(_turned_variance, state, apply, seen)
    if not _kind(state).samples:
        return of_coefficients(state.coefficients)
    shift = _kind(state).shift_alone(state.coefficients)
    return jnp.add(*jax.jvp(of_coefficients, (state.coefficients - shift,), (shift,)))


def _turned_variance(state: State, apply: Linear, seen: Linear, coefficients: Array) -> Array:
    """The operator is linear in b through the condensate, and quadratic among the depleted atoms."""
    n, (phi, u, v) = state.count, map(seen, _kind(state).turned(coefficients))
    centre = jnp.vdot(phi, apply(phi)).real
    kick, moved = (apply(x) - centre * x for x in (phi, v))
    linear = (1 - _square(v).sum()) * _square(u @ kick.conj() + v.conj() @ kick).sum()
    created = u.conj() @ moved.T  # The amplitudes of the pairs of quasiparticles that it makes.
    return n**2 * (linear + (_kind(state).pair_weights * _square(created + created.T)).sum() / 2)


def variance(state: State, apply: Linear, to_momentum: Linear | None) -> Array:
    """That of a one-body operator on rows over the points, or over the momenta if a map to them is given."""
    if to_momentum is not None:
        return _wick_variance(state, apply, to_momentum)
    first_order, share = _first_order_variance(state, apply)
    return first_order + _wick_weight(share) * (_wick_variance(state, apply, jnp.asarray) - first_order)


def shot_noise(counts: Array, second: np.ndarray) -> Array:
    return (jnp.arange(len(counts))[:, None] == second) * counts[:, None]


def wick_covariance(state: State, second: np.ndarray, seen: Linear = jnp.asarray) -> Array:
    """That of the numbers of atoms at all points and at the `second` ones, without the shot noise."""
    n, (phi, u, v) = state.count, map(seen, _kind(state).turned(state.coefficients))
    density, depleted = _square(phi), _square(v).sum(0)
    normal, anomalous = v.T @ v[:, second].conj(), u.T @ v[:, second]
    left, right = phi[:, None].conj(), phi[second]
    # The terms with 1/N come from the commutator [b, b†] = 1 − φφ†, whose first part is the shot noise.
    linear = 2 * (left * (normal * right + anomalous * right.conj())).real - jnp.outer(density, density[second]) / n
    quadratic = _square(normal) + _square(anomalous) - (left * normal * right).real / n
    # Each depleted atom is missing from the condensate, which brings in the covariances with their number.
    with_all = depleted / n + (v * ((v.conj() @ v.T) @ v.conj()) + u * ((v @ v.conj().T) @ u.conj())).real.sum(0)
    missing = with_all - density * with_all.sum() / 2
    conserving = jnp.outer(missing, density[second]) + jnp.outer(density, missing[second])
    return n**2 * ((1 - depleted.sum()) * linear + quadratic - conserving)


def corrected(state: State, second: np.ndarray, pairs: Array) -> tuple[Array, Array]:
    """From the pairs of first order: the pairs and the covariance, with Wick's theorem where that is needed."""
    n, (phi, cloud) = state.count, _kind(state).parts(state.coefficients)
    depleted, shifted = cloud.v.square.sum(0), phi.conj() * cloud.shift.sum(0)
    foreign = depleted + 2 * jnp.sqrt(shifted.square + TINY)  # Far out, the shift too may rival the condensate.
    weight = _wick_weight(foreign / (phi.square + foreign))
    weight = jnp.maximum(weight[:, None], weight[second])

    # The covariance is what is left of terms of the order N², so it takes the counts of the same order as its pairs.
    counts, turned = n * (phi.square * (1 - depleted.sum()) + depleted + 2 * shifted.real), n * state.shares[POINTS]
    first_order = pairs + shot_noise(counts, second) - jnp.outer(counts, counts[second])
    if _kind(state).samples:  # Where Wick's theorem is needed, samples give mostly noise.
        unknown = jnp.where(weight > 0, np.nan, 0.0)
        return pairs + unknown, first_order + unknown
    wick = wick_covariance(state, second)
    covariance = (1 - weight) * first_order + weight * (wick + shot_noise(turned, second))
    return (1 - weight) * pairs + weight * (wick + jnp.outer(turned, turned[second])), covariance
