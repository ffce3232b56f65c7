"""The integrator for fine grids: the kinetic energy is applied exactly, so the steps follow the physics."""

import abc
from collections.abc import Callable
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ...base import TINY, Array, Linear, Scalar, held
from ...dynamics.right_hand_side import Equation
from ...fock.kernels import computed_once
from ...systems.grids import AbstractGrid
from ...systems.spaces import by_species, grid_of
from ...systems.trap import potential_over_kinetic
from ..schedule import Clock
from .base import AbstractOneStep
from .scanned import Scanned

_RESOLVED = 10.0  # The largest phase that a state may gain in a step, and still feel the rest of the equation.
_SECULAR = 0.1  # An error that adds up from step to step is judged over this share of the whole run.
_KINETIC_RULES = 0.5  # A potential above this share of the largest kinetic energy would limit the step instead.
_FROM_POINTS = 128  # On an axis. Below, the kinetic energy hardly limits the step.


def pays(equation: Equation, t: Scalar) -> bool:
    """Only in the gauge "h" does the kinetic term move the orbitals alone, and linearly."""
    fine = max(equation.system.space.base.shape) >= _FROM_POINTS
    return fine and equation.gauge == "h" and potential_over_kinetic(equation.system, t)[1] < _KINETIC_RULES


def kinetic_levels(equation: Equation) -> Array:
    """Shape (species, points)."""
    system = equation.system
    masses = jnp.stack([component.mass for component in system.components])
    return grid_of(system.space).kinetic_levels / masses[:, None]


def _phases(angle: ArrayLike) -> tuple[Array, Array]:
    """XLA would take the sines again for each orbital."""
    return computed_once(jnp.cos(angle)), computed_once(jnp.sin(angle))


def _rotated(x: Array, cosine: Array, sine: Array) -> Array:
    return jnp.stack([cosine * x[0] - sine * x[1], cosine * x[1] + sine * x[0]])


def _turn(x: Array, angle: ArrayLike) -> Array:
    """x · exp(i · angle)."""
    return _rotated(x, *_phases(angle))


class FreeFlight(eqx.Module):
    """The kinetic term, for the orbitals in the solver's vector. Time is in units of `duration`."""

    equation: Equation
    clock: Clock
    whole_run: Array
    tolerance: Array

    @property
    def duration(self) -> Array:
        return self.clock.length

    @property
    def grid(self) -> AbstractGrid:
        return grid_of(self.equation.system.space)

    @property
    def frequencies(self) -> Array:
        return self.duration * kinetic_levels(self.equation)

    def orbitals(self, vector: Array) -> Array:
        """Shape (2, modes, species, points)."""
        representation = self.equation.representation
        return by_species(representation.space, cast(Array, representation.unflatten(vector)[1]))

    def with_orbitals(self, vector: Array, orbitals: Array) -> Array:
        representation = self.equation.representation
        coefficients = representation.unflatten(vector)[0]
        return jnp.concatenate([representation.flatten(coefficients, orbitals), vector[representation.size :]])

    def levels(self, vector: Array) -> Array:
        """The orbitals over the eigenstates of p²."""
        return self.grid.to_levels(self.orbitals(vector))

    def with_levels(self, vector: Array, levels: Array) -> Array:
        return self.with_orbitals(vector, self.grid.to_levels(levels, True))


class Picture(NamedTuple):
    """The interaction picture of one step. Its orbitals are over the eigenstates of p², and τ counts from `start`."""

    flow: FreeFlight
    start: Scalar
    resolved: Array  # The eigenstates that feel the rest of the equation.

    def at(self, tau: Scalar) -> tuple[Linear, Linear]:
        """The maps that take orbitals out of the picture, and a force into it."""
        grid, (cosine, sine) = self.flow.grid, _phases(tau * self.flow.frequencies)

        def leave(orbitals: Array) -> Array:
            return grid.to_levels(_rotated(orbitals, cosine, -sine), True)

        def enter(force: Array) -> Array:
            return self.resolved * _rotated(grid.to_levels(force), cosine, sine)

        return leave, enter


def _own_frequencies(flow: FreeFlight, levels: Array) -> Array:
    """The mean kinetic energy of each orbital."""
    weights = (levels**2).sum(0)
    return (weights * flow.frequencies).sum((1, 2), keepdims=True) / weights.sum((1, 2), keepdims=True)


