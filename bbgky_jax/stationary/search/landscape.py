"""What all searches for one stationary state share. They see the system without its derivatives, until `state`."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import PyTree

from ...base import (
    Array,
    Diagnostic,
    Scalar,
    T,
    array_module,
    as_count,
    is_traced,
    is_transformed,
    magnitude,
    program,
    require,
    stop_gradient,
)
from ...fock.basis import dimension
from ...fock.packing import to_complex
from ...fock.sectors import Sector, fock_tables, reduction_tables
from ...states.abilities import Hierarchy
from ...states.arguments import stack_species
from ...states.bases import Basis, MovingOrbitals
from ...states.representation import Able, Representation
from ...states.state import State
from ...systems.base import System
from ...systems.spaces import by_species, is_grid, of_one_species, species_count
from ...systems.spectrum import lowest_orbitals
from .chart import follow
from .descent import minimise
from .variational import Point, Variational, to_state

GOAL = 1e-9  # The default residual. The energy is then right to rounding.
_VECTORS = 100  # The real arrays of the size of ψ that the eigen-solver works with.
_SPARE = 4  # Levels of h beyond the modes, to disturb the start with.


@program
def _orbitals(objective: PyTree, point: PyTree) -> Array:
    return to_complex(objective.as_wave(point).orbitals)


class Found(NamedTuple):
    sector: Sector
    objective: PyTree  # A `Variational` with its `Point`, or a `MeanField` with its field.
    point: PyTree
    residual: Array
    energy: Array
    diagnostics: Sequence[Diagnostic] = ()

    @property
    def rows(self) -> Array:
        """The orbitals, complex."""
        return array_module(self.point).asarray(_orbitals(self.objective, self.point))

    @property
    def shells(self) -> list[Array]:
        """For each species that is capped, the weight by the number of atoms outside its first mode."""
        firsts = np.cumsum([0, *self.sector.modes[:-1]])
        found = []
        length = "length" if is_traced(self.point) else "minlength"
        for m, n, cap, first in zip(*self.sector, firsts):
            if cap < n and m > 1:
                weights = (self.point.psi**2).sum(0)
                outside = n - self.sector.occupations()[:, first].astype(int)
                found.append(array_module(weights).bincount(outside, weights, **{length: cap + 1}))
        return found

    @property
    def tail(self) -> Array:
        """The weight of the two outermost shells, since atoms leave a condensate in pairs."""
        return cast(Array, sum(shells[-2:].sum() for shells in self.shells))


def mean_field_basis(basis: Basis) -> Basis:
    """The basis of the mean field in the same space. On a grid, it has one orbital for each species."""
    if not is_grid(basis.space):
        return basis
    return MovingOrbitals(basis.space, species_count(basis.space), tuple(x._replace(modes=1) for x in basis.species))


def with_one_orbital_each(representation: Able) -> Able:
    return dataclasses.replace(representation, basis=mean_field_basis(representation.basis))


class Landscape:
    """The energy of so many particles, in the modes of a representation."""

    def __init__(
        self,
        system: System,
        representation: Representation,
        count: Array,
        guess: State | None,
        tolerance: Scalar | None,
    ) -> None:
        self.system = system
        self.constant_system = stop_gradient(system)
        self.representation = representation
        self.guess = guess
        self.tolerance = tolerance
        self.goal = GOAL if tolerance is None else tolerance
        basis = representation.basis
        self.rng = np.random.default_rng(0)
        self.particles = tuple(as_count("particles", n) for n in basis.particle_counts(count))
        self.modes = basis.mode_counts
        self.moves = basis.moves
        spins = len(system.components) // len(system.species)  # Each level in space comes with so many.
        wanted = [min(spins * (m + _SPARE), of_one_species(system.space).size) for m in self.modes]
        self.spectra = list(map(lowest_orbitals, self.constant_system.species, wanted))
        # The unit of energy is the spread of all levels of a fixed basis, and of the lowest three on a grid.
        counted = [3 * spins if self.moves else max(m, 3) for m in self.modes]
        xp = array_module(self.spectra)
        spread = xp.stack([levels[:k][-1] - levels[0] for (levels, _), k in zip(self.spectra, counted)]).max()
        self.scale = xp.asarray(xp.where(spread > 0, spread, 1.0))

    def of(self, system: System, constant_system: System | None = None) -> Self:
        """The landscape of another system with the same h."""
        other = copy.copy(self)
        other.system = system
        other.constant_system = constant_system or stop_gradient(system)
        return other

    @property
    def whole(self) -> Sector:
        return Sector(self.modes, self.particles, self.particles)

    @property
    def condensed(self) -> Sector:
        """The sector of the mean field: one orbital for each species."""
        return Sector((1,) * len(self.modes), self.particles, (0,) * len(self.modes))

    @property
    def tolerable(self) -> float:
        """The weight of the outermost shells up to which a cap is more accurate than the hierarchy."""
        return float(np.clip(0.1 / sum(self.particles), 1e-5, 2e-3))

    def bodies(self, in_orbitals: bool) -> int:
        """How many particles H moves at once."""
        return 2 if in_orbitals else jax.eval_shape(lambda: self.constant_system.on_sites(0.0)[1]).bodies

    def setting(self, moves: bool) -> tuple[System, Array, Array, tuple[Array, Array] | None, bool]:
        """The fields that every `Objective` has."""
        levels = None
        if moves and not is_grid(self.system.space):  # The energies of each species count from its lowest.
            energies = array_module(self.spectra).concatenate([energies - energies[0] for energies, _ in self.spectra])
            levels = _on_device((energies, stack_species([vectors for _, vectors in self.spectra]) + 0j))
        return self.constant_system, self.scale, np.asarray(float(sum(self.particles))), levels, moves

    def variational(self, sector: Sector, in_orbitals: bool) -> Variational:
        """The energy of the wavefunctions of a sector. It refuses one that is too large."""
        order = min(self.bodies(in_orbitals), sum(sector.particles))
        tables = 80 * max(sector.work(order), len(sector.modes) * sector.size)
        vectors = 8 * (_VECTORS + 3 * sum(sector.modes)) * sector.size
        what = f"The search among {magnitude(sector.size)} number states"
        require(tables + vectors, what, self.representation.memory_remedy)
        owners = np.repeat(np.eye(len(sector.modes)), sector.modes, axis=0)
        return Variational(*self.setting(self.moves), _on_device(fock_tables(sector, order)), owners)

    def search(self, sector: Sector, start: Point) -> Found:
        variational = self.variational(sector, start.orbitals is not None)
        search = minimise(variational, start, self.goal)
        return Found(sector, variational, search.best, search.least, search.here.energy)

    def guessed(self) -> list[Array]:
        """The natural orbitals of each species of the guess, the most occupied first."""
        assert self.guess is not None
        xp = array_module(rho1 := self.guess.rdm(1))
        found = []
        functions = by_species(self.guess.space, xp.asarray(self.guess.mode_functions))
        for s, own in enumerate(self.guess.representation.basis.owners):
            found.append(functions[own, s].T @ xp.linalg.eigh(xp.asarray(rho1)[np.ix_(own, own)])[1][:, ::-1])
        return found

    def followed(self, found: Found) -> PyTree:
        """The minimum, with its derivative by the system."""
        if not is_traced(self.system):
            return found.point
        return follow(dataclasses.replace(found.objective, system=self.system), found.point)

    def state(self, found: Found, representation: Representation) -> State:
        tables = None
        order = representation.order
        sector = found.sector
        if isinstance(representation, Hierarchy):
            entries = max(sector.work(order), sector.size * dimension(sum(sector.modes), order))
            require(64 * entries, representation.description, "Lower the order.")
            tables = reduction_tables(sector, order)
        return to_state(
            found.objective, self.followed(found), tables, np.asarray(float(sum(self.particles))), representation
        )


def _on_device(tree: T) -> T:
    """Copied once, and not at each of the many calls of a search."""
    return tree if is_transformed() else jax.device_put(tree)
