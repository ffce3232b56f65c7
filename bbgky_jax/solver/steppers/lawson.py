"""Lawson's method for fine grids: Runge-Kutta steps in the interaction picture of the kinetic energy.

That energy is applied exactly, so the steps follow the physics. A wave that turns too fast for the stages, both by
itself and beside its orbital, would only have its noise pumped by aliasing. So the rest of the equation is withheld
from it, and what is withheld counts as an error. Times and frequencies are in units of the segment.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from ...base import DOUBLE, TINY, Array, Scalar, Split, for_any, stop_gradient
from ...fields.phases import phase
from ...states.representation import Layout
from ...systems.base import System
from ...systems.spaces import grid_of, over_components
from ...systems.trap import potential_over_kinetic
from ..term import Segment
from .base import AbstractOneStep
from .scanned import Scanned

Orbitals = Float[Array, "2 modes components points"]
_RESOLVED = 10.0  # The largest phase that a wave may gain in a step, and still feel the rest of the equation.
_SECULAR = 0.1  # An error that adds up from step to step is judged over this fraction of the whole run.
_KINETIC_RULES = 0.5  # A potential above this fraction of the largest kinetic energy would limit the step instead.
_FROM_POINTS = 128  # On an axis. Below, the kinetic energy hardly limits the step.


def is_fine(system: System, t: Scalar) -> bool:
    """Whether the kinetic energy of the grid is what would limit the steps."""
    return max(system.space.base.shape) >= _FROM_POINTS and potential_over_kinetic(system, t)[1] < _KINETIC_RULES


def _turned(waves: Orbitals, factor: Split) -> Orbitals:
    return (Split(*waves) * factor).stacked


class _Waves(NamedTuple):
    """The orbitals in the solver's vector, over the eigenstates of p²."""

    kind: Layout
    frequencies: Float[Array, "components points"]

    def read(self, vector: Array) -> Orbitals:
        return over_components(self.kind.space, cast(Array, self.kind.unflatten(vector)[1]))

    def written(self, vector: Array, orbitals: Orbitals) -> Array:
        coefficients = self.kind.unflatten(vector)[0]
        return jnp.concatenate([self.kind.flatten(coefficients, orbitals), vector[self.kind.size :]])

    def of(self, vector: Array) -> Orbitals:
        return grid_of(self.kind.space).to_levels(self.read(vector))

    def placed(self, vector: Array, waves: Orbitals) -> Array:
        return self.written(vector, grid_of(self.kind.space).to_levels(waves, True))

    def flight(self, duration: Scalar) -> Split:
        """The factor by which the kinetic energy turns each wave."""
        return phase(DOUBLE, -duration * self.frequencies)

    def mean_frequencies(self, waves: Orbitals) -> Float[Array, "modes 1 1"]:
        weights = (waves**2).sum(0)
        return (weights * self.frequencies).sum((1, 2), keepdims=True) / weights.sum((1, 2), keepdims=True)


def _force_and_slope(
    waves: _Waves, rate: Callable[[Array, Array], Array], y: Array, step: Array
) -> tuple[Orbitals, Orbitals]:
    """F and dF/dτ at the end of a step, in the frame that turns with each orbital. `rate` takes the time until then."""
    own = waves.mean_frequencies(waves.of(y))
    instant = jnp.minimum(step, 0.5 / waves.frequencies.max())  # Short beside every period on the grid.

    def force_at(force: Array, ago: Array) -> tuple[Array, Orbitals]:
        earlier = y - ago * force
        force = rate(ago, waves.placed(earlier, _turned(waves.of(earlier), waves.flight(-ago))))
        return force, _turned(waves.of(force), phase(DOUBLE, -ago * own))

    # As a scan, the equation is compiled once for both.
    now, before = jax.lax.scan(force_at, cast(Array, jnp.zeros_like(y)), jnp.stack([0.0, instant]))[1]
    return now, (now - before) / (instant + TINY)


def _withheld(orbitals: Orbitals, force: Orbitals, slope: Orbitals, reach: Array, step: Array, span: Array) -> Orbitals:
    """A bound on what a step has left out. `reach` is 1 / δ for a wave with the detuning δ that felt no force, or 0.

    The force would have moved that wave by ∫ exp(iδτ) F dτ. By parts, that is about (F + step · dF/dτ) / δ.
    """
    moved = (force + step * slope) * reach
    # At a resonance it grows to step · F, in every step alike. This is 1 there, and below 1e-5 for a resolved force.
    resonance = jnp.minimum(((slope * reach) ** 2).sum(0) / ((force**2).sum(0) + TINY), 1.0) ** 4
    # What is missing would also act back on the orbital: as a shift, or as a resonance of second order.
    shift = (force**2 * jnp.abs(reach)).sum((0, 2, 3), keepdims=True)
    return moved + span * (resonance * force + shift * orbitals)


class Lawson(AbstractOneStep):
    """The solver. It needs an equation on moving orbitals, whose field `kinetic` can switch that energy off."""

    stages: Scanned

    def order(self, terms: diffrax.ODETerm) -> int | None:
        return self.stages.order(terms)

    def advance(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> tuple[Array, Array]:
        without_kinetic: PyTree = {"kinetic": False}
        args = dataclasses.replace(args, equation=dataclasses.replace(args.equation, **without_kinetic))
        system = args.equation.system
        length = args.clock.length
        step = t1 - t0
        masses = jnp.stack([part.mass for part in system.components])
        waves = _Waves(args.equation.representation, length * grid_of(system.space).kinetic_levels / masses[:, None])
        start = waves.of(y0)
        detunings = stop_gradient(waves.frequencies - waves.mean_frequencies(start))
        resolved = stop_gradient(step * jnp.minimum(waves.frequencies, jnp.abs(detunings))) < _RESOLVED

        def out_of_picture(flight: Split, z: Array) -> Array:
            return waves.placed(z, _turned(waves.read(z), flight))

        def in_picture(tau: Scalar, z: Array, args: Segment) -> Array:
            flight = waves.flight(tau)
            force = terms.vf(t0 + tau, out_of_picture(flight, z), args)
            return waves.written(force, resolved * _turned(waves.of(force), flight.conj()))

        z1, error = self.stages.advance(diffrax.ODETerm(in_picture), 0.0, step, waves.written(y0, start), args)
        flight = waves.flight(step)
        y1 = out_of_picture(flight, z1)

        constant, end, step, t1 = stop_gradient((waves, args.equation.split_totals(y1)[0], step, t1))
        # A correction acts on the orbitals only through what it has done to the RDMs, and would be most of the work.
        uncorrected = dataclasses.replace(stop_gradient(args.equation), correction=None)
        plain = dataclasses.replace(args.for_probe(), equation=uncorrected)

        def withheld() -> Orbitals:
            force, slope = _force_and_slope(constant, lambda ago, y: terms.vf(t1 - ago, y, plain), end, step)
            reach = jnp.where(resolved, 0.0, 1 / jnp.where(resolved, 1.0, detunings))
            span = jnp.maximum(step, _SECULAR * plain.limits.duration / (plain.clock.length + TINY))
            return _withheld(constant.of(end), force, slope, reach, step, span)

        # Where something else limits the step, as a correction does, all waves are resolved.
        left_out = jax.lax.cond(for_any(~resolved.all()), withheld, lambda: jnp.zeros(start.shape))
        return y1, constant.placed(error, _turned(constant.read(error), stop_gradient(flight)) + left_out)
