"""The sampled ground state and its run in a spherical trap, in plain NumPy: the baseline of three_dimensions.py.

It has nine exact and some random real columns, Chebyshev series for the ground state, and Strang steps.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

AXES = (-3, -2, -1)
BORN = 0.194388  # The integral of 1/k² over the zone of a unit cube, over (2π)³.
Linear = Callable[[np.ndarray], np.ndarray]


def series(functions: Sequence[Linear], apply: Linear, low: float, high: float, x: np.ndarray) -> list[np.ndarray]:
    degree = int(5 * np.sqrt(high / low))
    weights = [chebyshev.chebinterpolate(lambda s, f=f: f(low + (high - low) * (s + 1) / 2), degree) for f in functions]
    before, now = x, (2 * apply(x) - (high + low) * x) / (high - low)
    sums = [w[0] * before + w[1] * now for w in weights]
    for n in range(2, degree + 1):
        before, now = now, 2 * (2 * apply(now) - (high + low) * now) / (high - low) - before
        for total, w in zip(sums, weights):
            total += w[n] * now
    return sums


class Plain:
    """φ is the mean field's ground state on a cube. `g(t)` includes N − 1 and the volume of a point."""

    def __init__(self, phi: np.ndarray, length: float, g: Callable[[float], float]) -> None:
        points = len(phi)
        self.phi, self.g, self.spacing = phi, g, length / points
        self.x = np.ix_(*[(np.arange(points) - points / 2) * self.spacing] * 3)
        k = 2 * np.pi * np.fft.fftfreq(points, self.spacing)
        self.trap, self.kinetic = (sum(x**2 for x in axes) / 2 for axes in (self.x, np.ix_(k, k, k)))
        self.matrix = np.fft.ifft(k[:, None] ** 2 / 2 * np.fft.fft(np.eye(points), axis=0), axis=0).real

    def across(self, phi: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return rows - np.tensordot(rows, phi.conj(), 3)[..., None, None, None] * phi

    def force(self, phi: np.ndarray, g: float, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """That on A, from columns that may have a part along φ."""
        u, v, w = self.across(phi, u), self.across(phi, v), g * abs(phi) ** 2
        n, M = (abs(v) ** 2).sum(0), (u * v).sum(0) + BORN * self.spacing**2 * g * phi**2
        inner = np.tensordot(v.conj(), w * phi, 3) + np.tensordot(u, w * phi.conj(), 3)
        return g * (2 * n * phi + M * phi.conj()) - n.sum() * w * phi - np.tensordot(inner, v, 1)

    def ground_state(self, samples: int, seed: int = 0) -> np.ndarray:
        """The rows A, u and v."""
        phi, w = self.phi, self.g(0) * self.phi**2

        def h(rows: np.ndarray) -> np.ndarray:
            along_x = (self.matrix @ rows.reshape(len(rows), len(phi), -1)).reshape(rows.shape)
            return along_x + self.matrix @ rows + rows @ self.matrix

        potential = self.trap + w - np.vdot(phi, h(phi[None]) + (self.trap + w) * phi)

        def F(rows: np.ndarray) -> np.ndarray:
            return h(rows) + potential * rows

        def B(rows: np.ndarray) -> np.ndarray:
            return self.across(phi, h(rows) + (potential + 2 * w) * rows)

        top, coordinates = self.kinetic.max() + potential.max(), [1, *self.x]
        smooth = [a * b * phi for a, b in itertools.combinations_with_replacement(coordinates, 2)][1:]
        (lowest,) = series([np.sqrt], F, 0.2, top, self.across(phi, np.array(smooth)))
        exact = np.linalg.qr(lowest.reshape(9, -1).T)[0].T
        random = np.random.default_rng(seed).choice([-1.0, 1.0], (samples, phi.size)) / np.sqrt(samples)
        z = self.across(phi, np.r_[exact, random - random @ exact.T @ exact].reshape(-1, *phi.shape))
        powers = [lambda x: x**-0.25, lambda x: x**-0.75]
        plus, minus = series(powers, lambda x: F(B(x)), 1.0, top**2, *series([np.sqrt], F, 0.2, top, z))
        u, v = (plus + B(minus)) / 2, (plus - B(minus)) / 2
        (A,) = series([np.reciprocal], B, 1.0, top, -self.across(phi, self.force(phi, self.g(0), u, v)[None]))
        return np.r_[A, u, v]

    def run(self, rows: np.ndarray, times: Sequence[float], step: float) -> list[float]:
        """The depleted atoms on the grid."""
        rows, count, found = np.r_[self.phi[None], rows] + 0j, len(rows) // 2, []
        flight = np.exp(-1j * step * self.kinetic)

        def kick(t: float, duration: float) -> None:
            phi, A, u, v, g = rows[0], rows[1], rows[2 : 2 + count], rows[2 + count :], self.g(t)
            force, waves = self.force(phi, g, u, v), -1j * duration * g * phi
            A += 2 * waves * (phi.conj() * A).real - 1j * duration * force
            ripple = phi.conj() * u + phi * v.conj()
            u += waves * ripple
            v += waves * ripple.conj()
            rows[:] *= np.exp(-1j * duration * (self.trap + g * abs(phi) ** 2))

        for first, last in itertools.pairwise(times):
            steps = round((last - first) / step)
            kick(first, step / 2)
            for n in range(1, steps + 1):
                rows = np.fft.ifftn(np.fft.fftn(rows, axes=AXES) * flight, axes=AXES)
                kick(first + n * step, step / 2 if n == steps else step)
            found.append((abs(self.across(rows[0], rows[2 + count :])) ** 2).sum())
        return found
