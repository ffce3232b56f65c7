"""The search for the lowest energy: an eigensolver for the wavefunction, inside L-BFGS for the orbitals."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import is_traced
from ..base.compiling import program
from ..base.progress import late_bar
from ..base.split import gram, transform
from .davidson import lowest_vector
from .variational import EMPTY, Point, Variational, hermitian_power

MOST_ITERATIONS = 20_000
_MEMORY = 10
_PATIENCE = {True: 200, False: 4}  # Iterations without progress, with and without orbitals to vary.


class Search(NamedTuple):
    point: Point
    energy: Any
    residual: Any
    best: Point
    least: Any  # The residual of `best`.
    mark: Any  # The energy and the residual at the last real progress.
    idle: Any
    iterations: Any
    gradient: Any = None
    direction: Any = None
    steps: Any = None  # The last few, the newest first, and the changes of the gradient along them.
    changes: Any = None
    shift: Any = None


def _wavefunction(
    variational: Variational, hamiltonian: Any, psi: Array, offset: Array, tolerance: Array, steps: Any
) -> Any:
    fock = variational.fock

    def apply(x: Array) -> Array:
        return fock.apply(hamiltonian, x) - offset * x

    if psi.shape[1] == 1:
        return offset + jnp.vdot(psi, apply(psi)), psi, jnp.zeros(())
    diagonal, gap = fock.diagonal(hamiltonian) - offset, variational.scale / 2

    def precondition(residual: Array, value: Array) -> Array:
        return residual / (jnp.maximum(diagonal - value, 0) + gap)

    value, psi, residual = lowest_vector(apply, precondition, psi, gap, tolerance * variational.scale, steps)
    return offset + value, psi, residual / variational.scale


def _offset(s: Search) -> Array:
    return jnp.where(jnp.isfinite(s.energy), s.energy, 0.0)


def _fixed_step(variational: Variational, s: Search, goal: Array) -> Search:
    work = sum(block.weight.size for block in variational.fock.blocks) + 20 * s.point.psi.size
    steps = jnp.where(s.iterations == 0, 3, int(np.clip(2e8 / work, 40, 3000)))
    hamiltonian = variational.hamiltonian(s.point.orbitals)
    energy, psi, residual = _wavefunction(variational, hamiltonian, s.point.psi, _offset(s), goal / 2, steps)
    return s._replace(point=s.point._replace(psi=psi), energy=energy, residual=residual)


def _quasi_newton(gradient: Array, steps: Array, changes: Array, precondition: Any) -> Array:
    """L-BFGS's two loops, as triangular solves. Slots that are not in use hold zeros."""
    s, y, g = steps.reshape(_MEMORY, -1), changes.reshape(_MEMORY, -1), gradient.ravel()
    products = s @ y.T
    curvature = jnp.diagonal(products)
    triangle = jnp.tril(products) + jnp.diag(curvature == 0)
    alpha = jax.scipy.linalg.solve_triangular(triangle, s @ g, lower=True)
    guess, newest = jax.vmap(precondition)(jnp.stack([g - alpha @ y, y[0]]).reshape(2, *gradient.shape)).reshape(2, -1)
    guess *= jnp.where(curvature[0] > 0, jnp.clip(curvature[0] / (newest @ y[0] + 1e-300), 0.05, 20), 0.5)
    rest = jax.scipy.linalg.solve_triangular(triangle.T, curvature * alpha - y @ guess, lower=False)
    return -(guess + rest @ s).reshape(gradient.shape)


