"""Cached index tables. Both describe the one map |a⟩|c⟩ → √(Π_r binom(a_r + c_r, a_r)) |a + c⟩."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from .basis import dimension, number_states, state_index


class Table(NamedTuple):
    index: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray


@lru_cache(256)
def addition(modes: int, p: int, q: int) -> Table:
    """For a of order p and c of order q: the index of a + c, and its weight. Shape (C_p, C_q)."""
    if p > q:
        return Table(*(np.ascontiguousarray(column.T) for column in addition(modes, q, p)))
    others = number_states(modes, q)
    index = np.empty((dimension(modes, p), len(others)), np.int32)
    weight = np.empty(index.shape)
    for row, a in enumerate(number_states(modes, p)):
        total = others + a
        used = a > 0
        index[row] = state_index(total)
        weight[row] = np.sqrt(scipy.special.comb(total[:, used], a[used])).prod(-1)
    return Table(index, weight)


@lru_cache(256)
def removal(modes: int, p: int, q: int) -> Table:
    """For a of order p and n of order p + q: the index of n − a, and its weight. Shape (C_p, C_{p+q}).

    The weight is zero where n does not contain a.
    """
    forward = addition(modes, p, q)
    index = np.zeros((dimension(modes, p), dimension(modes, p + q)), np.int32)
    weight = np.zeros(index.shape)
    np.put_along_axis(index, forward.index, np.arange(dimension(modes, q))[None], axis=1)
    np.put_along_axis(weight, forward.index, forward.weight, axis=1)
    return Table(index, weight)


@lru_cache(256)
def compact_removal(modes: int, q: int) -> tuple[np.ndarray, Table]:
    """`removal(modes, 1, q)` without the rows that no state needs, and the mode that each entry removes.

    A state of q + 1 particles occupies at most q + 1 modes, which is few when the modes are many.
    """
    table = removal(modes, 1, q)
    mode = np.argsort(table.weight == 0, axis=0, kind="stable")[: q + 1].astype(np.int32)
    return mode, Table(*(np.take_along_axis(column, mode, axis=0) for column in table))


def as_matrix(table: Table, size: int) -> np.ndarray:
    """The gather by a table from both indices of a (size, size) matrix, as a map between flattened matrices."""
    rows = np.arange(table.index.shape[1])
    ladders = [scipy.sparse.csr_array((w, (rows, i)), (len(rows), size)) for i, w in zip(*table)]
    return np.sum([scipy.sparse.kron(a, a).toarray() for a in ladders], axis=0)
