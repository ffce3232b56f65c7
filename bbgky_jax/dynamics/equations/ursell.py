"""The hierarchy for the Ursell cumulants c₁ … c_o of labelled particles, with c_{o+1} = 0.

With C = Σ c_k λ^k / k!, the RDMs are the coefficients of exp C. Let Q = ∂∂C + ∂C ∂C, and F = λ · tr₂ L₂ Q. Then

    dC/dt = λ · L₁ ∂C + ½ λλ · L₂ Q + (N − λ·∂) F − F λ·∂C.

No term of order N^k is formed and cancelled, so small cumulants keep their digits at any N. The highest degree of Q
is a sum of products, which the collision term takes factor by factor: nothing of the size of ρ_{o+1} appears.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...fock.kernels import opaque
from ...fock.symmetric import fold, join, unfold
from .liouvillian import Liouvillian


def _pair_moment(slopes: Sequence[Array], d: int, n: int) -> Array:
    """Degree n of Q, of shape (d, d, entries). slopes[i] is degree i of ∂C."""
    q = unfold(slopes[n + 1], d, n + 1)
    for i in range(n // 2 + 1):
        product = join(slopes[i][:, None], slopes[n - i][None], d, i, n - i)
        q = q + (product if 2 * i == n else product + product.swapaxes(0, 1))
    return q


class Partners(NamedTuple):
    """The particles of one species."""

    number: Any
    modes: np.ndarray  # Which are theirs.
    share: Callable[[int], np.ndarray]  # How many of the k particles in each entry of rank k are theirs.

    def others(self, *ranks: int) -> Any:
        """How many of them are not among the particles of an entry, with one axis for each rank."""
        shares = [x if x.size == 1 else opaque(x) for x in map(self.share, ranks)]
        return self.number - sum(x.reshape(-1, *(1,) * (len(ranks) - 1 - axis)) for axis, x in enumerate(shares))


def cumulant_rates(cumulants: Sequence[Array], maps: Liouvillian, species: Sequence[Partners]) -> list[Array]:
    """dc_k/dt for k from 1 up. In a mixture, each species has its own F, N and λ·∂."""
    d, order, pair = len(cumulants[0]), len(cumulants), maps.pair
    slopes = [unfold(c, d, k) for k, c in enumerate(cumulants, 1)]
    collided: list[list[Array]] = [[] for _ in species]
    half, q, rates = jnp.zeros(()), jnp.zeros(()), []
    for k in range(1, order + 1):
        # Terms with one particle singled out are summed first, and then symmetrised together. So are those with two.
        singles, pairs, rest = maps.one(slopes[k - 1]), half, jnp.zeros(())
        if k < order:
            half = pair.half(q := _pair_moment(slopes, d, k - 1))
        for partners, f in zip(species, collided):
            if k < order:
                collision = pair.traced(q, half, partners.modes)
                singles += partners.others(1, k - 1) * collision
                f.append(fold(collision, d, 1, k - 1))
            for i in range((k + 1) // 2 if k == order else 0):  # Only products are left in Q.
                weight = partners.others(1, i, k - 1 - i) / (1 + (2 * i == k - 1))
                product = weight * pair.collide(slopes[i], slopes[k - 1 - i], partners.modes)
                if i == 1:
                    pairs += product
                else:
                    singles += fold(product, d, i, k - 1 - i)
            counted = [partners.share(j) * c for j, c in enumerate(cumulants[: k - 1], 1)]
            if k > 1:
                singles -= counted[0][:, None] * f[k - 2]
            if k > 2:
                singles -= f[0][:, None] * counted[k - 2]
            rest -= sum(join(counted[j - 1], f[k - j - 1], d, j, k - j) for j in range(2, k - 1))
        if k > 1:
            singles += fold(pairs, d, 1, k - 2)
        rates.append(fold(singles, d, 1, k - 1) + rest)
    return rates
