"""Gases that attract. Their minimum may be a local one, beside a collapse or beside a gas that fills the box."""

import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Cause, Diagnostic, Split, program
from ...diagnostics.table import EDGE
from ...fields.rows import inner
from ...observables.edges import outermost
from ...systems.lee_huang_yang import dipolar_axes, is_self_bound
from ...systems.spaces import grid_of, is_grid
from ..failure import NotConverged
from ..search.landscape import Found, Landscape, with_one_orbital_each
from ..verdict import COLLAPSED
from .field import Field, MeanField, from_middle

_WIDTHS = 24  # Of the Gaussians that are tried, between the spacing of the grid and a part of its box.
_STRETCHES = (2.0, 4.0, 8.0)  # Of those along the dipoles, which attract only in a long cloud.
_FILLING = 0.1  # Of the fraction that the lowest level of the box has at the edge. With more, a cloud fills its box.


def has_collapsed(field: MeanField, phi: Field) -> Array:
    """Whether only the grid holds up a collapse that has no end in the continuum.

    In 1D, with a force of finite range or with Lee, Huang and Yang's term, it does have an end. A state at the spacing
    of the grid is then a true minimum that needs more points, and must not be passed over.
    """
    system = field.system
    space = field.system.space
    is_singular = is_grid(space) and any(any(force.limits) for force in system.forces.values())
    if not is_singular or len(space.base.shape) == 1 or system.lee_huang_yang:
        return jnp.asarray(False)
    at_the_edge = Split.of(space.to_momentum(Split(*phi).whole)).square @ outermost(space)
    return (at_the_edge > COLLAPSED) & (field.field_energy.interaction(Split(*phi)) < 0)


@program
def droplet_start(field: MeanField) -> Field:
    """A Gaussian in the middle of the box, on the inner side of the barrier against evaporation."""
    space = field.system.space
    axes = dipolar_axes(field.system)
    offsets = from_middle(space)
    along = sum(n * x for n, x in zip(axes[0], offsets)) if axes else np.zeros(1)
    widths = np.geomspace(min(np.ptp(x) / x.size for x in offsets), max(map(np.ptp, offsets)) / 4, _WIDTHS)
    shapes = np.stack(np.meshgrid(widths, _STRETCHES if axes else [1.0]), -1).reshape(-1, 2)

    def gaussian(shape: Array) -> Field:
        width, stretch = shape
        square = sum(jnp.asarray(x) ** 2 for x in offsets) - jnp.asarray(along) ** 2 * (1 - stretch**-2)
        values = jnp.exp(-square / (2 * width**2)) * np.sqrt(grid_of(space).weights) * np.ones(space.shape)
        return field.normalised(np.eye(2, 1) * values.ravel())

    energies = jax.lax.map(lambda shape: field.field_energy(Split(*gaussian(shape))), shapes).reshape(-1, _WIDTHS)
    # Each stretch is widened until its energy rises. A Gaussian binds less well than the true shape, so the smallest
    # droplets have only a shoulder there, at which the energy begins to fall faster again.
    slopes = jnp.diff(energies)
    is_trough = slopes[:, :-1] > 0
    is_shoulder = (slopes[:, 1:] < slopes[:, :-1]) & (slopes[:, :-1] > jnp.roll(slopes, 1, 1)[:, :-1])
    stops = jnp.argmax((is_trough | is_shoulder).at[:, -1].set(True), 1)
    rows = np.arange(len(stops))
    troughs = jnp.where(is_trough[rows, stops], energies[rows, stops], np.inf)
    best = jnp.where(jnp.isfinite(troughs).any(), troughs.argmin(), (slopes * widths[1:] ** 2)[rows, stops].argmax())
    return gaussian(jnp.asarray(shapes)[best * _WIDTHS + stops[best]])


@program
def _spread(field: MeanField, phi: Field) -> tuple[Array, Array]:
    """The fraction of the atoms at the edge, and whether they are a gas that fills the box.

    A liquid with too little room reaches the edge too, but presses on the box.
    """
    grid = grid_of(field.system.space)
    energy = field.field_energy
    parts = Split(*phi)
    lowest = grid.to_levels(jnp.asarray(grid.kinetic_levels == grid.kinetic_levels.min(), float), True)
    at_the_edge = parts.square @ outermost(field.system.space)
    pressure = inner(parts, energy.mean_field(parts)) - energy.interaction(parts)
    return at_the_edge, (at_the_edge > _FILLING * lowest**2 @ outermost(grid)) & (pressure <= 0)


def has_evaporated(field: MeanField, phi: Field) -> Array:
    """Whether a gas that could be a droplet fills its box instead."""
    return is_self_bound(field.system) & _spread(field, phi)[1] if field.system.lee_huang_yang else np.asarray(False)


def require_droplet(landscape: Landscape, found: Found) -> None:
    if has_evaporated(found.objective, found.point):
        raise NotConverged(
            f"{sum(landscape.particles):,} atoms are too few for a droplet, and spread over the whole box. Raise "
            "particles, or strengthen the attraction. If the box is hardly larger than the droplet, widen it.",
            landscape.state(found, with_one_orbital_each(landscape.representation.lowered(1))),
            float(found.residual),
        )


def diagnose_box(field: MeanField, phi: Field) -> list[Diagnostic]:
    """No other check sees this, as a gas without a trap may fill its box."""
    if not is_self_bound(field.system) or (fraction := _spread(field, phi)[0]) <= EDGE:
        return []
    text = f"The droplet reaches the edge of the grid: {fraction:.2g} of it is in the outermost points. Widen the grid."
    return [Diagnostic(Cause.EDGE, text)]
