"""The loop over the stages of an explicit Runge-Kutta method, and its transpose. A state is any pytree."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, T, by_platform, full_products, like, tree_add, with_row

_LONG = 2**15  # Numbers in a state, from which it pays to read only the stages that count.


class Butcher(NamedTuple):
    nodes: np.ndarray  # The fraction of the step at which each stage is taken.
    lower: np.ndarray  # [i, j] is the weight of stage j in the state of stage i.
    weights: np.ndarray  # Those in the result.
    errors: np.ndarray  # And in its error.


def butcher(solver: diffrax.AbstractERK | type[diffrax.AbstractERK], with_error: bool) -> Butcher:
    """A solver's tableau, without last stages that serve only to interpolate, or for an error that is not wanted."""
    tableau = cast(diffrax.ButcherTableau, solver.tableau)
    count = np.flatnonzero(np.abs(tableau.b_sol) + with_error * np.abs(tableau.b_error))[-1] + 1
    lower = np.stack([np.pad(row, (0, count - len(row))) for row in (np.zeros(0), *tableau.a_lower[: count - 1])])
    return Butcher(np.append(0, tableau.c[: count - 1]), lower, tableau.b_sol[:count], tableau.b_error[:count])


def stable_reach(method: Butcher) -> float:
    """The largest hλ up to which its steps do not amplify a mode that decays at the rate λ."""
    reaches = np.arange(0.05, 20, 0.05)
    stages = np.linalg.inv(np.eye(len(method.lower)) + reaches[:, None, None] * method.lower).sum(-1)
    return float(reaches[np.argmax(np.abs(1 - reaches * (stages @ method.weights)) > 1) - 1])


def _is_long(state: PyTree) -> bool:
    return sum(x.size for x in jax.tree.leaves(state)) >= _LONG


@partial(jax.jit, static_argnums=(0, 1))  # Most arrays have one shape, and are then traced only once.
def _written_out(weight: float, weights: tuple[float, ...], start: Array, rows: Array) -> Array:
    return sum((w * rows[k] for k, w in enumerate(weights) if w), weight * start)


def _weighed(weights: Array, rows: Array) -> Array:
    with full_products(rows.dtype):
        return jnp.tensordot(like(weights, rows), rows, 1)


def _of_all_rows(weight: Array, weights: Array, start: T, stack: T) -> T:
    return jax.tree.map(lambda x, rows: like(weight, x) * x + _weighed(weights, rows), start, stack)


def mixed(weight: float, weights: np.ndarray, start: T, stack: T) -> T:
    """weight · start + weights · stack."""
    if _is_long(start):
        return jax.tree.map(partial(_written_out, float(weight), tuple(weights.tolist())), start, stack)
    return _of_all_rows(np.asarray(weight), weights, start, stack)


def _sweep(
    weights: np.ndarray,
    matrix: np.ndarray,
    start: T,
    f: Callable[[PyTree, PyTree, T], tuple[PyTree, T, PyTree]],
    total: PyTree,
    each: PyTree,
    reverse: bool,
) -> tuple[PyTree, T, PyTree]:
    """Fill a stack, whose row i follows from weights[i] · start + matrix[i] · stack.

    f(total, each[i], that sum) gives the new total, the row, and anything else that is to be collected.
    """

    def stage(carry: tuple[PyTree, T], row: PyTree) -> tuple[tuple[PyTree, T], PyTree]:
        total, stack = carry
        index, own, weight, of_rows = row
        at_once = partial(_of_all_rows, weight, of_rows, start, stack)
        by_cases = partial(jax.lax.switch, index, [partial(mixed, *x) for x in zip(weights, matrix)], start, stack)
        state = by_platform(cpu=by_cases, gpu=at_once) if _is_long(start) else at_once()
        total, new, more = f(total, own, state)
        return (total, with_row(stack, index, new)), more

    empty = jax.tree.map(lambda x: jnp.zeros((len(matrix), *x.shape), x.dtype), start)
    rows = np.arange(len(matrix), dtype=np.uint32), each, weights, matrix
    (total, stack), more = jax.lax.scan(stage, (total, empty), rows, reverse=reverse)
    return total, stack, more


def forwards(method: Butcher, change: Callable[[PyTree, T], tuple[T, PyTree]], start: T, each: PyTree) -> PyTree:
    """change(each[i], the state of stage i) gives the step times the rate, and anything else. Both are stacked."""

    def stage(_: None, own: PyTree, state: T) -> tuple[None, T, PyTree]:
        return None, *change(own, state)

    return _sweep(np.ones(len(method.lower)), method.lower, start, stage, None, each, reverse=False)[1:]


def backwards(
    method: Butcher, pull_back: Callable[[PyTree, T], PyTree], total: PyTree, after: T, each: PyTree
) -> tuple[PyTree, T, PyTree]:
    """The transpose of `forwards`. JAX's own would add up the cotangents of the whole stack at each stage.

    pull_back(each[i], the cotangent of that stage's change) gives three others: one that is added to `total`, that of
    its state, and one that is stacked. They are returned in that order, with that of the start in the middle.
    """

    def stage(total: PyTree, own: PyTree, of_change: T) -> tuple[PyTree, T, PyTree]:
        more, of_state, of_own = pull_back(own, of_change)
        return tree_add(total, more), of_state, of_own

    total, of_states, of_each = _sweep(method.weights, method.lower.T, after, stage, total, each, reverse=True)
    return total, mixed(1.0, np.ones(len(method.lower)), after, of_states), of_each
