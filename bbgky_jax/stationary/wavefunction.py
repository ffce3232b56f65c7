"""The lowest wavefunction of a system: where to start, and how many atoms to let out of the condensate."""

import math
from functools import reduce

import jax
import numpy as np

from ..base import TINY, Array, Scalar, chosen, either, is_traced, namespace
from ..fock.packing import to_parts
from ..fock.sectors import Sector, product_wave
from ..states.arguments import complete, pack_orbitals, stack_species
from ..systems.spaces import by_species
from .condensed.convexity import is_convex_on_grid
from .condensed.mean_field import lowest_mean_field
from .search.landscape import GOAL, Found, Landscape
from .search.variational import Point

# Entries of the Hamiltonian's tables: up to which a search is quick, and up to which it is still worth the time.
_QUICK, _AFFORDABLE = 100_000, 8_000_000
_LARGEST_CAP, _LEAST_USEFUL_CAP = 400, 6  # Beyond, the search is slow. Below, the Ursell closure is more accurate.
_MOST_ATOMS = 20_000  # Without a cap, the search slows down with the number of atoms.
_NEGLIGIBLE = 1e-10  # The weight of the two outermost shells that is aimed at.
_FEW = 50  # Up to this many atoms, the levels of h are as good a start as the mean field, and cheaper.
_COVERED = 0.9  # The share of the mean field that orbitals in the same well hold.
_NOISE = 0.05  # In an empty orbital: enough to leave a symmetry class within a few steps.
_product_wave = jax.jit(product_wave, static_argnums=1)


def _disturbed(land: Landscape, columns: Array, levels: Array, sizes: Scalar) -> Array:
    """Free of the symmetry of h's eigenstates, unless a guess asks for one."""
    if land.guess is not None:
        return columns
    noise = land.rng.normal(size=(levels.shape[1], columns.shape[1]))
    if np.iscomplexobj(levels):
        noise = noise + 1j * land.rng.normal(size=noise.shape)
    return namespace(columns, levels).linalg.qr(columns + levels @ (noise * sizes))[0]


def _orbitals_of_h(land: Landscape) -> Array:
    sizes = [np.append(_NOISE / 50, np.full(m - 1, _NOISE)) for m in land.modes]  # The occupied one gets less.
    columns = [_disturbed(land, x[:, : len(size)], x, size) for (_, x), size in zip(land.spectra, sizes)]
    return pack_orbitals(stack_species(columns))


def _orbitals_around(land: Landscape, mean_field: Found) -> Array:
    """The condensates, and further orbitals from the guess or from the levels of h."""
    rows, columns = by_species(land.system.space, mean_field.rows), []
    for s, ((_, levels), m) in enumerate(zip(land.spectra, land.modes)):
        further = levels[:, :m] if land.guess is None else land.guessed()[s]
        further = _disturbed(land, further, levels, _NOISE) if land.moves else further
        columns.append(complete(rows[s, s, :, None], further))
    return pack_orbitals(stack_species(columns))


def _wave(land: Landscape, psi: Array, noise: float) -> Array:
    """Normalised, and free of symmetries likewise."""
    if land.guess is None and psi.shape[1] > 1:
        psi = psi + noise / math.sqrt(psi.size) * land.rng.normal(size=psi.shape)
    return psi / namespace(psi).linalg.norm(psi)


def _from_orbitals(land: Landscape, sector: Sector, orbitals: Array, noise: float = 1e-2) -> Found:
    """From all atoms in the first."""
    return land.search(sector, Point(_wave(land, np.eye(1, 2 * sector.size).reshape(2, -1), noise), orbitals))


def _from_mean_field(land: Landscape, sector: Sector, mean_field: Found, noise: float = 1e-2) -> Found:
    return _from_orbitals(land, sector, _orbitals_around(land, mean_field), noise)._replace(doubts=mean_field.doubts)


def _with_second_opinion(land: Landscape, found: Found, mean_field: Found) -> Found:
    """The levels of h can lead into the wrong well. The lowest mean field then lies outside the orbitals."""
    xp = namespace(found, mean_field)
    covered = (xp.abs(mean_field.rows.conj() @ found.rows.T) ** 2).sum(1).min()
    undercut = xp.asarray(mean_field.energy) < found.energy - GOAL * xp.abs(found.energy)
    orbitals, first = _orbitals_around(land, mean_field), (found.point, found.residual, found.energy)

    def lower() -> tuple[Point, Array, Array]:
        other = _from_orbitals(land, found.sector, orbitals)
        return chosen(other.energy < found.energy, (other.point, other.residual, other.energy), first)

    return Found(found.sector, found.objective, *either((covered < _COVERED) | undercut, lower, lambda: first))


