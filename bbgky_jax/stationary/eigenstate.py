"""The lowest wavefunction of a system: where to start, and how many atoms to let out of the condensate."""

import dataclasses
import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.checks import held, is_traced, namespace
from ..base.compiling import is_transformed
from ..base.memory import magnitude, require
from ..dynamics.representation import Representation
from ..fock.basis import dimension
from ..fock.sectors import Sector, fock_tables
from ..fock.waves import product_wave
from ..states.arguments import pack_orbitals, stack_species
from ..states.condensate import complete
from ..states.state import State, modes_by_species
from ..states.transform import embed
from ..systems.base import System
from ..systems.spaces import is_grid
from ..systems.spectrum import lowest_orbitals
from .davidson import BASIS
from .descent import minimise
from .variational import Point, Prescribed, Variational, follow, newton_step, to_state

# Entries of the Hamiltonian's tables: up to which a search is quick, and up to which it is still worth the time.
_QUICK, _AFFORDABLE = 100_000, 8_000_000
_LARGEST_CAP = 400
_NEGLIGIBLE = 1e-10  # The weight of the two outermost shells that is aimed at.
_SPARE = 4  # Levels of h beyond the modes, to disturb the start with.


class Found(NamedTuple):
    sector: Sector
    variational: Variational
    point: Point
    residual: Any
    goal: Any
    energy: Any

    @property
    def shells(self) -> Any:
        """For each species that is capped, the weight by the number of atoms outside its first mode."""
        weights, found = (self.point.psi**2).sum(0), []
        firsts = np.cumsum([0, *self.sector.modes[:-1]])
        for m, n, cap, first in zip(*self.sector, firsts):
            if cap < n and m > 1:
                outside = n - self.sector.occupations()[:, first].astype(int)
                found.append(
                    namespace(weights).bincount(
                        outside, weights, **{"length" if is_traced(weights) else "minlength": cap + 1}
                    )
                )
        return found

    @property
    def tail(self) -> Any:
        return sum(shells[-2:].sum() for shells in self.shells)


def with_one_orbital_each(representation: Representation) -> Representation:
    species = tuple(x._replace(modes=1) for x in representation.basis.species)
    return dataclasses.replace(
        representation, basis=dataclasses.replace(representation.basis, modes=max(len(species), 1), species=species)
    )


