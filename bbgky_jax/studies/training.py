"""Training a closure on exact runs."""

import dataclasses
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from ..base import TINY, Array, as_count, check_type, dagger, show
from ..closures.base import Closure, Subject
from ..closures.learned import LearnedClosure
from ..fock.operators import change_basis
from ..results.result import Result
from ..solver.problem import make_problem
from ..solver.solve import solve
from ..states.state import State
from ..systems.base import System
from .closures import check_is_closure, misfit
from .devices import map_devices, signature, stack

if TYPE_CHECKING:
    import optax  # Otherwise it is imported where it is used, which spares every other run its start-up time.

Run = tuple[System, Result]
_FLOOR = 1e-10  # Squared errors below this count as none.


@dataclasses.dataclass
class Training:
    """The outcome of `train_closure`. A loss is the mean over runs of log₁₀ of the rms error."""

    closure: Closure  # The one with the lowest validation loss, which may be the one that came in.
    losses: list[float]
    validation: dict[int, float]  # By step.
    diverged: int = 0  # Members of all batches that blew up.
    interrupted: bool = False


class _Window(NamedTuple):
    system: System
    times: Array  # The last one is repeated where the run is shorter than the window.
    exact: State


def _windows(runs: Sequence[Run], starts: Sequence[int], length: int) -> _Window:
    windows = []
    for (system, exact), first in zip(runs, starts):
        index = np.minimum(first + np.arange(length + 1), len(exact.times) - 1)
        windows.append(_Window(system, *jax.tree.map(itemgetter(index), (exact.times, exact.states))))
    return stack(windows)


def _truncated(name: str, runs: Sequence[Run], order: int) -> list[Run]:
    """The runs in NumPy, with their RDMs of this order."""
    pairs = isinstance(runs, Sequence) and all(isinstance(run, tuple | list) and len(run) == 2 for run in runs)
    if not pairs or not runs:
        raise TypeError(f'{name} must be a list of pairs (system, result), with results of order "full".')
    for _, result in runs:
        check_type(f"each result in {name}", result, Result, "a Result")
        if not result.ok or len(result.times) < 2:
            raise ValueError(f"Each result in {name} must be a finished run over some time. {result.message}")
    out = [(system, dataclasses.replace(r, states=r.states.truncate(order))) for system, r in runs]
    if len({signature((system, r.state_at(0))) for system, r in out}) > 1:
        raise ValueError(f"The systems in {name} must differ only in their numbers, not in their modes or their form.")
    return jax.device_get(out)


def _squared_error(state: State, exact: State) -> Array:
    """Of ρ₁, and with less weight of the top RDM, in the Frobenius norm."""
    total = jnp.zeros(())
    for order, weight in ((1, 1.0), (state.representation.order, 0.1)):
        ours, theirs = state.packed(order), exact.packed(order)
        if state.representation.basis.moves:
            u = change_basis(state.mode_functions.conj() @ exact.mode_functions.T, order)
            shared = jnp.vdot(state.rdm(order), u @ exact.rdm(order) @ dagger(u)).real
            total += weight * (jnp.vdot(ours, ours) + jnp.vdot(theirs, theirs) - 2 * shared)
        else:
            total += weight * ((ours - theirs) ** 2).sum()
    return total


def _loss(closure: Closure, window: _Window, options: dict[str, object]) -> tuple[Array, bool]:
    result = solve(window.system, jax.tree.map(lambda x: x[0], window.exact), window.times, closure=closure, **options)
    errors = jax.vmap(_squared_error)(result.states, window.exact)[1:]
    counted = jnp.diff(window.times) > 0
    # What a diverging run did not reach counts as wholly wrong. The part before still has its gradient.
    errors = jnp.where(result.reached[1:], errors, 1.0)
    return jnp.log10((counted * errors).sum() / counted.sum() + _FLOOR) / 2, result.ok


def _member_loss(window: _Window, closure: Closure, options: dict[str, object]) -> Array:
    return _loss(closure, window, options)[0]


