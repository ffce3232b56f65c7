"""The integrator for fine grids: the kinetic energy is applied exactly, so the steps follow the physics."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..dynamics.equation import Equation
from ..systems.spaces import by_species, is_grid
from ..systems.trap import potential_over_kinetic

_RESOLVED = 10.0  # The largest phase that a state may gain in a step, and still feel the rest of the equation.
_FROM_POINTS = 128  # On an axis. Below, the kinetic energy hardly limits the step.


def pays(equation: Equation, t: Any) -> bool:
    """Only in the gauge "h" does the kinetic term move the orbitals alone, and linearly."""
    grid: Any = equation.system.space.base
    fine = is_grid(grid) and max(grid.shape) >= _FROM_POINTS
    return fine and equation.gauge == "h" and potential_over_kinetic(equation.system, t)[1] < 0.5


class FreeFlight(eqx.Module):
    """exp(−i p² τ / 2m) on the orbitals in the solver's vector, for τ in units of `duration`."""

    equation: Equation
    duration: Array

    def _on_orbitals(self, f: Any, vector: Array) -> Array:
        representation = self.equation.representation
        coefficients, orbitals = representation.unflatten(vector)
        moved = f(by_species(representation.space, orbitals))
        return jnp.concatenate([representation.flatten(coefficients, moved), vector[representation.size :]])

    def angles(self, tau: Any) -> Array:
        system: Any = self.equation.system
        masses = jnp.stack([component.mass for component in system.components])
        return (tau * self.duration / masses)[:, None] * system.space.base.kinetic_levels

    def enter(self, vector: Array, factor: tuple[Any, Any]) -> Array:
        """Onto the eigenstates of p², each times the complex factor with these two parts."""
        grid: Any = self.equation.system.space.base
        return self._on_orbitals(lambda x: _turn(grid.to_levels(x), *factor), vector)

    def leave(self, vector: Array, factor: tuple[Any, Any]) -> Array:
        """The inverse, for a factor of modulus 1."""
        grid: Any = self.equation.system.space.base
        return self._on_orbitals(lambda x: grid.to_levels(_turn(x, factor[0], -factor[1]), True), vector)

    def orbitals_only(self, vector: Array) -> Array:
        return vector - self._on_orbitals(jnp.zeros_like, vector)


def _turn(x: Array, cosine: Array, sine: Array) -> Array:
    return jnp.stack([cosine * x[0] - sine * x[1], cosine * x[1] + sine * x[0]])


class Lawson(diffrax.AbstractAdaptiveSolver):
    """Takes each step of an explicit Runge-Kutta method in the interaction picture of a linear flow.

    The flow is the solve's `args`, and the term holds the rest of the equation. That rest is withheld from states that
    turn too fast for the stages, in which it would pump noise by aliasing. The error estimate counts what is withheld.
    """

    solver: diffrax.AbstractERK
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        whole = args.angles(t1 - t0)
        resolved = jax.lax.stop_gradient(whole) < _RESOLVED

        def field(t: Any, z: Array, flow: FreeFlight) -> Array:
            cosine, sine = jnp.cos(angles := flow.angles(t - t0)), jnp.sin(angles)
            return flow.enter(terms.vf(t, flow.leave(z, (cosine, sine)), flow), (cosine * resolved, sine * resolved))

        term, z0 = diffrax.ODETerm(field), args.enter(y0, (1.0, 0.0))
        z1, error, _, _, result = self.solver.step(
            term, t0, t1, z0, args, self.solver.init(term, t0, t1, z0, args), True
        )
        end = jnp.cos(whole), jnp.sin(whole)
        y1 = args.leave(z1, end)
        # What was left out would have moved each such state by its force over its frequency.
        reach = jnp.where(resolved, 0.0, (t1 - t0) / jnp.maximum(whole, _RESOLVED))
        error += args.orbitals_only(args.enter(terms.vf(t1, jax.lax.stop_gradient(y1), args), (reach, 0.0)))
        error = args.leave(error, end)
        return y1, error, {"y0": y0, "y1": y1}, None, result
