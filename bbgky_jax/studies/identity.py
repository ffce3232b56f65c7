"""Whether a stored member of a sweep is the result of a given problem."""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..base import Array, __version__, local_devices, program
from ..methods.bogoliubov.runge_kutta import Staged
from ..observables.distance import trace_distance
from ..results.result import Result
from ..solver.problem import Problem
from ..solver.running import stream
from ..states.state import State
from ..storage.sweeps import Definition
from .devices import signature

_NOISE = 5  # Sampling errors.


@functools.cache
def _software() -> str:
    """The versions, with a digest of our source, as any change of that may change the lowered programs."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return f"{__version__}+{digest.hexdigest()[:12]} {jax.__version__}"


def _lowered(problem: Problem) -> str:
    """The equation and the observables, for one CPU whichever devices run them."""
    arrays, rest = eqx.partition(_defining(problem).on_one_device(), eqx.is_array)

    def program(arrays: Problem) -> PyTree:
        problem = eqx.combine(arrays, rest)
        t = problem.cursor.t
        y = problem.cursor.y
        return problem.equation(t, *problem.representation.unflatten(y)), problem.record(t, y)["observables"]

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
    with jax.default_device(local_devices()[0]):
        return jax.jit(program).trace(shapes).lower(lowering_platforms=("cpu",)).as_text()


def _solver(problem: Problem) -> str:
    """The solver's name, whatever its devices. `Staged` takes the steps of Dopri8, and is chosen for several."""
    solver = problem.stepping.solver
    return str(diffrax.Dopri8() if isinstance(solver, Staged) else solver)


def _defining(problem: Problem) -> Problem:
    """The problem without what is derived from the rest."""
    return eqx.tree_at(lambda p: p.stepping.limits.survey, problem, None, is_leaf=lambda x: x is None)


def _numbers(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """All of them in a row, and by how much each may differ between two machines."""
    leaves = jax.tree.leaves(eqx.filter(eqx.tree_at(lambda p: p.cursor, _defining(problem), None), eqx.is_array))
    arrays = [np.nan_to_num(np.ravel(x).astype(complex if np.iscomplexobj(x) else float).view(float)) for x in leaves]
    margins = [1e-12 * np.abs(x) + 1e-15 * min(np.abs(x).max(initial=0), 1) for x in arrays]
    state = np.ravel(problem.cursor.y)  # It may come from an iteration.
    margin = np.full(len(state), min(1e-9, 1e-5 / float(np.max(problem.equation.particles))))
    return np.concatenate([*arrays, state]), np.concatenate([*margins, margin])


class Recogniser:
    """Describes the members of one sweep. Those of one shape share the description of their code."""

    def __init__(self) -> None:
        self._codes: dict[Hashable, str] = {}

    def _code(self, problem: Problem) -> str:
        """The digest of the lowered equation and observables, and of the settings. Empty if it cannot tell all."""
        if (key := signature(problem)) not in self._codes:
            text = _lowered(problem)
            correction = jax.tree.structure(problem.equation.correction)
            settings = str((problem.representation, problem.keep, _solver(problem), correction, *problem.observe))
            settings += str(problem.equation.precision)
            digest = hashlib.sha256((text + re.sub(r" at 0x\w+", "", settings)).encode()).hexdigest()
            self._codes[key] = "" if "callback" in text else digest
        return self._codes[key]

    def define(self, problem: Problem) -> Definition:
        return Definition(_software(), self._code(problem), _numbers(problem)[0])

    def recognises(self, problem: Problem, stored: Definition | None, result: Callable[[], Result]) -> bool:
        """`result()` reads the member. It is needed only if other software wrote it, or its code calls the host."""
        if stored is None or stored.software != _software():
            return _reproduces(problem, result())
        numbers, margins = _numbers(problem)
        if stored.code != self._code(problem) or stored.numbers.shape != numbers.shape:
            return False
        with np.errstate(over="ignore"):
            same = bool(np.all(np.abs(stored.numbers - numbers) <= margins))
        return same and (bool(stored.code) or _reproduces(problem, result()))


@program
def _energies(problem: Problem, times: Array, states: State) -> Array:
    return jax.lax.map(lambda x: problem.equation.energy(*x), (times, states.coefficients, states.packed_orbitals))


def _reproduces(problem: Problem, result: Result) -> bool:
    """Whether the problem gives the result's states over the first interval, and its energies wherever it can tell."""
    shapes = (result.solved, result.representation, result.state.particles, set(result.observed))
    if shapes != (problem.representation, problem.kept, problem.equation.particles, set(problem.observe)):
        return False
    if not np.array_equal(result.times, problem.times):
        return False
    reached = np.flatnonzero(result.reached)
    if problem.keep is None:
        index = reached
        states = jax.tree.map(lambda x: x[reached], result.states)
    else:
        index = reached[-1:]
        states = jax.tree.map(lambda x: np.asarray(x)[None], result.state.with_vector(result.cursor.saved_y))
    energies = np.asarray(result.series["energy"])[index]
    # Earlier releases drew other Sobol points, and their ensembles have been migrated.
    noise = _NOISE * float(np.nanmax(result.sampling_error)) if getattr(result.solved, "sobol", False) else 0.0
    missed = np.abs(_energies(problem, result.times[index], states) - energies).max()
    if missed > (1e-9 + noise / result.state.count) * np.abs(energies).max() + 1e-13:
        return False
    done = 0
    for piece in stream(problem, problem.cursor):
        for row in range(min(len(piece.rows.states.coefficients), len(reached[:2]) - done)):
            ours = jax.tree.map(lambda x, row=row: x[row], piece.rows.states)
            theirs = result.state_at(done)
            if ours.packed_orbitals is None:
                distance = np.abs(ours.coefficients - theirs.coefficients).max()
            else:
                distance = trace_distance(ours, theirs)
            if not distance < 100 * problem.stepping.limits.atol + 1e-7 + noise:
                return False
            done += 1
        if done == len(reached[:2]):
            return True
    return False
