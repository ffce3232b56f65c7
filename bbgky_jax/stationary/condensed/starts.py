"""Where the search for the mean field's lowest minimum starts.

Each start is a function of h itself, and of fixed random numbers. None depends on which eigenvectors LAPACK picks in
a degenerate level, so they are the same with and without `jit`.
"""

from collections.abc import Sequence

import numpy as np

from ...base import Array, array_module
from ...fock.interactions import as_interaction
from ...fock.packing import to_parts
from ...systems.base import System
from ...systems.spaces import is_grid, is_spinor, of_one_species
from ...systems.spectrum import initial_matrix, initial_value
from ..search.landscape import Landscape
from .field import Field, may_be_real

_LEVELS = 4  # Those above the lowest that are tried. With currents, they hold the vortices.
_SITES = 32  # The most sites that are each tried as the home of all atoms.
_LUMPS = 4  # The same on a grid.
_WAVES = 8  # The plane waves in a random start on a grid.
_WAVE_NUMBER = 1.5  # Theirs, over the cloud's width: a few vortices or nodes fit into it.
_NOISE = 0.03  # Added to a plain start. It breaks the symmetries, and keeps the start in its basin.
_FLOOR = 0.01  # What a filter keeps of the levels that it does not aim at, for the same reason.
_NARROW = 1e-3  # The width of a filter that aims at one level, in units of the scale.


def budget(system: System) -> tuple[int, int]:
    """The starts that are always tried unless the first is proved to be the best, and the most that are."""
    size = of_one_species(system.space).size
    if is_grid(system.space):  # A start costs in proportion to the points.
        most = int(np.clip(2**18 // size, 8, 32))
        return min(most, 12), most
    least = 2 + _LEVELS + min(size, _SITES) + 16
    return least, max(least, min(2**13 // size, 256))


def _noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Complex, with a norm of about 1 along the last axis."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2 * shape[-1])


def _unit(rows: Array) -> Array:
    return rows / array_module(rows).linalg.norm(rows, axis=-1, keepdims=True)


def _filtered(rows: Array, weights: Array, vectors: Array) -> Array:
    """f(h) on each row, where f has these values on the levels."""
    return _unit((rows @ vectors.conj() * weights) @ vectors.T)


def _on_sites(part: System, particles: int, count: int) -> Array:
    """All atoms on one site, for the sites where that costs least."""
    h = initial_matrix(part)
    own = [as_interaction(initial_value("v", x.v)).on_site for x in part.components]
    xp = array_module(h, own)
    sites = np.arange(len(h))
    cost = h[sites, sites].real + (particles - 1) / 2 * xp.concatenate(own)
    return 1.0 * (xp.argsort(cost, stable=True)[:count, None] == sites)


def _on_grid(part: System, vectors: Array, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Lumps, and random waves, within the cloud that the lowest levels cover."""
    xp = array_module(vectors)
    grid = part.space
    cloud = (xp.abs(vectors) ** 2).mean(1)
    points = np.stack([np.broadcast_to(x, grid.shape).ravel() for x in grid.coordinates], 1)
    if is_spinor(grid):  # Each component has a fraction of the cloud, and its index counts as a coordinate.
        cloud = xp.tile(cloud.reshape(len(grid.names), -1).mean(0), len(grid.names))
        points = np.column_stack([points, np.indices(grid.shape)[0].ravel()])
    points = points - cloud @ points
    points = points / xp.sqrt(cloud @ points**2)  # In units of the cloud's width.
    centres = rng.normal(size=(_LUMPS // 2, 1, points.shape[1]))
    lumps = xp.exp(-2 * ((points - np.concatenate([centres, -centres])) ** 2).sum(-1))
    shape = _WAVES, points.shape[1]
    waves = [_noise(rng, _WAVES) @ xp.exp(_WAVE_NUMBER * 1j * rng.normal(size=shape) @ points.T) for _ in range(count)]
    return lumps * xp.sqrt(cloud), xp.stack(waves) * xp.sqrt(cloud)


def _first_start(part: System, energies: Array, vectors: Array, scale: Array) -> Array:
    """Close to the lowest level of h, and real if h is, but free of its symmetries."""
    xp = array_module(energies, scale)
    rng = np.random.default_rng(0)
    size = len(vectors)
    noise = _noise(rng, size) if np.iscomplexobj(vectors) else _noise(rng, size).real
    nodeless = _unit(np.sqrt(part.space.weights).ravel())
    return _filtered(nodeless + 0.1 * noise, xp.exp(-10 * (energies - energies[0]) / scale) + _FLOOR, vectors)


def _further_starts(
    part: System, particles: int, energies: Array, vectors: Array, scale: Array, seed: Sequence[int], count: int
) -> Array:
    """Rows for one species: the next levels of h, the uniform state, localised ones and random complex ones."""
    xp = array_module(energies, scale, part)
    rng = np.random.default_rng(seed)
    size = len(vectors)
    targets = energies[np.minimum(np.arange(1, _LEVELS + 1), len(energies) - 1), None]
    near = xp.exp(-(((energies - targets) / (_NARROW * scale)) ** 2))
    levels = _filtered(_noise(rng, _LEVELS, size), near + _FLOOR, vectors)
    if is_grid(part.space):
        uniform = xp.sqrt((xp.abs(vectors) ** 2).mean(1))[None]
        lumps, random = _on_grid(part, vectors, rng, max(count - _LEVELS - _LUMPS - 1, _LUMPS + 1))
        plain = xp.concatenate([lumps[::2], uniform, lumps[1::2]])
        rows = xp.concatenate([levels, random[:1], _unit(plain) + _NOISE * _unit(random[: len(plain)]), random[1:]])
    else:
        plain = _unit(xp.concatenate([np.ones((1, size)), _on_sites(part, particles, _SITES)]))
        random = _noise(rng, count, size)
        uneven = np.abs(random) ** (np.arange(count)[:, None] % 3)  # These favour minima on a few sites.
        rows = xp.concatenate([levels, plain + _NOISE * _noise(rng, *plain.shape), random * uneven])
    return _unit(rows[:count])


def _as_fields(rows: list[Array]) -> Array:
    """Fields from the orbitals of each species, along the last axis. A descent normalises them."""
    xp = array_module(rows)
    return xp.moveaxis(to_parts(xp.concatenate(rows, -1) + 0j), 0, -2)


def is_nodeless(system: System) -> bool:
    """Whether |φ| has no more energy than φ, so that the lowest minimum is positive."""
    return is_grid(system.space) and not is_spinor(system.space) and may_be_real(system)


def guessed(landscape: Landscape) -> Field:
    fractions = np.array(landscape.particles) / sum(landscape.particles)
    return _as_fields([orbitals[:, 0] * np.sqrt(x) for orbitals, x in zip(landscape.guessed(), fractions)])


def first_start(landscape: Landscape) -> Field:
    return _as_fields(
        [
            _first_start(part, *levels, landscape.scale)
            for part, levels in zip(landscape.constant_system.species, landscape.spectra)
        ]
    )


def further_starts(landscape: Landscape, count: int, seed: int, nodeless: bool) -> Array:
    each = zip(landscape.constant_system.species, landscape.particles, landscape.spectra)
    rows = [_further_starts(x, n, *levels, landscape.scale, (s, seed), count) for s, (x, n, levels) in enumerate(each)]
    return _as_fields([array_module(x).abs(x) for x in rows] if nodeless else rows)
