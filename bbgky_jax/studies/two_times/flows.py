"""What is differentiated: a classical field, or an exact wavefunction. Either is one complex vector of norm 1."""

import abc
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Complex

from ...base import Array, Scalar, Split
from ...fields.energy import Energy, energy_of
from ...fields.rows import Fields, along
from ...observables.operators import OneBody
from ...solver.control import Limits
from ...solver.equation import Equation
from ...solver.schedule import Span
from ...solver.split_step.batches import moved
from ...solver.split_step.solver import SplitStep
from ...solver.split_step.step_sizes import Plan
from ...solver.steppers.stages import butcher, forwards, mixed
from ...states.pulses import Pulse, PulseTrain
from ...states.state import State

Slopes = Complex[Array, "rows points"]  # Of means by the vector: δO = 2 Re Σ slope · δy.
_STAGES = butcher(diffrax.Dopri8, with_error=False)


class Flow(eqx.Module):
    equation: Equation
    groups: tuple[OneBody, ...]  # Each holds some operators along the first axis of its arrays.

    @abc.abstractmethod
    def rate(self, t: Scalar, y: Split) -> Split: ...

    @abc.abstractmethod
    def mean(self, operator: OneBody, y: Split) -> Array:
        """The operator's mean per atom."""

    @abc.abstractmethod
    def pulsed(self, index: Array, y: Split) -> Split:
        """The vector after the pulse with this index, or as it is for −1."""

    def step(self, span: Span, plan: Plan | None, y: Split) -> Split:
        """One Runge-Kutta step, which needs no plan."""

        def change(fraction: Array, now: Split) -> tuple[Split, None]:
            return self.rate(span.time(fraction), now) * span.duration, None

        return mixed(1.0, _STAGES.weights, y, forwards(_STAGES, change, y, _STAGES.nodes)[0])

    def measured(self, y: Split) -> tuple[Array, Split]:
        """The means of all operators, and their gradients."""
        each = jax.value_and_grad(self.mean, 1)
        found = [jax.lax.map(lambda operator: each(operator, y), group) for group in self.groups]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *found)

    def noise(self, t: Scalar, y: Split, slopes: Slopes) -> Array:
        """How fast loss adds to the correlations."""
        return self.equation.decay_at(t).noise(y, slopes)


class OfField(Flow):
    splitting: tuple[SplitStep, Limits] | None

    def energy_at(self, t: Scalar) -> Energy:
        return energy_of(self.equation.system, t, self.equation.counts)

    def rate(self, t: Scalar, y: Split) -> Split:
        energy = self.energy_at(t)
        force = energy.force(y)
        velocity = (force - along(y, force, energy.species)).times_minus_i()
        return velocity - y * (self.equation.decay_at(t)(y.square) / 2) if self.equation.dissipation else velocity

    def step(self, span: Span, plan: Plan | None, y: Split) -> Split:
        if self.splitting is None or plan is None:
            return super().step(span, plan, y)
        solver, limits = self.splitting
        return moved(self.equation, solver.rules(self.equation, limits).stretch(span, plan, True), Fields(y)).phi

    def mean(self, operator: OneBody, y: Split) -> Array:
        return jnp.vdot(y.whole, operator.on_points(y.whole[None], self.equation.system.space)).real

    def pulsed(self, index: Array, y: Split) -> Split:
        return Split.of(cast(PulseTrain, self.equation.pulses).act(index, Pulse.__call__, y.whole))


class OfWavefunction(Flow):
    """An exact wavefunction. Its equation is linear, so the correlations from its gradients are exact."""

    def rate(self, t: Scalar, y: Split) -> Split:
        return Split(*self.equation(t, y.stacked, None)[0])

    def mean(self, operator: OneBody, y: Split) -> Array:
        count = self.equation.particles
        return operator.mean(State(y.stacked, None, count, self.equation.representation)).real / count

    def pulsed(self, index: Array, y: Split) -> Split:
        return Split(*self.equation.pulsed(index, 0.0, y.stacked.ravel()).reshape(2, -1))
