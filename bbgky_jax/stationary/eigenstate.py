"""The lowest wavefunction of a system: where to start, and how many atoms to let out of the condensate."""

import dataclasses
import math
from functools import cached_property, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base.checks import Numbers, held, is_traced, namespace
from ..base.compiling import is_transformed
from ..base.doubts import Cause, Doubt
from ..base.flow import chosen, either
from ..base.memory import magnitude, require
from ..dynamics.representations.base import Representation
from ..fock.basis import dimension
from ..fock.packing import to_complex
from ..fock.sectors import Sector, fock_tables
from ..fock.waves import product_wave
from ..states.arguments import pack_orbitals, stack_species
from ..states.condensate import complete
from ..states.state import State, modes_by_species
from ..states.transform import embed
from ..systems.base import System
from ..systems.spaces import is_grid
from ..systems.spectrum import lowest_orbitals
from . import starts
from .convexity import is_convex_on_grid, is_global
from .davidson import BASIS
from .descent import minimise
from .mean_field import Survey, doubts_about, settle, survey_minima
from .variational import Point, Prescribed, Variational, follow, newton_step, to_state

# Entries of the Hamiltonian's tables: up to which a search is quick, and up to which it is still worth the time.
_QUICK, _AFFORDABLE = 100_000, 8_000_000
_LARGEST_CAP = 400
_NEGLIGIBLE = 1e-10  # The weight of the two outermost shells that is aimed at.
_SPARE = 4  # Levels of h beyond the modes, to disturb the start with.
_FEW = 50  # Up to this many atoms, the levels of h are as good a start as the mean field, and cheaper.
_COVERED = 0.9  # The share of the mean field that orbitals in the same well hold.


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


