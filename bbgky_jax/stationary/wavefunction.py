"""The lowest wavefunction of a system: where to start, and how many atoms to let out of the condensate."""

import math
from functools import reduce

import jax
import numpy as np

from ..base import TINY, Array, Scalar, array_module, cond, is_traced, tree_where
from ..fock.packing import to_parts
from ..fock.sectors import Sector, product_wave
from ..states.abilities import Pure
from ..states.arguments import complete, pack_orbitals, stack_species
from ..systems.spaces import by_species
from .condensed.convexity import is_convex_on_grid
from .condensed.mean_field import lowest_mean_field
from .search.landscape import GOAL, Found, Landscape
from .search.variational import Point

# Entries of the Hamiltonian's tables: up to which a search is quick, and up to which it is still worth the time.
_QUICK = 100_000
_AFFORDABLE = 8_000_000
# Beyond, the search is slow. Below, the Ursell closure is more accurate.
_LARGEST_CAP = 400
_LEAST_USEFUL_CAP = 6
_MOST_ATOMS = 20_000  # Without a cap, the search slows down with the number of atoms.
_NEGLIGIBLE = 1e-10  # The weight of the two outermost shells that is aimed at.
_FEW = 50  # Up to this many atoms, the levels of h are as good a start as the mean field, and cheaper.
_COVERED = 0.9  # The fraction of the mean field that orbitals in the same well hold.
_NOISE = 0.05  # In an empty orbital: enough to leave a symmetry class within a few steps.
_product_wave = jax.jit(product_wave, static_argnums=1)


def _disturbed(landscape: Landscape, columns: Array, levels: Array, sizes: Scalar) -> Array:
    """Free of the symmetry of h's eigenstates, unless a guess asks for one."""
    if landscape.guess is not None:
        return columns
    noise = landscape.rng.normal(size=(levels.shape[1], columns.shape[1]))
    if np.iscomplexobj(levels):
        noise = noise + 1j * landscape.rng.normal(size=noise.shape)
    return array_module(columns, levels).linalg.qr(columns + levels @ (noise * sizes))[0]


def _orbitals_of_h(landscape: Landscape) -> Array:
    sizes = [np.append(_NOISE / 50, np.full(m - 1, _NOISE)) for m in landscape.modes]  # The occupied one gets less.
    columns = [_disturbed(landscape, x[:, : len(size)], x, size) for (_, x), size in zip(landscape.spectra, sizes)]
    return pack_orbitals(stack_species(columns))


def _orbitals_around(landscape: Landscape, mean_field: Found) -> Array:
    """The condensates, and further orbitals from the guess or from the levels of h."""
    rows = by_species(landscape.system.space, mean_field.rows)
    columns = []
    for s, ((_, levels), m) in enumerate(zip(landscape.spectra, landscape.modes)):
        further = levels[:, :m] if landscape.guess is None else landscape.guessed()[s]
        further = _disturbed(landscape, further, levels, _NOISE) if landscape.moves else further
        columns.append(complete(rows[s, s, :, None], further))
    return pack_orbitals(stack_species(columns))


def _wave(landscape: Landscape, psi: Array, noise: float) -> Array:
    """Normalised, and free of symmetries likewise."""
    if landscape.guess is None and psi.shape[1] > 1:
        psi = psi + noise / math.sqrt(psi.size) * landscape.rng.normal(size=psi.shape)
    return psi / array_module(psi).linalg.norm(psi)


def _from_orbitals(landscape: Landscape, sector: Sector, orbitals: Array, noise: float = 1e-2) -> Found:
    """Search from the wavefunction with all atoms in the first orbital."""
    return landscape.search(sector, Point(_wave(landscape, np.eye(1, 2 * sector.size).reshape(2, -1), noise), orbitals))


def _from_mean_field(landscape: Landscape, sector: Sector, mean_field: Found, noise: float = 1e-2) -> Found:
    return _from_orbitals(landscape, sector, _orbitals_around(landscape, mean_field), noise)._replace(
        diagnostics=mean_field.diagnostics
    )


def _with_second_opinion(landscape: Landscape, found: Found, mean_field: Found) -> Found:
    """The levels of h can lead into the wrong well. The lowest mean field then lies outside the orbitals."""
    xp = array_module(found, mean_field)
    covered = (xp.abs(mean_field.rows.conj() @ found.rows.T) ** 2).sum(1).min()
    undercut = xp.asarray(mean_field.energy) < found.energy - GOAL * xp.abs(found.energy)
    orbitals = _orbitals_around(landscape, mean_field)
    first = (found.point, found.residual, found.energy)

    def lower() -> tuple[Point, Array, Array]:
        other = _from_orbitals(landscape, found.sector, orbitals)
        return tree_where(other.energy < found.energy, (other.point, other.residual, other.energy), first)

    return Found(found.sector, found.objective, *cond((covered < _COVERED) | undercut, lower, lambda: first))


