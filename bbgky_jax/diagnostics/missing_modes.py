"""How much of the depletion a few moving orbitals leave out, by the local-density estimate.

Phase space is cut into cells, each with the depleted atoms of a uniform gas at its density and its momentum. The
orbitals are taken to hold the fullest cells, as many as they are modes. That covers the long waves, where the estimate
would fail, and the other cells are what is missing.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import TINY, Array, Cause, capacity, program
from ..states.bases import Basis
from ..states.state import State
from ..systems.base import System
from ..systems.grids import AbstractGrid
from ..systems.spaces import grid_of, is_spinor, over_components
from .record import Check, Finding

_MUCH = 0.2  # The fraction of the depletion that may be missing.
_FEW_ATOMS = 0.01  # So few missing atoms change no correlation by much.
_SMALL = 2e-3  # Unless there are so few atoms that they are more than this fraction of all.
_BYTES_OF_ALL_MODES = 448  # Times the square of the points: what a run at the order "bogoliubov" needs.
_PURE = 1e-9  # The depletion below which a state is an ideal condensate.
# Few will do, as the estimate need only hold to a factor of 2.
_DENSITIES = 32
_SHELLS = 96
_PROBES = 12
_LONGEST = 1e-3  # The least momentum of a shell, as a fraction of the largest.


class Depletion(NamedTuple):
    in_orbitals: float
    missing: float
    atoms: float  # Those of which both are shares.


def _shells(grid: AbstractGrid) -> tuple[np.ndarray, np.ndarray]:
    """The momenta of shells that together hold as many modes as the grid, and the modes of each in a unit volume."""
    dimensions = len(grid.axes)
    density = grid.size / grid.weights.sum()
    ball = math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    edges = np.r_[0, np.geomspace(_LONGEST, 1, _SHELLS)]
    largest = 2 * np.pi * (density / ball) ** (1 / dimensions)
    return largest * (edges[1:] + edges[:-1]) / 2, density * np.diff(edges**dimensions)


@program
def _pairing(system: System, t: Array, fractions: Array, momenta: Array) -> Array:
    """The energy of two atoms in a density wave: by its momentum, its axis, and the species of each atom.

    `distributions` has one row a species, which sums to 1.
    """
    grid = grid_of(system.space)
    species = len(fractions)

    def along(axis: int, k: Array) -> Array:
        phase = jnp.minimum(k, np.abs(grid.axes[axis].k).max()) * grid.coordinates[axis]
        waves = jnp.stack([fractions * jnp.broadcast_to(f(phase), grid.shape).ravel() for f in (jnp.cos, jnp.sin)])
        apart = (waves[:, :, None] * np.eye(species)[..., None]).reshape(2 * species, -1)
        felt = system.fields(t, apart).reshape(2, species, species, -1)
        return jnp.einsum("wabx,wbx->ab", felt, waves)

    return jax.lax.map(lambda k: jnp.stack([along(axis, k) for axis in range(len(grid.axes))]), momenta)


def _missing_atoms(
    system: System, t: float, all_fractions: np.ndarray, counts: np.ndarray, own: int, orbitals: int, age: float
) -> float:
    """The depleted atoms of the species `own` that the orbitals miss, after an interaction for the time `age`."""
    grid = grid_of(system.space)
    fractions = all_fractions[own]
    momenta, modes = _shells(grid)
    weights = grid.weights.ravel()
    is_contact = not system.space.names and system.coupling.is_contact
    probes = momenta[:1] if is_contact else np.linspace(0, momenta[-1], _PROBES)
    # An atom pairs with those of each species, and the depleted atoms go with the square of that energy.
    partners = counts - (np.arange(len(counts)) == own)
    energies = np.asarray(_pairing(system, np.asarray(t), all_fractions, probes))[:, :, own]
    probed = np.sqrt((energies**2).mean(1) @ (counts[own] * partners))

    density = fractions / weights
    level = (density / density.max() * (_DENSITIES - 1)).astype(int)
    volumes = np.bincount(level, weights)
    relative = np.bincount(level, fractions) / (volumes + TINY) / (fractions @ density)

    kinetic = momenta**2 / (2 * float(system.components[own].mass))
    pairing = np.outer(relative, np.interp(momenta, probes, probed))
    energy = np.sqrt(kinetic * (kinetic + 2 * pairing))
    occupation = pairing**2 / (2 * energy * (kinetic + pairing + energy) + TINY)
    if age < np.inf:  # From an ideal condensate it is (pairing sin(energy age) / energy)², here without its beat.
        occupation = pairing**2 * np.minimum(age**2, 1 / (2 * energy**2 + TINY))

    fullest = np.argsort(-occupation, axis=None)
    cells = np.outer(volumes, modes).ravel()[fullest]
    left_out = np.clip(np.cumsum(cells) - orbitals, 0, cells)
    return float(left_out @ occupation.ravel()[fullest])


def estimate(system: System, t: float, state: State, rho1: Array, age: float = np.inf) -> list[Depletion]:
    """The depletion of each species, within the orbitals and missing, as fractions of its own atoms."""
    basis = state.representation.basis
    real, imaginary = np.asarray(state.packed_orbitals)
    rows = real + 1j * imaginary
    fractions = np.maximum(np.asarray(over_components(state.space, ((rho1.T @ rows) * rows.conj()).real.sum(0))), 0)
    portions = fractions.sum(1)
    counts = np.array(basis.particle_counts(float(state.count)), float)
    fractions /= portions[:, None] + TINY
    if is_spinor(state.space):  # Its components count as species, each with all the orbitals.
        filled = np.flatnonzero(portions * counts > 1).tolist()
        missing = (_missing_atoms(system, t, fractions, portions * counts, own, basis.modes, age) for own in filled)
        return [Depletion(_depletion(rho1, basis.owners[0]), sum(missing) / counts[0], counts[0])]
    found = []
    for own, (atoms, modes) in enumerate(zip(counts, basis.mode_counts)):
        missing_atoms = _missing_atoms(system, t, fractions, counts, own, modes, age)
        found.append(Depletion(_depletion(rho1, basis.owners[own]), missing_atoms / atoms, atoms))
    return found


def _depletion(rho1: Array, own: np.ndarray) -> float:
    populations = np.linalg.eigvalsh(rho1[np.ix_(own, own)])
    return max(1 - float(populations[-1] / populations.sum()), 0.0)


def is_judged(state: State) -> bool:
    """Order 1 claims no correlations."""
    kind = state.representation
    return kind.basis.moves and kind.order > 1 and kind.modes < kind.space.size


def age_of(basis: Basis, rho1: Array, duration: float) -> float:
    """Correlations take time to grow from ideal condensates. Any other state is taken to have them already."""
    return duration if all(_depletion(rho1, own) < _PURE for own in basis.owners) else np.inf


def measure_missing(system: System, t: float, state: State, rho1: Array, age: float = np.inf) -> dict[str, Array]:
    """The `Depletion` of each species, as the numbers that `MISSING_MODES` reads."""
    found = np.transpose(estimate(system, t, state, rho1, age))
    return dict(zip(("depletion_in_orbitals", "depletion_missing", "atoms_of_species"), found))


def excess(numbers: Mapping[str, Array]) -> Array:
    """By how much the missing depletion of each species passes what does no harm."""
    missing = numbers["depletion_missing"]
    negligible = np.minimum(_FEW_ATOMS / numbers["atoms_of_species"], _SMALL)
    return missing - np.maximum(_MUCH * (numbers["depletion_in_orbitals"] + missing), negligible)


def _text(finding: Finding) -> str:
    """The warning about the first species that lacks much."""
    times, numbers, representation = finding.record
    space = representation.space
    species = int(np.argmax(excess(numbers)[finding.onset] > 0))
    in_orbitals = numbers["depletion_in_orbitals"][finding.onset, species]
    total = in_orbitals + numbers["depletion_missing"][finding.onset, species]

    subject = f"the depletion of {space.species[species]}" if space.species else "the depletion"
    when = "in this state" if times is None else f"at t = {times[finding.onset]:g}"
    samples = "" if _BYTES_OF_ALL_MODES * space.size**2 < capacity() else " with samples=8"
    remedy = f'Use the order "bogoliubov"{samples}, which has all modes, or raise modes and compare.'
    return (
        f"The orbitals leave out much of {subject} {when}: with modes={representation.basis.mode_counts[species]} "
        f"it is {in_orbitals:.2g}, where all modes would give about {min(total, 1):.2g}. Correlations and variances "
        f"are then far off. {'Raise modes and compare.' if space.species else remedy}"
    )


MISSING_MODES = Check(Cause.MODES, "depletion_missing", 0.0, _text, lambda x: excess(x).max(-1))
