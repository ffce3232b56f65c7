"""The minimiser: preconditioned L-BFGS, on a field or on orbitals."""

import abc
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Linear, Scalar, branch, in_pieces, tree_where
from ...base.compiling import brief_program
from ...systems.base import System

MOST_ITERATIONS = 20_000
_PATIENCE = {True: 200, False: 4}  # Iterations without progress, with and without orbitals to vary.
# Progress is a relative fall of the energy, or a residual that shrinks so. A lattice of vortices that the points of a
# grid slowly turn makes no more than this.
_FALL = 1e-13
_SHRINK = 0.8
# The fraction of the predicted fall that a step must reach, and else its shortening.
_ARMIJO = 1e-4
_RETREAT = 0.3
_REFITTED = 3  # Iterations between two fits of the preconditioner, each of which applies it once more.
_ROUNDING = 4e-15  # Of the energy's scale.
_NOISE = 1000  # How many times more the rounding of a sum over many points may be.


class Evaluation(NamedTuple):
    point: PyTree
    energy: Array
    residual: Array  # How fast the point would move, in units of the scale.
    gradient: Array


class Objective(eqx.Module):
    """The energy of a system at t = 0, as a function of a point."""

    system: System
    scale: Array  # The spread of the lowest levels of h, which is the unit of residuals.
    particles: Array
    levels: tuple[Array, Array] | None  # On a fixed basis, the eigenvalues and the eigenvectors of h.
    moves: bool = eqx.field(static=True)  # If not, `evaluate` alone improves the point.
    memory: ClassVar[int]  # The steps that L-BFGS remembers.

    @property
    def first_piece(self) -> int:
        """Iterations that take no more than about a second."""
        return 2

    @abc.abstractmethod
    def step_shape(self, point: PyTree) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def evaluate(self, last: Evaluation, step: Array, goal: Array) -> tuple[Evaluation, Linear]:
        """The point one step from the last, and there roughly the inverse of the energy's curvature."""

    @abc.abstractmethod
    def allowed(self, point: PyTree, step: Array) -> Array:
        """The step within the constraints, and shortened if it is too long."""

    @abc.abstractmethod
    def chart(self, point: PyTree) -> PyTree:
        """The `Chart` about a stationary point."""

    def known_energy(self, point: PyTree, energy: Array) -> Array:
        """The energy of a minimum that has been found before, if the descent is falling into it. Else infinity."""
        return jnp.asarray(np.inf)


class _History(NamedTuple):
    """The last steps, in a ring of slots, with the changes of the gradient along them."""

    steps: PyTree
    changes: PyTree
    products: PyTree  # [i, j] is step i times change j, unless i is the newer. It is zero in slots without a step.
    newest: Array
    factor: Array  # Of the preconditioner.


class Search(NamedTuple):
    here: Evaluation
    step: Array  # The next one to try.
    history: _History
    best: PyTree  # The point that is returned,
    least: Array  # and its residual.
    mark: Array  # The energy and the residual at the last real progress.
    idle: Array
    iterations: Array
    ended: Array


def _learned(history: _History, step: Array, change: Array) -> _History:
    """The history with one more step, unless the energy curved down along it."""
    useful = jnp.vdot(step, change) > 0
    slot = (history.newest + 1) % len(history.steps)
    steps = history.steps.at[slot].set(jnp.where(useful, step.ravel(), 0.0))
    changes = history.changes.at[slot].set(jnp.where(useful, change.ravel(), 0.0))
    others = history.products.at[slot].set(0.0)
    column = (steps @ changes[slot]) * (jnp.diagonal(others) != 0).at[slot].set(True)
    return _History(
        steps, changes, others.at[:, slot].set(column), jnp.where(useful, slot, history.newest), history.factor
    )


def _rescaled(history: _History, precondition: Linear, shape: tuple[int, ...]) -> Array:
    """The factor that fits the preconditioner to the last step, within reason."""
    curvature = history.products[history.newest, history.newest]
    change = history.changes[history.newest]
    factor = curvature / (jnp.vdot(change, precondition(change.reshape(shape))) + TINY)
    return jnp.where(curvature > 0, jnp.clip(factor, 0.1, 40), 1.0)


