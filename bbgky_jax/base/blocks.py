"""How many rows go through a program together. A CPU wants them to stay in its cache, and a card wants them all."""

from collections.abc import Callable
from functools import partial

import jax

from .devices import card_room
from .numbers import T

_FILLS_A_CARD = 2**24  # Points. Each operation then far outlasts its launch, and larger blocks only take memory.
_BYTES_A_POINT = 2**11  # With all the stages of a step, and room for a gradient.


def by_platform(*, cpu: Callable[[], T], card: Callable[[], T]) -> T:
    """The choice is made when the program is lowered, and leaves no branch in it."""
    return jax.lax.platform_dependent(cpu=cpu, default=card)


def _points_on_a_card() -> int:
    """A power of two, so that a small change of the free memory does not change the rounding."""
    room = card_room()
    if room is None:
        return _FILLS_A_CARD
    return min(2 ** (room // _BYTES_A_POINT).bit_length() // 2, _FILLS_A_CARD)


def in_blocks(f: Callable[[int], T], rows: int, length: int, cached: int) -> T:
    """f(the rows in a block), for so many rows of such a length. `cached` points fit into a CPU's cache."""
    on_cpu, on_card = (min(max(points // length, 1), rows) for points in (cached, _points_on_a_card()))
    if on_cpu == on_card:
        return f(on_cpu)
    return by_platform(cpu=partial(f, on_cpu), card=partial(f, on_card))
