"""How much of the depletion a few moving orbitals leave out, by the local-density estimate.

Phase space is cut into cells, each with the depleted atoms of a uniform gas at its density and its momentum. The
orbitals are taken to hold the fullest cells, as many as they are modes. That covers the long waves, where the estimate
would fail, and the other cells are what is missing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import TINY, Array, Cause, Doubt, capacity, program
from ..dynamics.bases import FixedBasis
from ..dynamics.representations.bogoliubov import Bogoliubov
from ..states.state import State
from ..systems.base import System
from ..systems.grids import AbstractGrid
from ..systems.spaces import grid_of

_MUCH = 0.2  # The share of the depletion that may be missing.
_FEW_ATOMS = 0.01  # So few missing atoms change no correlation by much.
_PURE = 1e-9  # The depletion below which a state is an ideal condensate.
_DENSITIES, _SHELLS, _PROBES = 32, 96, 12  # Few will do, as the estimate need only hold to a factor of 2.
_LONGEST = 1e-3  # The least momentum of a shell, as a share of the largest.


class Depletion(NamedTuple):
    held: float  # By the orbitals.
    missing: float


def _shells(grid: AbstractGrid) -> tuple[np.ndarray, np.ndarray]:
    """The momenta of shells that together hold as many modes as the grid, and the modes of each in a unit volume."""
    dimensions, density = len(grid.axes), grid.size / grid.weights.sum()
    ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    edges = np.r_[0, np.geomspace(_LONGEST, 1, _SHELLS)]
    largest = 2 * np.pi * (density / ball) ** (1 / dimensions)
    return largest * (edges[1:] + edges[:-1]) / 2, density * np.diff(edges**dimensions)


@program
def _pairing(system: System, t: Array, shares: Array, momenta: Array) -> Array:
    """The energy of two atoms in a density wave of each of these momenta, along each axis."""
    grid = grid_of(system.space)

    def along(axis: int, k: Array) -> Array:
        phase = jnp.minimum(k, np.abs(grid.axes[axis].k).max()) * grid.coordinates[axis]
        waves = jnp.stack([shares * jnp.broadcast_to(f(phase), grid.shape).ravel() for f in (jnp.cos, jnp.sin)])
        return jnp.vdot(waves, system.fields(t, waves))

    return jax.lax.map(lambda k: jnp.stack([along(axis, k) for axis in range(len(grid.axes))]), momenta)


def _missing_atoms(system: System, t: float, state: State, shares: np.ndarray, age: float) -> float:
    """`age` is the time for which the interaction has been at work."""
    grid, partners = grid_of(system.space), float(state.count) - 1
    (momenta, modes), weights = _shells(grid), grid.weights.ravel()
    probes = momenta[:1] if system.coupling.is_contact else np.linspace(0, momenta[-1], _PROBES)
    probed = np.sqrt((np.asarray(_pairing(system, np.asarray(t), shares, probes)) ** 2).mean(1))

    density = shares / weights
    level = (density / density.max() * (_DENSITIES - 1)).astype(int)
    volumes = np.bincount(level, weights)
    relative = np.bincount(level, shares) / (volumes + TINY) / (shares @ density)

    kinetic = momenta**2 / (2 * float(system.mass))
    pairing = partners * np.outer(relative, np.interp(momenta, probes, probed))
    energy = np.sqrt(kinetic * (kinetic + 2 * pairing))
    occupation = pairing**2 / (2 * energy * (kinetic + pairing + energy) + TINY)
    if age < np.inf:  # From an ideal condensate it is (pairing sin(energy age) / energy)², here without its beat.
        occupation = pairing**2 * np.minimum(age**2, 1 / (2 * energy**2 + TINY))

    fullest = np.argsort(-occupation, axis=None)
    cells = np.outer(volumes, modes).ravel()[fullest]
    left_out = np.clip(np.cumsum(cells) - state.modes, 0, cells)
    return float(left_out @ occupation.ravel()[fullest])


def _natural(state: State, rho1: Array) -> tuple[np.ndarray, float]:
    """The shares of the atoms at the points, and the depletion."""
    real, imaginary = np.asarray(state.packed_orbitals)
    rows = real + 1j * imaginary
    shares = ((rho1.T @ rows) * rows.conj()).real.sum(0)
    return np.maximum(shares, 0), max(1 - float(np.linalg.eigvalsh(rho1)[-1]), 0.0)


def estimate(system: System, t: float, state: State, rho1: Array, age: float = np.inf) -> Depletion:
    shares, held = _natural(state, rho1)
    return Depletion(held, _missing_atoms(system, t, state, shares, age) / float(state.count))


def is_judged(state: State) -> bool:
    """Order 1 claims no correlations, and no method has all the modes of a mixture."""
    kind = state.representation
    return kind.basis.moves and kind.order > 1 and not kind.basis.species and kind.modes < kind.space.size


def age_of(rho1: Array, duration: float) -> float:
    """Correlations take time to grow from an ideal condensate. Any other state is taken to have them already."""
    return duration if 1 - np.linalg.eigvalsh(rho1)[-1] < _PURE else np.inf


def too_few_orbitals(state: State, found: Depletion, when: str) -> list[Doubt]:
    total = found.held + found.missing
    if not (found.missing > _MUCH * total and found.missing * float(state.count) > _FEW_ATOMS):
        return []
    fits = Bogoliubov.plan(FixedBasis(state.space, state.space.size), "", state.count).workspace() < capacity()
    text = (
        f"The orbitals leave out much of the depletion {when}: with modes={state.modes} it is {found.held:.2g}, "
        f"where all modes would give about {min(total, 1):.2g}. Correlations and variances are then far off. "
        f'Use the order "bogoliubov"{"" if fits else " with samples=8"}, which has all modes, '
        "or raise modes and compare."
    )
    return [Doubt(Cause.MODES, text)]
