"""Hamiltonians on a grid."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..base.checks import as_scalar, check_type, is_traced
from .drive import Drive, as_field, breaks_of, samples, value_at
from .grids import AbstractGrid
from .interactions import AbstractInteraction
from .modes import ModeSystem


def point_arguments(grid: AbstractGrid) -> str:
    return ", ".join("xyz"[: len(grid.axes)])


class GridSystem(eqx.Module):
    """H = Σ [p² / (2 mass) + potential(x, t)] + Σ_{i<j} interaction, represented on moving orbitals.

    `potential` takes one coordinate an axis and then t, and may be wrapped in a `Drive`.
    """

    grid: AbstractGrid = eqx.field(static=True)
    potential: Any
    strength: Any
    mass: Any
    _fields: Callable[[Array, Array, AbstractGrid], Array] = eqx.field(static=True)

    def __init__(
        self, grid: AbstractGrid, potential: Callable[..., Any], interaction: AbstractInteraction, *, mass: Any = 1.0
    ) -> None:
        check_type("grid", grid, AbstractGrid, "a grid, such as HarmonicGrid(64)")
        check_type("interaction", interaction, AbstractInteraction, "Contact(g) or PairPotential(w)")
        self.grid = grid
        self.potential = as_field("potential", potential, grid.coordinates, f"{point_arguments(grid)}, t")
        self.strength, self._fields = interaction.strength(grid), interaction.fields
        self.mass = as_scalar("mass", mass, above=0)

    @property
    def space(self) -> AbstractGrid:
        return self.grid

    @property
    def breaks(self) -> Any:
        return breaks_of(self.potential, self.strength)

    @property
    def driven(self) -> bool:
        return isinstance(self.potential, Drive) or isinstance(self.strength, Drive)

    @property
    def confines(self) -> Any:
        """Whether there is a potential. Without one, the walls or the ring are what holds the cloud."""
        return isinstance(self.potential, Drive) or self.potential.max() > self.potential.min()

    def one_body(self, t: Any, orbitals: Array) -> Array:
        """h on functions of shape (2, ..., size), real and imaginary part first."""
        return self.grid.kinetic(orbitals) / self.mass + value_at(self.potential, t).ravel() * orbitals

    def fields(self, t: Any, densities: Array) -> Array:
        """The potentials that real pair densities of shape (count, size) exert."""
        return self._fields(value_at(self.strength, t), densities, self.grid)

    @property
    def terms(self) -> tuple[Any, Any]:
        """The one-body term and the interaction, each an array or a Drive."""
        return self.potential, self.strength

    def is_hermitian_at(self, t: Any) -> bool:
        return True  # Its terms are real, and diagonal.

    @property
    def kinetic_limit(self) -> Any:
        """The largest kinetic energy that the grid holds."""
        return sum(np.abs(axis.k).max() ** 2 / 2 for axis in self.grid.axes) / self.mass

    def check(self, times: np.ndarray) -> None:
        """Check the driven terms at the first of these times."""
        samples("potential", self.potential, times[:1])
        samples("the interaction", self.strength, times[:1])


System = ModeSystem | GridSystem


def check_system(system: Any) -> None:
    check_type("system", system, System, "a ModeSystem, a GridSystem or the result of bose_hubbard")


def wall_height(system: System, t: Any) -> float:
    """The height of the potential, if it is concrete and so high that it alone sets the steps. Else 0."""
    if not isinstance(system, GridSystem) or is_traced(system, t):
        return 0.0
    first = samples("potential", system.potential, np.array([t]))
    height = float(np.ptp(first[0][1] if first else np.asarray(system.potential)))
    return height if height > 300 * system.kinetic_limit else 0.0
