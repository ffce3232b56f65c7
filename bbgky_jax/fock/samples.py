"""Operators as values of a polynomial, where a join is an elementwise product.

B stands for Σ B_ab z^a w^b / √(a! b!). Its values on all pairs of C_o well-chosen real points determine it.
"""

from functools import lru_cache

import numpy as np
import scipy

from .basis import dimension, number_states


def _monomials(points: np.ndarray, order: int) -> np.ndarray:
    occupations = number_states(points.shape[1], order)
    values = np.exp(-scipy.special.gammaln(occupations + 1).sum(-1) / 2)[None]
    for coordinate, power in zip(points.T, occupations.T):
        values = values * coordinate[:, None] ** power
    return values


@lru_cache(16)
def sample_maps(modes: int, order: int) -> tuple[list[np.ndarray], np.ndarray]:
    """V_k for k up to `order`, so that V_k B V_kᵀ holds the values of B, and the inverse of V_order."""
    size = dimension(modes, order)
    if modes == 2:
        angles = np.pi * np.arange(size) / size
        points = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        pool = np.random.default_rng(0).normal(size=(max(4 * size, 2000), modes))
        pool /= np.linalg.norm(pool, axis=1, keepdims=True)
        points = pool[scipy.linalg.qr(_monomials(pool, order).T, mode="r", pivoting=True)[1][:size]]
    maps = [_monomials(points, k) for k in range(order + 1)]
    return maps, np.linalg.inv(maps[-1])