def _on_fixed_basis(land: Landscape) -> Found:
    columns = [vectors for _, vectors in land.spectra] if land.guess is None else land.guessed()
    psi = reduce(namespace(columns).kron, (_product_wave(x[:, 0] + 0j, n) for x, n in zip(columns, land.particles)))
    return land.search(land.whole, Point(_wave(land, to_parts(psi), 1.0), None))


def lowest_wave(land: Landscape, mean_field: Found | None = None) -> Found:
    """Among all number states. The mean field is given if it has been found already."""
    guess = land.guess
    if guess is not None and guess.order == "full":
        return land.search(land.whole, Point(guess.coefficients, guess.packed_orbitals))
    land.variational(land.whole, land.moves)  # It refuses what is too large, before any search.
    if not land.moves:
        return _on_fixed_basis(land)
    if mean_field or guess is not None or max(land.particles) > _FEW or np.iscomplexobj(land.spectra[0][1]):
        return _from_mean_field(land, land.whole, mean_field or lowest_mean_field(land))
    found = _from_orbitals(land, land.whole, _orbitals_of_h(land))
    convex = is_convex_on_grid(land.still, np.array(land.particles, float))
    return found if not is_traced(convex) and convex else _with_second_opinion(land, found, lowest_mean_field(land))


def _capped(land: Landscape, cap: int) -> Sector:
    return land.whole._replace(caps=tuple(min(cap, n) if m > 1 else 0 for m, n in zip(land.modes, land.particles)))


def _largest_cap(land: Landscape, work: int) -> int:
    return max(cap for cap in range(2, _LARGEST_CAP + 1, 2) if cap == 2 or _capped(land, cap).work(2) <= work)


def _widened(land: Landscape, found: Found, sector: Sector) -> Found:
    """A higher cap only appends number states."""
    psi = np.asarray(found.point.psi).reshape(2, *found.sector.shape)
    psi = np.pad(psi, [(0, 0), *((0, new - old) for new, old in zip(sector.shape, found.sector.shape))])
    return land.search(sector, Point(psi.reshape(2, -1), found.point.orbitals))._replace(doubts=found.doubts)


def _next_cap(land: Landscape, found: Found, cap: int) -> tuple[int, bool]:
    """The one that is needed or affordable, and whether even that will be far too low.

    Pairs leave the condensate with a geometric law, whose ratio the outermost shells give.
    """
    ratio = max(np.clip(x[-2:].sum() / (x[-4:-2].sum() + TINY), 1e-3, 0.999) for x in found.shells)
    pairs = math.ceil(1.2 * math.log(_NEGLIGIBLE / found.tail) / math.log(ratio))  # With a margin.
    higher = min(cap + 2 * pairs, _largest_cap(land, _AFFORDABLE))
    return higher, bool(found.tail * ratio ** ((higher - cap) / 2) > 10 * land.tolerable)


def best_affordable(land: Landscape) -> Found:
    """The lowest wavefunction with as many atoms outside the condensate as matter or fit. At worst, the mean field."""
    cost = land.whole.work(land.bodies(land.moves))
    if cost <= 3 * _QUICK and max(land.particles) <= _LARGEST_CAP:
        return lowest_wave(land)
    mean_field, cap = lowest_mean_field(land), _largest_cap(land, _QUICK)
    if not land.moves and _largest_cap(land, _AFFORDABLE) < _LEAST_USEFUL_CAP and cost > _AFFORDABLE:
        return mean_field
    found = _from_mean_field(land, _capped(land, cap), mean_field, 1e-3)
    whole_fits = cost <= 2 * _AFFORDABLE and max(land.particles) <= _MOST_ATOMS
    while not is_traced(found) and found.tail > _NEGLIGIBLE:
        higher, hopeless = _next_cap(land, found, cap)
        if whole_fits and (hopeless or _capped(land, higher).work(2) > cost):
            return lowest_wave(land, mean_field)
        if higher <= cap or hopeless:
            break
        found, cap = _widened(land, found, _capped(land, higher)), higher
    return found