class Eigensolver:
    """The searches for one system. Their input carries no derivative; `state` adds it."""

    def __init__(
        self,
        system: System,
        representation: Representation,
        particles: tuple[int, ...],
        guess: State | None,
        tolerance: Any,
    ) -> None:
        self.system, self.still, self.representation = system, held(system), representation
        self.particles, self.modes, self.guess, self.tolerance = (
            particles,
            representation.basis.mode_counts,
            guess,
            tolerance,
        )
        self.on_grid, self.rng = is_grid(system.space), np.random.default_rng(0)
        size = system.space.base.size
        spectra = [lowest_orbitals(part, min(m + _SPARE, size)) for part, m in zip(self.still.components, self.modes)]
        self.levels = [vectors for _, vectors in spectra]
        xp = namespace(spectra)
        spreads = xp.stack(
            [
                energies[: max(m if not self.on_grid else 0, 3)][-1] - energies[0]
                for (energies, _), m in zip(spectra, self.modes)
            ]
        )
        self.scale = xp.asarray(xp.where(spreads.max() > 0, spreads.max(), 1.0))

    @property
    def tolerable(self) -> float:
        """The weight of the outermost shells up to which a cap is more accurate than the hierarchy."""
        return float(np.clip(0.1 / sum(self.particles), 1e-5, 2e-3))

    def _dense(self, orbitals: Any) -> bool:
        return orbitals is not None or jax.eval_shape(lambda: self.still.at(0.0)[1]).ndim == 4

    def variational(self, sector: Sector, orbitals: Any, moves: bool) -> Variational:
        order = min(2 if self._dense(orbitals) else 1, sum(sector.particles))
        bytes_needed = (
            80 * max(sector.work(order), len(sector.modes) * sector.size)
            + 8 * (16 * BASIS + 3 * sum(sector.modes)) * sector.size
        )
        require(
            bytes_needed, f"The search among {magnitude(sector.size)} number states", self.representation.memory_remedy
        )
        owners = np.repeat(np.eye(len(sector.modes)), sector.modes, axis=0)
        tables = fock_tables(sector, order)
        return Variational(
            self.still, tables if is_transformed() else jax.device_put(tables), self.scale, owners, moves
        )

    def _search(self, sector: Sector, start: Point, moves: bool, **how: Any) -> Found:
        variational = self.variational(sector, start.orbitals, moves)
        goal = 1e-9 if self.tolerance is None else self.tolerance
        search = minimise(variational, start, goal, **how)
        return Found(sector, variational, search.best, search.least, goal, search.energy)

    def _disturbed(self, columns: Any, levels: Any, sizes: Any) -> Any:
        """Free of the symmetry of h's eigenstates, unless a guess asks for one."""
        if self.guess is not None:
            return columns
        noise = self.rng.normal(size=(levels.shape[1], columns.shape[1]))
        if np.iscomplexobj(levels):
            noise = noise + 1j * self.rng.normal(size=noise.shape)
        return namespace(columns, levels).linalg.qr(columns + levels @ (noise * sizes))[0]

    def guessed(self) -> list[Any]:
        """The natural orbitals of each species of the guess, the most occupied first."""
        assert self.guess is not None
        rho1, functions = self.guess.rdm(1), self.guess.mode_functions
        xp, size, found = namespace(rho1), self.system.space.base.size, []
        for s, own in enumerate(self.representation.basis.owners):
            vectors = xp.linalg.eigh(xp.asarray(rho1)[np.ix_(own, own)])[1][:, ::-1]
            found.append(xp.asarray(functions)[own, s * size : s * size + size].T @ vectors)
        return found

    def mean_field(self) -> Found:
        """With currents, the lowest state may have vortices, so several levels of h are tried as the start."""
        sector = Sector((1,) * len(self.modes), self.particles, (0,) * len(self.modes))
        bases = self.levels if self.guess is None else self.guessed()
        several = self.guess is None and not is_traced(bases) and any(np.abs(np.imag(x)).max() > 1e-9 for x in bases)
        found = []
        for level in range(min(x.shape[1] for x in bases) if several else 1)[:5]:
            columns = [self._disturbed(x[:, level : level + 1], x, 0.03 if several else 1e-3) for x in bases]
            found.append(
                self._search(sector, Point(np.eye(2, 1), pack_orbitals(stack_species(columns))), True, most=3000)
            )
        return min(found, key=lambda x: x.energy) if several else found[0]

    def _condensates(self, found: Found) -> list[Any]:
        rows, size = found.point.orbitals, self.system.space.base.size
        rows = namespace(rows).asarray(rows)
        return [(rows[0, s] + 1j * rows[1, s])[s * size : s * size + size, None] for s in range(len(self.modes))]

    def _orbitals(self, condensates: list[Any] | None) -> Any:
        """Those of the guess or the mean field, and further ones from the levels of h."""
        columns = []
        for s, (levels, m) in enumerate(zip(self.levels, self.modes)):
            if condensates is None:
                own = self._disturbed(levels[:, :m], levels, np.append(1e-3, np.full(m - 1, 0.05)))
            else:
                further = levels[:, :m] if self.guess is None else self.guessed()[s]
                own = complete(condensates[s], self._disturbed(further, levels, 0.05) if self.on_grid else further)
            columns.append(own)
        return pack_orbitals(stack_species(columns))

    def _wave(self, sector: Sector, psi: Any, noise: float) -> Any:
        if self.guess is None and sector.size > 1:
            psi = psi + noise / math.sqrt(2 * sector.size) * self.rng.normal(size=(2, sector.size))
        return psi / namespace(psi).linalg.norm(psi)

    def whole(self, mean_field: Found | None = None) -> Found:
        """Among all number states."""
        sector, guess = Sector(self.modes, self.particles, self.particles), self.guess
        if guess is not None and guess.order == "full":
            return self._search(sector, Point(guess.coefficients, guess.packed_orbitals), self.on_grid)
        if not self.on_grid:
            self.variational(sector, None, False)  # It refuses what is too large.
            firsts = [x[:, 0] for x in (self.levels if guess is None else self.guessed())]
            psi = reduce(namespace(firsts).kron, (_product_wave(x + 0j, n) for x, n in zip(firsts, self.particles)))
            return self._search(
                sector, Point(self._wave(sector, namespace(psi).stack([psi.real, psi.imag]), 1.0), None), False
            )
        if mean_field is None and (guess is not None or max(self.particles) > 50 or np.iscomplexobj(self.levels[0])):
            mean_field = self.mean_field()
        orbitals = self._orbitals(mean_field and self._condensates(mean_field))
        self.variational(sector, orbitals, True)
        return self._search(
            sector, Point(self._wave(sector, np.eye(1, 2 * sector.size).reshape(2, -1), 1e-2), orbitals), True
        )

    def _sector(self, cap: int) -> Sector:
        return Sector(
            self.modes, self.particles, tuple(min(cap, n) if m > 1 else 0 for m, n in zip(self.modes, self.particles))
        )

    def _largest_cap(self, work: int) -> int:
        return max(cap for cap in range(2, _LARGEST_CAP + 1, 2) if cap == 2 or self._sector(cap).work(2) <= work)

    def _capped(self, cap: int, start: Found | Any) -> Found:
        sector = self._sector(cap)
        if not isinstance(start, Found):
            psi = self._wave(sector, np.eye(1, 2 * sector.size).reshape(2, -1), 1e-3)
            return self._search(sector, Point(psi, start), self.on_grid)
        psi = np.asarray(start.point.psi).reshape(2, *start.sector.shape)
        psi = np.pad(psi, [(0, 0), *((0, new - old) for new, old in zip(sector.shape, start.sector.shape))])
        return self._search(sector, Point(psi.reshape(2, -1), start.point.orbitals), self.on_grid)

    def condensed(self) -> tuple[Found | None, Found | None]:
        """The best wavefunction that is affordable, if any is, and the mean-field state, if that was needed."""
        whole = Sector(self.modes, self.particles, self.particles)
        cost = whole.work(2 if self._dense(True if self.on_grid else None) else 1)
        if cost <= 3 * _QUICK and max(self.particles) <= _LARGEST_CAP:
            return self.whole(), None
        mean_field, cap = self.mean_field(), self._largest_cap(_QUICK)
        if not self.on_grid and self._largest_cap(_AFFORDABLE) < 6 and cost > _AFFORDABLE:
            return None, mean_field
        found = self._capped(cap, self._orbitals(self._condensates(mean_field)))
        while not is_traced(found) and found.tail > _NEGLIGIBLE:
            # Pairs leave the condensate with a geometric law, which says how far the cap must go.
            ratio = max(np.clip(x[-2:].sum() / (x[-4:-2].sum() + 1e-300), 1e-3, 0.999) for x in found.shells)
            wanted = cap + 2 * math.ceil(1.2 * math.log(_NEGLIGIBLE / found.tail) / math.log(ratio))
            higher = min(wanted, self._largest_cap(_AFFORDABLE))
            hopeless = found.tail * ratio ** ((higher - cap) / 2) > 10 * self.tolerable
            if (
                (hopeless or self._sector(higher).work(2) > cost)
                and cost <= 2 * _AFFORDABLE
                and max(self.particles) <= 20_000
            ):
                return self.whole(mean_field), mean_field
            if higher <= cap or hopeless:
                break
            found, cap = self._capped(higher, found), higher
        return found, mean_field

    def adapted(self, state: State, rho2: Any) -> State:
        """The state in the orbitals, near its own, that are best for this ρ₂."""
        owners = self.representation.basis.owners.T * 1.0
        fock = Prescribed([], np.eye(1, state.modes) * float(sum(self.particles)), 2, rho2)
        variational = Variational(self.system, fock, self.scale, owners, True)
        return dataclasses.replace(state, packed_orbitals=newton_step(variational, state.packed_orbitals))

    def narrowed(self, representation: Representation) -> Representation:
        """On a grid, with one orbital for each species, as the mean field has."""
        return with_one_orbital_each(representation) if self.on_grid else representation

    def padded(self, state: State, representation: Representation) -> State:
        return (
            state
            if state.representation == representation
            else embed(self.still, state, modes_by_species(representation.basis))
        )

    def state(self, found: Found, representation: Representation) -> State:
        point = found.point
        if is_traced(self.system):
            point = follow(found.variational.for_system(self.system), point)
        count = np.asarray(float(sum(self.particles)))
        if representation.label == "full":
            return to_state(point, None, count, representation)
        order = representation.order
        require(
            64 * max(found.sector.work(order), found.sector.size * dimension(sum(found.sector.modes), order)),
            representation.description,
            "Lower the order.",
        )
        return to_state(point, fock_tables(found.sector, order), count, representation)


_product_wave = jax.jit(product_wave, static_argnums=1)
