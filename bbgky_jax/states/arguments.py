"""Checks on the arguments that all state constructors share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.checks import allowance, as_array, as_count, as_scalar, check_choice, check_type, is_traced, namespace
from ..dynamics.bases import Species, basis_on
from ..dynamics.methods import for_order
from ..dynamics.representations.base import NumberStates
from ..systems.base import System, check_system
from ..systems.grids import AbstractGrid
from ..systems.mixture import Mixture
from ..systems.trap import GridSystem


def mode_count(system: System, modes: Any) -> int:
    check_system(system)
    if not isinstance(system, GridSystem):
        if modes is not None and as_count("modes", modes) != system.modes:
            raise ValueError(f"modes = {modes}, but this fixed basis has {system.modes}. Leave modes out.")
        return system.modes
    if modes is None:
        raise ValueError("On a grid, modes must give the number of orbitals. Try modes=4.")
    if as_count("modes", modes) > system.grid.size:
        raise ValueError(
            f"modes = {modes} is more orbitals than the grid's {system.grid.size} points. Lower modes or add points."
        )
    return int(modes)


def each_species(name: str, values: Any, system: Mixture, optional: bool = False) -> dict[str, Any]:
    """A value for each species, in their order. An `optional` one may be left out, or be one value for all."""
    names = system.space.names
    if optional and not isinstance(values, Mapping):
        return dict.fromkeys(names, values)
    check_type(name, values, Mapping, f"a dict with an entry for each of the species {', '.join(names)}")
    for key in values:
        check_choice(f"In {name}, the species", key, names)
    if not optional and (missing := [key for key in names if key not in values]):
        raise ValueError(f"{name} lacks the species {missing[0]!r}. Give one entry for each of {', '.join(names)}.")
    return {key: values.get(key) for key in names}


def one_species(name: str, system: System) -> None:
    check_system(system)
    if isinstance(system, Mixture):
        raise ValueError(f"{name} is for one species. Prepare a Mixture with condensate or ground_state.")


def stack_species(columns: list[Any]) -> Any:
    """The orbitals of each species, as columns over the points of all."""
    xp, zero = namespace(columns), [0 * x for x in columns]
    return xp.block([[x if s == t else zero[t] for t, x in enumerate(columns)] for s in range(len(columns))])


def plan_state(system: System, particles: Any, order: Any, modes: Any) -> tuple[NumberStates, Any]:
    """The representation of the state to be built, which fits in memory, and N as a float."""
    check_system(system)
    if isinstance(system, Mixture):
        counts = [
            as_count(f"particles of {name!r}", n) for name, n in each_species("particles", particles, system).items()
        ]
        sizes = map(mode_count, system.components, each_species("modes", modes, system, True).values())
        species, particles = tuple(map(Species, sizes, counts)), sum(counts)
        basis = basis_on(system.space, sum(x.modes for x in species), species)
    else:
        basis = basis_on(system.space, mode_count(system, modes))
    representation = for_order(basis, order, particles)
    if is_traced(particles):
        count = as_scalar("particles", particles)
    else:
        count = np.asarray(float(as_count("particles", particles)))
        if representation.order > count:
            raise ValueError(f'order = {order} is above particles = {particles}. Lower the order, or use "full".')
    representation.require(representation.workspace())
    return representation, count


def pack_orbitals(columns: Any) -> Any:
    return namespace(columns).stack([columns.T.real, columns.T.imag])


def orbital_columns(name: str, values: Any, grid: AbstractGrid) -> Any:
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
        if (defect := np.abs(excess).max()) > allowance(values, 1e-7):
            raise ValueError(
                f"{name} are not orthonormal: their overlaps are off by up to {defect:.3g}. "
                "They are values φ(x), normalised as Σ grid.weights · |φ|² = 1."
            )
        columns = columns - columns @ excess / 2
    return columns
