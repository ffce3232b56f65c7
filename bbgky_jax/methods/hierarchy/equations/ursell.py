"""The hierarchy for the Ursell cumulants c₁ … c_o of labelled particles, with c_{o+1} = 0.

With C = Σ c_k λ^k / k!, the RDMs are the coefficients of exp C. Let Q = ∂∂C + ∂C ∂C, and F = λ · tr₂ L₂ Q. Then

    dC/dt = λ · L₁ ∂C + ½ λλ · L₂ Q + (N − λ·∂) F − F λ·∂C.

No term of order N^k is formed and cancelled, so small cumulants keep their digits at any N. The highest degree of Q
is a sum of products, which the collision term takes factor by factor: nothing of the size of ρ_{o+1} appears.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from ....base import Array, Scalar
from ....fock.kernels import opaque
from ....fock.symmetric import fold, join, unfold
from .liouvillian import Liouvillian, PairTerm


def _pair_moment(slopes: Sequence[Array], d: int, n: int) -> Array:
    """Degree n of Q, of shape (d, d, entries). slopes[i] is degree i of ∂C."""
    q = unfold(slopes[n + 1], d, n + 1)
    for i in range(n // 2 + 1):
        product = join(slopes[i][:, None], slopes[n - i][None], d, i, n - i)
        q = q + (product if 2 * i == n else product + product.swapaxes(0, 1))
    return q


class Partners(NamedTuple):
    """The particles of one species."""

    number: Scalar
    modes: np.ndarray  # Which are theirs.
    among_entry: Callable[[int], np.ndarray]  # How many of the k particles in each entry of rank k are theirs.

    def others(self, *ranks: int) -> Scalar:
        """How many of them are not among the particles of an entry, with one axis for each rank."""
        of_species = [x if x.size == 1 else opaque(x) for x in map(self.among_entry, ranks)]
        return self.number - sum(x.reshape(-1, *(1,) * (len(ranks) - 1 - axis)) for axis, x in enumerate(of_species))


class _Rate(NamedTuple):
    """The terms of one dc_k/dt, by how many of its particles they single out. Each kind is symmetrised only once."""

    one: Array
    two: Array
    none: Array


def _collide_factors(rate: _Rate, slopes: Sequence[Array], pair: PairTerm, partners: Partners) -> _Rate:
    """Adds (N − λ·∂) F at the top degree, where only the products ∂C ∂C are left of Q."""
    d = len(slopes[0])
    k = len(slopes)
    for i in range((k + 1) // 2):
        j = k - 1 - i
        weight = partners.others(1, i, j) / (1 + (i == j))  # `collide` takes both orders of its factors.
        product = weight * pair.collide(slopes[i], slopes[j], partners.modes)
        if i == 1:
            rate = rate._replace(two=rate.two + product)
        else:
            rate = rate._replace(one=rate.one + fold(product, d, i, j))
    return rate


def _subtract_drag(rate: _Rate, lower: Sequence[Array], f: Sequence[Array], partners: Partners) -> _Rate:
    """Adds −F λ·∂C, from the cumulants and the degrees of F below this one."""
    d = len(lower[0])
    k = len(lower) + 1
    counted = [partners.among_entry(j) * c for j, c in enumerate(lower, 1)]
    one = rate.one - counted[0][:, None] * f[k - 2]
    if k > 2:
        one -= f[0][:, None] * counted[k - 2]
    others = sum(join(counted[j - 1], f[k - j - 1], d, j, k - j) for j in range(2, k - 1))
    return rate._replace(one=one, none=rate.none - others)


def cumulant_rates(cumulants: Sequence[Array], maps: Liouvillian, species: Sequence[Partners]) -> list[Array]:
    """dc_k/dt for k from 1 up. In a mixture, each species has its own F, N and λ·∂."""
    d = len(cumulants[0])
    order = len(cumulants)
    pair = maps.pair
    slopes = [unfold(c, d, k) for k, c in enumerate(cumulants, 1)]
    degrees_of_f: list[list[Array]] = [[] for _ in species]
    # Half of L₂ Q, which each degree hands to the next.
    half = cast(Array, jnp.zeros(()))
    rates = []
    for k in range(1, order + 1):
        rate = _Rate(one=maps.one(slopes[k - 1]), two=half, none=jnp.zeros(()))
        if k < order:
            q = _pair_moment(slopes, d, k - 1)
            half = pair.half(q)
        for partners, f in zip(species, degrees_of_f):
            if k < order:
                collision = pair.traced(q, half, partners.modes)
                rate = rate._replace(one=rate.one + partners.others(1, k - 1) * collision)
                f.append(fold(collision, d, 1, k - 1))
            else:
                rate = _collide_factors(rate, slopes, pair, partners)
            if k > 1:
                rate = _subtract_drag(rate, cumulants[: k - 1], f, partners)
        one = rate.one + fold(rate.two, d, 1, k - 2) if k > 1 else rate.one
        rates.append(fold(one, d, 1, k - 1) + rate.none)
    return rates


def rate_from_next(cumulant: Array, d: int, order: int, pair: PairTerm, partners: Partners) -> Array:
    """What a closure's c_{o+1} adds to dc_o/dt. It enters only Q, and only at the top degree."""
    q = unfold(unfold(cumulant, d, order + 1), d, order)
    return fold(partners.others(1, order - 1) * pair.traced(q, pair.half(q), partners.modes), d, 1, order - 1)
