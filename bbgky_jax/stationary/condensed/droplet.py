"""The start and the verdict for a gas that holds itself together. No level of h says where it is, or how large."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base import Array, Cause, Doubt, Scalar, Split, like, program
from ...dynamics.field_equation import Orbitals, as_field, as_orbitals
from ...fields.energy import Energy
from ...fields.rows import inner
from ...fields.terms import Density, OfDensity
from ...results.edges import outermost
from ...results.health import EDGE
from ...systems.grids import Axis, UniformAxis
from ...systems.lee_huang_yang import dipolar_axes, is_self_bound
from ...systems.spaces import grid_of
from ..failure import NotConverged
from .field import MeanField

_WIDTHS = 16  # Of the Gaussians that are tried, between the spacing of the grid and a part of its box.
_STRETCHES = (2.0, 4.0, 8.0)  # Of those along the dipoles, which attract only in a long cloud.
_ANCHOR = 10.0  # In units of the box's levels. The points of a coarse grid pull a droplet a hundred times less.
_FILLING = 0.1  # Of the share that the lowest level of the box has at the edge. With more there, a cloud fills its box.


def _middle(axis: Axis) -> float:
    return (axis.low + axis.high) / 2 if isinstance(axis, UniformAxis) else axis.x.mean()


class _Anchor(OfDensity):
    """A spring on the centre of mass. A droplet in the middle of the box does not stretch it."""

    strength: Scalar
    offsets: Float[Array, "axes points"]

    def of_density(self, density: Density) -> Array:
        return like(self.strength, density) * ((like(self.offsets, density) @ density) ** 2).sum() / 2


class Anchored(MeanField):
    """A gas that may be a droplet. That has no place of its own, and would creep to where the points suit it best."""

    @property
    def field_energy(self) -> Energy:
        space, free = self.system.space, super().field_energy
        grid = grid_of(space)
        from_middle = [x - _middle(axis) for x, axis in zip(grid.coordinates, grid.axes)]
        # They vanish at the edge, as the first point of a ring has no mirror image but itself.
        offsets = [np.sin(np.pi * x / np.abs(x).max()) * np.ones(space.shape) for x in from_middle]
        anchor = _Anchor(_ANCHOR * self.scale * is_self_bound(self.system), np.reshape(offsets, (len(offsets), -1)))
        return dataclasses.replace(free, terms=(*free.terms, anchor))


@program
def droplet_start(field: MeanField) -> Orbitals:
    """The Gaussian in the middle of the box that has the least energy, among those that a slight change would raise."""
    space, axes = field.system.space, dipolar_axes(field.system)
    grid = grid_of(space)
    offsets = [x - _middle(axis) for x, axis in zip(grid.coordinates, grid.axes)]
    along = sum(n * x for n, x in zip(axes[0], offsets)) if axes else np.zeros(1)
    widths = np.geomspace(min(np.ptp(x) / x.size for x in offsets), max(map(np.ptp, offsets)) / 4, _WIDTHS)
    shapes = np.stack(np.meshgrid(widths, _STRETCHES if axes else [1.0]), -1)

    def gaussian(shape: Array) -> Split:
        square = sum(jnp.asarray(x) ** 2 for x in offsets) - jnp.asarray(along) ** 2 * (1 - shape[1] ** -2)
        values = jnp.exp(-square / (2 * shape[0] ** 2)) * np.sqrt(grid.weights) * np.ones(space.shape)
        units = values.reshape(len(field.counts), -1)
        units /= jnp.linalg.norm(units, axis=1, keepdims=True)
        return Split.of((units * jnp.sqrt(field.counts / field.particles)[:, None]).ravel())

    energies = jax.lax.map(lambda shape: field.field_energy(gaussian(shape)), shapes.reshape(-1, 2))
    energies = energies.reshape(-1, _WIDTHS)
    is_trough = jnp.diff(energies, append=-np.inf) > 0  # A small droplet may lie above the empty box, and yet last.
    ranked = jnp.where(is_trough | ~is_trough.any(), energies, np.inf)
    return as_orbitals(gaussian(jnp.asarray(shapes).reshape(-1, 2)[ranked.argmin()]), field.counts)


def _filling_share(field: MeanField) -> Array:
    """That which the lowest level of an empty box has at the edge."""
    grid = grid_of(field.system.space)
    lowest = grid.to_levels(jnp.eye(2, 1) * (grid.kinetic_levels == grid.kinetic_levels.min()), True)
    return (lowest**2).sum(0) @ outermost(grid)


@program
def _spread(field: MeanField, orbitals: Orbitals) -> tuple[Array, Array]:
    """Its share at the edge beside that of a gas that fills the box, and its pressure times the volume."""
    phi, energy, edge = as_field(orbitals, field.counts), field.field_energy, outermost(field.system.space)
    return phi.square @ edge / _filling_share(field), inner(phi, energy.mean_field(phi)) - energy.interaction(phi)


def is_droplet(field: MeanField, orbitals: Orbitals) -> Array:
    """Or else a liquid that has too little room, and so presses on its box."""
    at_the_edge, pressure = _spread(field, orbitals)
    return (at_the_edge < _FILLING) | (pressure > 0)


def require_droplet(field: MeanField, orbitals: Orbitals) -> None:
    if not is_droplet(field, orbitals):
        raise NotConverged(
            f"{float(field.particles):,.0f} atoms are too few for a droplet, and spread over the whole box. Raise "
            "particles, or strengthen the attraction. If the box is hardly larger than the droplet, widen it."
        )


def doubts_about_box(field: MeanField, orbitals: Orbitals) -> list[Doubt]:
    """No other check sees this, as a gas without a trap may fill its box."""
    share = _spread(field, orbitals)[0] * _filling_share(field)
    text = f"The droplet reaches the edge of the grid: {share:.2g} of it is in the outermost points. Widen the grid."
    return [Doubt(Cause.EDGE, text)] if share > EDGE else []
