"""Bosonic number states, in the order of `itertools.combinations_with_replacement`."""

from functools import lru_cache
from math import comb

import numpy as np
from numpy.typing import ArrayLike


def dimension(modes: int, order: int) -> int:
    """The number C_o of ways to put `order` bosons into `modes` modes.

    Args:
        modes: The number of modes.
        order: The number of particles, o.

    Returns:
        That number.

    Examples:
        >>> bb.fock.dimension(3, 2)
        6
    """
    return comb(modes + order - 1, order)


def order_of(size: int, modes: int) -> int | None:
    """The lowest order from 1 up that has `size` number states, if there is one."""
    order = 1
    while modes > 1 and dimension(modes, order) < size:
        order += 1
    return order if dimension(modes, order) == size else None


@lru_cache(128)
def number_states(modes: int, order: int) -> np.ndarray:
    """The occupations of all number states, in the order in which every matrix has them.

    Args:
        modes: The number of modes.
        order: The number of particles, o.

    Returns:
        An integer array of shape (C_o, modes). The first row is (order, 0, …, 0).

    Examples:
        >>> bb.fock.number_states(2, 2).tolist()
        [[2, 0], [1, 1], [0, 2]]
    """
    states = np.zeros((1, 0), np.int32)
    left = np.array([order], np.int32)
    for _ in range(modes - 1):
        parent = np.repeat(np.arange(len(left)), left + 1)
        rest = (np.arange(len(parent)) - np.repeat(np.cumsum(left + 1) - left - 1, left + 1)).astype(np.int32)
        states = np.column_stack([states[parent], left[parent] - rest])
        left = rest
    states = np.column_stack([states, left])
    states.flags.writeable = False
    return states


def state_index(occupations: ArrayLike) -> np.ndarray:
    """The row of `number_states` that holds some occupations.

    Args:
        occupations: An integer array of shape (..., modes).

    Returns:
        An integer array of shape (...).

    Examples:
        >>> int(bb.fock.state_index(np.array([0, 2])))
        2
    """
    n = np.asarray(occupations)
    index = np.zeros(n.shape[:-1], np.int64)
    beyond = np.zeros(n.shape[:-1], np.int64)
    # earlier[s] counts the states that put fewer than s particles into the last k modes.
    earlier = np.arange(n.sum(-1).max() + 1)
    for k in range(1, n.shape[-1]):
        beyond += n[..., -k]
        index += earlier[beyond]
        earlier = np.cumsum(earlier)
    return index


def places_among(modes: int, more_modes: int, order: int) -> np.ndarray:
    """Where each number state is found once empty modes are appended."""
    return state_index(np.pad(number_states(modes, order), ((0, 0), (0, more_modes - modes))))
