"""Branches and loops that are Python's while their condition is known, and JAX's once it is traced.

So one piece of code gives the same answer with and without `jit`, and without `jit` compiles only what it runs.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .checks import array_module, is_traced
from .numbers import Array, T

_BRANCHING = 16  # The steps that each level of a bounded loop holds in memory, under grad.


def while_loop(going: Callable[[T], ArrayLike], step: Callable[[T], T], carry: T) -> T:
    """Apply `step` while `going`."""
    while not is_traced(carry):
        if not going(carry):
            return carry
        carry = step(carry)
    return jax.lax.while_loop(going, step, carry)


def cond(condition: ArrayLike, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def tree_where(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` on each pair of leaves of two pytrees."""
    xp = array_module(condition, if_true, if_false)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def tree_add(a: T, b: T) -> T:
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
    """`while_loop`, for at most so many steps, and with reverse derivatives. Nested scans skip what is not needed."""

    def alive(state: tuple[Array, T]) -> Array:
        return going(state[1]) & (state[0] < most)

    def run(state: tuple[Array, T], steps: int) -> tuple[Array, T]:
        if steps == 1:
            return tree_where(alive(state), (state[0] + 1, step(state[1])), state)

        @jax.checkpoint
        def part(state: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
            wanted = for_any(jax.lax.stop_gradient(alive(state)))
            return jax.lax.cond(wanted, lambda x: run(x, -(-steps // _BRANCHING)), lambda x: x, state), None

        return jax.lax.scan(part, state, length=min(steps, _BRANCHING))[0]

    return run((jnp.asarray(0), carry), most)[1]


def counted_loop(step: Callable[[Array, T], T], carry: T, count: Array, most: int | None = None) -> T:
    """step(index, carry), a traced number of times. With a bound on that number, it has reverse derivatives too."""
    if most is None:
        return jax.lax.fori_loop(0, count, step, carry)

    @partial(jax.checkpoint, prevent_cse=False)
    def if_due(carry: T, index: Array) -> tuple[T, None]:
        def taken(carry: T) -> T:
            return tree_where(index < count, step(index, carry), carry)  # Under vmap, it may be due only for others.

        return jax.lax.cond(for_any(index < count), taken, lambda carry: carry, carry), None

    return jax.lax.scan(if_due, carry, jnp.arange(most))[0]


def only_if(condition: Array, f: Callable[[], T], otherwise: T) -> T:
    """f(), in a loop of at most one pass. Under vmap or on a GPU, a branch would compute it in any case."""
    return counted_loop(lambda *_: f(), otherwise, 1 * condition)


Step = Callable[[PyTree, Array, T], T]  # Of what all steps share, the index, and the carry. It closes over no array.


def _stepped(both: tuple[PyTree, T], step: Step[T], count: Array) -> T:
    return jax.lax.fori_loop(0, count, partial(step, both[0]), both[1])


def _stepped_back(_: None, after: T, perturbed: PyTree, both: tuple[PyTree, T], step: Step[T], count: Array) -> PyTree:
    free, fixed = eqx.partition(both[0], perturbed[0])

    def back(done: Array, found: tuple[PyTree, T]) -> tuple[PyTree, T]:
        index = count - 1 - done
        pull = jax.vjp(lambda free, x: step(eqx.combine(free, fixed), index, x), free, _stepped(both, step, index))[1]
        more, before = pull(found[1])
        return tree_add(found[0], more), before

    nothing, no_carry = jax.tree.map(jnp.zeros_like, (free, both[1]))
    return jax.lax.fori_loop(0, count, back, (nothing, eqx.combine(after, no_carry)))


_with_way_back = eqx.filter_custom_vjp(_stepped)
_with_way_back.def_fwd(lambda perturbed, *arguments: (_stepped(*arguments), None))
_with_way_back.def_bwd(_stepped_back)


def short_loop(step: Step[T], shared: PyTree, carry: T, count: Array) -> T:
    """A few steps, whose number is traced. A reverse derivative keeps nothing, and finds each carry from the first."""
    return _with_way_back((shared, carry), step, count)


def zero_unless(condition: Array, f: Callable[[], Array]) -> Array:
    """f() or 0. Under vmap, f is skipped unless some member needs it."""
    return jnp.where(condition, jax.lax.cond(for_any(condition), f, lambda: jnp.zeros(())), 0.0)