def _levels_of_all(spectra: list[tuple[Numbers, Numbers]]) -> tuple[Numbers, Numbers]:
    """Over the sites of all species, with the energies of each counted from its lowest."""
    xp = namespace(spectra)
    energies = xp.concatenate([energies - energies[0] for energies, _ in spectra])
    vectors = stack_species([vectors for _, vectors in spectra]) + 0j
    return (energies, vectors) if is_transformed() else jax.device_put((energies, vectors))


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
        self.spectra, self.levels = spectra, [vectors for _, vectors in spectra]
        self.goal = 1e-9 if tolerance is None else tolerance
        self.mean_field_doubts: list[Doubt] = []  # They concern a state that is built on the mean field.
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

    def _dense(self, in_orbitals: bool) -> bool:
        return in_orbitals or jax.eval_shape(lambda: self.still.at(0.0)[1]).ndim == 4

    def variational(self, sector: Sector, in_orbitals: bool, moves: bool) -> Variational:
        order = min(2 if self._dense(in_orbitals) else 1, sum(sector.particles))
        bytes_needed = (
            80 * max(sector.work(order), len(sector.modes) * sector.size)
            + 8 * (16 * BASIS + 3 * sum(sector.modes)) * sector.size
        )
        require(
            bytes_needed, f"The search among {magnitude(sector.size)} number states", self.representation.memory_remedy
        )
        owners = np.repeat(np.eye(len(sector.modes)), sector.modes, axis=0)
        tables = fock_tables(sector, order)
        tables = tables if is_transformed() else jax.device_put(tables)
        levels = _levels_of_all(self.spectra) if moves and not self.on_grid else None
        return Variational(self.still, tables, self.scale, owners, moves, levels)

    def _search(self, sector: Sector, start: Point, moves: bool) -> Found:
        variational = self.variational(sector, start.orbitals is not None, moves)
        search = minimise(variational, start, self.goal)
        return Found(sector, variational, search.best, search.least, self.goal, search.energy)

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

    def _packed(self, rows: list[Numbers]) -> Numbers:
        """From one orbital for each species, along the last axis."""
        xp = namespace(rows)
        stacked = xp.stack(rows, -2)[..., None, :] * np.eye(len(rows))[..., None]
        stacked = stacked.reshape(*stacked.shape[:-2], -1)
        return xp.stack([stacked.real, stacked.imag], -3)

    def _survey(self, variational: Variational, unit: Numbers) -> Survey:
        parts, budget = self.still.components, starts.budget(self.still)
        first = [starts.first_start(part, *levels, self.scale) for part, levels in zip(parts, self.spectra)]

        def further() -> Numbers:
            species = enumerate(zip(parts, self.particles, self.spectra))
            rows = [
                starts.further_starts(part, n, *levels, self.scale, s, budget.most - 1)
                for s, (part, n, levels) in species
            ]
            return self._packed(rows)

        def proved(orbitals: Numbers) -> ArrayLike:
            return is_global(self.still, self.particles, orbitals, self.scale)

        return survey_minima(variational, self._packed(first), further, proved, budget, unit)

    @cached_property
    def mean_field(self) -> Found:
        """The lowest, or the one that the guess leads to. Under a transformation, a saddle has not converged."""
        sector = Sector((1,) * len(self.modes), self.particles, (0,) * len(self.modes))
        variational, unit = self.variational(sector, True, True), sum(self.particles) * self.scale
        if self.guess is None:
            survey = self._survey(variational, unit)
            minimum = settle(variational, survey.best, self.goal, proved=survey.proved)
        else:
            survey = None
            minimum = settle(variational, self._packed([x[:, 0] for x in self.guessed()]), self.goal, push=False)
        residual = minimum.residual
        if not is_traced(minimum):
            self.mean_field_doubts = doubts_about(minimum, survey, unit)
        elif survey is not None:
            residual = jnp.where(minimum.is_minimum, residual, np.inf)
        return Found(sector, variational, Point(np.eye(2, 1), minimum.orbitals), residual, self.goal, minimum.energy)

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

    def whole(self) -> Found:
        """Among all number states."""
        sector, guess = Sector(self.modes, self.particles, self.particles), self.guess
        if guess is not None and guess.order == "full":
            return self._search(sector, Point(guess.coefficients, guess.packed_orbitals), self.on_grid)
        if not self.on_grid:
            self.variational(sector, False, False)  # It refuses what is too large.
            firsts = [x[:, 0] for x in (self.levels if guess is None else self.guessed())]
            psi = reduce(namespace(firsts).kron, (_product_wave(x + 0j, n) for x, n in zip(firsts, self.particles)))
            return self._search(
                sector, Point(self._wave(sector, namespace(psi).stack([psi.real, psi.imag]), 1.0), None), False
            )
        self.variational(sector, True, True)
        if guess is not None or max(self.particles) > _FEW or np.iscomplexobj(self.levels[0]):
            return self._from_orbitals(sector, self._orbitals(self._condensates(self.mean_field)))
        found, convex = self._from_orbitals(sector, self._orbitals(None)), is_convex_on_grid(self.still, self.particles)
        return found if not is_traced(convex) and convex else self._or_from_mean_field(found)

    def _from_orbitals(self, sector: Sector, orbitals: Numbers) -> Found:
        psi = self._wave(sector, np.eye(1, 2 * sector.size).reshape(2, -1), 1e-2)
        return self._search(sector, Point(psi, orbitals), True)

    def _or_from_mean_field(self, found: Found) -> Found:
        """The levels of h can lead into the wrong well. The lowest mean field then lies outside the orbitals."""
        mean_field, xp = self.mean_field, namespace(found.point, self.mean_field.point)
        ours, condensates = (to_complex(xp.asarray(x.point.orbitals)) for x in (found, mean_field))
        held_by_ours = (abs(condensates.conj() @ ours.T) ** 2).sum(1).min()
        orbitals = self._orbitals(self._condensates(mean_field))

        def lower() -> tuple[Point, Numbers, Numbers]:
            other = self._from_orbitals(found.sector, orbitals)
            return chosen(other.energy < found.energy, (other.point, other.residual, other.energy), first)

        first = found.point, found.residual, found.energy
        astray = (held_by_ours < _COVERED) | (xp.asarray(mean_field.energy) < found.energy - 1e-9 * abs(found.energy))
        point, residual, energy = either(astray, lower, lambda: first)
        self.mean_field_doubts = []  # It was only a second opinion.
        return found._replace(point=point, residual=residual, energy=energy)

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

    def condensed(self) -> Found | None:
        """The best wavefunction that is affordable, if any is."""
        whole = Sector(self.modes, self.particles, self.particles)
        cost = whole.work(2 if self._dense(self.on_grid) else 1)
        if cost <= 3 * _QUICK and max(self.particles) <= _LARGEST_CAP:
            return self.whole()
        mean_field, cap = self.mean_field, self._largest_cap(_QUICK)
        if not self.on_grid and self._largest_cap(_AFFORDABLE) < 6 and cost > _AFFORDABLE:
            return None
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
                return self._whole_after_mean_field(whole)
            if higher <= cap or hopeless:
                break
            found, cap = self._capped(higher, found), higher
        return found

    def _whole_after_mean_field(self, sector: Sector) -> Found:
        if self.on_grid and (self.guess is None or self.guess.order != "full"):
            return self._from_orbitals(sector, self._orbitals(self._condensates(self.mean_field)))
        self.mean_field_doubts = []  # This search does not start from it.
        return self.whole()

    def adapted(self, state: State, rho2: Any, doubts: list[Doubt]) -> State:
        """The state in the orbitals, near its own, that are best for this ρ₂."""
        owners = self.representation.basis.owners.T * 1.0
        fock = Prescribed([], np.eye(1, state.modes) * float(sum(self.particles)), 2, rho2)
        variational = Variational(self.system, fock, self.scale, owners, True)
        orbitals = newton_step(variational, state.packed_orbitals)
        if not is_traced(plain := held(orbitals)) and np.isnan(plain).any():
            text = 'The orbitals could not be adapted to the Ursell closure, so this state moves. Compare with "full".'
            doubts.append(Doubt(Cause.STATE, text))
            return state
        return dataclasses.replace(state, packed_orbitals=orbitals)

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