def _moving_step(variational: Variational, s: Search, goal: Array) -> Search:
    fock, n, scale = variational.fock, variational.particles, variational.scale
    # It is renewed at each power of two. The count decides, as the pieces of a search follow the clock.
    renews = s.iterations & (s.iterations - 1) == 0
    s = s._replace(shift=jax.lax.cond(renews, lambda: variational.shift(s.point), lambda: s.shift))
    trial = s.point.orbitals + s.direction
    trial = transform(hermitian_power(gram(trial, trial), jax.lax.rsqrt).T, trial)
    (operator, diagonal), pull_back = jax.vjp(variational.hamiltonian, trial)
    accuracy = jnp.maximum(0.3 * jnp.minimum(s.residual, 1.0), goal / 3)  # More would be lost at the next step.
    energy, psi, wave_residual = _wavefunction(variational, (operator, diagonal), s.point.psi, _offset(s), accuracy, 60)
    rho = fock.density(psi)
    subsets = n * (n - 1) / 2 if fock.order == 2 else n
    gradient = variational.project(trial, pull_back((subsets * rho.T, jnp.zeros_like(diagonal)))[0])
    populations, natural = jnp.linalg.eigh(variational.one_body_density(rho))

    def per_atom(x: Array, least: Any) -> Array:
        return transform(((natural / (jnp.maximum(populations, 0) + least)) @ natural.conj().T).T, x)

    force = jnp.sqrt(jnp.abs(jnp.vdot(gradient, per_atom(gradient, EMPTY))) / n) / (2 * scale)
    filled = transform((natural * jnp.sqrt(jnp.maximum(populations, 0))).T, trial)
    spatial = variational.preconditioner(3 * s.shift, (filled**2).sum((0, 1)))

    def precondition(x: Array) -> Array:
        # An orbital moves only once its population is above the error of the others.
        return variational.project(trial, per_atom(spatial(x), n * jnp.minimum(force, 1.0) ** 2 * 3e-3 + 1e-3 * EMPTY))

    change = gradient - s.gradient
    learns = jnp.vdot(s.direction, change) > 0
    steps, changes = (
        jnp.where(learns, jnp.concatenate([new[None], old[:-1]]), old)
        for new, old in ((s.direction, s.steps), (change, s.changes))
    )
    direction = variational.project(trial, _quasi_newton(gradient, steps, changes, precondition))
    direction *= jnp.minimum(1.0, 0.5 / jnp.sqrt((direction**2).sum((0, 2)).max() + 1e-300))
    residual = jnp.maximum(force, wave_residual)
    moved = s._replace(
        point=Point(psi, trial),
        energy=energy,
        residual=residual,
        gradient=gradient,
        direction=direction,
        steps=steps,
        changes=changes,
    )
    rounding = 4e-15 * (jnp.abs(energy) + n * scale * 10)
    accepted = energy <= s.energy + 1e-4 * jnp.vdot(s.gradient, s.direction) + rounding
    descends = jnp.vdot(s.gradient, s.direction) < 0
    retreat = s._replace(
        direction=jnp.where(descends, 0.3, 0.0) * s.direction, steps=descends * s.steps, changes=descends * s.changes
    )
    retreat = retreat._replace(energy=s.energy + rounding)
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, retreat)


def _is_over(variational: Variational, s: Search, goal: Any) -> Any:
    return (s.least <= goal) | (s.idle >= _PATIENCE[variational.moves]) | (s.iterations >= MOST_ITERATIONS)


@program
def _advance(variational: Variational, search: Search, goal: Array, until: Array) -> Search:
    def step(s: Search) -> Search:
        s = (_moving_step if variational.moves else _fixed_step)(variational, s, goal)
        fell = s.energy < s.mark[0] - 1e-11 * (jnp.abs(s.energy) + variational.scale)
        progress = fell | (s.residual < 0.8 * s.mark[1])
        better = fell | (s.residual < s.least)
        return s._replace(
            best=jax.tree.map(lambda a, b: jnp.where(better, a, b), s.point, s.best),
            least=jnp.where(better, s.residual, s.least),
            mark=jnp.where(progress, jnp.stack([s.energy, s.residual]), s.mark),
            idle=jnp.where(progress, 0, s.idle + 1),
            iterations=s.iterations + 1,
        )

    return jax.lax.while_loop(lambda s: ~_is_over(variational, s, goal) & (s.iterations < until), step, search)


def minimise(variational: Variational, start: Point, goal: Any, most: int = MOST_ITERATIONS) -> Search:
    """It ends at the goal, or when it stalls. Outside `jit`, it runs a second at a time, and shows a long search."""
    infinity, zero, goal = np.asarray(np.inf), np.asarray(0), goal + np.zeros(())
    search = Search(start, infinity, infinity, start, infinity, np.full(2, np.inf), zero, zero)
    if variational.moves:
        still, past = np.zeros(start.orbitals.shape), np.zeros((_MEMORY, *start.orbitals.shape))
        search = search._replace(gradient=still, direction=still, steps=past, changes=past, shift=np.zeros(()))
    budget, layout = 2, "Ground state: {n} iterations [{elapsed}{postfix}]"
    with late_bar(layout) as bar:
        while True:
            before, clock = int(search.iterations), time.perf_counter()
            until = most if is_traced(variational, start) else min(before + budget, most)
            search = _advance(variational, search, goal, np.asarray(until))
            if is_traced(search):
                return _advance(variational, search, goal, np.asarray(most)) if until < most else search
            done = int(search.iterations)
            if _is_over(variational, jax.device_get(search), goal) or done >= most:
                return search
            budget = int(np.clip((done - before) / (time.perf_counter() - clock), 1, 30 * budget))
            bar.set_postfix_str(f"energy {float(search.energy):.10g}, residual {float(search.least):.1e}", False)
            bar.update(done - before)
