"""The neighbourhood of a stationary point: the energy's curvature there, and how the point follows the system."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...base import TINY, Array, checked_solve, gram, held, program, refuse_derivative, transform
from .variational import EMPTY, Point, Variational, hermitian_power

_MOST_STEPS = 5000  # Of a linear solve. It is checked by its residual, so this only ends a hopeless one.
_BEST_RESIDUAL = 1e-9  # Below this, rounding in a flat direction would be amplified past 1e-7.


class Chart(eqx.Module):
    """Coordinates about a point, of shape (2, n), in which the equation of motion is i dx/dt = ∂E/∂x*.

    They leave out the norm, the phase and rotations among the orbitals, so no gauge mode is among them.
    """

    variational: Variational
    point: Point
    energy: Array
    root: PyTree  # (N ρ₁)^(−1/2), without the empty orbitals.
    filled: PyTree  # The projector on the others.

    def __init__(self, variational: Variational, point: Point) -> None:
        self.variational, self.point, self.energy = variational, point, variational.energy(point)
        self.root = self.filled = None
        if variational.moves:
            rho1 = variational.one_body_density(variational.fock.density(point.psi))
            self.root = hermitian_power(rho1, lambda n: (n > EMPTY) / jnp.sqrt(n + TINY)).T
            self.filled = hermitian_power(rho1, lambda n: 1.0 * (n > EMPTY)).T

    @property
    def origin(self) -> Array:
        return jnp.zeros((2, self.point.psi.shape[1] + (self.point.orbitals[0].size if self.variational.moves else 0)))

    def _parts(self, x: Array) -> tuple[Array, PyTree]:
        psi, orbitals = self.point
        first = x[:, : psi.shape[1]]
        first = first - transform(gram(psi[:, None], first[:, None]), psi[:, None])[:, 0]
        if not self.variational.moves:
            return first, None
        second = transform(self.filled, x[:, psi.shape[1] :].reshape(orbitals.shape))
        return first, self.variational.project(orbitals, second)

    def _joined(self, first: Array, second: Array | None) -> Array:
        return first if second is None else jnp.concatenate([first, second.reshape(2, -1)], axis=1)

    def project(self, x: Array) -> Array:
        return self._joined(*self._parts(x))

    def at(self, x: Array) -> Point:
        """The point with these coordinates, to second order."""
        (psi, orbitals), (first, second) = self.point, self._parts(x)
        if second is not None:
            change = transform(self.root, second)
            orbitals = orbitals + change - transform(gram(change, change).T / 2, orbitals)
        return Point(psi + first, orbitals)

    def gradient(self, x: Array, variational: Variational | None = None) -> Array:
        return jax.grad(lambda x: (variational or self.variational).energy(self.at(x), self.energy))(x)

    @property
    def residual(self) -> Array:
        """How fast the point moves, in units of the scale."""
        variational = self.variational
        return jnp.linalg.norm(self.gradient(self.origin)) / (2 * variational.scale * jnp.sqrt(variational.particles))

    def curvature(self) -> Callable[[Array], Array]:
        return jax.linearize(self.gradient, self.origin)[1]

    def preconditioner(self) -> Callable[[Array], Array]:
        variational = self.variational
        diagonal = variational.fock.diagonal(variational.hamiltonian(self.point.orbitals))
        spatial = variational.preconditioner(variational.shift(self.point)) if variational.moves else None

        def apply(x: Array) -> Array:
            first, second = self._parts(x)
            first = first / (jnp.maximum(diagonal - self.energy, 0) + variational.scale)
            return self.project(self._joined(first, spatial and spatial(second)))

        return apply


@program
def follow(variational: Variational, point: Point) -> Point:
    """The minimum `point`, with its derivative by the system: the gradient must stay zero as the system changes."""

    @eqx.filter_custom_jvp
    def moved(variational: Variational, point: Point) -> Point:
        return point

    @moved.def_jvp
    def moved_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        variational, point = primals
        reason = "ground_state has first derivatives only. Take differences of the gradient."
        numbers, rest = eqx.partition(variational, eqx.is_inexact_array)
        variational = eqx.combine(jax.tree.map(lambda x: refuse_derivative(x, reason), numbers), rest)
        chart = Chart(variational, point)

        def gradient(variational: Variational) -> Array:
            return chart.gradient(chart.origin, variational)

        # A broken symmetry leaves a flat direction, whose curvature is as large as the residual and of either sign.
        # Lifting it by that much costs no more than the point's own error.
        lift = 2 * variational.scale * jnp.maximum(3 * chart.residual, _BEST_RESIDUAL)
        curvature, precondition = chart.curvature(), chart.preconditioner()

        def solve(apply: Callable[[Array], Array], push: Array) -> Array:
            # The energy's own cotangent nearly vanishes in the chart, so a single projection would leave rounding.
            return checked_solve(apply, chart.project(chart.project(push)), precondition, _MOST_STEPS)

        push = eqx.filter_jvp(gradient, (variational,), tangents[:1])[1]
        solved = jax.lax.custom_linear_solve(lambda x: curvature(x) + lift * x, -push, solve, symmetric=True)
        return point, jax.jvp(chart.at, (chart.origin,), (solved,))[1]

    return moved(variational, held(point))
