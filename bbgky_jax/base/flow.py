"""Branches and loops that are Python's while their condition is known, and JAX's once it is traced.

So one piece of code gives the same answer with and without `jit`, and without `jit` compiles only what it runs.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.typing import ArrayLike

from .checks import is_traced, namespace

T = TypeVar("T")


def repeat(going: Callable[[T], ArrayLike], step: Callable[[T], T], carry: T) -> T:
    """Apply `step` while `going`."""
    while not is_traced(carry):
        if not going(carry):
            return carry
        carry = step(carry)
    return jax.lax.while_loop(going, step, carry)


def either(condition: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def chosen(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """Between two pytrees that are both at hand."""
    xp = namespace(condition, if_true, if_false)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)
