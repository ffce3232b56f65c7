"""Steps of a field on a grid, in which the kinetic energy and the potentials take turns, each with its exact flow."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..base import DOUBLE, TINY, Array, Scalar, Split, like, rounded
from ..fock.components import Matrices
from ..fock.kernels import isolated
from ..systems.base import System
from ..systems.drive import value_at
from ..systems.spaces import grid_of, species_count
from .draws import Coins, tossed
from .energy import Energy
from .flight import Flight, flight, fly, phase
from .losses import Decay
from .mixing import Mixing, mix
from .rows import dot_by_species, inner_by_species
from .terms import Density


class Scheme(NamedTuple):
    """Shares of a step. It begins and ends with a kick of the potentials, and has a free flight between each two."""

    order: int
    kicks: tuple[float, ...]
    flights: tuple[float, ...]

    @property
    def earlier(self) -> list[float]:
        """The part of each kick that belongs to the flight before it.

        Cut there, a scheme is a product of steps of first order and of their adjoints. So it keeps its order with any
        further flows between the kicks and the flights, if they come in the opposite order on the two sides.
        """
        found = [0.0]
        for kick, free in zip(self.kicks, self.flights):
            found.append(free - (kick - found[-1]))
        return found

    @property
    def table(self) -> np.ndarray:
        """For each kick: how much of the step is reached, its share, the `earlier` part, the next flight, its index."""
        reached = np.cumsum([0, *self.flights])
        reached[-1] = 1.0
        return np.stack([reached, self.kicks, self.earlier, [*self.flights, 0], np.arange(len(reached))], 1)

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
    beyond: Split | None  # The force from beyond the grid.
    before: Mixing  # What turns the components into each other, on either side of it.
    after: Mixing
    gained: Array | None  # As `Motion.decayed` gives it.


class Stages(NamedTuple):
    """What the tangents of a field need to know of its step."""

    kicks: Kick  # The one before each flight.
    flights: Flight
    last: Kick

    @property
    def gained(self) -> Array | None:
        return None if self.last.gained is None else cast(Array, self.kicks.gained).sum(0) + self.last.gained


def in_double(start: Split, moved: Split, gained: Array | None) -> Split:
    """A field after a step. If the change of each species' norm is known, the drift of its rounding is taken out."""
    moved = rounded(moved, DOUBLE)
    if gained is None:
        return moved
    before, after = (x.square.reshape(len(gained), -1).sum(1) for x in (start, moved))
    return moved * jnp.repeat(jnp.sqrt(jnp.abs(before + gained) / (after + TINY)), len(moved.real) // len(gained))


def _from_beyond(energy: Energy, phi: Split, angle: Array) -> Split | None:
    """The force during a kick, without its phase. With spin exchange that changes, and is taken in the middle."""
    if energy.continuum is None or not energy.in_frames:
        return energy.beyond(phi)
    half = phase(phi.real.dtype, angle / 2)
    return cast(Split, energy.beyond(phi * half)) * half.conj()


class Motion(NamedTuple):
    """What moves a field over one step."""

    system: System
    energy_at: Callable[[Scalar], Energy]  # Of the time.
    time_at: Callable[[Scalar], Array]  # Of the share of the step.
    duration: Array
    decay_at: Callable[[Scalar], Decay] | None = None
    coins: Coins | None = None  # For the noise of each jump at each point, if the field is a Wigner sample.

    def decayed(self, t: Scalar, duration: Array, index: Array, phi: Split) -> tuple[Split, Density, Array | None]:
        """After the loss in the kick with this index. With the mean density meanwhile, and the change of each norm.

        That change is given only in single precision, where the norm itself would lose it to rounding.
        """
        if self.decay_at is None:
            return phi, phi.square, None
        decay = self.decay_at(t)
        relative, density = decay.over(duration, phi.square, noisy=self.coins is not None)
        change = phi * relative
        if self.coins is not None:
            change += decay.shaken(duration, phi, 1 + relative, tossed(self.coins, index, density.dtype))
        if density.dtype == DOUBLE:
            return phi + change, density, None
        gained = ((phi * 2.0 + change).conj() * change).real
        return phi + change, density, gained.reshape(species_count(self.system.space), -1).sum(1)

    def _diagonal(self, t: Scalar, rabi: Matrices | None) -> Density:
        trap = jnp.stack([value_at(part.potential, t).ravel() for part in self.system.components])
        return (trap if rabi is None else trap + jnp.diagonal(rabi).T.real).ravel()

    def _kick(self, phi: Split, norms: Array, shares: Array) -> tuple[Split, Kick]:
        """`shares` is a row of the scheme's table."""
        t, duration, earlier = self.time_at(shares[0]), shares[1] * self.duration, shares[2] * self.duration
        energy, rabi = self.energy_at(t), self.system.rabi_at(t)
        couplings = rabi if self.system.couples_components else None
        phi, before = mix(energy, couplings, phi, earlier, backwards=True)
        left, density, gained = self.decayed(t, duration, shares[4], phi)
        if self.decay_at is not None:
            norms = dot_by_species(density, jnp.ones_like(density), energy.species)
        field = energy.potential(density)
        # Without its mean, each species has the phase of an orbital in the gauge "h".
        field -= dot_by_species(field, density, energy.species) / norms
        angle = -duration * (self._diagonal(t, rabi) + field)
        turn = isolated(partial(phase, density.dtype), angle)
        kicked, after = mix(energy, couplings, left * turn, duration - earlier)
        return kicked, Kick(t, duration, phi, turn, _from_beyond(energy, phi, angle), before, after, gained)

    def step(self, scheme: Scheme, phi: Split) -> tuple[Split, Stages]:
        grid, masses = grid_of(self.system.space), jnp.stack([part.mass for part in self.system.components])
        norms = inner_by_species(phi, phi, species_count(self.system.space)).real

        def stage(phi: Split, shares: Array) -> tuple[Split, tuple[Kick, Flight]]:
            """It ends with the flight. A kick is slower where it reads the parts of an FFT's complex numbers."""
            phi, kick = self._kick(phi, norms, shares)
            free = like(flight(grid, shares[3] * self.duration / masses), phi.real)
            return fly(grid, free, phi), (kick, free)

        table = scheme.table
        phi, earlier = jax.lax.scan(stage, phi, table[:-1])
        phi, last = self._kick(phi, norms, table[-1])
        return phi, Stages(*earlier, last)
