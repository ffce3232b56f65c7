"""The mean field, as the searches see it. Its energy is that of one classical field."""

import jax.numpy as jnp
import numpy as np

from ...base import Array, Scalar, Split, branch, program
from ...dynamics.field_equation import Orbitals, as_field, as_orbitals
from ...fields.energy import Energy, energy_of
from ...fields.minimum import Descent, Slope
from ...fields.rows import Action, inner
from ..search.curvature import lowest_curvature
from ..search.descent import Method, Search
from ..search.variational import Point, Variational, orthonormalised

_RENEWED = 32  # Iterations, after which h φ is computed again.


class MeanField(Variational):
    """Each species has one orbital, so the wavefunction has no part in it."""

    @property
    def counts(self) -> Array:
        return self.fock.occupations[0]

    @property
    def field_energy(self) -> Energy:
        return energy_of(self.system, 0.0, self.counts)

    @property
    def slope(self) -> Slope:
        return Slope(self.field_energy, self.scale)

    def energy(self, point: Point, offset: Scalar = 0.0) -> Array:
        return self.particles * self.field_energy(as_field(point.orbitals, self.counts)) - offset

    def shift(self, point: Point) -> Array:
        return self.scale + 2 * jnp.abs(self.field_energy.interaction(as_field(point.orbitals, self.counts)))

    def smoothing(self, shift: Array, phi: Split | None = None) -> Action:
        """The preconditioner, on a field."""
        spatial = self.preconditioner(shift, None if phi is None else self.particles * phi.square)
        return lambda change: Split(*spatial(change.stacked[:, None])[:, 0])


def _reported(field: MeanField, search: Search, here: Descent) -> Search:
    point = search.point._replace(orbitals=as_orbitals(here.phi, field.counts))
    residual = jnp.sqrt(inner(here.gradient, here.gradient)) / field.scale
    return search._replace(point=point, energy=field.particles * here.energy, residual=residual, history=here)


def _step(field: MeanField, search: Search, goal: Array) -> Search:
    slope, here = field.slope, search.history

    def afresh() -> Descent:
        """A start need not be normalised, and the carried h φ gathers rounding errors. The direction is kept."""
        phi = as_field(orthonormalised(search.point.orbitals), field.counts)
        fresh = slope.at(phi, slope.energy.h(phi))
        return fresh._replace(direction=here.direction, smoothed=here.smoothed, slope=here.slope)

    def onward() -> Descent:
        return slope.step(here, field.smoothing(3 * field.shift(search.point), here.phi))

    return _reported(field, search, branch(search.iterations % _RENEWED == 0, afresh, onward))


def _no_memory(start: Point) -> Descent:
    still, zero = Split(*np.zeros((2, start.orbitals.shape[-1]))), np.zeros(())
    return Descent(still, still, zero, still, still, still, zero)


CONJUGATE = Method(_step, _no_memory)


@program
def mean_field_curvature(field: MeanField, orbitals: Orbitals, noise: Orbitals) -> tuple[Array, Orbitals]:
    """The least, in units of the scale, and the unit change of the orbitals that has it."""
    slope, phi = field.slope, as_field(orbitals, field.counts)
    chemical = slope.chemical(phi, slope.energy.force(phi))
    smooth = field.smoothing(field.shift(Point(np.zeros(()), orbitals)))

    def project(x: Array) -> Array:
        return slope.across(phi, Split(*x)).stacked

    def curve(x: Array) -> Array:
        change = Split(*x)
        image = slope.energy.h(change) + slope.energy.stiffening(phi, change) - change * chemical
        return project(image.stacked) / field.scale

    value, direction = lowest_curvature(curve, project, lambda x: project(smooth(Split(*x)).stacked), noise.sum(1))
    change = as_orbitals(Split(*direction), field.counts)
    return value, change / jnp.linalg.norm(change)