def _withheld(rate: Callable[[Array, Array], Array], flow: FreeFlight, y: Array, step: Array, reach: Array) -> Array:
    """A bound on what a step has left out, over the eigenstates of p². `reach` is 1 / detuning where it has, or 0.

    A force F moves a state with the detuning δ by ∫ exp(iδτ) F dτ. By parts, that is about (F + step · dF/dτ) / δ,
    which at a resonance grows to step · F, in every step alike.
    `rate(τ, y)` is the force at τ before the end of the step.
    """
    levels = flow.levels(y)
    own = _own_frequencies(flow, levels)
    instant = jnp.minimum(step, 0.5 / flow.frequencies.max())  # Short beside every period on the grid.

    def force_at(force: PyTree, tau: Array) -> tuple[PyTree, Array]:
        earlier = y - tau * force
        force = rate(tau, flow.with_levels(earlier, _turn(flow.levels(earlier), tau * flow.frequencies)))
        return force, _turn(flow.levels(force), -tau * own)

    # As a scan, the equation is compiled once for both.
    now, before = jax.lax.scan(force_at, jnp.zeros_like(y), jnp.stack([0.0, instant]))[1]
    slope = (now - before) / (instant + TINY)
    # This is 1 at a resonance, and below 1e-5 for a force that the steps resolve.
    resonance = jnp.minimum(((slope * reach) ** 2).sum(0) / ((now**2).sum(0) + TINY), 1.0) ** 4
    # What is missing would also act back on the orbital: as a shift, or as a resonance of second order.
    shift = (now**2 * jnp.abs(reach)).sum((0, 2, 3), keepdims=True)
    span = jnp.maximum(step, _SECULAR * flow.whole_run / (flow.duration + TINY))
    return (now + step * slope) * reach + span * (resonance * now + shift * levels)


class AbstractLawson(AbstractOneStep):
    """Takes each step in the interaction picture of a linear flow.

    The flow is the solve's `args`, and the term holds the rest of the equation. That rest is withheld from states that
    turn too fast for the stages, both by themselves and beside the orbital: it would pump their noise by aliasing.
    The error estimate counts what is withheld.
    """

    @abc.abstractmethod
    def within(self, terms: diffrax.ODETerm, step: Scalar, z0: Array, picture: Picture) -> tuple[Array, Array]:
        """The state after the step and its error, both in the picture."""

    def advance(
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: FreeFlight
    ) -> tuple[Array, Array]:
        step, start = t1 - t0, args.levels(y0)
        frequencies, detunings = held((args.frequencies, args.frequencies - _own_frequencies(args, start)))
        resolved = held(step) * jnp.minimum(frequencies, jnp.abs(detunings)) < _RESOLVED
        picture = Picture(args, t0, resolved)
        z1, error = self.within(terms, step, args.with_orbitals(y0, start), picture)
        leave = picture.at(step)[0]
        y1 = args.with_orbitals(z1, leave(args.orbitals(z1)))
        reach = jnp.where(resolved, 0.0, 1 / jnp.where(resolved, 1.0, detunings))
        withheld = held(_withheld(lambda tau, y: terms.vf(t1 - tau, y, args), *held((args, y1, step, reach))))
        return y1, args.with_levels(error, _turn(args.orbitals(error), -step * frequencies) + withheld)


class Lawson(AbstractLawson):
    """With the stages of an explicit Runge-Kutta method."""

    stages: Scanned

    def order(self, terms: diffrax.ODETerm) -> int | None:
        return self.stages.order(terms)

    def within(self, terms: diffrax.ODETerm, step: Scalar, z0: Array, picture: Picture) -> tuple[Array, Array]:
        def field(tau: Scalar, z: Array, flow: FreeFlight) -> Array:
            leave, enter = picture.at(tau)
            force = terms.vf(picture.start + tau, flow.with_orbitals(z, leave(flow.orbitals(z))), flow)
            return flow.with_orbitals(force, enter(flow.orbitals(force)))

        return self.stages.advance(diffrax.ODETerm(field), 0.0, step, z0, picture.flow)
