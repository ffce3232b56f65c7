"""Branches and loops that are Python's while their condition is known, and JAX's once it is traced.

So one piece of code gives the same answer with and without `jit`, and without `jit` compiles only what it runs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .checks import is_traced, namespace
from .numbers import Array, T

_BRANCHING = 16  # The steps that each level of a bounded loop holds in memory, under grad.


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


def plus(a: T, b: T) -> T:
    return jax.tree.map(jnp.add, a, b)


def with_row(stacks: T, index: Array, row: T) -> T:
    """Each array of a tree, with one row replaced."""

    def put(stack: jax.Array, new: Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(stack, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, stacks, row)


@jax.custom_batching.custom_vmap
def for_any(condition: Array) -> Array:
    """Under vmap, whether it holds for any member. A branch on that stays a branch, and is not run for all."""
    return condition


@for_any.def_vmap
def _for_any_member(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_any(condition.any()), False


def bounded_loop(going: Callable[[T], Array], step: Callable[[T], T], carry: T, most: int) -> T:
    """`repeat`, for at most so many steps, and with reverse derivatives. Nested scans skip what is not needed."""

    def alive(state: tuple[Array, T]) -> Array:
        return going(state[1]) & (state[0] < most)

    def run(state: tuple[Array, T], steps: int) -> tuple[Array, T]:
        if steps == 1:
            return chosen(alive(state), (state[0] + 1, step(state[1])), state)

        @jax.checkpoint
        def part(state: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
            wanted = for_any(jax.lax.stop_gradient(alive(state)))
            return jax.lax.cond(wanted, lambda x: run(x, -(-steps // _BRANCHING)), lambda x: x, state), None

        return jax.lax.scan(part, state, length=min(steps, _BRANCHING))[0]

    return run((jnp.asarray(0), carry), most)[1]
