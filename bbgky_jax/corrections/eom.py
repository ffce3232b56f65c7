"""The minimal-invasive correction of the equation of motion, after Krönke and Schmelcher."""

import equinox as eqx
import jax.numpy as jnp

from ..base import Array, Scalar, as_scalar, is_traced, refuse_derivative
from ..fock.kernels import family
from . import constraints
from .base import AbstractFlow, Outcome, Setting
from .symmetry import SymmetryLike, as_symmetry

_HARD = "EomCorrection(width=0) is discontinuous, so it cannot be differentiated. Use a width above 0, such as 1e-5."


class EomCorrection(AbstractFlow):
    """The paper's correction of the equation of motion, which makes negative eigenvalues of ρ₂ and K decay.

    It adds to dρ₂/dt the Hermitian term of least Frobenius norm that does so, is contraction-free, conserves energy and
    respects `symmetry`. That is one linear KKT system. Above order 2 it goes on, bottom-up, with Mazziotti's ansatz.

    Args:
        rate: The eigenvalues decay as exp(−rate · t).
        threshold: The eigenvalue below which it acts.
        width: The constraint sets in smoothly over this range below the threshold. 0 is the paper's hard threshold,
            which takes more steps and has no gradient.
        symmetry: "parity", or one phase factor an orbital. The correction is covariant, so it keeps every symmetry
            anyway. Naming one checks that it holds, and keeps rounding errors from breaking it.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.derivative(system, state, correction=bb.EomCorrection(rate=10.0)).rdm(2).shape
        (3, 3)
    """

    rate: Scalar
    threshold: Scalar
    width: Scalar
    hard: bool = eqx.field(static=True)

    def __init__(
        self, rate: Scalar = 10.0, threshold: Scalar = -1e-10, width: Scalar = 1e-5, *, symmetry: SymmetryLike = None
    ) -> None:
        self.rate = as_scalar("rate", rate, at_least=0)
        self.threshold = as_scalar("threshold", threshold, at_most=0)
        self.width = as_scalar("width", width, at_least=0)
        self.hard = not is_traced(width) and bool(self.width == 0)
        self.symmetry = as_symmetry(symmetry)

    def strictness(self, order: int) -> float:
        return 5.0

    def workspace(self, modes: int, order: int) -> int:
        return constraints.workspace(modes, order)

    def _switch(self, values: Array) -> Array:
        if self.hard:
            return 1.0 * (refuse_derivative(values - self.threshold, _HARD) < 0)
        x = jnp.clip((self.threshold - values) / self.width, 0.0, 1.0)
        return x**2 * (3 - 2 * x)

    def __call__(self, top: Array, rate: Array, setting: Setting) -> Outcome:
        rdms, rates = (family(x, setting.modes, setting.order) for x in (top, rate))

        def at_order(order: int, change: Array) -> Outcome:
            found = constraints.spectrum(rdms[order], rates[order] + change, order, setting)
            wanted = -(self.rate * found.values + found.slopes) / found.gain
            project = constraints.allowed_changes(setting, order, self.symmetry)
            more = constraints.smallest_change(found.rows, wanted, self._switch(found.values / found.widening), project)
            return more._replace(change=change + more.change)

        return constraints.bottom_up(at_order, setting)
