"""What all searches for one stationary state share. They see the system without its derivatives, until `state`."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import jax
import numpy as np

from ...base import Array, Doubt, Scalar, T, as_count, held, is_traced, is_transformed, magnitude, namespace, require
from ...dynamics.methods import Able
from ...dynamics.representations.abilities import Hierarchy
from ...dynamics.representations.base import Representation
from ...fock.basis import dimension
from ...fock.packing import to_complex
from ...fock.sectors import Sector, fock_tables, reduction_tables
from ...states.arguments import stack_species
from ...states.state import State
from ...systems.base import System
from ...systems.spaces import by_species, is_grid, is_spinor, of_one_species
from ...systems.spectrum import initial_value, lowest_orbitals
from .chart import follow
from .davidson import BASIS
from .descent import FIXED_ORBITALS, MOVING_ORBITALS, minimise
from .variational import Point, Variational, to_state

GOAL = 1e-9  # The default residual. The energy is then right to rounding.
_SPARE = 4  # Levels of h beyond the modes, to disturb the start with.


class Found(NamedTuple):
    sector: Sector
    variational: Variational
    point: Point
    residual: Array
    energy: Array
    doubts: Sequence[Doubt] = ()

    @property
    def rows(self) -> Array:
        """The orbitals, complex."""
        return to_complex(namespace(self.point).asarray(self.point.orbitals))

    @property
    def shells(self) -> list[Array]:
        """For each species that is capped, the weight by the number of atoms outside its first mode."""
        weights, firsts, found = (self.point.psi**2).sum(0), np.cumsum([0, *self.sector.modes[:-1]]), []
        length = "length" if is_traced(weights) else "minlength"
        for m, n, cap, first in zip(*self.sector, firsts):
            if cap < n and m > 1:
                outside = n - self.sector.occupations()[:, first].astype(int)
                found.append(namespace(weights).bincount(outside, weights, **{length: cap + 1}))
        return found

    @property
    def tail(self) -> Array:
        """The weight of the two outermost shells, since atoms leave a condensate in pairs."""
        return cast(Array, sum(shells[-2:].sum() for shells in self.shells))


def with_one_orbital_each(representation: Able) -> Able:
    """As the mean field has them. A fixed basis stays as it is."""
    if not representation.basis.moves:
        return representation
    species = tuple(x._replace(modes=1) for x in representation.basis.species)
    basis = dataclasses.replace(representation.basis, modes=max(len(species), 1), species=species)
    return dataclasses.replace(representation, basis=basis)


class Landscape:
    """The energy of so many particles, in the modes of a representation."""

    def __init__(
        self, system: System, kind: Representation, count: Array, guess: State | None, tolerance: Scalar | None
    ) -> None:
        self.system, self.still, self.representation = system, held(system), kind
        self.guess, self.tolerance, self.goal = guess, tolerance, GOAL if tolerance is None else tolerance
        basis, self.rng = kind.basis, np.random.default_rng(0)
        self.particles = tuple(as_count("particles", n) for n in basis.particle_counts(count))
        self.modes, self.moves = basis.mode_counts, basis.moves
        spins = len(system.components) // len(system.species)  # Each level in space comes with so many.
        wanted = [min(spins * (m + _SPARE), of_one_species(system.space).size) for m in self.modes]
        self.spectra = list(map(lowest_orbitals, self.still.species, wanted))
        # The unit of energy is the spread of all levels of a fixed basis, and of the lowest three on a grid.
        counted = [3 * spins if self.moves else max(m, 3) for m in self.modes]
        xp = namespace(self.spectra)
        spread = xp.stack([levels[:k][-1] - levels[0] for (levels, _), k in zip(self.spectra, counted)]).max()
        self.scale = xp.asarray(xp.where(spread > 0, spread, 1.0))

    def of(self, system: System, still: System | None = None) -> Self:
        """That of a system with the same h."""
        other = copy.copy(self)
        other.system, other.still = system, still or held(system)
        return other

    @property
    def whole(self) -> Sector:
        return Sector(self.modes, self.particles, self.particles)

    @property
    def condensed(self) -> Sector:
        """That of the mean field: one orbital for each species."""
        return Sector((1,) * len(self.modes), self.particles, (0,) * len(self.modes))

    @property
    def tolerable(self) -> float:
        """The weight of the outermost shells up to which a cap is more accurate than the hierarchy."""
        return float(np.clip(0.1 / sum(self.particles), 1e-5, 2e-3))

    @property
    def zero_point(self) -> Array:
        """How far the lowest level lies above the bottom of the potential: the most of any species on a grid."""
        if not is_grid(self.system.space):
            return np.zeros(())
        bottoms = [initial_value("potential", part.potential).min() for part in self.still.components]
        spectra = [lowest_orbitals(self.still.components[0], 1)] if is_spinor(self.system.space) else self.spectra
        heights = [levels[0] - bottom for (levels, _), bottom in zip(spectra, bottoms)]
        return namespace(heights).asarray(namespace(heights).stack(heights).max())

    def bodies(self, in_orbitals: bool) -> int:
        """How many particles H moves at once."""
        return 2 if in_orbitals else jax.eval_shape(lambda: self.still.on_sites(0.0)[1]).bodies

    def _levels_of_all(self) -> tuple[Array, Array]:
        """Over the sites of all species, with the energies of each counted from its lowest."""
        energies = namespace(self.spectra).concatenate([energies - energies[0] for energies, _ in self.spectra])
        return _on_device((energies, stack_species([vectors for _, vectors in self.spectra]) + 0j))

    def variational(
        self, sector: Sector, in_orbitals: bool, moves: bool, kind: type[Variational] = Variational
    ) -> Variational:
        """It refuses a sector that is too large."""
        order = min(self.bodies(in_orbitals), sum(sector.particles))
        tables = 80 * max(sector.work(order), len(sector.modes) * sector.size)
        vectors = 8 * (16 * BASIS + 3 * sum(sector.modes)) * sector.size
        what = f"The search among {magnitude(sector.size)} number states"
        require(tables + vectors, what, self.representation.memory_remedy)
        owners = np.repeat(np.eye(len(sector.modes)), sector.modes, axis=0)
        levels = self._levels_of_all() if moves and not is_grid(self.system.space) else None
        fock = _on_device(fock_tables(sector, order))
        return kind(self.still, fock, self.scale, owners, moves, levels, self.zero_point)

    def search(self, sector: Sector, start: Point) -> Found:
        variational = self.variational(sector, start.orbitals is not None, self.moves)
        search = minimise(MOVING_ORBITALS if self.moves else FIXED_ORBITALS, variational, start, self.goal)
        return Found(sector, variational, search.best, search.least, search.energy)

    def guessed(self) -> list[Array]:
        """The natural orbitals of each species of the guess, the most occupied first."""
        assert self.guess is not None
        xp, found = namespace(rho1 := self.guess.rdm(1)), []
        functions = by_species(self.guess.space, xp.asarray(self.guess.mode_functions))
        for s, own in enumerate(self.guess.representation.basis.owners):
            found.append(functions[own, s].T @ xp.linalg.eigh(xp.asarray(rho1)[np.ix_(own, own)])[1][:, ::-1])
        return found

    def followed(self, found: Found) -> Point:
        """The minimum, with its derivative by the system."""
        if not is_traced(self.system):
            return found.point
        return follow(dataclasses.replace(found.variational, system=self.system), found.point)

    def state(self, found: Found, representation: Representation) -> State:
        tables, order, sector = None, representation.order, found.sector
        if isinstance(representation, Hierarchy):
            entries = max(sector.work(order), sector.size * dimension(sum(sector.modes), order))
            require(64 * entries, representation.description, "Lower the order.")
            tables = reduction_tables(sector, order)
        return to_state(self.followed(found), tables, np.asarray(float(sum(self.particles))), representation)


def _on_device(tree: T) -> T:
    """Copied once, and not at each of the many calls of a search."""
    return tree if is_transformed() else jax.device_put(tree)
