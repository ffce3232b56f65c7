"""Pure condensates."""

from collections.abc import Callable, Mapping
from typing import cast

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import (
    ROUNDING,
    Array,
    Cause,
    Diagnostic,
    Mesh,
    array_module,
    as_array,
    check_takes,
    flat_column,
    is_function,
    is_traced,
    program,
    warn,
)
from ..systems.base import System
from ..systems.spaces import Space, is_grid, is_spinor
from ..systems.spectrum import lowest_orbitals
from .abilities import Sampled
from .arguments import complete, each_species, pack_orbitals, stack_species
from .representation import Representation
from .state import State

Orbital = ArrayLike | Callable[..., ArrayLike] | None


@program
def _condensed(orbitals: list[Array], noise: PyTree, representation: Representation, mesh: Mesh = None) -> Array:
    coefficients = representation.condensates(orbitals, noise)
    return coefficients if mesh is None else cast(Sampled, representation).placed(coefficients, mesh)


def given_orbital(space: Space, orbital: Orbital, name: str = "orbital") -> Array:
    """Normalised, with the weights of the points."""
    shape = space.shape
    each = "grid point" if is_grid(space) else "mode"
    if is_grid(space) and is_function(orbital):
        check_takes(name, orbital, len(shape), "one array for each coordinate")
        orbital = as_array(name, orbital(*space.coordinates), finite=False) * np.ones(shape)
    values = flat_column(as_array(name, orbital))
    if values.shape not in (shape, (space.size,)):
        raise ValueError(f"{name} has shape {values.shape}, but it needs one value a {each}: shape {shape}.")
    values = values.reshape(-1) * np.sqrt(space.weights).ravel()
    if not is_traced(values) and not values.any():
        raise ValueError(f"{name} is zero everywhere, so it cannot be normalised. Give it a non-zero value.")
    return values / array_module(values).sqrt((values * values.conj()).real.sum())


def occupied_orbital(system: System, orbital: Orbital, count: int) -> tuple[Array, Array]:
    """The condensate's orbital over the points, and the `count` lowest eigenstates of h if several are wanted."""
    if orbital is not None:
        given = given_orbital(system.space, orbital)
        return given, lowest_orbitals(system, count)[1] if count > 1 else given[:, None]
    energies, columns = lowest_orbitals(system, max(count, 2))
    if len(energies) > 1 and not is_traced(energies) and energies[1] - energies[0] <= ROUNDING * np.abs(energies).max():
        text = "The lowest eigenstate of h is degenerate, so the default orbital is arbitrary. "
        text += "Pass spin." if is_spinor(system.space) else "Pass orbital."
        warn([Diagnostic(Cause.STATE, text)])
    return columns[:, 0], columns


def condensate_in(
    system: System,
    representation: Representation,
    count: Array,
    orbital: Orbital | Mapping[str, Orbital] = None,
    seed: int = 0,
    mesh: Mesh = None,
) -> State:
    """All `count` atoms in one orbital for each species, which by default is the lowest level of h."""
    basis = representation.basis
    noise = representation.noise(seed, count, mesh) if isinstance(representation, Sampled) else None
    given = each_species("orbital", orbital, system, True)
    found = [occupied_orbital(part, x, m * basis.moves) for part, x, m in zip(system.species, given, basis.mode_counts)]
    if not basis.moves:
        return State(_condensed([x + 0j for x, _ in found], noise, representation, mesh), None, count, representation)
    columns = [complete(x[:, None], levels[:, :m]) for (x, levels), m in zip(found, basis.mode_counts)]
    firsts = [np.eye(1, m, dtype=complex)[0] for m in basis.mode_counts]
    orbitals = pack_orbitals(stack_species(columns))
    return State(_condensed(firsts, noise, representation), orbitals, count, representation)


def lowest_levels(system: System, representation: Representation) -> Array | None:
    """The lowest eigenstates of h, as the orbitals of a basis that has any."""
    return pack_orbitals(lowest_orbitals(system, representation.modes)[1]) if representation.basis.moves else None
