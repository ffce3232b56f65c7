"""Steps on a grid in which the kinetic energy and the potentials take turns, each with its exact flow.

Fast waves then cost no accuracy, and the commutator [b, b†] is kept to rounding. What is left to resolve is the beat
of a pair of atoms with opposite momenta against the condensate.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array, Scalar, Split
from ...dynamics.right_hand_side import Equation
from ...fields.energy import Energy
from ...fields.flight import Flight, fly
from ...fields.mixing import mixed_cloud
from ...fields.rows import Cloud
from ...fields.splitting import Kick, Motion, Scheme, Stages
from ...fields.tangents import kicked
from ...systems.spaces import grid_of
from ..schedule import Span
from .columns import ByColumns, Probe, size_of


def _energy_at(equation: Equation, t: Scalar) -> Energy:
    return equation.generators(equation.elements(t, None))


class Splitting(ByColumns):
    scheme: Scheme = eqx.field(static=True)
    block_points = 2**13

    def order(self, terms: object) -> int:
        return self.scheme.order + 1  # That of the error of one step.

    def lead(self, equation: Equation, span: Span, phi: Split) -> tuple[Split, Stages]:
        motion = Motion(equation.system, partial(_energy_at, equation), span.time, span.duration)
        return motion.step(self.scheme, phi)

    def follow(self, equation: Equation, stages: Stages, cloud: Cloud, first: Scalar = 0.0) -> Cloud:
        def kick(cloud: Cloud, at: Kick) -> Cloud:
            energy, beyond = _energy_at(equation, at.time), None if at.beyond is None else at.beyond * first
            cloud = mixed_cloud(energy, at.before, cloud, backwards=True)
            cloud = Cloud(*(x * at.turn for x in kicked(energy, at.phi, cloud, at.duration, beyond)))
            return mixed_cloud(energy, at.after, cloud)

        def stage(cloud: Cloud, both: tuple[Kick, Flight]) -> tuple[Cloud, None]:
            at, free = both
            return Cloud(*(fly(grid_of(equation.system.space), free, x) for x in kick(cloud, at))), None

        return kick(jax.lax.scan(stage, cloud, (stages.kicks, stages.flights))[0], stages.last)

    def errors(
        self, equation: Equation, span: Span, stages: Stages, before: Probe, after: Probe, weight: Array
    ) -> tuple[Array, Array]:
        """From the whole step against its two halves."""

        def half(probe: Probe, start: Array) -> tuple[Probe, None]:
            phi, own = self.lead(equation, span.part(start, start + 0.5), probe.phi)
            return Probe(phi, self.follow(equation, own, probe.cloud)), None

        phi, (_, u, v) = jax.tree.map(jnp.subtract, after, jax.lax.scan(half, before, np.array([0, 0.5]))[0])
        # No unitary error in u changes a vacuum. It counts as far as there is a v to pair it with.
        paired = size_of(after.cloud.v) / (size_of(after.cloud.u) + TINY)
        return size_of(phi), size_of(v) + jnp.maximum(paired, weight) * size_of(u)
