"""The density after a free expansion."""

import dataclasses
import math
from functools import reduce
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Cause, Diagnostic, Scalar, Split, as_scalar, is_traced, require, warn
from ..states.state import MOMENTA, Measurable, State, check_source
from ..systems.base import System, check_system
from ..systems.grids import AbstractGrid, Axis, FourierGrid, UniformAxis
from ..systems.overlaps import along_axes, check_other_grid, gauss_rule, overlaps
from ..systems.spaces import grid_of, over_components
from .shots import as_shot, fields_of

FLIGHT = "time_of_flight"  # The name under which a case observes it.
MISSED = 1e-2  # The fraction of the atoms that may fly past the grid. Depleted atoms are fast, and some always do.
_SHORT = 30.0  # Twice the largest kinetic phase, below which the slope of Fresnel's integrals loses its digits.
_FAR = 1e3  # Times 1 / the highest momentum: the distance from which `_by_parts` is right to 1e-8 of its own value.


def _by_quadrature(axis: UniformAxis, x: np.ndarray, span: Array) -> Array:
    """Gauss's rule over the momenta. Unlike Fresnel's integrals, it keeps its slope for the shortest flights."""
    highest = np.pi / axis.spacing
    centre = axis.x.mean()
    # Of the phase, over half the range.
    steepest = highest * (np.abs(x - centre).max(initial=0) + np.ptp(axis.x) / 2) + _SHORT
    nodes, weights = gauss_rule(steepest)
    k = highest * jnp.asarray(nodes)
    arrive = jnp.exp(1j * jnp.outer(x - centre, k)) * weights * jnp.exp(-0.5j * span * k**2)
    return arrive @ jnp.exp(-1j * jnp.outer(k, axis.x - centre)) / (2 * np.sqrt(axis.spacing))


def _by_parts(axis: UniformAxis, x: np.ndarray, span: Array) -> Array:
    """Two terms from the ends of the same integral. Gauss's rule would need nodes in proportion to the distance."""
    distance = x[:, None] - axis.x
    highest = np.pi / axis.spacing

    def end(k: float) -> Array:
        slope = distance - span * k  # Of the phase.
        return jnp.exp(1j * (distance - span * k / 2) * k) / (1j * slope) * (1 + 1j * span / slope**2)

    return (end(highest) - end(-highest)) / (2 * highest * np.sqrt(axis.spacing))


def _short(axis: UniformAxis, x: np.ndarray, span: Array) -> Array:
    near = np.abs(x - np.clip(x, axis.x[0], axis.x[-1])) < _FAR * axis.spacing / np.pi
    found = jnp.zeros((len(x), axis.points), complex).at[near].set(_by_quadrature(axis, x[near], span))
    return found.at[~near].set(_by_parts(axis, x[~near], span))


def _by_fresnel(axis: UniformAxis, x: np.ndarray, span: Array) -> Array:
    distance = x[:, None] - axis.x
    highest = np.pi / axis.spacing
    ends = jnp.stack([highest * span - distance, -highest * span - distance])
    sine, cosine = jax.scipy.special.fresnel(ends / jnp.sqrt(np.pi * span))
    integral = cosine[0] - cosine[1] - 1j * (sine[0] - sine[1])
    return integral * jnp.exp(0.5j * distance**2 / span) * jnp.sqrt(axis.spacing / (4 * np.pi * span))


def _propagator(axis: Axis, x: np.ndarray, span: Array) -> Array:
    """The free propagator from the points of an axis to values at x, for a time of `span` times the mass.

    Each point stands for a sinc function, whose flight is an integral over its momenta. So nothing wraps round or is
    reflected.
    """
    if not isinstance(axis, UniformAxis):
        low, high, momentum = axis.reach
        uniform = FourierGrid(math.ceil((high - low) * momentum / np.pi), low, high)
        return _propagator(uniform, x, span) @ overlaps(uniform, axis)
    border = _SHORT * (axis.spacing / np.pi) ** 2
    is_short = span < border
    long = jnp.where(is_short, border, span)  # Under vmap both branches run, and neither may give NaN.
    return jax.lax.cond(is_short, lambda: _short(axis, x, span), lambda: _by_fresnel(axis, x, long))


