"""The hierarchy for the Ursell cumulants c₁ … c_o of labelled particles, with c_{o+1} = 0.

With C = Σ c_k λ^k / k!, the RDMs are the coefficients of exp C. Let Q = ∂∂C + ∂C ∂C, and F = λ · tr₂ L₂ Q. Then

    dC/dt = λ · L₁ ∂C + ½ λλ · L₂ Q + (N − λ·∂) F − F λ·∂C.

No term of order N^k is formed and cancelled, so small cumulants keep their digits at any N. The highest degree of Q
is a sum of products, which the collision term takes factor by factor: nothing of the size of ρ_{o+1} appears.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..fock.symmetric import fold, join, unfold
from .liouvillian import PairTerm, one_body


def _pair_moment(slopes: Sequence[Array], d: int, n: int) -> Array:
    """Degree n of Q, of shape (d, d, entries). slopes[i] is degree i of ∂C."""
    q = unfold(slopes[n + 1], d, n + 1)
    for i in range(n // 2 + 1):
        product = join(slopes[i][:, None], slopes[n - i][None], d, i, n - i)
        q = q + (product if 2 * i == n else product + product.swapaxes(0, 1))
    return q


def cumulant_rates(cumulants: Sequence[Array], h: Any, pair: PairTerm, particles: Array) -> list[Array]:
    """dc_k/dt for k from 1 up. `h` is None where the orbitals take all of the one-body term."""
    d, order = len(cumulants[0]), len(cumulants)
    slopes = [unfold(c, d, k) for k, c in enumerate(cumulants, 1)]
    f: list[Array] = []
    half, rates = jnp.zeros(()), []
    for k in range(1, order + 1):
        # Terms with one particle singled out are summed first, and then symmetrised together. So are those with two.
        singles, pairs = 0.0 if h is None else one_body(h, slopes[k - 1]), half
        if k < order:
            half, collision = pair(_pair_moment(slopes, d, k - 1))
            singles += (particles - k) * collision
            f.append(fold(collision, d, 1, k - 1))
        for i in range((k + 1) // 2 if k == order else 0):  # Only products are left in Q.
            product = pair.collide((particles - k) / (1 + (2 * i == k - 1)) * slopes[i], slopes[k - 1 - i])
            if i == 1:
                pairs += product
            else:
                singles += fold(product, d, i, k - 1 - i)
        if k > 1:
            singles += fold(pairs, d, 1, k - 2) - cumulants[0][:, None] * f[k - 2]
        if k > 2:
            singles -= (k - 1) * f[0][:, None] * cumulants[k - 2]
        middle = sum(join(j * cumulants[j - 1], f[k - j - 1], d, j, k - j) for j in range(2, k - 1))
        rates.append(fold(jnp.asarray(singles), d, 1, k - 1) - middle)
    return rates
