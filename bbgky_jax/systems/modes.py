"""Hamiltonians on a fixed basis."""

import math
from typing import Any

import equinox as eqx
import numpy as np

from ..base.checks import allowance, check_hermitian, is_traced
from .base import AbstractSystem
from .drive import Drive, as_term, samples, shape_of, tolerance_of, value_at
from .spaces import Sites

# From this many modes up, a dense v is searched for density-density structure. Below, the gain is small,
# and a v that gains or loses the structure as a coupling changes would compile twice.
_STRUCTURE_FROM = 5


def _check_interaction(name: str, v: Any, tolerance: float = 1e-10) -> None:
    if is_traced(v):
        return
    tolerance = allowance(v, tolerance)
    if v.ndim < 4:
        if np.any(np.imag(v) != 0) or np.abs(v - v.T).max() > tolerance * np.abs(v).max():
            raise ValueError(f"{name} is a density-density coupling, so it must be real and symmetric.")
        return
    for other, rule in (
        (v.transpose(1, 0, 3, 2), "exchange symmetry v[i,j,q,p] = v[j,i,p,q]"),
        (v.transpose(2, 3, 0, 1).conj(), "Hermitian symmetry v[i,j,q,p] = conj(v[q,p,i,j])"),
    ):
        defect = np.abs(v - other).max()
        if defect > tolerance * np.abs(v).max():
            raise ValueError(f"{name} lacks the {rule}, by up to {defect:.3g}. The convention is ⟨ij|v|qp⟩.")


def _images(x: Any) -> list[Any]:
    """What a matrix, or any form of an interaction, must equal."""
    return [x.transpose(1, 0, 3, 2), x.transpose(2, 3, 0, 1).conj()] if x.ndim == 4 else [x.T.conj()]


def _symmetrised(x: Any) -> Any:
    """Rid of the rounding that the checks forgive."""
    if isinstance(x, Drive) or is_traced(x):
        return x
    x = (x + _images(x)[0]) / 2
    return (x + _images(x)[-1]) / 2


def _compact(v: Any) -> Any:
    if isinstance(v, Drive) or is_traced(v):
        return v
    if v.ndim == 4 and len(v) >= _STRUCTURE_FROM:
        diagonal = np.einsum("ijij->ij", v)
        if np.count_nonzero(diagonal) == np.count_nonzero(v):
            return diagonal.real.copy()
    return v if v.ndim == 4 else v.real


class ModeSystem(AbstractSystem):
    """H = Σ h + Σ_{i<j} v on a fixed basis of m modes.

    `h` has shape (m, m). `v` has shape (m, m, m, m) with v[i,j,q,p] = ⟨ij|v|qp⟩; or (m, m) for a
    density-density coupling ⟨ij|v|ij⟩; or (m,) for an on-site one. Each may be a function of t or a `Drive`.
    `shape` arranges the modes as a lattice, for momentum distributions.
    """

    h: Any
    v: Any
    space: Sites = eqx.field(static=True)

    def __init__(self, h: Any, v: Any, *, shape: tuple[int, ...] | None = None) -> None:
        h, v = as_term("h", h), as_term("v", v)
        square = shape_of(h)
        if len(square) != 2 or square[0] != square[1] or square[0] == 0:
            raise ValueError(f"h must be a square matrix, but it has shape {square}.")
        m = square[0]
        if shape_of(v) not in ((m,), (m, m), (m,) * 4):
            raise ValueError(
                f"v has shape {shape_of(v)}, but h has {m} modes. Give v the shape {(m,) * 4}, "
                f"or {(m, m)} for a density-density coupling."
            )
        if shape is not None and math.prod(shape) != m:
            raise ValueError(f"shape = {shape} does not hold the {m} modes of h.")
        for name, term, check in (("h", h, check_hermitian), ("v", v, _check_interaction)):
            if not isinstance(term, Drive):
                check(name, term)
        self.h, self.v, self.space = _symmetrised(h), _compact(_symmetrised(v)), Sites(tuple(shape or (m,)))

    @property
    def modes(self) -> int:
        return self.space.size

    def at(self, t: Any) -> tuple[Any, Any]:
        """h and v at time t."""
        v = value_at(self.v, t)
        return value_at(self.h, t), v if v.ndim == 4 else v.real

    def check(self, times: np.ndarray) -> None:
        for name, term, check in (("h", self.h, check_hermitian), ("v", self.v, _check_interaction)):
            for label, value in samples(name, term, times):
                check(label, value, tolerance_of(term))

    @property
    def terms(self) -> tuple[list[Any], list[Any]]:
        return [self.h], [self.v]

    def is_hermitian_at(self, t: Any) -> Any:
        sound: Any = True
        for index, term in enumerate((self.h, self.v)):
            if isinstance(term, Drive):
                x = value_at(term, t)
                for image in _images(x) + ([x.real] if index and x.ndim < 4 else []):
                    sound &= ~(abs(x - image).max() > tolerance_of(term) * abs(x).max() + 1e-300)
        return sound
