"""The search for the lowest energy: an eigensolver for the wavefunction, inside L-BFGS for the orbitals."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Linear, Scalar, chosen, is_traced, late_bar, transform
from ...base.compiling import brief_program
from ...fock.sectors import Hamiltonian
from .davidson import lowest_vector
from .variational import EMPTY, Point, Variational, orthonormalised

MOST_ITERATIONS = 20_000
_MEMORY = 10  # The steps that L-BFGS remembers.
_PATIENCE = {True: 200, False: 4}  # Iterations without progress, with and without orbitals to vary.
_FALL, _SHRINK = 1e-11, 0.8  # Progress is a relative fall of the energy beyond rounding, or a residual that shrinks so.
_WORK = 2e8  # Table entries that one iteration may touch, which takes about a second.
_INNER_STEPS = 60  # Of the eigensolver, between two steps of the orbitals.
_LONGEST = 0.5  # The step of an orbital, whose norm is 1.
_ARMIJO, _RETREAT = 1e-4, 0.3  # The share of the predicted fall that a step must reach, and else its shortening.


class _History(NamedTuple):
    """What L-BFGS keeps."""

    gradient: Array
    direction: Array
    steps: Array  # The last few, the newest first,
    changes: Array  # and the changes of the gradient along them.


class Search(NamedTuple):
    point: Point
    energy: Array
    residual: Array
    best: Point
    least: Array  # The residual of `best`.
    mark: Array  # The energy and the residual at the last real progress.
    idle: Array
    iterations: Array
    shift: Array  # The energy of a typical excitation, for the preconditioner.
    history: PyTree  # What its method remembers.


class Method(NamedTuple):
    step: Callable[..., Search]  # Of the variational problem, the search and the goal.
    memory: Callable[[Point], PyTree]  # The first history, from the start.


def _wavefunction(
    variational: Variational, hamiltonian: Hamiltonian, s: Search, tolerance: Array, steps: Scalar
) -> tuple[Array, Array, Array]:
    """The lowest level, its ψ and its residual. The energy so far is taken out of H, which keeps more digits."""
    fock, psi, offset = variational.fock, s.point.psi, jnp.where(jnp.isfinite(s.energy), s.energy, 0.0)

    def apply(x: Array) -> Array:
        return fock.apply(hamiltonian, x) - offset * x

    if psi.shape[1] == 1:
        return offset + jnp.vdot(psi, apply(psi)), psi, jnp.zeros(())
    diagonal, gap = fock.diagonal(hamiltonian) - offset, variational.scale / 2

    def precondition(residual: Array, value: Array) -> Array:
        return residual / (jnp.maximum(diagonal - value, 0) + gap)

    value, psi, residual = lowest_vector(apply, precondition, psi, gap, tolerance * variational.scale, steps)
    return offset + value, psi, residual / variational.scale


def _fixed_step(variational: Variational, s: Search, goal: Array) -> Search:
    work = sum(block.weight.size for block in variational.fock.blocks) + 20 * s.point.psi.size
    steps = jnp.where(s.iterations == 0, 3, int(np.clip(_WORK / work, 40, 3000)))  # The first only finds the offset.
    hamiltonian = variational.hamiltonian(s.point.orbitals)
    energy, psi, residual = _wavefunction(variational, hamiltonian, s, goal / 2, steps)
    return s._replace(point=s.point._replace(psi=psi), energy=energy, residual=residual)


def _quasi_newton(gradient: Array, steps: Array, changes: Array, precondition: Linear) -> Array:
    """L-BFGS's two loops, as triangular solves. Slots that are not in use hold zeros."""
    s, y, g = steps.reshape(_MEMORY, -1), changes.reshape(_MEMORY, -1), gradient.ravel()
    products = s @ y.T
    curvature = jnp.diagonal(products)
    triangle = jnp.tril(products) + jnp.diag(curvature == 0)
    alpha = jax.scipy.linalg.solve_triangular(triangle, s @ g, lower=True)
    guess, newest = jax.vmap(precondition)(jnp.stack([g - alpha @ y, y[0]]).reshape(2, *gradient.shape)).reshape(2, -1)
    # The preconditioner is scaled to the last step, within reason. At first it is halved, as E' = 2 H φ.
    guess *= jnp.where(curvature[0] > 0, jnp.clip(curvature[0] / (newest @ y[0] + TINY), 0.05, 20), 0.5)
    rest = jax.scipy.linalg.solve_triangular(triangle.T, curvature * alpha - y @ guess, lower=False)
    return -(guess + rest @ s).reshape(gradient.shape)


