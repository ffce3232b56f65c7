"""Checks on the arguments that all state constructors share."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from jax.typing import ArrayLike

from ..base import flat_column
from ..base.checks import allowance, array_module, as_array, as_count, check_choice, check_type, is_traced
from ..base.numbers import Array, Scalar, T
from ..fock.packing import to_parts
from ..systems.base import System, check_system
from ..systems.spaces import Space, is_spinor, of_one_species
from .bases import Basis, Species
from .representation import Order

Particles = Scalar | Mapping[str, int]  # In a mixture, these two are given by species.
ModeCounts = int | Mapping[str, int] | None
_FAR_ENOUGH = 0.25  # Of the furthest: a candidate that reaches this far keeps its place, so ties change nothing.
_ORTHONORMAL = 1e-7  # Up to this defect in the overlaps, one Newton step removes it to rounding.


def _mode_count(basis_type: type[Basis], size: int, modes: int | None, order: Order) -> int:
    """The number of modes of one species on `size` sites or points."""
    if not basis_type.moves:
        if modes is not None and as_count("modes", modes) != size:
            raise ValueError(f"modes = {modes}, but this fixed basis has {size}. Leave modes out.")
        return size
    if modes is None and order == 1:
        return 1
    if modes is None:
        raise ValueError("On a grid, modes must give the number of orbitals above order 1. Try modes=4.")
    if as_count("modes", modes) > size:
        raise ValueError(f"modes = {modes} is more orbitals than the grid's {size} points. Lower modes or add points.")
    return int(modes)


def each_species(name: str, values: T | Mapping[str, T], system: System, optional: bool = False) -> list[T]:
    """A value for each species, in their order. An `optional` one may be left out, or be one value for all."""
    names = system.space.species
    if not names or (optional and not isinstance(values, Mapping)):
        return [cast(T, values)] * len(system.species)
    given = check_type(name, values, Mapping, f"a dict with an entry for each of the species {', '.join(names)}")
    for key in given:
        check_choice(f"In {name}, the species", key, names)
    if not optional and (missing := [key for key in names if key not in given]):
        raise ValueError(f"{name} lacks the species {missing[0]!r}. Give one entry for each of {', '.join(names)}.")
    return [given.get(key) for key in names]


def one_species(name: str, system: System) -> None:
    check_system(system)
    if system.space.species:
        raise ValueError(f"{name} is for one species. Prepare a Mixture with condensate or ground_state.")


def stack_species(columns: list[Array]) -> Array:
    """The orbitals of each species, as columns over the points of all."""
    xp = array_module(columns)
    zero = [0 * x for x in columns]
    return xp.block([[x if s == t else zero[t] for t, x in enumerate(columns)] for s in range(len(columns))])


def basis_for(
    system: System, basis_type: type[Basis], particles: Particles, modes: ModeCounts, order: Order
) -> tuple[Basis, Scalar]:
    """The basis of a new state, and the number of all its particles."""
    space = system.space
    counts = each_species("particles", particles, system)
    sizes = [
        _mode_count(basis_type, of_one_species(space).size, m, order)
        for m in each_species("modes", modes, system, True)
    ]
    if is_spinor(space) and isinstance(particles, Mapping):
        raise TypeError("A Spinor has one number of particles, as its components turn into each other. Give spin too.")
    if not space.species:
        return basis_type(space, sizes[0]), cast(Scalar, particles)
    whole = [as_count(f"particles of {name!r}", n) for name, n in zip(space.names, counts)]
    return basis_type(space, sum(sizes), tuple(map(Species, sizes, whole))), sum(whole)


def pack_orbitals(columns: Array) -> Array:
    return to_parts(columns.T)


def orbital_columns(name: str, values: ArrayLike, grid: Space) -> Array:
    """Function values of shape (*grid.shape, modes) as orthonormal columns of √w φ."""
    values = as_array(name, values)
    if values.shape[:-1] != grid.shape:
        raise ValueError(
            f"{name} has shape {values.shape}, but it needs one column of values an orbital: "
            f"shape ({', '.join(map(str, grid.shape))}, modes)."
        )
    columns = (values * np.sqrt(grid.weights)[..., None]).reshape(grid.size, -1)
    if not is_traced(columns):
        excess = columns.conj().T @ columns - np.eye(columns.shape[1])
        if (defect := np.abs(excess).max()) > allowance(values, _ORTHONORMAL):
            raise ValueError(
                f"{name} are not orthonormal: their overlaps are off by up to {defect:.3g}. "
                "They are values φ(x), normalised as Σ grid.weights · |φ|² = 1."
            )
        columns = columns - columns @ excess / 2
    return columns


def complete(columns: Array, candidates: Array) -> Array:
    """Extend orthonormal columns to as many as there are candidates.

    The candidates that reach furthest out of the columns' span are orthonormalised and added, in their order.
    """
    xp = array_module(columns, candidates)
    added: list[Array] = []
    rest = candidates
    for _ in range(candidates.shape[1] - columns.shape[1]):
        span = xp.concatenate([columns, *added], axis=1)
        for _ in range(2):  # Twice, for orthogonality to rounding.
            rest = rest - span @ (span.conj().T @ rest)
        weight = (rest * rest.conj()).real.sum(0)
        pick = (weight >= _FAR_ENOUGH * weight.max()).argmax()
        added.append(rest[:, pick][:, None] / xp.sqrt(weight[pick]))
    return xp.concatenate([columns, *added], axis=1)


Spin = ArrayLike | Sequence[complex] | Mapping[str, complex]


def as_spin(spin: Spin, space: Space) -> Array:
    """The amplitudes of the components, normalised."""
    if not is_spinor(space):
        raise ValueError(
            "spin gives the amplitudes of the components of a Spinor, and this system is none. Leave it out."
        )
    if isinstance(spin, Mapping):
        for name in spin:
            check_choice("In spin, the component", name, space.names)
        spin = [spin.get(name, 0.0) for name in space.names]
    values = flat_column(as_array("spin", spin))
    if values.shape != (len(space.names),):
        raise ValueError(
            f"spin has shape {values.shape}, but it needs one amplitude for each of {', '.join(space.names)}."
        )
    if not is_traced(values) and not values.any():
        raise ValueError("spin is zero, so it cannot be normalised. Give one component an amplitude.")
    return values / array_module(values).sqrt((values * values.conj()).real.sum())


def spin_frame(spin: Array) -> Array:
    """A unitary whose first column is the spin."""
    return complete(spin[:, None] + 0j, np.eye(len(spin)))
