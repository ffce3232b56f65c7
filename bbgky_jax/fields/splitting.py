"""Steps of a field on a grid, in which the kinetic energy and the potentials take turns, each with its exact flow."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Scalar, Split, like
from ..fock.kernels import isolated
from ..systems.base import System
from ..systems.drive import value_at
from ..systems.spaces import grid_of
from .energy import Energy
from .flight import Flight, flight, fly, phase
from .rows import by_component, dot_by_component
from .terms import Density


class Scheme(NamedTuple):
    """Shares of a step. It begins and ends with a kick of the potentials, and has a free flight between each two."""

    order: int
    kicks: tuple[float, ...]
    flights: tuple[float, ...]

    def in_halves(self) -> "Scheme":
        """Two steps of half the length, whose kicks in the middle are one."""
        kicks = *self.kicks[:-1], self.kicks[-1] + self.kicks[0], *self.kicks[1:]
        return Scheme(self.order, tuple(x / 2 for x in kicks), tuple(x / 2 for x in 2 * self.flights))


def _mirrored(first: list[float], middle: int) -> tuple[float, ...]:
    """With so many equal shares in the middle, which make the sum 1."""
    return *first, *[(1 - 2 * sum(first)) / middle] * middle, *first[::-1]


# S₁₀ of Blanes and Moan, J. Comput. Appl. Math. 142, 313. Its kicks all fall within the step.
SIXTH_ORDER = Scheme(
    6,
    _mirrored([0.0502627644003922, 0.413514300428344, 0.0450798897943977, -0.188054853819569, 0.541960678450780], 1),
    _mirrored([0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175], 2),
)


def lobatto(flights: int) -> Scheme:
    """Kicks at Lobatto's nodes (Laskar and Robutel, Celest. Mech. Dyn. Astron. 80, 39).

    To first order in the interaction it has twice that order, and so it follows fast pairs with the fewest flights.
    """
    polynomial = np.polynomial.Legendre.basis(flights)
    nodes = np.r_[-1, polynomial.deriv().roots().real, 1]  # From NumPy 2.5 on, real roots have a complex type too.
    kicks = 1 / (flights * (flights + 1) * polynomial(nodes) ** 2)
    return Scheme(4, tuple(kicks.tolist()), tuple((np.diff(nodes) / 2).tolist()))


class Kick(NamedTuple):
    time: Array
    duration: Array
    phi: Split  # Before it.
    turn: Split  # By the trap and the mean field.
    beyond: Density | None  # The potential from beyond the grid.


class Stages(NamedTuple):
    """What the tangents of a field need to know of its step."""

    kicks: Kick  # The one before each flight.
    flights: Flight
    last: Kick


class Motion(NamedTuple):
    """What moves a field over one step."""

    system: System
    energy_at: Callable[[Scalar], Energy]  # Of the time.
    time_at: Callable[[Scalar], Array]  # Of the share of the step.
    duration: Array

    def _kick(self, phi: Split, norms: Array, reached: Scalar, share: Scalar) -> tuple[Split, Kick]:
        t, parts, density = self.time_at(reached), self.system.components, phi.square
        trap = jnp.concatenate([value_at(part.potential, t).ravel() for part in parts])
        energy = self.energy_at(t)
        field = energy.potential(density)
        # Without its mean, each component has the phase of an orbital in the gauge "h".
        field -= dot_by_component(field, density, len(parts)) / norms
        turn = isolated(partial(phase, density.dtype), -share * self.duration * (trap + field))
        return phi * turn, Kick(t, share * self.duration, phi, turn, energy.beyond(phi))

    def step(self, scheme: Scheme, phi: Split) -> tuple[Split, Stages]:
        grid, masses = grid_of(self.system.space), jnp.stack([part.mass for part in self.system.components])
        norms = by_component(phi, phi, len(masses)).real

        def stage(phi: Split, shares: Array) -> tuple[Split, tuple[Kick, Flight]]:
            """It ends with the flight. A kick is slower where it reads the parts of an FFT's complex numbers."""
            reached, of_kick, of_flight = shares
            phi, kick = self._kick(phi, norms, reached, of_kick)
            free = like(flight(grid, of_flight * self.duration / masses), phi.real)
            return fly(grid, free, phi), (kick, free)

        starts = np.cumsum([0, *scheme.flights[:-1]])
        phi, earlier = jax.lax.scan(stage, phi, np.stack([starts, scheme.kicks[:-1], scheme.flights], 1))
        phi, last = self._kick(phi, norms, 1.0, scheme.kicks[-1])
        return phi, Stages(*earlier, last)