def _orbital_gradient(variational: Variational, s: Search, orbitals: Array, goal: Array) -> tuple[Search, Array, Array]:
    """The search at these orbitals with ψ solved for, the gradient by the orbitals, and N ρ₁."""
    fock, n = variational.fock, variational.particles
    hamiltonian, pull_back = jax.vjp(variational.hamiltonian, orbitals)
    accuracy = jnp.maximum(0.3 * jnp.minimum(s.residual, 1.0), goal / 3)  # More would be lost at the next step.
    energy, psi, residual = _wavefunction(variational, hamiltonian, s, accuracy, _INNER_STEPS)
    # By Hellmann and Feynman, the slope of the energy by the matrix elements is the RDM.
    rho, subsets = fock.density(psi), n * (n - 1) / 2 if fock.order == 2 else n
    gradient = variational.project(orbitals, pull_back((subsets * rho.T, jnp.zeros_like(hamiltonian[1])))[0])
    moved = s._replace(point=Point(psi, orbitals), energy=energy, residual=residual)
    return moved, gradient, variational.one_body_density(rho)


def _metric(variational: Variational, s: Search, gradient: Array, rho1: Array) -> tuple[Array, Linear]:
    """The residual of the orbitals, and the preconditioner: (N ρ₁)⁻¹ among them, and roughly h⁻¹ on each."""
    (populations, natural), n, orbitals = jnp.linalg.eigh(rho1), variational.particles, s.point.orbitals
    populations = jnp.maximum(populations, 0)

    def per_atom(x: Array, least: Scalar) -> Array:
        return transform(((natural / (populations + least)) @ natural.conj().T).T, x)

    force = jnp.sqrt(jnp.abs(jnp.vdot(gradient, per_atom(gradient, EMPTY))) / n) / (2 * variational.scale)
    filled = transform((natural * jnp.sqrt(populations)).T, orbitals)
    spatial = variational.preconditioner(3 * s.shift, (filled**2).sum((0, 1)))
    # An orbital moves only once its population is above the error of the others.
    least = n * jnp.minimum(force, 1.0) ** 2 * 3e-3 + 1e-3 * EMPTY
    return force, lambda x: variational.project(orbitals, per_atom(spatial(x), least))


def _learned(history: _History, gradient: Array, precondition: Linear, project: Linear) -> _History:
    """With the last step, unless the energy curved down along it, and with the next direction."""
    change = gradient - history.gradient
    steps: Array = jnp.concatenate([history.direction[None], history.steps[:-1]])
    changes: Array = jnp.concatenate([change[None], history.changes[:-1]])
    steps, changes = chosen(jnp.vdot(history.direction, change) > 0, (steps, changes), history[2:])
    direction = project(_quasi_newton(gradient, steps, changes, precondition))
    longest = jnp.sqrt((direction**2).sum((0, 2)).max() + TINY)
    return _History(gradient, direction * jnp.minimum(1.0, _LONGEST / longest), steps, changes)


def _retreated(history: _History) -> _History:
    """With a shorter step. If its direction did not even descend, all that was learned is dropped."""
    gradient, direction, steps, changes = history
    descends = jnp.vdot(gradient, direction) < 0
    return _History(gradient, descends * _RETREAT * direction, descends * steps, descends * changes)


