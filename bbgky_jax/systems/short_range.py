"""The part of a pair potential that is too narrow for the points of a grid.

A grid needs a force's Fourier transform at its own momenta. The force's values at the points give that only if they
resolve it. So a smooth window cuts out its core, whose transform is found by quadrature over the distance.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from ..base import TINY, Array, array_module

# Of the window, in spacings; and where it has vanished, in its widths.
_WIDTH = 2.5
_REACH = 7.5
_NODES = 8  # Of Gauss's rule, on each panel.
_HALVINGS = 14  # Of the first panel, towards the distance zero.
_MOMENTA = 512  # At which the transform is taken. It is interpolated between them.
# Between these errors of its integral, the core goes over to the quadrature.
_RESOLVED = 1e-5
_NARROW = 1e-4


def _window(r: np.ndarray, width: float) -> np.ndarray:
    """A window that is flat near zero, so that nothing narrow is left outside it."""
    u = (r / width) ** 2 / 2
    return np.exp(-u) * (1 + u + u**2 / 2)


def _spherical_waves(dimensions: int, k: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The integral of exp(ikx) over the sphere of the radius r."""
    phase = np.outer(k, r)
    if dimensions == 1:
        return 2 * np.cos(phase)
    if dimensions == 2:
        return 2 * np.pi * r * scipy.special.j0(phase)
    return 4 * np.pi * r**2 * np.sinc(phase / np.pi)


class Core(NamedTuple):
    """The core of a force, on an even grid."""

    spacings: tuple[float, ...]
    width: float

    @staticmethod
    def of(spacings: tuple[float, ...], longest: float) -> "Core | None":
        """The core within this distance. None if there are too few points to tell a core from the rest."""
        width = min(_WIDTH * max(spacings), longest / _REACH)
        return Core(spacings, width) if width >= 0.9 * max(spacings) else None

    @property
    def _steps(self) -> list[np.ndarray]:
        """The offsets of the points that the core covers, along each axis."""
        counts = [int(_REACH * self.width / spacing) for spacing in self.spacings]
        return [np.arange(-count, count + 1) for count in counts]

    @property
    def at_points(self) -> np.ndarray:
        """The distances of those points."""
        squares = sum(x**2 for x in np.ix_(*(d * steps for d, steps in zip(self.spacings, self._steps))))
        return np.minimum(np.sqrt(squares), _REACH * self.width)

    @property
    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        reach = _REACH * self.width
        edges = np.linspace(0, reach, math.ceil(4 * reach / min(self.spacings)) + 1)
        edges = np.concatenate([[0], edges[1] * 2.0 ** np.arange(-_HALVINGS, 0), edges[1:]])
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        halves = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()

    @property
    def at_nodes(self) -> np.ndarray:
        """The distances at which the quadrature needs the force."""
        return self._quadrature[0]

    def _transform(self, k: np.ndarray, at_nodes: Array) -> Array:
        """The Fourier transform over the volume of a cell, as a sum over the points would give it."""
        r, weights = self._quadrature
        waves = _spherical_waves(len(self.spacings), k, r) * weights * _window(r, self.width)
        return waves / math.prod(self.spacings) @ at_nodes

    def error(self, at_points: Array, at_nodes: Array) -> Array:
        """The fraction by which the sum over the points misses the integral. It takes the force at those distances."""
        sampled = at_points * _window(self.at_points, self.width)
        size = abs(sampled).sum() + self._transform(np.zeros(1), array_module(at_nodes).abs(at_nodes))[0]
        return 2 * abs(sampled.sum() - self._transform(np.zeros(1), at_nodes)[0]) / (size + TINY)

    def is_resolved(self, at_points: Array, at_nodes: Array) -> bool:
        return bool(self.error(at_points, at_nodes) <= _RESOLVED)

    def mended(self, kernel: Array, at_points: Array, at_nodes: Array) -> Array:
        """The kernel of a circular convolution, with the true transform of its core."""
        xp = array_module(kernel, at_points, at_nodes)
        momenta = [2 * np.pi * np.fft.fftfreq(n, d) for n, d in zip(kernel.shape, self.spacings)]
        k = np.sqrt(sum(x**2 for x in np.ix_(*momenta)))
        known = np.linspace(0, k.max(), _MOMENTA)
        exact = xp.fft.ifftn(xp.interp(k, known, self._transform(known, at_nodes))).real
        sampled = at_points * _window(self.at_points, self.width)
        for axis, (n, steps) in enumerate(zip(kernel.shape, self._steps)):
            wrapped = 1.0 * (np.arange(n)[:, None] == steps % n)
            sampled = xp.moveaxis(xp.tensordot(wrapped, sampled, (1, axis)), 0, axis)
        weight = xp.clip((self.error(at_points, at_nodes) - _RESOLVED) / (_NARROW - _RESOLVED), 0.0, 1.0)
        return kernel + weight * (exact - sampled)
