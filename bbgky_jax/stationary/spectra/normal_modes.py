"""The slowest modes of i dz/dt = ∂E/∂z*, linearised. For a condensate, these are the Bogoliubov-de Gennes equations.

With the curvature H of the energy, and with J = −i, a mode exp(−iωt) solves H z = iω J z. Neither H nor J need be
positive, so unstable modes and those of negative energy are found like any others.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PyTree

from ...base import TINY, Array, in_pieces, program, require
from ..search.chart import Chart, least_curvature
from ..search.descent import Objective
from ..search.eigen import Eigenproblem, Iteration, advanced, begun, pencil

TOLERANCE = 1e-5  # The relative residual of a mode. Its frequency is then right to about the square of this.
DEGENERATE = 1e-6  # The relative distance within which frequencies count as one.
_MOST_ITERATIONS = 2000
_MOST_NEWTON_STEPS = 10
_FURTHER = 2  # Modes that are followed beyond those that must converge, so that none slips past at the edge.
_ROWS_A_MODE = 20  # Arrays of its size, in the subspace and in the work on it.
_NUMBERS_A_SECOND = 2**25  # Those of the subspace, times the iterations.
_SHARP = 1e-7  # The residual of a point over its least curvature. The frequencies err by about that fraction.
_ROUNDING = 1e-14  # A residual that no Newton step can lower.
_pencil = program(pencil)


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
        """The lowest of the stable modes, ascending."""
        index = np.flatnonzero(~self.unstable)
        index = index[np.argsort(self.frequencies.real[index], kind="stable")][:count]
        return Modes(self.frequencies.real[index], self.signs[index], self.shapes[index], *self[3:])


def is_forward(frequencies: np.ndarray) -> np.ndarray:
    """Picks one of each pair ±ω. The slight tilt decides for those that are imaginary."""
    return frequencies.real + 1e-3 * frequencies.imag > 0


def degenerate_levels(frequencies: np.ndarray) -> list[np.ndarray]:
    """The indices of ascending frequencies, in groups of equal ones."""
    apart = np.diff(frequencies) > DEGENERATE * frequencies[1:]
    return np.split(np.arange(len(frequencies)), np.flatnonzero(apart) + 1) if len(frequencies) else []


@program
def charted(objective: PyTree, point: PyTree, step: Array | None = None) -> tuple[Chart, Array, Array, Array]:
    """The chart about a point or one step from it, its residual, its force, and the energy of a typical excitation."""
    chart = objective.chart(point if step is None else objective.normalised(objective.chart(point).at(step)))
    smooth = chart.preconditioner()
    probe = smooth(jnp.sin(jnp.arange(1.0, 2 * chart.size + 1) ** 2).reshape(2, -1))
    typical_energy = jnp.vdot(probe, probe) / (jnp.vdot(probe, smooth(probe)) + TINY)
    return chart, chart.residual, chart.force(objective), typical_energy


@program
def curved(chart: Chart, z: Array) -> Array:
    return chart.curvature()(chart.project(z))


@program
def smoothed(chart: Chart, z: Array) -> Array:
    """Apply the preconditioner, which is positive in the gauge directions too, as MINRES needs."""
    return chart.project(chart.preconditioner()(chart.project(z))) + 1e-12 * z / chart.objective.scale


def _newton_step(chart: Chart, force: np.ndarray) -> np.ndarray:
    """Newton's step, by MINRES, which also works at a saddle."""

    def operator(f: Callable[[Chart, Array], Array]) -> scipy.sparse.linalg.LinearOperator:
        return scipy.sparse.linalg.LinearOperator(
            (force.size,) * 2, lambda z: np.array(f(chart, z.reshape(2, -1))).ravel(), dtype=float
        )

    norm = np.linalg.norm(force)
    solve = partial(scipy.sparse.linalg.minres, M=operator(smoothed), rtol=1e-7, maxiter=_MOST_ITERATIONS)
    step = solve(operator(curved), force.ravel() / norm)[0]
    return -norm * step.reshape(2, -1)


def polished(objective: PyTree, point: PyTree, anchored: Objective | None = None) -> tuple[Chart, float, float]:
    """The chart about the stationary point nearby, its least curvature, and the frequency that can be told from zero.

    The square of a frequency is as wrong as the point, so a soft mode needs that to be right to rounding. A droplet
    need only be a minimum where it is `anchored`, as the points of a grid pull it a little.
    """

    def curvature_at(chart: Chart) -> float:
        return float(least_curvature(anchored.chart(chart.point) if anchored else chart)[0])

    chart, residual, force, frequency_scale = charted(objective, point)
    scale = float(objective.scale)
    curvature = curvature_at(chart)
    if not objective.moves:  # The equation is linear.
        return chart, curvature, scale * (100 * float(residual) + 1e-10)
    first = float(residual)
    for _ in range(_MOST_NEWTON_STEPS):
        if float(residual) < np.fmax(_ROUNDING, _SHARP * curvature):
            break
        other = charted(objective, chart.point, _newton_step(chart, np.asarray(force)))
        if not float(other[1]) < float(residual) / 2:
            break
        chart, residual, force, frequency_scale = other
    if first > _SHARP / 100 and float(residual) < first:
        curvature = curvature_at(chart)
    return chart, curvature, 5 * np.sqrt(scale * float(frequency_scale) * (float(residual) + 1e-13))


