"""Ground states by the imaginary time of Krönke and Schmelcher.

For the hierarchy it is not variational. Its stiffness grows as N, and its rounding errors as N².
"""

import dataclasses
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Cause, Diagnostic, Scalar, as_scalar, gram, is_traced, program, transform, warn
from ...closures.base import Closure, Subject
from ...closures.cluster import ClusterClosure
from ...diagnostics.table import NEGATIVE
from ...fock.packing import to_complex, unpack
from ...solver.march import march
from ...solver.options import Options
from ...solver.problem import pose
from ...solver.schedule import Stops, schedule
from ...solver.segment import Stepping
from ...states.abilities import Hierarchy, NumberStates
from ...states.arguments import pack_orbitals
from ...states.condensate import condensate_in
from ...states.cursor import Cursor, Status, start
from ...states.representation import Representation
from ...states.state import State
from ...stationary.failure import NotConverged
from ...stationary.search.landscape import GOAL, Landscape
from ...systems.base import System
from ...systems.spinor import uncoupled
from .equation import OrbitalEquation, as_regularisation
from .motion import project_out

_ROUNDING = 1e-13  # Times N² for the hierarchy: a residual below this that has stopped falling is noise.
_LONGEST = 3000.0  # In units of the scale. It resolves a gap of a hundredth of that.
# The error of a step while the residual is large,
_LOOSEST = 1e-7
_PER_PARTICLE = 1e-5
_FRACTION = 1e-5  # and then its fraction of the residual. A larger one holds that up.


class Relaxation(OrbitalEquation):
    """The system at t = 0, in imaginary time. The closure is applied twice."""

    representation: NumberStates = eqx.field(static=True)

    @property
    def workspace(self) -> int:
        return self.representation.relaxation_workspace(self.truncation)

    def hoisted(self) -> "Relaxation":
        return self

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array | None, Array]:
        elements = self.elements(0.0, orbitals)
        truncation = self.truncation_at(elements)
        rate = self.representation.relaxation_rate(coefficients, elements, truncation)
        if orbitals is None:
            return rate, None, jnp.zeros(2)
        field = self.mean_field(orbitals, elements, self.representation.densities(coefficients, truncation))
        return rate, -project_out(orbitals, elements.h_orbitals + field), jnp.zeros(2)

    def residual(self, coefficients: Array, orbitals: Array | None) -> Array:
        """The largest rate of an element, or the rate of the orbitals, each weighted by its population."""
        rate, orbital_rate, _ = self(0.0, coefficients, orbitals)
        if orbital_rate is None:
            return jnp.abs(rate).max()
        motion = jnp.trace(gram(orbital_rate, orbital_rate) @ unpack(self.representation.reduce(coefficients, 1)))
        return jnp.maximum(jnp.abs(rate).max(), jnp.sqrt(jnp.abs(motion)))


@program
def _relax(equation: Relaxation, stepping: Stepping, cursor: Cursor, stops: Stops) -> tuple[Cursor, Array]:
    cursor = march(equation, stepping, lambda t, y: {}, cursor, stops)[0]
    return cursor, equation.residual(*equation.representation.unflatten(cursor.y))


class _ByPopulation(eqx.Module):
    """Weighs the orbitals' errors by √ρ₁. The rate of a nearly empty orbital is noisy, and would force tiny steps."""

    root: Array
    representation: Representation = eqx.field(static=True)

    def __init__(self, state: State, least: float) -> None:
        populations, orbitals = np.linalg.eigh(state.rdm(1))
        self.root = (orbitals * np.sqrt(np.maximum(populations, least**2))) @ orbitals.conj().T
        self.representation = state.representation

    def __call__(self, error: Array) -> Array:
        coefficients, orbitals = self.representation.unflatten(error)
        return self.representation.flatten(coefficients, transform(self.root.T, cast(Array, orbitals)))


def _normalised(state: State, y: np.ndarray) -> State:
    """The state in `y`, rid of the drift in its norms."""
    representation = cast(NumberStates, state.representation)
    coefficients, orbitals = representation.unflatten(y)
    if orbitals is not None:
        left, _, right = np.linalg.svd(to_complex(orbitals).T, full_matrices=False)
        orbitals = pack_orbitals(left @ right)
    return State(representation.normalise(coefficients), orbitals, state.count, state.representation)


