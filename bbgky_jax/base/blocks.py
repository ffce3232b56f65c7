"""How many rows go through a program together. A CPU wants them to stay in its cache, and a GPU wants them all."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from .devices import gpu_room
from .flow import tree_where
from .numbers import Array, T

_FILLS_A_GPU = 2**24  # Points. Each operation then far outlasts its launch, and larger blocks only take memory.
# The rows that fill up a window cost about as much as its call.
_WINDOW_BYTES = 2**19
_LONGEST_WINDOW = 128
_BYTES_A_POINT = 2**11  # With all the stages of a step, and room for a gradient.


def by_platform(*, cpu: Callable[[], T], gpu: Callable[[], T]) -> T:
    """The choice is made when the program is lowered, and leaves no branch in it."""
    return jax.lax.platform_dependent(cpu=cpu, default=gpu)


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """A branch within a step. A GPU takes both ways, as it would have to wait for the host to choose one."""
    return by_platform(
        cpu=partial(jax.lax.cond, condition, if_true, if_false),
        gpu=lambda: tree_where(condition, if_true(), if_false()),
    )


def _points_on_a_gpu() -> int:
    """A power of two, so that a small change of the free memory does not change the rounding."""
    room = gpu_room()
    if room is None:
        return _FILLS_A_GPU
    return min(2 ** (room // _BYTES_A_POINT).bit_length() // 2, _FILLS_A_GPU)


def _rows_in(points: int, rows: int, length: int) -> int:
    return min(max(points // length, 1), rows)


def searches_at_once(count: int, length: int) -> int:
    """How many of these independent searches run together. A CPU takes them in turn, and so can stop early."""
    return 1 if gpu_room() is None else _rows_in(_points_on_a_gpu(), count, length)


def in_blocks(f: Callable[[int], T], rows: int, length: int, cached: int) -> T:
    """f(the rows in a block), for so many rows of such a length. `cached` points fit into a CPU's cache."""
    on_cpu, on_gpu = (_rows_in(points, rows, length) for points in (cached, _points_on_a_gpu()))
    if on_cpu == on_gpu:
        return f(on_cpu)
    return by_platform(cpu=partial(f, on_cpu), gpu=partial(f, on_gpu))


def in_windows(f: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """f(rows) on the host, where f takes each row for itself. It sees one shape, so it compiles once for any number."""
    rows = jax.tree.map(np.asarray, rows)
    leaves = jax.tree.leaves(rows)
    count = len(leaves[0])
    row_bytes = sum(math.prod(x.shape[1:]) * x.itemsize for x in leaves)
    length = int(np.clip(_WINDOW_BYTES // row_bytes, 1, _LONGEST_WINDOW))

    def window(first: int) -> PyTree:
        index = np.minimum(np.arange(first, first + length), count - 1)
        return jax.tree.map(np.asarray, f(jax.tree.map(lambda x: x[index], rows)))

    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *map(window, range(0, count, length)))
