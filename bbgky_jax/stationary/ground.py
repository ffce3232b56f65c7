"""Ground states by imaginary time."""

import dataclasses
import warnings
from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..base.checks import AccuracyWarning, as_scalar, is_traced
from ..base.compiling import program
from ..base.split import transform
from ..closures.base import AbstractClosure
from ..closures.cluster import ClusterClosure
from ..dynamics.imaginary import Relaxation
from ..dynamics.rdm import Rdm
from ..dynamics.representation import Representation
from ..results.health import NEGATIVE, edge_shares, grid_warnings
from ..solver.march import Method, march
from ..solver.problem import make_problem
from ..solver.schedule import Stops, schedule
from ..states.arguments import pack_orbitals, plan_state
from ..states.condensate import condensate
from ..states.cursor import Cursor, Status, start
from ..states.state import Order, State
from ..systems.drive import value_at
from ..systems.spectrum import lowest_orbitals
from ..systems.trap import GridSystem, System

# In imaginary time the hierarchy's stiffness grows as N, and its rounding errors as N².
_LARGEST_RELAXED = 1000
_ROUNDING = 1e-13  # Times N² for the hierarchy: a residual below this that has stopped falling is noise.


class NotConverged(RuntimeError):
    """Imaginary time did not reach a fixed point. `state` is the closest that it came, with its `residual`."""

    def __init__(self, message: str, state: State, residual: float) -> None:
        super().__init__(message)
        self.state, self.residual = state, residual


@program
def _relax(equation: Relaxation, method: Method, cursor: Cursor, stops: Stops) -> tuple[Cursor, Array]:
    cursor = march(equation, method, lambda t, y: {}, cursor, stops)[0]
    return cursor, equation.residual(*equation.representation.unflatten(cursor.y))


class _ByPopulation(eqx.Module):
    """Weighs the orbitals' errors by √ρ₁. The rate of a nearly empty orbital is noisy, and would force tiny steps."""

    root: Any
    representation: Representation = eqx.field(static=True)

    def __init__(self, state: State, least: float) -> None:
        populations, orbitals = np.linalg.eigh(state.rdm(1))
        self.root = (orbitals * np.sqrt(np.maximum(populations, least**2))) @ orbitals.conj().T
        self.representation = state.representation

    def __call__(self, error: Array) -> Array:
        coefficients, orbitals = self.representation.unflatten(error)
        return self.representation.flatten(coefficients, transform(self.root.T, orbitals))


def _normalised(state: State, y: np.ndarray) -> State:
    """The state in `y`, rid of the drift in its norms."""
    representation: Any = state.representation
    coefficients, orbitals = representation.unflatten(y)
    if orbitals is not None:
        left, _, right = np.linalg.svd((orbitals[0] + 1j * orbitals[1]).T, full_matrices=False)
        orbitals = pack_orbitals(left @ right)
    return State(representation.normalise(coefficients), orbitals, state.count, state.representation)


def _warn_about(system: System, state: State) -> None:
    found = []
    if isinstance(system, GridSystem):
        edges = np.asarray(state.map(edge_shares)) * [bool(system.confines), True]
        found += grid_warnings(None, edges[None], np.asarray(state.natural_populations(1))[None])
    if (
        state.order != "full"
        and state.representation.order > 1
        and (lowest := state.natural_populations(2)[-1]) < NEGATIVE
    ):
        found.append(f"The ground state's 2-RDM is not physical: it has the eigenvalue {lowest:.2g}. Raise the order.")
    if state.order == 2 and state.count > 2 and state.modes > 1:
        found.append("At order 2, imaginary time finds only a part of the correlations. Use order 3, and truncate.")
    for text in found:
        warnings.warn(text, AccuracyWarning, stacklevel=3)


def _scaled_up(system: System, count: Any, order: Order, options: dict[str, Any]) -> State | None:
    """The ground state of fewer particles in the same mean field, with its depleted part scaled as 1/N.

    None, if that is not a weakly depleted condensate.
    """
    strength: Any = (lambda s: s.strength) if isinstance(system, GridSystem) else (lambda s: s.v)
    stronger = np.asarray(value_at(strength(system), 0.0)) * (count - 1) / (_LARGEST_RELAXED - 1)
    small = ground_state(eqx.tree_at(strength, system, stronger), _LARGEST_RELAXED, order, **options)
    populations, orbitals = np.linalg.eigh(small.rdm(1))
    pure, share = (
        Rdm(small.representation.basis, small.representation.order).condensate(orbitals[:, -1]),
        _LARGEST_RELAXED / count,
    )
    scaled = State((1 - share) * pure + share * small.coefficients, small.packed_orbitals, count, small.representation)
    return scaled if populations[-1] > 0.99 else None