def relax(
    system: System, state: State, closure: Closure, scale: float, tolerance: Scalar | None, max_time: Scalar | None
) -> State:
    """`scale` is the unit of the residual."""
    representation = state.representation
    count = state.count
    closed = cast(NumberStates, representation).is_closed(count)
    if not closed:
        closure.check(representation.modes, representation.order)
        closure.check(representation.modes, representation.order + 1)
    equation = Relaxation(
        uncoupled(system),
        cast(NumberStates, representation),
        count,
        regularisation=as_regularisation(None, count),
        gauge="zero",
        closure=None if closed else closure,
        closed=closed,
    )
    representation.require(equation.workspace)
    problem = pose(equation, state, np.arange(2.0), Options(solver=diffrax.Tsit5()))
    noise = _ROUNDING * (1 if equation.closed else float(count) ** 2)
    loosest = min(_LOOSEST, _PER_PARTICLE / float(count))
    goal = GOAL if tolerance is None else tolerance
    max_time = _LONGEST / scale if max_time is None else as_scalar("max_time", max_time, above=0)
    limits = dataclasses.replace(problem.stepping.limits, duration=np.asarray(_LONGEST / scale), survey=None)

    cursor = problem.cursor
    best = state
    least = np.inf
    residual = 1.0
    idle = 0
    at_floor = False
    while residual > goal and not at_floor and cursor.t < max_time and cursor.step_state.status == Status.OK:
        # Only the end point matters, so the steps need to be just accurate enough for the residual to fall.
        accuracy = np.asarray(np.clip(_FRACTION * residual, 1e-15, loosest))
        weigh = _ByPopulation(state, float(accuracy / loosest)) if state.on_grid else None
        limits = dataclasses.replace(limits, rtol=accuracy, atol=accuracy, weigh=weigh)
        end = min(1.1 * cursor.t + 3 / scale, max_time)
        stops = schedule(np.array([cursor.t, end]), np.zeros(0))[0]
        stepping = dataclasses.replace(problem.stepping, limits=limits)
        cursor, rate = jax.device_get(_relax(equation, stepping, cursor, stops))
        state = _normalised(state, cursor.y)
        residual = float(rate) / scale
        cursor = start(cursor.t, state.vector)._replace(step_state=cursor.step_state)
        best, least, idle = (state, residual, 0) if residual < least else (best, least, idle + 1)
        at_floor = idle >= 3 and least < noise and residual < 10 * noise
    if not (least <= goal or (at_floor and tolerance is None)):
        if cursor.step_state.status != Status.OK:
            why = "the equations became unstable or too stiff"
            remedy = "Try the default method."
        elif at_floor:
            why = "only rounding errors were left"
            remedy = "Raise tolerance, or leave it out."
        else:
            why = "max_time ran out"
            remedy = "Raise max_time or tolerance, or give a better guess."
        raise NotConverged(
            f"The ground state did not converge: {why} at τ = {cursor.t:.4g}, and the least residual was "
            f"{least:.2g}, against a tolerance of {goal:.2g}. {remedy}",
            best,
            least,
        )
    return best


def relaxed(landscape: Landscape, closure: Closure | None, max_time: float | None) -> State:
    wanted = landscape.representation
    closure = closure or ClusterClosure()
    if closure.closes is not Subject.RDMS or wanted.basis.species or wanted.label == 1:
        raise ValueError(
            "Imaginary time needs one species, order 2 or more and no UrsellClosure. Drop method and max_time."
        )
    if is_traced(landscape.system):
        raise TypeError("Imaginary time iterates in Python, so it cannot be traced. Use the default method.")
    start = landscape.guess or condensate_in(landscape.system, wanted, np.asarray(float(landscape.particles[0])))
    if start.representation != wanted:
        raise ValueError(f"guess is {start}, which differs in order from what is asked for.")
    state = relax(landscape.system, start, closure, float(landscape.scale), landscape.tolerance, max_time)
    if state.order == 2 < state.count and state.modes > 1:
        text = "At order 2, imaginary time finds only a part of the correlations. Use the default method."
        warn([Diagnostic(Cause.STATE, text)])
    elif isinstance(wanted, Hierarchy) and (lowest := state.natural_populations(2)[-1]) < NEGATIVE:
        text = f"The ground state's 2-RDM is not physical: it has the eigenvalue {lowest:.2g}. Raise the order."
        warn([Diagnostic(Cause.NEGATIVE, text)])
    return state
