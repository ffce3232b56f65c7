"""The neighbourhood of a stationary point: the energy's curvature there, and how the point follows the system."""

import abc
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import (
    Array,
    Linear,
    array_module,
    checked_solve,
    in_pieces,
    is_traced,
    program,
    refuse_derivative,
    stop_gradient,
)
from .descent import Objective
from .eigen import Eigenproblem, Iteration, advanced, begun, lowest_of

FLAT = 1e-6  # A curvature that the point's residual could explain, in units of the scale.
_CURVATURE_RESIDUAL = 1e-4  # The curvature is then right to about its square.
_MOST_ITERATIONS = 500  # Of the search for the least curvature.
_MOST_STEPS = 5000  # Of a linear solve. It is checked by its residual, so this only ends a hopeless one.
_BEST_RESIDUAL = 1e-9  # Below this, rounding in a flat direction would be amplified past 1e-7.


class Chart(eqx.Module):
    """Coordinates z about a point, of shape (2, n), in which the equation of motion is i dz/dt = ∂E/∂z*.

    They leave out the norm, the phase and rotations among the orbitals, so no gauge mode is among them.
    """

    objective: Objective
    point: PyTree

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    def origin(self) -> Array:
        return jnp.zeros((2, self.size))

    @abc.abstractmethod
    def project(self, z: Array) -> Array:
        """Remove the gauge directions."""

    @abc.abstractmethod
    def at(self, z: Array) -> PyTree:
        """The point with these coordinates, to first order at least."""

    @abc.abstractmethod
    def force(self, objective: Objective) -> Array:
        """∂E/∂z* at the origin, for this energy or a nearby one."""

    @abc.abstractmethod
    def curvature(self) -> Linear:
        """The change of the force with a projected z. It is linear over the real numbers."""

    @abc.abstractmethod
    def preconditioner(self) -> Linear:
        """Roughly the inverse of the curvature. Its results still need to be projected."""

    @property
    def residual(self) -> Array:
        """How fast the point moves, in units of the scale."""
        objective = self.objective
        return jnp.linalg.norm(self.force(objective)) / (objective.scale * jnp.sqrt(objective.particles))


@program
def _advance(chart: Chart, search: Iteration, until: Array) -> Iteration:
    def tolerance(size: Array) -> Array:
        return _CURVATURE_RESIDUAL * (chart.objective.scale + size)

    smooth = chart.preconditioner()
    return advanced(Eigenproblem(chart.curvature(), lambda z, _: smooth(z), chart.project, tolerance), 1, search, until)


def least_curvature(chart: Chart) -> tuple[Array, Array]:
    """The least curvature in units of the scale, and its direction. It is NaN if the search has not ended."""
    search = begun(np.random.default_rng(0).normal(size=(1, 1, 2 * chart.size)))
    piece = chart.objective.first_piece
    search = in_pieces(partial(_advance, chart), search, piece, _MOST_ITERATIONS, "Stability", lambda _: "")
    value, direction, error = lowest_of(search if is_traced(search) else jax.device_get(search))
    xp = array_module(value)
    # One mode leaves no direction at all.
    value = xp.where(direction.any(), value / xp.asarray(chart.objective.scale), 1.0)
    return xp.where((value < -FLAT) | (error < 10), value, np.nan), direction.reshape(2, -1)


@program
def follow(objective: Objective, point: PyTree) -> PyTree:
    """The minimum `point`, with its derivative by the system: the force must stay zero as the system changes."""

    @eqx.filter_custom_jvp
    def moved(objective: Objective, point: PyTree) -> PyTree:
        return point

    @moved.def_jvp
    def moved_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        objective, point = primals
        reason = "ground_state has first derivatives only. Take differences of the gradient."
        numbers, rest = eqx.partition(objective, eqx.is_inexact_array)
        objective = eqx.combine(jax.tree.map(lambda x: refuse_derivative(x, reason), numbers), rest)
        chart = objective.chart(point)

        # A broken symmetry leaves a flat direction, whose curvature is as large as the residual and of either sign.
        # Lifting it by that much costs no more than the point's own error.
        lift = objective.scale * jnp.maximum(3 * chart.residual, _BEST_RESIDUAL)
        curvature = chart.curvature()
        smooth = chart.preconditioner()
        project = chart.project

        def solve(apply: Linear, push: Array) -> Array:
            # The energy's own cotangent nearly vanishes in the chart, so a single projection would leave rounding.
            return checked_solve(apply, project(project(push)), lambda z: project(smooth(project(z))), _MOST_STEPS)

        push = eqx.filter_jvp(chart.force, (objective,), tangents[:1])[1]
        solved = jax.lax.custom_linear_solve(lambda z: curvature(project(z)) + lift * z, -push, solve, symmetric=True)
        return point, jax.jvp(chart.at, (chart.origin,), (solved,))[1]

    return moved(objective, stop_gradient(point))