def _tolerance(sizes: Array) -> Array:
    """The residual of a zero mode is measured against the other modes."""
    return TOLERANCE * (sizes + 0.01 * jnp.median(sizes, 1, keepdims=True))


@program
def _advance(chart: Chart, rows: Array, search: Iteration, until: Array) -> Iteration:
    smooth = chart.preconditioner()
    problem = Eigenproblem(chart.curvature(), lambda z, _: smooth(z), chart.project, _tolerance, oscillates=True)
    return advanced(problem, rows, search, until)


@program
def _begun(chart: Chart, noise: Array, sectors: int) -> Iteration:
    smooth = chart.preconditioner()
    rows = jax.lax.map(lambda z: chart.project(smooth(chart.project(smooth(z)))), noise)
    return begun(jnp.moveaxis(rows.reshape(len(rows), sectors, -1), 1, 0))


def require_room(count: int, size: int, is_real: bool) -> None:
    rows = (2 - is_real) * min(count + _FURTHER, size)
    require(16 * _ROWS_A_MODE * rows * size, f"The search for {count:,} modes", "Lower count.")


def _converged(chart: Chart, wanted: int, is_real: bool) -> tuple[Iteration, float]:
    """A subspace in which so many of the slowest modes have converged, and their residual."""
    sectors, each = (2, 1) if is_real else (1, 2)  # A mode takes one row in each of two sectors, or two in one.
    rows = each * min(wanted + _FURTHER, chart.size)
    require_room(wanted, chart.size, is_real)

    def residual(search: Iteration) -> float:
        return TOLERANCE * float(np.asarray(search.errors)[:, : each * wanted].max())

    advance = partial(_advance, chart, np.asarray(each * wanted))
    search = _begun(chart, np.random.default_rng(0).normal(size=(rows, 2, chart.size)), sectors)
    piece = max(_NUMBERS_A_SECOND // search.basis.size, 1)
    search = in_pieces(advance, search, piece, _MOST_ITERATIONS, "Spectrum", lambda s: f"residual {residual(s):.1e}")
    return search, residual(search)


def _quantised(frequencies: np.ndarray, shapes: np.ndarray, zero: float) -> tuple[np.ndarray, np.ndarray]:
    """The sign of each mode's norm |u|² − |v|², and its shape for a norm of ±1. An unstable mode has no norm."""
    form = 2j * shapes[:, 0].conj() @ shapes[:, 1].T
    form = form + form.conj().T
    signs = np.ones(len(shapes))
    stable = np.flatnonzero(np.abs(frequencies.imag) <= zero)
    for level in degenerate_levels(frequencies.real[stable]):  # Degenerate modes come in any basis.
        own = stable[level]
        norms, mixing = np.linalg.eigh(form[np.ix_(own, own)])
        signs[own] = np.sign(norms)
        shapes[own] = np.tensordot((mixing / np.sqrt(np.abs(norms))).T, shapes[own], 1)
    return signs, np.where(signs[:, None, None] < 0, shapes.conj(), shapes)


def lowest_modes(chart: Chart, count: int, least: float, is_real: bool, expected: int = 0, free: int = 0) -> Modes:
    """The `count` slowest modes that are no zero modes, or all that there are.

    Args:
        least: The frequency below which a mode is a zero mode.
        is_real: Whether the curvature leaves the real and the imaginary part apart.
        expected: The zero modes that symmetries may give. If there are more, the search starts again.
        free: So many of the slowest modes are left out, whatever their frequencies are.
    """
    wanted = count + max(expected, free)
    search, residual = _converged(chart, wanted, is_real)
    curvature, form, rate = jax.device_get(_pencil(search))
    values, vectors = np.linalg.eig(np.linalg.solve(curvature + rate * form, form))
    is_mode = np.abs(values) * rate > 3e-7
    frequencies = -1j * (1 / values[is_mode] - rate)
    vectors = vectors[:, is_mode]

    sizes = np.abs(frequencies)
    zero = max(least, np.sort(sizes)[: 2 * free].max(initial=0.0) * (1 + DEGENERATE))
    zeros = int(np.sum(sizes < zero)) // 2
    if zeros + count > wanted and wanted < chart.size:
        return lowest_modes(chart, count, least, is_real, zeros + _FURTHER, free)

    forward = np.flatnonzero(is_forward(frequencies) & (sizes >= zero))
    chosen = forward[np.argsort(sizes[forward])][: wanted - zeros]
    basis = np.asarray(search.basis)
    mixing = vectors[:, chosen].T.reshape(len(chosen), *basis.shape[:2]).swapaxes(0, 1)
    shapes = (mixing.real @ basis + 1j * (mixing.imag @ basis)).swapaxes(0, 1).reshape(len(chosen), 2, chart.size)
    return Modes(frequencies[chosen], *_quantised(frequencies[chosen], shapes, zero), residual, zero, zeros)