def ground_state(
    system: System,
    particles: int,
    order: Order,
    *,
    modes: int | None = None,
    guess: State | None = None,
    closure: AbstractClosure = ClusterClosure(),
    tolerance: float | None = None,
    max_time: float | None = None,
) -> State:
    """The ground state of the system at t = 0, by propagation in imaginary time.

    The truncated hierarchy is not variational, and order 2 finds only a part of the correlation energy.
    Use order 3 or higher, and `truncate`. Raises `NotConverged` if no fixed point is reached.

    A condensate of over 1000 particles is relaxed with 1000 in the same mean field, and its depleted part
    scaled as 1/N. That leaves a relative error of order 1/1000 in the depletion, and in the condensate's shape.

    Args:
        guess: Where to start, by default from `condensate`. Its symmetries are conserved.
        tolerance: The residual at which to stop: the rate of change in units of the spread of the lowest
            levels of h. The default is 1e-9, or where rounding stops it from falling, if that is below 1e-13 N².
        max_time: The imaginary time at which to give up. The default is 3000 in the same units.
    """
    if is_traced(system, particles, guess):
        raise TypeError("ground_state iterates in Python, so it cannot be traced. Call it outside jit and grad.")
    representation, count = plan_state(system, particles, order, guess.modes if modes is None and guess else modes)
    if order == 1 and count > 1:
        raise ValueError(
            "ground_state needs order 2 or higher, as order 1 holds no correlation. For mean field, use modes=1."
        )
    if count > _LARGEST_RELAXED and order != "full":
        fewer = guess and dataclasses.replace(guess, count=np.asarray(float(_LARGEST_RELAXED)))
        options: Any = {
            "modes": modes,
            "guess": fewer,
            "closure": closure,
            "tolerance": tolerance,
            "max_time": max_time,
        }
        if (scaled := _scaled_up(system, count, order, options)) is not None:
            return scaled
    state = condensate(system, particles, order, modes=representation.modes) if guess is None else guess
    if state.representation != representation or state.count != count:
        raise ValueError(f"guess is {state}, which differs in particles, order or modes from what is asked for.")
    problem = make_problem(system, state, [0.0, 1.0], closure=closure, solver=diffrax.Tsit5())
    if not problem.equation.closed:
        closure.check(representation.modes, representation.order + 1)
    equation = Relaxation(**{f.name: getattr(problem.equation, f.name) for f in dataclasses.fields(problem.equation)})
    representation.require(equation.workspace)
    scale = np.ptp(lowest_orbitals(system, min(max(representation.modes, 3), system.space.size))[0]) or 1.0
    noise = _ROUNDING * (1 if equation.closed else count**2)
    loosest = min(1e-7, 1e-5 / count)
    goal = 1e-9 if tolerance is None else as_scalar("tolerance", tolerance, above=0)
    max_time = 3000 / scale if max_time is None else as_scalar("max_time", max_time, above=0)

    cursor, best, least, residual, idle, at_floor = problem.cursor, state, np.inf, 1.0, 0, False
    while residual > goal and not at_floor and cursor.t < max_time and cursor.step_state.status == Status.OK:
        # Only the end point matters, so the steps need to be just accurate enough for the residual to fall.
        accuracy = np.asarray(np.clip(1e-5 * residual, 1e-15, loosest))
        weigh = _ByPopulation(state, float(accuracy / loosest)) if state.on_grid else None
        limits = dataclasses.replace(
            problem.method.limits, rtol=accuracy, atol=accuracy, duration=3000 / scale, weigh=weigh, survey=None
        )
        end = min(1.1 * cursor.t + 3 / scale, max_time)
        stops = schedule(np.array([cursor.t, end]), np.zeros(0))[0]
        cursor, rate = jax.device_get(
            _relax(equation, dataclasses.replace(problem.method, limits=limits), cursor, stops)
        )
        state, residual = _normalised(state, cursor.y), float(rate) / scale
        cursor = start(cursor.t, state.vector)._replace(step_state=cursor.step_state)
        best, least, idle = (state, residual, 0) if residual < least else (best, least, idle + 1)
        at_floor = idle >= 3 and least < noise and residual < 10 * noise
    if not (least <= goal or (at_floor and tolerance is None)):
        if cursor.step_state.status != Status.OK:
            why, remedy = "the equations became unstable or too stiff", 'Try another order, or "full".'
        elif at_floor:
            why, remedy = "only rounding errors were left", "Raise tolerance, or leave it out."
        else:
            why, remedy = "max_time ran out", "Raise max_time or tolerance, or give a better guess."
        raise NotConverged(
            f"The ground state did not converge: {why} at τ = {cursor.t:.4g}, and the least residual was "
            f"{least:.2g}, against a tolerance of {goal:.2g}. {remedy}",
            best,
            least,
        )
    _warn_about(system, best)
    return best