def _member_gradient(window: _Window, closure: Closure, options: dict[str, object]) -> PyTree:
    (loss, finished), gradient = eqx.filter_value_and_grad(_loss, has_aux=True)(closure, window, options)
    # The cluster closure often blows up before it is trained, and must learn from the part before.
    # An Ursell closure starts stable, and that part would only pull it about.
    if closure.closes is Subject.CUMULANTS:
        gradient = jax.tree.map(lambda g: jnp.where(finished, g, jnp.nan), gradient)
    return (loss, finished), gradient


@eqx.filter_jit
def _update(
    closure: Closure, gradients: PyTree, optimiser: "optax.GradientTransformation", memory: PyTree
) -> tuple[PyTree, PyTree]:
    """No member may pull harder than twice the median, and one without a finite gradient does not pull at all."""
    norms = jnp.sqrt(sum((g**2).reshape(len(g), -1).sum(1) for g in jax.tree.leaves(gradients)))
    finite = jnp.isfinite(norms)
    ceiling = 2 * jnp.nan_to_num(jnp.nanmedian(jnp.where(finite, norms, jnp.nan)))
    weights = jnp.where(finite, jnp.minimum(1.0, ceiling / (norms + TINY)), 0.0) / len(norms)
    gradient = jax.tree.map(lambda g: jnp.tensordot(weights, jnp.nan_to_num(g, posinf=0.0, neginf=0.0), 1), gradients)
    updates, memory = optimiser.update(gradient, memory, eqx.filter(closure, eqx.is_inexact_array))
    return eqx.apply_updates(closure, updates), memory


def _weights(closure: Closure) -> PyTree:
    weights = eqx.filter(closure, eqx.is_inexact_array)
    if not jax.tree.leaves(weights):
        family = "LearnedUrsellClosure" if closure.closes is Subject.CUMULANTS else "LearnedClosure"
        raise ValueError(f"{type(closure).__name__} holds no arrays to train. Use a {family}, or add some.")
    return weights


