"""The hierarchy for the Ursell cumulants c₁ … c_o of labelled particles, with c_{o+1} = 0.

With C = Σ c_k λ^k / k!, the RDMs are the coefficients of exp C. Let Q = ∂∂C + ∂C ∂C, and F = λ · tr₂ L₂ Q. Then

    dC/dt = λ · L₁ ∂C + ½ λλ · L₂ Q + (N − λ·∂) F − F λ·∂C.

No term of order N^k is formed and cancelled, so small cumulants keep their digits at any N. The highest degree of Q
is a sum of products, which the collision term takes factor by factor: nothing of the size of ρ_{o+1} appears.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..fock.symmetric import fold, join, unfold
from .liouvillian import PairTerm, one_body


def _on_all(f: Callable[[Array], Array], arrays: Sequence[Array]) -> list[Array]:
    """f on each array. Small ones go in together, as one operation costs less than many."""
    small = [x for x in arrays if x.size < 2**16]
    if len(small) < 2:
        return [f(x) for x in arrays]
    together = jnp.split(f(jnp.concatenate(small, -1)), np.cumsum([x.shape[-1] for x in small[:-1]]), -1)
    return [*together, *map(f, arrays[len(small) :])]


def _pair_moment(slopes: Sequence[Array], d: int, n: int) -> Array:
    """Degree n of Q, of shape (d, d, entries). slopes[i] is degree i of ∂C."""
    q = unfold(slopes[n + 1], d, n + 1)
    for i in range(n // 2 + 1):
        product = join(slopes[i][:, None], slopes[n - i][None], d, i, n - i)
        q = q + (product if 2 * i == n else product + product.swapaxes(0, 1))
    return q


def _closed_collision(pair: PairTerm, slopes: Sequence[Array], d: int) -> Any:
    """tr₂ L₂ Q at the degree that would hold c_{o+1}."""
    n, total = len(slopes) - 1, jnp.zeros(())
    for i in range(n // 2 + 1):
        low, high = slopes[i][:, :, None], slopes[n - i][:, None]
        product = pair.traced_product(high, low) + (0 if 2 * i == n else pair.traced_product(low, high))
        total = total + fold(product, d, i, n - i)
    return total


def cumulant_rates(cumulants: Sequence[Array], h: Any, pair: PairTerm, particles: Array) -> list[Array]:
    """dc_k/dt for k from 1 up. `h` is None where the orbitals take all of the one-body term."""
    d, order = len(cumulants[0]), len(cumulants)
    slopes = [unfold(c, d, k) for k, c in enumerate(cumulants, 1)]
    moments = [_pair_moment(slopes, d, n) for n in range(order - 1)]
    halves = _on_all(pair.half, moments)
    collisions = [*_on_all(pair.traced, moments), _closed_collision(pair, slopes, d)]
    f = [fold(x, d, 1, n) for n, x in enumerate(collisions[:-1])]
    free = [0.0] * order if h is None else _on_all(lambda x: one_body(h, x), slopes)
    rates = []
    for k in range(1, order + 1):
        # Terms with one particle singled out are summed first, and then symmetrised together.
        terms = free[k - 1] + (particles - k) * collisions[k - 1]
        if k > 1:
            terms += fold(halves[k - 2], d, 1, k - 2) - cumulants[0][:, None] * f[k - 2]
        if k > 2:
            terms -= (k - 1) * f[0][:, None] * cumulants[k - 2]
        middle = sum(join(j * cumulants[j - 1], f[k - j - 1], d, j, k - j) for j in range(2, k - 1))
        rates.append(fold(terms, d, 1, k - 1) - middle)
    return rates
