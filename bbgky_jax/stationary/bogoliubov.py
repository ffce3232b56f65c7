"""The lowest modes of i dz/dt = ∂E/∂z*, linearised, by a Davidson method that keeps the pairing of ±ω."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..base.compiling import program
from .variational import Chart

_BLOCK = 8
_MOST_ROUNDS = 300


class Modes(NamedTuple):
    """A mode moves the state as Re(2 · shape · exp(−iωt)), with the size of one quantum."""

    frequencies: np.ndarray  # Complex where unstable.
    shapes: np.ndarray
    residual: float


@program
def _curved(chart: Chart, block: Array) -> Array:
    return jax.lax.map(chart.curvature(), block) / 2


@program
def _preconditioned(chart: Chart, block: Array) -> Array:
    return jax.lax.map(chart.preconditioner(), block)


@program
def _projected(chart: Chart, block: Array) -> Array:
    return jax.vmap(chart.project)(block)


def _on_rows(f: Callable[..., Any], chart: Chart, rows: np.ndarray) -> np.ndarray:
    """In blocks of one size, so that one program serves."""
    packed = np.pad(np.stack([rows.real, rows.imag], 1), ((0, -len(rows) % _BLOCK), (0, 0), (0, 0)))
    out = np.concatenate([f(chart, block) for block in np.split(packed, len(packed) // _BLOCK)])[: len(rows)]
    return out[:, 0] + 1j * out[:, 1]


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
    u, v, frequencies = (x[np.abs(frequencies) >= zero] for x in (u, v, frequencies))
    # Degenerate modes come in any basis. An unstable one has no norm, and is left as it is.
    form = u.conj() @ u.T - v @ v.conj().T
    norms = np.sqrt(np.abs(np.diagonal(form)) + 1e-30)
    stable = np.abs(frequencies.imag) < zero
    values, vectors = np.linalg.eigh(
        np.where(np.outer(stable, stable), form / np.outer(norms, norms), np.eye(len(form)))
    )
    mixing = ((vectors / np.sqrt(np.abs(values))) @ vectors.conj().T).T / np.where(stable, norms, 1.0)
    shapes = np.tensordot(mixing, np.stack([u + v.conj(), -1j * (u - v.conj())], 1) / 2, 1)
    return Modes(frequencies, shapes, float(worst))