def train_closure(
    closure: Closure,
    runs: Sequence[Run],
    validation: Sequence[Run],
    *,
    order: int | None = None,
    steps: int = 200,
    batch: int = 16,
    window: int | None = None,
    optimiser: "optax.GradientTransformation | None" = None,
    validate_every: int = 20,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: object,
) -> Training:
    """Fit the arrays of a closure to exact runs, by gradients through the solver.

    Ctrl-C ends the training early, and returns the best closure so far.

    Args:
        runs, validation: Pairs (system, result), with results of order "full". They may differ in N,
            couplings and times. Validation runs are only solved, from start to end, to pick the best weights.
        order: The order to close. A learned closure knows its own.
        window: Train on stretches of this many save intervals, each from an exact state. Short ones are
            cheaper and tamer. By default the runs are taken whole.
        optimiser: By default Adam, with a rate that decays from 1e-3.
        path: Where the closure's `save` writes the best weights, each time that they improve.
        options: For `solve`. A fixed `dt` is usually the fastest.
    """
    import optax

    check_is_closure(closure)
    order = as_count("order", getattr(closure, "order", None) if order is None else order, 2)
    steps, batch, every = as_count("steps", steps), as_count("batch", batch), as_count("validate_every", validate_every)
    runs, validation = _truncated("runs", runs, order), _truncated("validation", validation, order)
    closure.check(runs[0][1].modes, order)
    make_problem(runs[0][0], runs[0][1].state_at(0), runs[0][1].times, closure=closure, **options)
    weights = _weights(closure)
    if path is not None and not hasattr(closure, "save"):
        raise TypeError(f"path needs a closure with a save method, which {type(closure).__name__} lacks.")
    optimiser = optimiser or optax.adam(optax.cosine_decay_schedule(1e-3, steps, 0.01))
    lengths = np.array([len(result.times) - 1 for _, result in runs])
    length = lengths.max() if window is None else min(as_count("window", window), lengths.max())
    held_out = _windows(validation, [0] * len(validation), max(len(result.times) - 1 for _, result in validation))
    memory, rng, outcome = optimiser.init(weights), np.random.default_rng(seed), Training(closure, [], {})

    def validate(step: int) -> None:
        loss = float(np.mean(map_devices(_member_loss, held_out, closure, options)))
        if loss < min(outcome.validation.values(), default=np.inf):
            outcome.closure = closure
            if path is not None:
                cast(LearnedClosure, closure).save(path)
        outcome.validation[step] = loss

    try:
        validate(0)
        for step in (bar := tqdm(range(1, steps + 1), file=sys.stderr, disable=not progress, mininterval=1)):
            chosen = rng.choice(len(runs), batch, replace=batch > len(runs))
            # Starts beyond the ends are moved inside, so that the ends are covered as often as the middle.
            starts = rng.integers(-length // 2, np.maximum(lengths[chosen] - length // 2, 0) + 1)
            starts = np.clip(starts, 0, np.maximum(lengths[chosen] - length, 0))
            members = _windows([runs[i] for i in chosen], list(starts), length)
            (losses, finished), gradients = map_devices(_member_gradient, members, closure, options)
            closure, memory = _update(closure, gradients, optimiser, memory)
            outcome.losses.append(float(np.mean(losses)))
            outcome.diverged += int(batch - np.sum(finished))
            if step % every == 0 or step == steps:
                validate(step)
            bar.set_postfix(loss=outcome.losses[-1], best=min(outcome.validation.values()), refresh=False)
    except KeyboardInterrupt:
        outcome.interrupted = True
        warnings.warn("The training was interrupted. Its best closure so far is kept.", stacklevel=2)
    if outcome.diverged:
        skipped = "were skipped" if closure.closes is Subject.CUMULANTS else "were skipped from there on"
        text = f"{outcome.diverged} of the {batch * len(outcome.losses)} runs in training blew up, and {skipped}."
        warnings.warn(f"{text} The weights with the best validation loss are kept.", stacklevel=2)
    return outcome


def _results_in(exact: Sequence[Result | Run]) -> list[Result]:
    check_type("exact", exact, Iterable, 'a list of results of order "full"')
    results = [run[1] if isinstance(run, tuple | list) and len(run) == 2 else run for run in exact]
    if not results or not all(isinstance(result, Result) for result in results):
        raise TypeError(
            f'exact must be a list of results of order "full", or of pairs (system, result), not {show(exact)}.'
        )
    if len({result.modes for result in results}) > 1:
        raise ValueError("The results in exact must all have the same number of modes.")
    return results


def fit_closure(
    closure: Closure, exact: Sequence[Result | Run], *, order: int | None = None, steps: int = 1000
) -> Closure:
    """The closure fitted to the true RDMs of order + 1 in "full" runs, without the solver.

    It is a quick start for `train_closure`, but it does not see how errors grow along a run. It takes results,
    or the pairs (system, result) that `train_closure` takes.
    """
    import optax

    check_is_closure(closure)
    results = _results_in(exact)
    order = as_count("order", getattr(closure, "order", None) if order is None else order, 2)
    kept = [jax.tree.map(itemgetter(np.asarray(r.reached)), r.states.truncate(order + 1)) for r in results]
    states = jax.tree.map(lambda *x: np.concatenate(x), *kept)
    closure.check(states.modes, order)
    weights, rest = _weights(closure), eqx.filter(closure, eqx.is_inexact_array, inverse=True)
    optimiser = optax.lbfgs(memory_size=30)

    def errors(weights: PyTree, states: State) -> Array:
        def one(state: State) -> Array:
            difference = misfit(state, eqx.combine(weights, rest), order)
            return (difference.real**2 + difference.imag**2).sum()

        return jax.vmap(one)(states)

    @jax.jit
    def step(weights: PyTree, memory: PyTree, states: State, scale: Array) -> tuple[PyTree, PyTree]:
        def loss(weights: PyTree) -> Array:
            return jnp.log((errors(weights, states) / scale).mean() + _FLOOR)

        value, gradient = optax.value_and_grad_from_state(loss)(weights, state=memory)
        updates, memory = optimiser.update(gradient, memory, weights, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(weights, updates), memory

    # Halfway between absolute and relative errors: early, small ones have the longest time to grow.
    scale = jnp.sqrt(jax.jit(errors)(weights, states)) + 1e-4
    memory = optimiser.init(weights)
    for _ in range(as_count("steps", steps)):
        weights, memory = step(weights, memory, states, scale)
    return eqx.combine(weights, rest)
