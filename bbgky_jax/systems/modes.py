"""Hamiltonians on a fixed basis."""

import math
from typing import cast

import equinox as eqx
import numpy as np

from ..base import SYMMETRIC, Array, Scalar, T, allowance, check_hermitian, dagger, is_traced, pairs_apart, width_of
from ..fock.interactions import KINDS, as_interaction
from .base import AbstractSystem
from .drive import Drive, Term, TermLike, as_term, keeps, samples, shape_of, tolerance_of, value_at
from .spaces import Sites

# From this many modes up, a dense v is searched for density-density structure. Below, the gain is small,
# and a v that gains or loses the structure as a coupling changes would compile twice.
_STRUCTURE_FROM = 5


def _symmetries(v: Array) -> dict[str, Array]:
    return KINDS[v.ndim](v).symmetries


def _check_interaction(name: str, v: Array, tolerance: float = SYMMETRIC) -> None:
    if is_traced(v):
        return
    for rule, image in _symmetries(v).items():
        defect = np.abs(v - image).max()
        if defect > allowance(v, tolerance) * np.abs(v).max():
            raise ValueError(f"{name} lacks the {rule}, by up to {defect:.3g}. The convention is ⟨ij|v|qp⟩.")


def _cleaned(v: Array) -> Array:
    """Rid of the rounding that the checks forgive, and with as few axes as its structure allows."""
    for rule in _symmetries(v):
        v = (v + _symmetries(v)[rule]) / 2
    if v.shape == (len(v),) * 4 and len(v) >= _STRUCTURE_FROM:
        diagonal = np.einsum("ijij->ij", v)
        if np.count_nonzero(diagonal) == np.count_nonzero(v):
            return diagonal.real.copy()
    return as_interaction(v).values


class ModeSystem(AbstractSystem):
    """Bosons on a fixed basis of m modes: H = Σ h + Σ_{i<j} v.

    Both terms may be functions of t, or `Drive`s.

    Args:
        h: A Hermitian matrix of shape (m, m).
        v: Of shape (m, m, m, m), with v[i,j,q,p] = ⟨ij|v|qp⟩; or (m, m) for a density-density coupling ⟨ij|v|ij⟩; or
            (m,) for an on-site one.
        shape: Arranges the modes as a lattice, for momentum distributions.

    Examples:
        >>> system = bb.ModeSystem(h=[[0, -1], [-1, 0]], v=[0.02, 0.02])
        >>> print(f"{bb.energy(system, bb.condensate(system, 10, 2, orbital=[1, 0])):.3f}")  # v N (N − 1) / 2
        0.900
    """

    h: Term
    v: Term
    space: Sites = eqx.field(static=True)

    def __init__(self, h: TermLike, v: TermLike, *, shape: tuple[int, ...] | None = None) -> None:
        h = as_term("h", h)
        square = shape_of(h)
        if len(square) != 2 or square[0] != square[1] or square[0] == 0:
            raise ValueError(f"h must be a square matrix, but it has shape {square}.")
        m = square[0]
        v = as_term("v", pairs_apart(v, m))
        if shape_of(v) not in ((m,), (m, m), (m,) * 4):
            raise ValueError(
                f"v has shape {shape_of(v)}, but h has {m} modes. Give v the shape {(m,) * 4}, "
                f"or {(m, m)} for a density-density coupling."
            )
        if shape is not None and math.prod(shape) != m:
            raise ValueError(f"shape = {shape} does not hold the {m} modes of h.")
        if not isinstance(h, Drive) and not is_traced(h):
            check_hermitian("h", h)
            h = (h + dagger(h)) / 2
        if not isinstance(v, Drive) and not is_traced(v):
            _check_interaction("v", v)
            v = _cleaned(v)
        self.h = h
        self.v = v
        self.space = Sites(tuple(shape or (m,)))

    @property
    def modes(self) -> int:
        return self.space.size

    def at(self, t: Scalar) -> tuple[Array, Array]:
        return value_at(self.h, t), as_interaction(value_at(self.v, t)).values

    def check(self, times: Array) -> None:
        for name, term, check in (("h", self.h, check_hermitian), ("v", self.v, _check_interaction)):
            for label, value in samples(name, term, times):
                check(label, value, tolerance_of(term))

    @property
    def terms(self) -> tuple[list[Term], list[Term]]:
        return [self.h], [self.v]

    def is_hermitian_at(self, t: Scalar) -> Array | bool:
        return keeps(self.h, t, lambda h: [dagger(h)]) & keeps(self.v, t, lambda v: _symmetries(v).values())


class _Narrow(ModeSystem):
    """A system whose h is known to have few diagonals."""

    width: int = eqx.field(static=True)

    def __init__(self, system: ModeSystem, width: int) -> None:
        self.h = system.h
        self.v = system.v
        self.space = system.space
        self.width = width

    @property
    def hopping_width(self) -> int:
        return self.width


def is_known(term: Term) -> bool:
    return not isinstance(term, Drive) and not is_traced(term)


def narrowed(system: T, pattern: np.ndarray | None = None) -> T:
    """The system with its `hopping_width`: from the elements that h may have, or else from those that it has."""
    if type(system) is not ModeSystem:
        return system
    plain = cast(ModeSystem, system)
    if pattern is None and not is_known(plain.h):
        return system
    width = width_of(np.asarray(plain.h) if pattern is None else pattern)
    return system if width is None else cast(T, _Narrow(plain, width))
