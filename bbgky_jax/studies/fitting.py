"""Fitting a closure to the true RDMs of exact runs, without the solver."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, as_count, check_type, program, show
from ..closures.base import Closure, Given
from ..results.result import Result
from ..states.state import State
from ..systems.base import System
from .closures import check_is_closure, given_along, misfit
from .pieces import FLOOR, Run
from .training import trainable

if TYPE_CHECKING:
    import optax

_STEPS_A_CALL = 10  # Ctrl-C acts only between two.
_Examples = tuple[State, Given]  # The true states, each with its Hamiltonian.


def _runs_in(exact: Sequence[Result | Run]) -> list[tuple[System | None, Result]]:
    check_type("exact", exact, Iterable, 'a list of results of order "full"')
    runs: PyTree = [run if isinstance(run, tuple | list) and len(run) == 2 else (None, run) for run in exact]
    results = [result for _, result in runs]
    if not results or not all(isinstance(result, Result) for result in results):
        raise TypeError(
            f'exact must be a list of results of order "full", or of pairs (system, result), not {show(exact)}.'
        )
    if len({result.modes for result in results}) > 1:
        raise ValueError("The results in exact must all have the same number of modes.")
    return runs


def _examples(closure: Closure, system: System | None, exact: Result, order: int) -> _Examples:
    found = exact.states.truncate(order + 1), given_along(closure, system, exact)
    return jax.tree.map(lambda x: np.asarray(x)[np.asarray(exact.reached)], found)


@program
def _errors(closure: Closure, examples: _Examples, order: int) -> Array:
    def of_example(state: State, given: Given) -> Array:
        difference = misfit(state, closure, order, given)
        return (difference.real**2 + difference.imag**2).sum()

    return jax.vmap(of_example)(*examples)


def _optimiser() -> "optax.GradientTransformationExtraArgs":
    import optax

    return optax.lbfgs(memory_size=30)


@program
def _first_memory(closure: Closure) -> PyTree:
    # With a weak type among them, the second call of `_descend` would compile again.
    return jax.tree.map(lambda x: x.astype(x.dtype), _optimiser().init(trainable(closure)))


@program
def _descend(
    closure: Closure, memory: PyTree, examples: _Examples, scale: Array, order: int, steps: Array
) -> tuple[Closure, PyTree]:
    import optax

    weights, rest = eqx.partition(closure, eqx.is_inexact_array)

    def loss(weights: PyTree) -> Array:
        return jnp.log((_errors(eqx.combine(weights, rest), examples, order) / scale).mean() + FLOOR)

    def step(_: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        weights, memory = carry
        value, gradient = optax.value_and_grad_from_state(loss)(weights, state=memory)
        updates, memory = _optimiser().update(gradient, memory, weights, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(weights, updates), memory

    weights, memory = jax.lax.fori_loop(0, steps, step, (weights, memory))
    return eqx.combine(weights, rest), memory


def fit_closure(
    closure: Closure, exact: Sequence[Result | Run], *, order: int | None = None, steps: int = 1000
) -> Closure:
    """Fit a closure to the true RDMs of order + 1 in exact runs, without the solver.

    It is a quick start for `train_closure`, but it does not see how errors grow along a run.

    Args:
        closure: A closure.
        exact: Results of the order "full", or the pairs (system, result) that `train_closure` takes. A closure that
            asks for h or v needs the pairs.
        order: The order to close. A learned closure knows its own.
        steps: The steps of the optimiser.

    Returns:
        The closure with the fitted weights.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> exact = bb.solve(system, bb.condensate(system, 10, "full", orbital=[1, 0]), np.linspace(0, 1, 11))
        >>> fitted = bb.fit_closure(bb.LearnedUrsellClosure(), [exact], steps=5)
    """
    check_is_closure(closure)
    runs = _runs_in(exact)
    order = as_count("order", getattr(closure, "order", None) if order is None else order, 2)
    examples = jax.tree.map(lambda *x: np.concatenate(x), *(_examples(closure, *run, order) for run in runs))
    closure.check(examples[0].modes, order)
    trainable(closure)
    steps = as_count("steps", steps)
    # Halfway between absolute and relative errors: early, small ones have the longest time to grow.
    scale = np.sqrt(_errors(closure, examples, order)) + 1e-4
    memory = _first_memory(closure)
    for done in range(0, steps, _STEPS_A_CALL):
        count = np.asarray(min(_STEPS_A_CALL, steps - done))
        closure, memory = _descend(closure, memory, examples, scale, order, count)
    return closure
