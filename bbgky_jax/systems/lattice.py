"""Bose-Hubbard models."""

import math

import numpy as np
from jax.typing import ArrayLike

from ..base import Array, array_module, as_array, as_count, require, show
from .drive import Term, TermLike, as_term, combine, shape_of
from .modes import ModeSystem, is_known, narrowed


def _neighbours(shape: tuple[int, ...], periodic: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The bonds (i, j) with j one step further along an axis, and that axis."""
    wraps = np.asarray(periodic)
    if wraps.dtype != bool or wraps.shape not in ((), (len(shape),)):
        raise ValueError(f"periodic must be True, False or one of them an axis, not {show(periodic)}.")
    site = np.arange(math.prod(shape)).reshape(shape)
    pairs = []
    for axis, (length, wrap) in enumerate(zip(shape, np.broadcast_to(wraps, len(shape)))):
        starts = np.arange(length if wrap and length > 2 else length - 1)
        pairs.append(np.stack([site.take(s, axis).ravel() for s in (starts, (starts + 1) % length)], axis=1))
    return np.concatenate(pairs), np.repeat(np.arange(len(shape)), [len(p) for p in pairs])


def _listed(bonds: ArrayLike, sites: int) -> np.ndarray:
    pairs = as_array("bonds", bonds, real=True)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or np.any(pairs % 1) or np.any((pairs < 0) | (pairs >= sites)):
        raise ValueError(f"bonds must be pairs (i, j) of sites from 0 to {sites - 1}, not {show(bonds)}.")
    if np.any(pairs[:, 0] == pairs[:, 1]) or len(np.unique(np.sort(pairs), axis=0)) < len(pairs):
        raise ValueError(f"bonds must join two different sites, each pair once, but they are {show(bonds)}.")
    return np.asarray(pairs, int)


def _on_bonds(values: Array, slots: np.ndarray) -> Array:
    """The Hermitian matrix with values[slots[i, j]] wherever that slot is not −1."""
    xp = array_module(values)
    one_way = xp.where(slots >= 0, xp.take(xp.ravel(values), np.maximum(slots, 0) % values.size), 0.0)
    return one_way + one_way.conj().T


def _on_sites(values: Array, slots: np.ndarray) -> Array:
    return np.ones(len(slots)) * values.reshape(-1)


def _one_body(hopping: Array, potential: Array, slots: np.ndarray) -> Array:
    return np.eye(len(slots)) * _on_sites(potential, slots) - _on_bonds(hopping, slots)


def _density_density(on_site: Array, off_site: Array, slots: np.ndarray) -> Array:
    return np.eye(len(slots)) * _on_sites(on_site, slots) + _on_bonds(off_site, slots)


def bose_hubbard(
    sites: int | tuple[int, ...],
    J: TermLike = 1.0,
    U: TermLike = 0.0,
    *,
    potential: TermLike | None = None,
    periodic: ArrayLike = False,
    V: TermLike | None = None,
    bonds: ArrayLike | None = None,
) -> ModeSystem:
    """The Bose-Hubbard model.

    H = −Σ_bonds (J a_i† a_j + h.c.) + Σ_i [U n_i (n_i − 1) / 2 + potential_i n_i] + Σ_bonds V n_i n_j

    A bond joins a site i to the next one, j, along an axis, and counts once. `J`, `U`, `potential` and `V` may be
    functions of t, or `Drive`s.

    Args:
        sites: A number or a shape. The modes are the sites in C order.
        J: The hopping, which may be complex: one value, one an axis, or one for each of `bonds`.
        U: The interaction on a site: one value, or one a site.
        potential: One value, or one a site.
        periodic: Whether the last site of each axis is joined to the first.
        V: The interaction along a bond, in the forms of `J`.
        bonds: Any list of pairs (i, j), in place of the nearest neighbours.

    Returns:
        A `ModeSystem`.

    Examples:
        >>> bb.bose_hubbard((2, 3), J=1.0, U=0.1).modes
        6
    """
    shape = tuple(as_count("sites", n) for n in (sites if isinstance(sites, tuple | list) and sites else [sites]))
    m = math.prod(shape)
    require(200 * m**2, f"A lattice of {m:,} sites", "Lower sites.")
    if bonds is None:
        pairs, slot = _neighbours(shape, periodic)
        kinds = len(shape)
        each = "an axis"
    elif np.any(periodic):
        raise ValueError("periodic has no meaning beside bonds. List the closing bonds in bonds.")
    else:
        pairs = _listed(bonds, m)
        slot = np.arange(len(pairs))
        kinds = len(pairs)
        each = "a bond"
    slots = np.full((m, m), -1)
    slots[pairs[:, 0], pairs[:, 1]] = slot

    def term(name: str, value: TermLike, shapes: list[tuple[int, ...]], each: str) -> Term:
        value = as_term(name, value, real=name != "J")
        if shape_of(value) not in [(), *shapes]:
            raise ValueError(f"{name} has shape {shape_of(value)}. Give one value, or one {each}: shape {shapes[0]}.")
        return value

    hopping = term("J", J, [(kinds,)], each)
    on_site = term("U", U, [shape, (m,)], "a site")
    energies = term("potential", 0.0 if potential is None else potential, [shape, (m,)], "a site")
    if V is None:
        v = combine(_on_sites, on_site, slots)
    else:
        v = combine(_density_density, on_site, term("V", V, [(kinds,)], each), slots)
    system = ModeSystem(combine(_one_body, hopping, energies, slots), v, shape=shape)
    # A run reads a known h for itself, as it may have been changed by then.
    return system if is_known(system.h) else narrowed(system, (slots >= 0) | (slots.T >= 0))
