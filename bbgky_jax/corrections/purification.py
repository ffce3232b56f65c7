"""Purification: repairing the RDMs after each interval."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..base import Array, Scalar, as_count, as_scalar, bounded_loop, check_choice, is_traced, show
from ..fock.kernels import family
from . import constraints
from .base import AbstractProjection, Outcome, Setting
from .sparse import sparsest_change
from .symmetry import SymmetryLike, as_symmetry

SCHEMES = ("minimal", "mazziotti")
_DIVERGED = 10.0  # No element of an RDM passes 1, so a change of this size leads nowhere.


class _Iterate(NamedTuple):
    rho: Array
    best: Array
    lowest: Array  # The lowest eigenvalue that `best` has.
    done: Array


class Purification(AbstractProjection):
    """A correction that raises negative eigenvalues to zero after each `interval`, by iterating to first order.

    At order 2 it treats ρ₂ and K. Higher orders follow bottom-up, by Mazziotti's ansatz. Where the iteration does not
    converge, the run goes on from its best iterate, and the result's `correction_failed` says so.

    Args:
        interval: The time between two purifications.
        norm: 2 or 1, the norm in which the change of ρ₂ is least. 1 sums |Re| and |Im| over the upper triangle.
        scheme: "minimal" conserves energy. "mazziotti" uses that ansatz at order 2 as well, and does not.
        threshold: The eigenvalue below which it acts.
        max_iterations: The most iterations of one purification.
        symmetry: As in `EomCorrection`.

    Examples:
        >>> correction = bb.Purification(interval=0.1, scheme="mazziotti")
    """

    threshold: Scalar
    norm: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def __init__(
        self,
        interval: float,
        norm: int = 2,
        *,
        scheme: str = "minimal",
        threshold: Scalar = -1e-10,
        max_iterations: int = 500,
        symmetry: SymmetryLike = None,
    ) -> None:
        if is_traced(interval):
            raise TypeError("interval sets the number of purifications, so it cannot be traced or differentiated.")
        if norm not in (1, 2):
            raise ValueError(f"norm = {show(norm)} is unknown. Choose 2 (Frobenius) or 1.")
        check_choice("scheme", scheme, SCHEMES)
        if scheme == "mazziotti" and norm != 2:
            raise ValueError(
                'norm = 1 has no meaning in the scheme "mazziotti", which minimises nothing. Leave it out.'
            )
        self.interval = float(as_scalar("interval", interval, above=0))
        self.threshold = as_scalar("threshold", threshold, at_most=0)
        self.norm = int(norm)
        self.scheme = scheme
        self.max_iterations = as_count("max_iterations", max_iterations)
        self.symmetry = as_symmetry(symmetry)

    def workspace(self, modes: int, order: int) -> int:
        return constraints.workspace(modes, order) + (8 * modes**8 if self.norm == 1 else 0)

    def _purify(self, rho: Array, order: int, setting: Setting) -> tuple[Array, Array]:
        project = constraints.allowed_changes(setting, order, self.symmetry, conserve=self.scheme == "minimal")
        # Mazziotti's ansatz is a sum of the projected rows, and so is the change of least 2-norm.
        solve = sparsest_change if self.norm == 1 and order == 2 else constraints.smallest_change

        def iterate(state: _Iterate) -> _Iterate:
            values, rows, gain, widening, _ = constraints.spectrum(state.rho, jnp.zeros_like(rho), order, setting)
            lowest = (values / widening).min()
            negative = values / widening < self.threshold
            change = solve(rows, -values / gain, 1.0 * negative, project).change
            size = jnp.abs(change).max()
            better = lowest > state.lowest
            best = jnp.where(better, state.rho, state.best), jnp.where(better, lowest, state.lowest)
            return _Iterate(state.rho + change, *best, ~negative.any() | ~((size > 0) & (size < _DIVERGED)))

        first = _Iterate(rho, rho, jnp.asarray(-jnp.inf), jnp.asarray(False))
        last = bounded_loop(lambda s: ~s.done, iterate, first, self.max_iterations + 1)
        return last.best, last.lowest < self.threshold

    def __call__(self, top: Array, setting: Setting) -> Outcome:
        rdms = family(top, setting.modes, setting.order)

        def at_order(order: int, change: Array) -> Outcome:
            purified, missed = self._purify(rdms[order] + change, order, setting)
            return Outcome(purified - rdms[order], missed)

        return constraints.bottom_up(at_order, setting)