def _on_fixed_basis(landscape: Landscape) -> Found:
    columns = [vectors for _, vectors in landscape.spectra] if landscape.guess is None else landscape.guessed()
    psi = reduce(
        array_module(columns).kron, (_product_wave(x[:, 0] + 0j, n) for x, n in zip(columns, landscape.particles))
    )
    return landscape.search(landscape.whole, Point(_wave(landscape, to_parts(psi), 1.0), None))


def lowest_wave(landscape: Landscape, mean_field: Found | None = None) -> Found:
    """The lowest wavefunction among all number states. The mean field is given if it has been found already."""
    guess = landscape.guess
    if guess is not None and isinstance(guess.representation, Pure):
        return landscape.search(landscape.whole, Point(guess.coefficients, guess.packed_orbitals))
    landscape.variational(landscape.whole, landscape.moves)  # It refuses what is too large, before any search.
    if not landscape.moves:
        return _on_fixed_basis(landscape)
    if mean_field or guess is not None or max(landscape.particles) > _FEW or np.iscomplexobj(landscape.spectra[0][1]):
        return _from_mean_field(landscape, landscape.whole, mean_field or lowest_mean_field(landscape))
    found = _from_orbitals(landscape, landscape.whole, _orbitals_of_h(landscape))
    convex = is_convex_on_grid(landscape.constant_system, np.array(landscape.particles, float))
    if not is_traced(convex) and convex:
        return found
    return _with_second_opinion(landscape, found, lowest_mean_field(landscape))


def _capped(landscape: Landscape, cap: int) -> Sector:
    return landscape.whole._replace(
        caps=tuple(min(cap, n) if m > 1 else 0 for m, n in zip(landscape.modes, landscape.particles))
    )


def _largest_cap(landscape: Landscape, work: int) -> int:
    return max(cap for cap in range(2, _LARGEST_CAP + 1, 2) if cap == 2 or _capped(landscape, cap).work(2) <= work)


def _widened(landscape: Landscape, found: Found, sector: Sector) -> Found:
    """A higher cap only appends number states."""
    psi = np.asarray(found.point.psi).reshape(2, *found.sector.shape)
    psi = np.pad(psi, [(0, 0), *((0, new - old) for new, old in zip(sector.shape, found.sector.shape))])
    return landscape.search(sector, Point(psi.reshape(2, -1), found.point.orbitals))._replace(
        diagnostics=found.diagnostics
    )


def _next_cap(landscape: Landscape, found: Found, cap: int) -> tuple[int, bool]:
    """The one that is needed or affordable, and whether even that will be far too low.

    Pairs leave the condensate with a geometric law, whose ratio the outermost shells give.
    """
    ratio = max(np.clip(x[-2:].sum() / (x[-4:-2].sum() + TINY), 1e-3, 0.999) for x in found.shells)
    pairs = math.ceil(1.2 * math.log(_NEGLIGIBLE / found.tail) / math.log(ratio))  # With a margin.
    higher = min(cap + 2 * pairs, _largest_cap(landscape, _AFFORDABLE))
    return higher, bool(found.tail * ratio ** ((higher - cap) / 2) > 10 * landscape.tolerable)


def best_affordable(landscape: Landscape) -> Found:
    """The lowest wavefunction with as many atoms outside the condensate as matter or fit. At worst, the mean field."""
    cost = landscape.whole.work(landscape.bodies(landscape.moves))
    if cost <= 3 * _QUICK and max(landscape.particles) <= _LARGEST_CAP:
        return lowest_wave(landscape)
    mean_field = lowest_mean_field(landscape)
    cap = _largest_cap(landscape, _QUICK)
    if not landscape.moves and _largest_cap(landscape, _AFFORDABLE) < _LEAST_USEFUL_CAP and cost > _AFFORDABLE:
        return mean_field
    found = _from_mean_field(landscape, _capped(landscape, cap), mean_field, 1e-3)
    whole_fits = cost <= 2 * _AFFORDABLE and max(landscape.particles) <= _MOST_ATOMS
    while not is_traced(found) and found.tail > _NEGLIGIBLE:
        higher, hopeless = _next_cap(landscape, found, cap)
        if whole_fits and (hopeless or _capped(landscape, higher).work(2) > cost):
            return lowest_wave(landscape, mean_field)
        if higher <= cap or hopeless:
            break
        found = _widened(landscape, found, _capped(landscape, higher))
        cap = higher
    return found
