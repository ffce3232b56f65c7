"""Training a closure on exact runs."""

import dataclasses
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from ..api.problem import make_problem
from ..base import TINY, Array, as_count, as_scalar, program
from ..closures.base import Closure, Subject
from ..closures.learned import LearnedClosure
from .closures import check_is_closure
from .devices import map_devices
from .optimiser import default_optimiser
from .pieces import Group, Piece, Run, grouped, loss_along

if TYPE_CHECKING:
    import optax  # Otherwise it is imported where it is used, which spares every other run its start-up time.


@dataclasses.dataclass
class Training:
    """What `train_closure` returns: the best `closure`, and the losses along the way.

    A loss is the mean over runs of log₁₀ of the rms error. `train_closure` has an example.
    """

    closure: Closure  # The one with the lowest validation loss, which may be the one that came in.
    losses: list[float]
    validation: dict[int, float]  # By step.
    diverged: int = 0  # Members of all batches that blew up.
    interrupted: bool = False


def _member_loss(piece: Piece, closure: Closure, options: dict[str, object]) -> Array:
    return loss_along(closure, piece, options)[0]


def _member_gradient(piece: Piece, closure: Closure, options: dict[str, object]) -> PyTree:
    (loss, finished), gradient = eqx.filter_value_and_grad(loss_along, has_aux=True)(closure, piece, options)
    # The cluster closure often blows up before it is trained, and must learn from the part before.
    # An Ursell closure starts stable, and that part would only pull it about.
    if closure.closes is Subject.CUMULANTS:
        gradient = jax.tree.map(lambda g: jnp.where(finished, g, jnp.nan), gradient)
    return (loss, finished), gradient


@program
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


def trainable(closure: Closure) -> PyTree:
    weights = eqx.filter(closure, eqx.is_inexact_array)
    if not jax.tree.leaves(weights):
        family = "LearnedUrsellClosure" if closure.closes is Subject.CUMULANTS else "LearnedClosure"
        raise ValueError(f"{type(closure).__name__} holds no arrays to train. Use a {family}, or add some.")
    return weights


def _batch_parts(batch: int, groups: list[Group]) -> list[int]:
    """Each group's part of a batch."""
    total = sum(len(group.runs) for group in groups)
    return [max(1, round(batch * len(group.runs) / total)) for group in groups]


def _over(f: Callable[..., PyTree], batches: list[Piece], closure: Closure, options: dict[str, object]) -> PyTree:
    """f of every member of the batches, which each share the devices."""
    found = [map_devices(f, pieces, closure, options) for pieces in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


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
    rate: float = 1e-3,
    validate_every: int = 20,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: object,
) -> Training:
    """Fit the arrays of a closure to exact runs, by gradients through the solver.

    Ctrl-C ends the training early, and returns the best closure so far.

    Args:
        closure: A closure.
        runs, validation: Pairs (system, result), with results of order "full". Each number of modes and each form of
            system is compiled apart. Validation runs are only solved, from start to end, to pick the best weights.
        order: The order to close. A learned closure knows its own.
        steps: The steps of the optimiser.
        batch: The pieces of runs in each step.
        window: Train on pieces of this many save intervals, each from an exact state. By default the pieces grow, from
            a sixteenth of a run to all of it.
        optimiser: One of optax. By default Adam along the principal axes of the gradients (SOAP).
        rate: The learning rate from which that default decays. A LearnedUrsellClosure needs about 3e-2.
        validate_every: The steps between two validations.
        seed: For the choice of the pieces.
        path: Where the closure's `save` writes the best weights, each time that they improve.
        progress: Show a bar on standard error.
        options: For `solve`. A fixed `dt` is usually the fastest, but a closure learns the errors of one too long.

    Returns:
        A `Training`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> exact = bb.solve(system, bb.condensate(system, 10, "full", orbital=[1, 0]), np.linspace(0, 1, 11))
        >>> runs = [(system, exact)]
        >>> training = bb.train_closure(bb.LearnedUrsellClosure(), runs, runs, steps=2, batch=1, dt=0.1, progress=False)
        >>> len(training.losses)
        2
    """
    check_is_closure(closure)
    order = as_count("order", getattr(closure, "order", None) if order is None else order, 2)
    steps = as_count("steps", steps)
    batch = as_count("batch", batch)
    every = as_count("validate_every", validate_every)
    groups = grouped("runs", runs, order)
    held_out = grouped("validation", validation, order)
    for system, exact in (group.runs[0] for group in groups + held_out):
        closure.check(exact.modes, order)
        make_problem(system, exact.state_at(0), exact.times, closure=closure, **options)
    weights = trainable(closure)
    if path is not None and not hasattr(closure, "save"):
        raise TypeError(f"path needs a closure with a save method, which {type(closure).__name__} lacks.")
    optimiser = optimiser or default_optimiser(steps, float(as_scalar("rate", rate, above=0)))
    window = None if window is None else as_count("window", window)
    fractions = _batch_parts(batch, groups)
    whole = [group.whole() for group in held_out]
    memory = optimiser.init(weights)
    rng = np.random.default_rng(seed)
    outcome = Training(closure, [], {})

    def validate(step: int) -> None:
        loss = float(np.mean(_over(_member_loss, whole, closure, options)))
        if loss < min(outcome.validation.values(), default=np.inf):
            outcome.closure = closure
            if path is not None:
                cast(LearnedClosure, closure).save(path)
        outcome.validation[step] = loss

    try:
        validate(0)
        for step in (bar := tqdm(range(1, steps + 1), file=sys.stderr, disable=not progress, mininterval=1)):
            offsets = [group.fixed(window) if window else group.growing(rng, step / steps) for group in groups]
            batches = [group.draw(rng, fraction, saves) for group, fraction, saves in zip(groups, fractions, offsets)]
            (losses, finished), gradients = _over(_member_gradient, batches, closure, options)
            closure, memory = _update(closure, gradients, optimiser, memory)
            outcome.losses.append(float(np.mean(losses)))
            outcome.diverged += int(np.sum(~finished))
            if step % every == 0 or step == steps:
                validate(step)
            bar.set_postfix(loss=outcome.losses[-1], best=min(outcome.validation.values()), refresh=False)
    except KeyboardInterrupt:
        outcome.interrupted = True
        warnings.warn("The training was interrupted. Its best closure so far is kept.", stacklevel=2)
    if outcome.diverged:
        skipped = "were skipped" if closure.closes is Subject.CUMULANTS else "were skipped from there on"
        text = (
            f"{outcome.diverged} of the {sum(fractions) * len(outcome.losses)} runs in training blew up, and {skipped}."
        )
        warnings.warn(f"{text} The weights with the best validation loss are kept.", stacklevel=2)
    return outcome