def _density(state: State, spans: Array, grid: AbstractGrid, shot: int | None) -> Array:
    if shot is None:
        factors = state.representation.slow_factors(state.coefficients, state.packed_orbitals)
    else:
        factors = (fields_of(state)[shot, None] / jnp.sqrt(state.atoms),) * 2
    pairs = over_components(state.space, jnp.stack(factors, 1))

    def of_species(index: int) -> Array:
        axes = zip(grid_of(state.space).axes, grid.axes)
        matrices = [_propagator(old, new.x, spans[index]) for old, new in axes]

        def add(total: jax.Array, pair: Array) -> tuple[jax.Array, None]:
            left, right = along_axes(matrices, pair)
            return total + (left * right.conj()).real, None

        noise = state.floor * reduce(jnp.kron, [Split.of(x).square.sum(1) for x in matrices])
        return jax.lax.scan(add, jnp.asarray(-noise), pairs[:, :, index])[0].reshape(grid.shape)

    densities = jnp.stack([of_species(index) for index in range(len(spans))])
    return densities if state.space.names else densities[0]


def time_of_flight(
    system: System, source: Measurable, duration: Scalar, grid: AbstractGrid, *, shot: int | None = None
) -> Array:
    """The density after a free expansion, without the trap and the interaction.

    Args:
        system: It gives the mass.
        source: A `State`, or a `Result`. For a result, the value has time as a further, first axis.
        duration: The time of flight.
        grid: The points at which the density is wanted. A warning says if it misses some atoms.
        shot: The index of one Wigner sample, for its own picture less the mean of the vacuum's noise.

    Returns:
        An array of the shape of `grid`. It integrates to 1, as `density()` does, less any atoms beyond a 3D grid.

    Examples:
        >>> trap = bb.GridSystem(bb.FourierGrid(32, -8, 8), lambda x, t: x**2 / 2, bb.Contact(0))
        >>> state = bb.condensate(trap, 10, 1)
        >>> image = bb.time_of_flight(trap, state, 1.0, bb.FourierGrid(32, -8, 8))
        >>> print(f"{image.max():.4f}")  # 1 / √(π (1 + t²))
        0.3989
    """
    check_system(system)
    check_source(source)
    source.check_order(1)
    check_other_grid("time_of_flight", grid, source.space.base)
    if system.space.names != source.space.names or not isinstance(system.space.base, AbstractGrid):
        raise ValueError("system must be a trap with the same species as the state, as it gives their masses.")
    if not cast(State, getattr(source, "states", source)).has_points:
        raise ValueError("This run did not keep its orbitals. Use result.state, or solve without keep=0.")
    shot = None if shot is None else as_shot(source, shot)
    duration = as_scalar("duration", duration, at_least=0)
    times = np.shape(getattr(source, "times", 0))
    size = 8 * grid.size * (math.prod(times) * len(system.components) + 16)
    require(size, f"A flight onto {grid.size:,} points", "Use fewer points, or result.state.")
    density = source.map(_density, duration / jnp.array([x.mass for x in system.components]), grid, shot)
    if not is_traced(density) and shot is None:  # The total of one shot is noisy.
        flying = source.map(_slow_fraction)
        warn(leaves(fraction_on_grid(grid, np.reshape(density, (math.prod(times), -1)), np.ravel(flying))))
    return density


def _slow_fraction(state: State) -> Array:
    return state.distributions[MOMENTA].sum()


def fraction_on_grid(grid: AbstractGrid, densities: Array, flying: Scalar) -> float:
    """The fraction of the atoms that the grid holds, at the time when that is furthest from 1.

    `densities` has time as its first axis. They stand for the fraction `flying` of the atoms.
    """
    totals = (np.reshape(densities, (len(densities), -1, grid.size)) @ grid.weights.ravel()).sum(-1) / flying
    return totals[np.argmax(np.nan_to_num(np.abs(totals - 1)))]


def leaves(total: float) -> list[Diagnostic]:
    """A warning, if this `fraction_on_grid` is too far from 1."""
    if not abs(total - 1) > MISSED:
        return []
    text = (
        f"The flight leaves its grid, which holds {total:.1%} of the atoms. The values at its points are right. "
        "Widen the grid or shorten the flight, or add points if it is too coarse for the cloud."
    )
    return [Diagnostic(Cause.FLIGHT, text)]


@dataclasses.dataclass(frozen=True, eq=False)
class Flight:
    """An observable whose grid is noted in the result, for its picture and its export."""

    system: System
    duration: float
    grid: AbstractGrid
    shot: int | None = None

    def __call__(self, state: State) -> Array:
        return time_of_flight(self.system, state, self.duration, self.grid, shot=self.shot)
