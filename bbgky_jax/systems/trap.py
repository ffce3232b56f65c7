"""Hamiltonians on a grid."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..base import Array, Scalar, as_flag, as_scalar, check_type, is_traced, like, times_minus_i
from .base import AbstractSystem
from .drive import Drive, Term, TermLike, as_field, point_arguments, samples, value_at
from .grids import AbstractGrid
from .interactions import AbstractInteraction, Coupling, as_strength
from .lee_huang_yang import check_lee_huang_yang

_WALL = 300  # Times the largest kinetic energy. Such a potential makes a run that many times slower.


class GridSystem(AbstractSystem):
    """Bosons in continuous space: H = Σ [p² / (2 mass) + potential(x, t) − rotation · L_z] + Σ_{i<j} interaction.

    Args:
        grid: The points in space.
        potential: A function of one coordinate for each axis and then of t. It may be wrapped in a `Drive`.
        interaction: A `Contact`, a `PairPotential`, a `Dipolar`, or a sum of them.
        mass: 1 by default, or that of the atom if the interaction comes from `Units.contact`.
        rotation: The angular frequency of the frame about the z axis: a number, a function of t or a `Drive`.
        lee_huang_yang: In 3D, add the energy of the fluctuations at the local density, so that they act on the
            condensate.

    Examples:
        >>> trap = bb.GridSystem(bb.FourierGrid(32, -8, 8), lambda x, t: x**2 / 2, bb.Contact(0))
        >>> state = bb.condensate(trap, 10, 1)
        >>> print(f"{bb.energy(trap, state):.3f}")  # Each of the ten atoms has the zero-point energy.
        5.000
    """

    grid: AbstractGrid = eqx.field(static=True)
    potential: Term
    coupling: Coupling
    mass: Scalar
    rotation: Term | None  # None, if there is none.
    lee_huang_yang: bool = eqx.field(static=True)

    def __init__(
        self,
        grid: AbstractGrid,
        potential: Callable[..., ArrayLike],
        interaction: AbstractInteraction,
        *,
        mass: Scalar | None = None,
        rotation: TermLike = 0.0,
        lee_huang_yang: bool = False,
    ) -> None:
        check_type("grid", grid, AbstractGrid, "a grid, such as HarmonicGrid(64)")
        check_type("interaction", interaction, AbstractInteraction, "Contact(g), PairPotential(w) or Dipolar(strength)")
        self.grid = grid
        self.coupling = interaction.on(grid)
        self.potential = as_field("potential", potential, grid.coordinates, f"{point_arguments(grid.coordinates)}, t")
        if mass is None:
            mass = 1.0 if self.coupling.laboratory is None else self.coupling.laboratory.mass
        self.mass = as_scalar("mass", mass, above=0)
        term = as_strength("rotation", rotation)
        self.rotation = term if isinstance(term, Drive) or is_traced(term) or term else None
        if self.rotation is not None and len(grid.axes) < 2:
            raise ValueError("rotation turns the plane of x and y, so it needs a grid in 2D or 3D. Use a ProductGrid.")
        self.lee_huang_yang = as_flag("lee_huang_yang", lee_huang_yang)
        check_lee_huang_yang(self)

    @property
    def space(self) -> AbstractGrid:
        return self.grid

    @property
    def terms(self) -> tuple[list[Term], list[Term]]:
        return [self.potential, *([] if self.rotation is None else [self.rotation])], list(self.coupling.strengths)

    @property
    def strength(self) -> Term:
        """The numbers of the interaction, or of the first in a sum."""
        return self.coupling.strengths[0]

    @property
    def confines(self) -> Array | bool:
        """Whether there is a potential. Without one, the walls or the ring are what holds the cloud."""
        return isinstance(self.potential, Drive) or self.potential.max() > self.potential.min()

    @property
    def kinetic_limit(self) -> Scalar:
        """The largest kinetic energy that the grid holds."""
        return sum(np.abs(axis.k).max() ** 2 / 2 for axis in self.grid.axes) / self.mass

    def beyond_kinetic(self, t: Scalar, orbitals: Array) -> Array:
        """h − p² / (2 mass) on functions of shape (2, ..., size), real and imaginary part first."""
        image = like(value_at(self.potential, t).ravel(), orbitals) * orbitals
        if self.rotation is None:
            return image
        return image - like(value_at(self.rotation, t), orbitals) * times_minus_i(self.grid.curl(jnp.asarray(orbitals)))

    def one_body(self, t: Scalar, orbitals: Array) -> Array:
        return self.grid.kinetic(orbitals) * like(1 / self.mass, orbitals) + self.beyond_kinetic(t, orbitals)

    def fields(self, t: Scalar, densities: Array) -> Array:
        """The potentials that real pair densities of shape (count, size) exert."""
        return self.coupling.fields(t, densities, self.grid)

    @property
    def forces(self) -> dict[tuple[int, int], Coupling]:
        """The forces between the densities of each two components, with each pair once."""
        return {(0, 0): self.coupling}

    def is_hermitian_at(self, t: Scalar) -> bool:
        return True  # Its terms are real.

    def check(self, times: Array) -> None:
        for name, term in zip(("potential", "rotation"), self.terms[0]):
            samples(name, term, times[:1])
        for term in self.terms[1]:
            samples("the interaction", term, times[:1])


def value_now(term: Term, t: Scalar) -> Array:
    return samples("A drive", term, np.array([t]))[0][1] if isinstance(term, Drive) else np.asarray(term)


def known_traps(system: AbstractSystem, t: Scalar) -> list[GridSystem]:
    """The components on a grid whose one-body terms are not traced. Their interaction may be."""
    traps = [x for x in system.components if isinstance(x, GridSystem)]
    return [x for x in traps if not is_traced(x.potential, x.mass, x.rotation, t)]


def potential_over_kinetic(system: AbstractSystem, t: Scalar) -> tuple[float, float]:
    """The height of the potential, and its ratio to the grid's largest kinetic energy. Zeros if they are not known."""
    heights = [(float(np.ptp(value_now(x.potential, t))), float(x.kinetic_limit)) for x in known_traps(system, t)]
    return max(((height, height / limit) for height, limit in heights), key=lambda x: x[1], default=(0.0, 0.0))


def wall_height(system: AbstractSystem, t: Scalar) -> float:
    """The height of the potential, if it is concrete and so high that it alone sets the steps. Else 0."""
    height, ratio = potential_over_kinetic(system, t)
    return height if ratio > _WALL else 0.0


def frozen_axes(system: AbstractSystem) -> list[Array | None]:
    """The frequencies of each component's frozen axes, or None unless its interaction is in a laboratory's units."""
    return [x.coupling.across if isinstance(x, GridSystem) else None for x in system.components]
