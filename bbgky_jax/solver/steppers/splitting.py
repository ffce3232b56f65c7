"""Steps on a grid in which the kinetic energy and the potentials take turns, each with its exact flow.

Fast waves then cost no accuracy, and the commutator [b, b†] is kept to rounding. What is left to resolve is the beat
of a pair of atoms with opposite momenta against the condensate.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base import TINY, Array, Scalar, Split
from ...dynamics.right_hand_side import Equation
from ...fields.energy import Energy
from ...fields.flight import Flight, flight, fly, phase
from ...fields.rows import Cloud
from ...fields.tangents import kicked
from ...systems.drive import value_at
from ...systems.spaces import grid_of
from .columns import ByColumns, Probe, Span, size_of


class Scheme(NamedTuple):
    """Shares of a step. It begins and ends with a kick of the potentials, and has a free flight between each two."""

    order: int
    kicks: tuple[float, ...]
    flights: tuple[float, ...]


def _symmetric(order: int, kicks: list[float], flights: list[float]) -> Scheme:
    """From the first shares. The middle ones make each sum 1."""
    flights = [*flights, 0.5 - sum(flights)]
    return Scheme(order, (*kicks, 1 - 2 * sum(kicks), *kicks[::-1]), (*flights, *flights[::-1]))


# S₁₀ of Blanes and Moan, J. Comput. Appl. Math. 142, 313. Its kicks all fall within the step.
SIXTH_ORDER = _symmetric(
    6,
    [0.0502627644003922, 0.413514300428344, 0.0450798897943977, -0.188054853819569, 0.541960678450780],
    [0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175],
)


def lobatto(flights: int) -> Scheme:
    """Kicks at Lobatto's nodes (Laskar and Robutel, Celest. Mech. Dyn. Astron. 80, 39).

    To first order in the interaction it has twice that order, and so it follows fast pairs with the fewest flights.
    """
    polynomial = np.polynomial.Legendre.basis(flights)
    nodes = np.r_[-1, polynomial.deriv().roots().real, 1]  # From NumPy 2.5 on, real roots have a complex type too.
    kicks = 1 / (flights * (flights + 1) * polynomial(nodes) ** 2)
    return Scheme(4, tuple(kicks.tolist()), tuple((np.diff(nodes) / 2).tolist()))


FOR_SAMPLES = lobatto(10)  # With 3 or 5, an error of 0.2% takes a third more flights.


class _Kick(NamedTuple):
    time: Array
    duration: Array
    phi: Split  # Before it.
    turn: Split  # By the trap and the mean field.
    beyond: Array | None  # The potential from beyond the grid.


class _Stages(NamedTuple):
    first: _Kick
    flights: Flight
    kicks: _Kick  # The one after each flight.


def _energy(equation: Equation, t: Array) -> Energy:
    return equation.generators(equation.elements(t, None))


class Splitting(ByColumns):
    scheme: Scheme = eqx.field(static=True)
    block_points = 2**13

    def order(self, terms: object) -> int:
        return self.scheme.order + 1  # That of the error of one step.

    def lead(self, equation: Equation, span: Span, phi: Split) -> tuple[Split, _Stages]:
        system, grid, step = equation.system, grid_of(equation.system.space), span.duration

        def kick(phi: Split, reached: Scalar, share: Scalar) -> tuple[Split, _Kick]:
            t = span.time(reached)
            energy = _energy(equation, t)
            field = energy.potential(phi.square)
            turn = phase(-share * step * (value_at(system.potential, t).ravel() + field))
            return phi * turn, _Kick(t, share * step, phi, turn, energy.beyond(phi))

        def stage(phi: Split, shares: Array) -> tuple[Split, tuple[Flight, _Kick]]:
            free = flight(grid, shares[0] * step / system.mass)
            phi, found = kick(fly(grid, free, phi), shares[1], shares[2])
            return phi, (free, found)

        _, kicks, flights = self.scheme
        phi, first = kick(phi, 0.0, kicks[0])
        phi, later = jax.lax.scan(stage, phi, np.stack([flights, np.cumsum(flights), kicks[1:]], 1))
        return phi, _Stages(first, *later)

    def follow(self, equation: Equation, stages: _Stages, cloud: Cloud, first: Scalar = 0.0) -> Cloud:
        def kick(cloud: Cloud, at: _Kick) -> Cloud:
            beyond = None if at.beyond is None else first * at.beyond
            moved = kicked(_energy(equation, at.time), at.phi, cloud, at.duration, beyond)
            return Cloud(*(x * at.turn for x in moved))

        def stage(cloud: Cloud, both: tuple[Flight, _Kick]) -> tuple[Cloud, None]:
            return kick(Cloud(*(fly(grid_of(equation.system.space), both[0], x) for x in cloud)), both[1]), None

        return jax.lax.scan(stage, kick(cloud, stages.first), stages[1:])[0]

    def errors(
        self, equation: Equation, span: Span, stages: _Stages, before: Probe, after: Probe
    ) -> tuple[Array, Array]:
        """From the whole step against its two halves."""

        def half(probe: Probe, start: Array) -> tuple[Probe, None]:
            phi, own = self.lead(equation, span.part(start, start + 0.5), probe.phi)
            return Probe(phi, self.follow(equation, own, probe.cloud)), None

        phi, (_, u, v) = jax.tree.map(jnp.subtract, after, jax.lax.scan(half, before, np.array([0, 0.5]))[0])
        # No unitary error in u changes a vacuum. It counts as far as there is a v to pair it with.
        paired = size_of(after.cloud.v) / (size_of(after.cloud.u) + TINY)
        return size_of(phi), size_of(v) + paired * size_of(u)