def _quasi_newton(history: _History, gradient: Array, precondition: Linear) -> Array:
    """The two loops of L-BFGS, as linear solves, in the compact form of Byrd, Nocedal and Schnabel."""
    steps, changes, products, _, factor = history
    curvatures = jnp.diagonal(products)
    flat = gradient.ravel()
    used = curvatures > 0
    inverse = jnp.linalg.inv(products + jnp.diag(~used)) * used
    alpha = inverse @ (steps @ flat)
    guess = factor * precondition((flat - alpha @ changes).reshape(gradient.shape)).ravel()
    rest = inverse.T @ (curvatures * alpha - changes @ guess)
    return -(guess + rest @ steps).reshape(gradient.shape)


def _moved(objective: Objective, s: Search, goal: Array) -> Search:
    trial, precondition = objective.evaluate(s.here, s.step, goal)
    if not objective.moves:
        return s._replace(here=trial)
    slope = jnp.vdot(s.here.gradient, s.step)
    rounding = _ROUNDING * (jnp.abs(trial.energy) + 10 * objective.particles * objective.scale)
    rise = trial.energy - s.here.energy
    # Near the end, the fall of the energy is lost in rounding. The slopes at the two ends of a step still tell it.
    accepted = (rise <= _ARMIJO * slope + rounding) | (
        (rise < _NOISE * rounding) & (jnp.vdot(trial.gradient, s.step) < -slope)
    )
    history = _learned(s.history, accepted * s.step, trial.gradient - s.here.gradient)
    refit = partial(_rescaled, history, precondition, s.step.shape)
    is_due = accepted & (s.iterations % _REFITTED == 1)
    history = history._replace(factor=branch(is_due, refit, lambda: s.history.factor))
    onward = objective.allowed(trial.point, _quasi_newton(history, trial.gradient, precondition))
    # A step that fails is shortened. If it did not even point downhill, all that was learned is dropped.
    lost = ~accepted & (slope >= 0)
    return s._replace(
        here=tree_where(accepted, trial, s.here._replace(energy=s.here.energy + rounding)),
        step=jnp.where(accepted, onward, ~lost * _RETREAT * s.step),
        history=history._replace(products=~lost * history.products),
    )


@brief_program
def _advance(objective: Objective, goal: Array, search: Search, until: Array) -> Search:
    def step(s: Search) -> Search:
        s = _moved(objective, s, goal)
        point, energy, residual, _ = s.here
        fell = energy < s.mark[0] - _FALL * (jnp.abs(energy) + objective.scale)
        progress = fell | (residual < _SHRINK * s.mark[1])
        better = fell | (residual < s.least)
        least = jnp.where(better, residual, s.least)
        idle = jnp.where(progress, 0, s.idle + 1)
        is_known = jnp.isfinite(objective.known_energy(point, energy))
        return s._replace(
            best=tree_where(better, point, s.best),
            least=least,
            mark=jnp.where(progress, jnp.stack([energy, residual]), s.mark),
            idle=idle,
            iterations=s.iterations + 1,
            ended=(least <= goal) | (idle >= _PATIENCE[objective.moves]) | is_known,
        )

    return jax.lax.while_loop(lambda s: ~s.ended & (s.iterations < until), step, search)


def _described(search: Search) -> str:
    return f"energy {float(search.here.energy):.10g}, residual {float(search.least):.1e}"


def minimise(
    objective: Objective, start: PyTree, goal: Scalar, most: int = MOST_ITERATIONS, title: str = "Ground state"
) -> Search:
    """Descend until the residual is at the goal, or stalls."""
    constant = np.zeros(objective.step_shape(start))
    past = np.zeros((objective.memory, constant.size))
    infinity = np.asarray(np.inf)
    zero = np.asarray(0)
    history = _History(past, past, np.zeros((objective.memory,) * 2), zero, np.ones(()))
    here = Evaluation(start, infinity, infinity, constant)
    search = Search(here, constant, history, start, infinity, np.full(2, np.inf), zero, zero, np.asarray(False))
    advance = partial(_advance, objective, goal + np.zeros(()))
    return in_pieces(advance, search, objective.first_piece, min(most, MOST_ITERATIONS), title, _described)
