"""The lowest modes of i dz/dt = ∂E/∂z*, linearised, by a Davidson method that keeps the pairing of ±ω."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from ...base import TINY, Array, program
from ...fock.packing import to_parts
from ..search.chart import Chart
from ..search.variational import Point, Variational, orthonormalised

_BLOCK = 8  # Vectors that go through a compiled program together.
_MOST_ROUNDS, _MOST_NEWTON_STEPS = 300, 10
_CONVERGED, _IMPROVED = 1e-7, 3e-8  # Relative residuals: at which the search ends, and above which a mode is refined.
_FURTHER = 2  # Modes that are followed beyond those asked for, so that none slips past at the edge.
_DEGENERATE = 1e-6  # The relative distance within which frequencies count as one.
_ROUNDING = 1e-14  # A residual that no Newton step can lower.


class Modes(NamedTuple):
    """A mode moves the state as Re(2 · shape · exp(−iEt)), with the size of one quantum."""

    frequencies: np.ndarray  # Complex where unstable.
    signs: np.ndarray  # Those of the norms, and so of the energies E.
    shapes: np.ndarray
    residual: float
    zero: float  # Slower modes cannot be told from zero modes.
    left_out: int = 0  # How many of those there are.

    @property
    def unstable(self) -> np.ndarray:
        return np.abs(self.frequencies.imag) > self.zero

    def lowest(self, count: int) -> "Modes":
        """Of the stable ones, ascending."""
        index = np.flatnonzero(~self.unstable)
        index = index[np.argsort(self.frequencies.real[index], kind="stable")][:count]
        return Modes(self.frequencies.real[index], self.signs[index], self.shapes[index], *self[3:])


def _on_first(f: Callable[[Array], Array], block: Array, count: Array) -> Array:
    return jax.lax.fori_loop(0, count, lambda k, out: out.at[k].set(f(block[k])), jnp.zeros_like(block))


@program
def _curved(chart: Chart, block: Array, count: Array) -> Array:
    return _on_first(chart.curvature(), block, count) / 2


@program
def _preconditioned(chart: Chart, block: Array, count: Array) -> Array:
    return _on_first(chart.preconditioner(), block, count)


@program
def _projected(chart: Chart, block: Array, count: Array) -> Array:
    return _on_first(chart.project, block, count)


def _on_rows(f: Callable[..., Array], chart: Chart, rows: np.ndarray) -> np.ndarray:
    """In blocks of one size, so that one program serves."""
    packed = np.pad(np.stack([rows.real, rows.imag], 1), ((0, -len(rows) % _BLOCK), (0, 0), (0, 0)))
    starts = range(0, len(rows), _BLOCK)
    out = np.concatenate([f(chart, packed[k : k + _BLOCK], np.asarray(min(len(rows) - k, _BLOCK))) for k in starts])
    return out[: len(rows), 0] + 1j * out[: len(rows), 1]


def curve(chart: Chart, z: np.ndarray) -> np.ndarray:
    """C z, where the linearised equation is i dz/dt = C z. C is linear over the real numbers."""
    return _on_rows(_curved, chart, z[None])[0]


def smooth(chart: Chart, z: np.ndarray) -> np.ndarray:
    return _on_rows(_preconditioned, chart, z[None])[0]


def uncurve(chart: Chart, z: np.ndarray, tolerance: float) -> np.ndarray:
    """C⁻¹ z, by MINRES, which also works at a saddle. The caller judges the outcome."""
    shape, scale = (2 * len(z),) * 2, float(chart.variational.scale)

    def real(f: Callable[[np.ndarray], np.ndarray]) -> scipy.sparse.linalg.LinearOperator:
        return scipy.sparse.linalg.LinearOperator(shape, lambda x: f(x.ravel().view(complex)).view(float), dtype=float)

    # The preconditioner must be positive in the gauge directions too.
    operator, inverse = real(lambda x: curve(chart, x)), real(lambda x: smooth(chart, x) + 1e-12 * x / scale)
    norm = np.linalg.norm(z) + TINY
    solution = scipy.sparse.linalg.minres(operator, (z / norm).view(float), M=inverse, rtol=tolerance, maxiter=3000)[0]
    return norm * solution.view(complex)


@program
def charted(variational: Variational, point: Point) -> tuple[Chart, Array, Array, Array]:
    """The chart about a point, its residual, ∂E/∂z* there, and the energy of a typical excitation."""
    chart = Chart(variational, point)
    gradient = chart.gradient(chart.origin) / 2
    pace = variational.shift(point) if variational.moves else variational.scale
    return chart, chart.residual, jax.lax.complex(*gradient), pace


@program
def _stepped(chart: Chart, step: Array) -> Point:
    psi, orbitals = chart.at(to_parts(step))
    return Point(psi / jnp.linalg.norm(psi), orthonormalised(orbitals))


def polished(variational: Variational, point: Point) -> tuple[Chart, float]:
    """The chart about the stationary point nearby, and the frequency that can be told from zero.

    The square of a frequency is as wrong as the point, so a soft mode needs that to be right to rounding.
    """
    chart, residual, gradient, pace = charted(variational, point)
    scale = float(variational.scale)
    if not variational.moves:  # The equation is linear.
        return chart, scale * (100 * float(residual) + 1e-10)
    for _ in range(_MOST_NEWTON_STEPS):
        if residual < _ROUNDING:
            break
        other = charted(variational, _stepped(chart, -uncurve(chart, np.asarray(gradient), 1e-8)))
        if not other[1] < residual / 2:
            break
        chart, residual, gradient, pace = other
    return chart, 5 * np.sqrt(scale * float(pace) * (float(residual) + 1e-13))


def beyond(basis: np.ndarray, rows: np.ndarray, least: float = 1e-7) -> np.ndarray:
    """Orthonormal rows for what these add to an orthonormal basis."""
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
    for _ in range(2):
        if len(rows):
            _, sizes, directions = np.linalg.svd(rows - (rows @ basis.conj().T) @ basis, full_matrices=False)
            rows = directions[sizes > least]
    return rows


class _Subspace(NamedTuple):
    """Orthonormal rows z, with the two parts of C z = A z + B z*."""

    basis: np.ndarray
    direct: np.ndarray
    paired: np.ndarray

    def extended(self, chart: Chart, new: np.ndarray) -> "_Subspace":
        plain, turned = np.split(_on_rows(_curved, chart, np.concatenate([new, 1j * new])), 2)
        return _Subspace(*map(np.concatenate, zip(self, (new, (plain - 1j * turned) / 2, (plain + 1j * turned) / 2))))

    def slowest(self, count: int, zero: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The zero modes and `count` others: ω, and the coordinates of u and v. Of ±ω, one is kept."""
        a, b = self.basis.conj() @ self.direct.T, self.basis.conj() @ self.paired.T
        values, vectors = np.linalg.eig(np.block([[a, b], [-b.conj(), -a.conj()]]))
        order = np.argsort(np.abs(values))
        order = order[is_forward(values[order])]
        order = order[: np.sum(np.abs(values[order]) < zero) + count]
        return values[order], vectors[: len(a), order].T, vectors[len(a) :, order].T.conj()

    def residuals(self, frequencies: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of A u + B v* = ω u, and of A v + B u* = −ω* v."""
        first = x @ self.direct + y.conj() @ self.paired - frequencies[:, None] * (x @ self.basis)
        second = y @ self.direct + x.conj() @ self.paired + frequencies[:, None].conj() * (y @ self.basis)
        return np.stack([first, second])

    def narrowed(self, coordinates: np.ndarray) -> "_Subspace":
        kept = beyond(np.zeros((0, len(self.basis))), coordinates)
        return _Subspace(kept @ self.basis, kept @ self.direct, kept.conj() @ self.paired)


def is_forward(frequencies: np.ndarray) -> np.ndarray:
    """Picks one of each pair ±ω. The slight tilt decides for those that are imaginary."""
    return frequencies.real + 1e-3 * frequencies.imag > 0


def _directions(chart: Chart, basis: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """What the preconditioned residuals add to the basis. Normalising a small part also magnifies its gauge error."""
    new = beyond(basis, _on_rows(_preconditioned, chart, residuals)) if len(residuals) else residuals
    return beyond(basis, _on_rows(_projected, chart, new), 0.5) if len(new) else new


def lowest_modes(chart: Chart, count: int, least: float, free: int = 0) -> Modes:
    """Modes slower than `least` are followed too, but do not count. Nor do the `free` slowest, whatever they are."""
    zero = least
    size, rng, scale = chart.origin.shape[1], np.random.default_rng(0), float(chart.variational.scale)
    u = v = np.zeros((0, size), complex)
    space, frequencies, worst, shape = _Subspace(u, u, u), np.zeros(0), 0.0, (count + free + 2 * _FURTHER, size)
    wanted = _on_rows(_preconditioned, chart, rng.normal(size=shape) + 1j * rng.normal(size=shape))
    for _ in range(_MOST_ROUNDS):
        if not len(new := _directions(chart, space.basis, wanted)):
            break
        space = space.extended(chart, new)
        frequencies, x, y = space.slowest(count + free + _FURTHER, least)
        zero = np.abs(frequencies[:free]).max(initial=least) * (1 + _DEGENERATE * bool(free))
        u, v, residuals = x @ space.basis, y @ space.basis, space.residuals(frequencies, x, y)
        misses = np.linalg.norm(residuals, axis=(0, 2)) / (scale + np.abs(frequencies))
        counted = misses[np.abs(frequencies) >= zero]
        worst = counted[: count + 1].max(initial=0.0)
        if worst < _CONVERGED and len(counted) >= count:
            break
        wanted = residuals[:, misses > _IMPROVED].reshape(-1, size)
        if len(space.basis) > 12 * len(frequencies) + 40:  # About six rounds. The small eigenproblem then grows dear.
            space = space.narrowed(np.concatenate([x, y]))
    fast = np.abs(frequencies) >= zero
    signs, shapes = _quantised(frequencies[fast], u[fast], v[fast], zero)
    return Modes(frequencies[fast], signs, shapes, float(worst), zero, int(np.sum(~fast)))


def _quantised(frequencies: np.ndarray, u: np.ndarray, v: np.ndarray, zero: float) -> tuple[np.ndarray, np.ndarray]:
    """The sign of each mode's norm |u|² − |v|², and its shape for a norm of ±1. An unstable mode has no norm."""
    form = u.conj() @ u.T - v @ v.conj().T
    signs, shapes = np.ones(len(u)), np.stack([u + v.conj(), -1j * (u - v.conj())], 1) / 2
    stable = np.flatnonzero(np.abs(frequencies.imag) <= zero)
    apart = np.diff(frequencies.real[stable]) > _DEGENERATE * frequencies.real[stable[1:]]
    for level in np.split(stable, np.flatnonzero(apart) + 1):  # Degenerate modes come in any basis.
        norms, mixing = np.linalg.eigh(form[np.ix_(level, level)])
        signs[level] = np.sign(norms)
        shapes[level] = np.tensordot((mixing / np.sqrt(np.abs(norms))).T, shapes[level], 1)
    return signs, np.where(signs[:, None, None] < 0, shapes.conj(), shapes)