def _moving_step(variational: Variational, s: Search, goal: Array) -> Search:
    history = s.history
    # It is renewed at each power of two. The count decides, as the pieces of a search follow the clock.
    renews = s.iterations & (s.iterations - 1) == 0
    s = s._replace(shift=jax.lax.cond(renews, lambda: variational.shift(s.point), lambda: s.shift))
    trial = orthonormalised(s.point.orbitals + history.direction)
    moved, gradient, rho1 = _orbital_gradient(variational, s, trial, goal)
    force, precondition = _metric(variational, moved, gradient, rho1)
    learned = _learned(history, gradient, precondition, partial(variational.project, trial))
    moved = moved._replace(residual=jnp.maximum(force, moved.residual), history=learned)
    rounding = 4e-15 * (jnp.abs(moved.energy) + variational.particles * variational.scale * 10)
    accepted = moved.energy <= s.energy + _ARMIJO * jnp.vdot(history.gradient, history.direction) + rounding
    return chosen(accepted, moved, s._replace(energy=s.energy + rounding, history=_retreated(history)))


def _no_history(start: Point) -> _History:
    still, past = np.zeros(start.orbitals.shape), np.zeros((_MEMORY, *start.orbitals.shape))
    return _History(still, still, past, past)


FIXED_ORBITALS = Method(_fixed_step, lambda start: None)
MOVING_ORBITALS = Method(_moving_step, _no_history)


def _is_over(variational: Variational, s: Search, goal: Scalar) -> Array:
    return (s.least <= goal) | (s.idle >= _PATIENCE[variational.moves]) | (s.iterations >= MOST_ITERATIONS)


@brief_program
def _advance(method: Method, variational: Variational, search: Search, goal: Array, until: Array) -> Search:
    def step(s: Search) -> Search:
        s = method.step(variational, s, goal)
        fell = s.energy < s.mark[0] - _FALL * (jnp.abs(s.energy) + variational.scale)
        progress = fell | (s.residual < _SHRINK * s.mark[1])
        better = fell | (s.residual < s.least)
        return s._replace(
            best=chosen(better, s.point, s.best),
            least=jnp.where(better, s.residual, s.least),
            mark=jnp.where(progress, jnp.stack([s.energy, s.residual]), s.mark),
            idle=jnp.where(progress, 0, s.idle + 1),
            iterations=s.iterations + 1,
        )

    return jax.lax.while_loop(lambda s: ~_is_over(variational, s, goal) & (s.iterations < until), step, search)


def _begun(method: Method, start: Point) -> Search:
    infinity, zero, mark = np.asarray(np.inf), np.asarray(0), np.full(2, np.inf)
    return Search(start, infinity, infinity, start, infinity, mark, zero, zero, np.zeros(()), method.memory(start))


def minimise(
    method: Method, variational: Variational, start: Point, goal: Scalar, most: int = MOST_ITERATIONS
) -> Search:
    """It ends at the goal, or when it stalls. Outside `jit`, it runs a second at a time, and shows a long search."""
    search, goal = _begun(method, start), goal + np.zeros(())
    budget, layout = 2, "Ground state: {n} iterations [{elapsed}{postfix}]"
    with late_bar(layout) as bar:
        while True:
            before, clock = int(search.iterations), time.perf_counter()
            until = most if is_traced(variational, start) else min(before + budget, most)
            search = _advance(method, variational, search, goal, np.asarray(until))
            if is_traced(search):
                return _advance(method, variational, search, goal, np.asarray(most)) if until < most else search
            done = int(search.iterations)
            if _is_over(variational, jax.device_get(search), goal) or done >= most:
                return search
            budget = int(np.clip((done - before) / (time.perf_counter() - clock), 1, 30 * budget))
            bar.set_postfix_str(f"energy {float(search.energy):.10g}, residual {float(search.least):.1e}", False)
            bar.update(done - before)
