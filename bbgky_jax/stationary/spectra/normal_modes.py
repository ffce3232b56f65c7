"""The lowest modes of i dz/dt = ∂E/∂z*, linearised, by a Davidson method that keeps the pairing of ±ω."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ...base.compiling import program
from ...base.split import gram, transform
from ..variational import Chart, Point, Variational, hermitian_power

_BLOCK = 8
_MOST_ROUNDS = 300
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
        return self._replace(
            frequencies=self.frequencies.real[index], signs=self.signs[index], shapes=self.shapes[index]
        )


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


def _on_rows(f: Callable[..., Any], chart: Chart, rows: np.ndarray) -> np.ndarray:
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
    size, scale = 2 * len(z), float(chart.variational.scale)

    def real(f: Callable[[np.ndarray], np.ndarray]) -> scipy.sparse.linalg.LinearOperator:
        return scipy.sparse.linalg.LinearOperator(
            (size, size), lambda x: f(x.ravel().view(complex)).view(float), dtype=float
        )

    # The preconditioner must be positive in the gauge directions too.
    operator, inverse = real(lambda x: curve(chart, x)), real(lambda x: smooth(chart, x) + 1e-12 * x / scale)
    norm = np.linalg.norm(z) + 1e-300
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
    psi, orbitals = chart.at(jnp.stack([step.real, step.imag]))
    orthonormal = transform(hermitian_power(gram(orbitals, orbitals), jax.lax.rsqrt).T, orbitals)
    return Point(psi / jnp.linalg.norm(psi), orthonormal)


def polished(variational: Variational, point: Point) -> tuple[Chart, float]:
    """The chart about the stationary point nearby, and the frequency that can be told from zero.

    The square of a frequency is as wrong as the point, so a soft mode needs that to be right to rounding.
    """
    chart, residual, gradient, pace = charted(variational, point)
    scale = float(variational.scale)
    if not variational.moves:  # The equation is linear.
        return chart, scale * (100 * float(residual) + 1e-10)
    for _ in range(10):
        if residual < _ROUNDING:
            break
        other = charted(variational, _stepped(chart, -uncurve(chart, np.asarray(gradient), 1e-8)))
        if not other[1] < residual / 2:
            break
        chart, residual, gradient, pace = other
    return chart, 5 * np.sqrt(scale * float(pace) * (float(residual) + 1e-13))


def beyond(basis: np.ndarray, rows: np.ndarray, least: float = 1e-7) -> np.ndarray:
    """Orthonormal rows for what these add to an orthonormal basis."""
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    for _ in range(2):
        if len(rows):
            _, sizes, directions = np.linalg.svd(rows - (rows @ basis.conj().T) @ basis, full_matrices=False)
            rows = directions[sizes > least]
    return rows


def lowest_modes(chart: Chart, count: int, zero: float) -> Modes:
    """Modes slower than `zero` are followed too, but do not count."""
    size, rng, scale = chart.origin.shape[1], np.random.default_rng(0), float(chart.variational.scale)
    basis = direct = paired = np.zeros((0, size), complex)
    new = rng.normal(size=(count + 4, size)) + 1j * rng.normal(size=(count + 4, size))
    new = _on_rows(_preconditioned, chart, new)
    frequencies, u, v, worst = np.zeros(0), basis, basis, 0.0
    for _ in range(_MOST_ROUNDS):
        new = beyond(basis, _on_rows(_preconditioned, chart, new)) if len(new) else new
        if not len(new) or not len(new := beyond(basis, _on_rows(_projected, chart, new), 0.5)):
            break
        plain, turned = np.split(_on_rows(_curved, chart, np.concatenate([new, 1j * new])), 2)
        basis, direct, paired = (
            np.concatenate(x)
            for x in ((basis, new), (direct, (plain - 1j * turned) / 2), (paired, (plain + 1j * turned) / 2))
        )
        a, b = basis.conj() @ direct.T, basis.conj() @ paired.T
        values, vectors = np.linalg.eig(np.block([[a, b], [-b.conj(), -a.conj()]]))
        order = np.argsort(np.abs(values))
        order = order[(values.real + 1e-3 * values.imag)[order] > 0]
        order = order[: np.sum(np.abs(values[order]) < zero) + count + 2]
        frequencies, x, y = values[order], vectors[: len(a), order].T, vectors[len(a) :, order].T.conj()
        u, v, w = x @ basis, y @ basis, frequencies[:, None]
        residuals = np.stack([x @ direct + y.conj() @ paired - w * u, y @ direct + x.conj() @ paired + w.conj() * v])
        misses = np.linalg.norm(residuals, axis=(0, 2)) / (scale + np.abs(frequencies))
        worst = misses[np.abs(frequencies) >= zero][: count + 1].max(initial=0.0)
        if worst < 1e-7 and np.sum(np.abs(frequencies) >= zero) >= count:
            break
        new = residuals[:, misses > 3e-8].reshape(-1, size)
        if len(basis) > 12 * len(order) + 40:
            kept = beyond(np.zeros((0, len(basis))), np.concatenate([x, y]))
            basis, direct, paired = kept @ basis, kept @ direct, kept.conj() @ paired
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
        signs[level], shapes[level] = (
            np.sign(norms),
            np.tensordot((mixing / np.sqrt(np.abs(norms))).T, shapes[level], 1),
        )
    return signs, np.where(signs[:, None, None] < 0, shapes.conj(), shapes)
