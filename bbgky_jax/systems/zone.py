"""The edge of the momenta that a 3D grid holds, as a rule for integrals over all directions.

Around a point whose cell has the sides d, the grid holds the box |k_a| < π / d_a. That is exact for Fourier and sine
axes, and the semiclassical limit for a harmonic one.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .grids import AbstractGrid

_NODES = 4  # Along a quarter of a face of a cube. They give the integral of 1/k² to 1e-5.
_RADII = 3  # Where the direction does not matter, so many radii give the same integrals to 1e-5.


class Zone(NamedTuple):
    """The nodes run along the second last axis. The last is over the points, or has length 1 if all are alike."""

    edges: np.ndarray  # The momentum at which each direction leaves the box.
    angles: np.ndarray  # The solid angle of each, over (2π)³.
    directions: np.ndarray  # Unit vectors along a first axis. They are empty if only the edges are kept.


def _of_boxes(sides: np.ndarray) -> Zone:
    """Gauss's rule on three faces, each of which stands for its opposite too. `sides` has shape (3, boxes)."""
    nodes, weights = np.polynomial.legendre.leggauss(math.ceil(_NODES * np.sqrt((sides.max(0) / sides.min(0)).max())))
    nodes = np.r_[nodes - 1, nodes + 1] / 2
    weights = np.r_[weights, weights] / 2
    face = np.array([(1.0, *pair) for pair in itertools.product(nodes, nodes)]).T
    vectors = np.concatenate([np.roll(face, a, 0) for a in range(3)], 1)[..., None] * sides[:, None]
    edges = np.linalg.norm(vectors, axis=0)
    areas = np.tile(np.outer(weights, weights).ravel(), 3)[:, None]
    return Zone(edges, 2 * areas * sides.prod(0) / (2 * np.pi * edges) ** 3, vectors / edges)


def _without_directions(zone: Zone) -> Zone:
    """Gauss's rule in 1/edge, by Stieltjes's recurrence. Its measure makes the integral of 1/k² exact."""
    x = 1 / zone.edges
    measure = zone.angles * zone.edges
    total = measure.sum(0)
    jacobi = np.zeros((len(total), _RADII + 1, _RADII + 1))
    before = 0 * x
    now = np.sqrt(measure / total)
    link = 0 * total
    for k in range(_RADII):
        jacobi[:, k, k] = (x * now**2).sum(0)
        after = (x - jacobi[:, k, k]) * now - link * before
        jacobi[:, k + 1, k] = link = np.linalg.norm(after, axis=0)
        before = now
        now = after / link
    nodes, vectors = np.linalg.eigh(jacobi[:, :_RADII, :_RADII])
    return Zone(1 / nodes.T, total * (vectors[:, 0] ** 2 * nodes).T, np.zeros((3, 0, 1)))


@lru_cache(4)
def zone_of(grid: AbstractGrid, isotropic: bool) -> Zone:
    """The Brillouin zone of a grid. Only a uniform one keeps its directions."""
    sides, places = zip(*(np.unique((np.pi / axis.cells).round(10), return_inverse=True) for axis in grid.axes))
    boxes = np.array(list(itertools.product(*sides))).T
    zone = _without_directions(_of_boxes(boxes)) if isotropic else _of_boxes(boxes)
    if boxes.shape[1] == 1:
        return zone
    index = np.ravel_multi_index(np.ix_(*places), [len(x) for x in sides]).ravel()
    return zone._replace(edges=zone.edges[:, index], angles=zone.angles[:, index])
