"""The least curvature of the energy at a stationary point. It is negative at a saddle."""

import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Linear, program
from ...fock.interactions import as_interaction
from ...fock.packing import to_complex, to_parts
from ...systems.base import System
from ...systems.spaces import is_grid
from .chart import Chart
from .davidson import lowest_vector
from .variational import Variational

FLAT = 1e-6  # A curvature that the point's residual could explain, in units of the scale.
_RESIDUAL = 1e-4  # The curvature is then right to about its square.
_MOST_STEPS = 500


def _lowest(curve: Linear, project: Linear, precondition: Linear, noise: Array) -> tuple[Array, Array]:
    """The eigenvalue among the projected directions, or NaN if the search has not ended, and its direction."""

    def apply(x: Array) -> Array:
        inside = project(x)
        return curve(inside) + x - inside  # The gauge directions are lifted out of the way.

    start = precondition(noise)
    value, direction, error = lowest_vector(apply, lambda x, _: precondition(x), start, 1.0, _RESIDUAL, _MOST_STEPS)
    return jnp.where((value < -FLAT) | (error < 10 * _RESIDUAL * (1 + value)), value, jnp.nan), direction


@program
def least_curvature(chart: Chart, noise: Array) -> Array:
    """For any wavefunction, in units of the scale. The search starts from `noise`, in the chart's coordinates."""
    curvature, scale = chart.curvature(), chart.variational.scale
    return _lowest(lambda x: curvature(x) / (2 * scale), chart.project, chart.preconditioner(), noise)[0]


def _forces(system: System, partners: Array, orbitals: Array) -> tuple[Array, Array]:
    """hφ and the mean field on φ, for one orbital a species. An atom of s meets `partners[s, t]` atoms of t."""
    if is_grid(system.space):
        return system.one_body(0.0, orbitals), partners @ system.fields(0.0, (orbitals**2).sum(0)) * orbitals
    (h, v), rows = map(jnp.asarray, system.at(0.0)), to_complex(orbitals)
    fields = jax.vmap(lambda row: as_interaction(v).direct(jnp.outer(row, row.conj())))(rows)
    free, felt = rows @ h.T, jnp.einsum("st,tij,sj->si", partners, fields, rows)
    return to_parts(free), to_parts(felt)


@program
def mean_field_curvature(variational: Variational, orbitals: Array, noise: Array) -> tuple[Array, Array]:
    """The same for a mean field, which compiles much faster, and the unit change of the orbitals that has it."""
    counts, scale = variational.fock.occupations[0], variational.scale
    partners, root = counts - np.eye(len(counts)), jnp.sqrt(counts)[:, None]
    (free, felt), slope = jax.linearize(lambda x: _forces(variational.system, partners, x), orbitals)
    chemical = (orbitals * (free + felt)).sum((0, 2))[:, None]
    spatial = variational.preconditioner(scale + jnp.abs((orbitals * felt).sum((0, 2))).max())

    def project(x: Array) -> Array:
        return variational.project(orbitals, x)

    def curve(x: Array) -> Array:
        """It is symmetric in the amplitudes √N δφ."""
        return project(root * jnp.add(*slope(x / root)) - chemical * x) / scale

    value, direction = _lowest(curve, project, lambda x: project(spatial(x)), noise)
    return value, direction / root / jnp.linalg.norm(direction / root)
