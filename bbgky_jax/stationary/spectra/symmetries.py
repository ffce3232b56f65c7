"""Symmetries. A continuous one that a state breaks gives it a zero mode, which is a Goldstone mode.

A reflection that it keeps sorts its modes into classes, and an operator excites only those of its own.
"""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ...base import Array, Linear
from ...systems.base import System
from ...systems.grids import FourierGrid
from ...systems.spaces import Space, is_grid
from ...systems.spectrum import initial_value
from ..magnetisation import conserves_magnetisation
from ..search.chart import Chart
from .normal_modes import curved, smoothed

_BROKEN = 1e-5  # The relative defect up to which a symmetry holds. The frequencies err by its square.


def _is_round(part: System) -> bool:
    """Whether the potential commutes with L_z, as judged on a Gaussian in the middle of the grid."""
    grid = part.grid
    potential = initial_value("potential", part.potential).ravel()
    width = min(np.ptp(x) for x in grid.coordinates[:2]) / 8
    probe = np.ravel(np.exp(-sum(x**2 for x in grid.coordinates[:2]) / width**2) * np.sqrt(grid.weights))
    torque = grid.curl(potential * probe) - potential * grid.curl(probe)
    return bool(np.linalg.norm(torque) <= 1e-3 * np.linalg.norm((potential - potential.min()) * probe))


def continuous_symmetries(system: System) -> int:
    """The translations, and the rotation about z, that leave the system as it is. And the turns of a spin."""
    spins = len(system.components) - 1 if conserves_magnetisation(system) else 0
    if not is_grid(system.space):
        return spins
    axes = system.components[0].grid.axes
    potentials = [initial_value("potential", part.potential) for part in system.components]
    flat = [all(np.ptp(potential, axis=a).max() == 0 for potential in potentials) for a in range(len(axes))]
    translations = sum(isinstance(axis, FourierGrid) and free for axis, free in zip(axes, flat))
    return spins + translations + (len(axes) > 1 and all(map(_is_round, system.components)))


class SymmetricChart(Chart):
    """The part of a chart with one symmetry. It has a coordinate for each set of points that mirror each other."""

    whole: Chart
    sets: Array  # The set of each point,
    weights: Array  # and its sign over the root of the set's size.
    set_count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.set_count

    def expanded(self, z: Array) -> Array:
        return self.weights * z[:, self.sets]

    def reduced(self, z: Array) -> Array:
        return jax.ops.segment_sum((self.weights * z).T, self.sets, self.size).T

    def _within(self, f: Linear) -> Linear:
        return lambda z: self.reduced(f(self.expanded(z)))

    def project(self, z: Array) -> Array:
        return self._within(self.whole.project)(z)

    def at(self, z: Array) -> PyTree:
        return self.whole.at(self.expanded(z))

    def force(self, objective: PyTree) -> Array:
        return self.reduced(self.whole.force(objective))

    def curvature(self) -> Linear:
        return self._within(self.whole.curvature())

    def preconditioner(self) -> Linear:
        return self._within(self.whole.preconditioner())


def _reflections(space: Space) -> Iterator[np.ndarray]:
    """The image of each point, under the reversal of an axis and under the exchange of two."""
    points = np.arange(space.size).reshape(-1, *space.base.shape)
    for axis in range(1, points.ndim):
        yield np.flip(points, axis).ravel()
        yield np.roll(np.flip(points, axis), 1, axis).ravel()  # The first point of a ring is its own image.
    for first, second in itertools.combinations(range(1, points.ndim), 2):
        if points.shape[first] == points.shape[second]:
            yield points.swapaxes(first, second).ravel()


def _are_equal(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.linalg.norm(a - b) <= _BROKEN * np.linalg.norm(a))


def symmetric_like(kicks: np.ndarray, chart: Chart) -> SymmetricChart:
    """The part of a field's chart that is as even or odd as these vectors, under the reflections that it keeps."""
    probe = np.asarray(smoothed(chart, smoothed(chart, np.random.default_rng(0).normal(size=(2, chart.size)))))
    pushed = np.asarray(curved(chart, probe))
    kept = [
        (images, sign)
        for images, sign in itertools.product(_reflections(chart.objective.system.space), (1, -1))
        if _are_equal(kicks, sign * kicks[..., images])
        and _are_equal(pushed[:, images], np.asarray(curved(chart, probe[:, images])))
    ]
    # Each point takes the lowest index that it can be reflected onto.
    lowest = np.arange(chart.size)
    signs = np.ones(chart.size)
    for images, sign in kept * len(kept):
        signs = np.where(lowest[images] < lowest, sign * signs[images], signs)
        lowest = np.minimum(lowest[images], lowest)
    for images, sign in kept:  # An odd function vanishes on its mirror.
        signs[np.isin(lowest, lowest[signs != sign * signs[images]])] = 0
    _, sets, sizes = np.unique(lowest, return_inverse=True, return_counts=True)
    return SymmetricChart(chart.objective, chart.point, chart, sets, signs / np.sqrt(sizes[sets]), len(sizes))
