"""The least curvature of the energy at a stationary point. It is negative at a saddle."""

import jax.numpy as jnp

from ...base import Array, Linear, program
from .chart import Chart
from .davidson import lowest_vector

FLAT = 1e-6  # A curvature that the point's residual could explain, in units of the scale.
_RESIDUAL = 1e-4  # The curvature is then right to about its square.
_MOST_STEPS = 500


def lowest_curvature(curve: Linear, project: Linear, precondition: Linear, noise: Array) -> tuple[Array, Array]:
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
    return lowest_curvature(lambda x: curvature(x) / (2 * scale), chart.project, chart.preconditioner(), noise)[0]
