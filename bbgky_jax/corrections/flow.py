"""A continuous correction for any order."""

from functools import lru_cache
from typing import cast

import jax.numpy as jnp
import numpy as np

from ..base import Array, Scalar, as_scalar, matmul, negative_part
from ..fock.basis import dimension
from ..fock.conditions import k_adjoint
from ..fock.decomposition import component_gain, irreducible, raise_component
from ..fock.kernels import family, partial_trace, raise_order
from ..fock.packing import anticommutator, pack, unpack
from .base import AbstractFlow, Outcome, Setting
from .constraints import guarded_k, projection_on, widening
from .symmetry import SymmetryLike, as_symmetry

# Chosen on the two scenarios of benchmarks/corrections.py.
_RATE = 5.0  # The default rate, in units of the problem's frequency.
_K_WEIGHT = 4.0  # Only a small part of a change of K is contraction-free, so K needs more push than ρ₂.
_FALLOFF = 1.4  # The component j orders below the top has the weight leak^(j^_FALLOFF).
# A gentle flow is the more accurate, but too weak for a real instability. So the rates rise by up to these
# factors once a defect is large. That of the top RDM then also reaches further down.
_TOP_BOOST = 40.0
_PAIR_BOOST = 5.0
_TOP_ALARM = 0.05


@lru_cache(64)
def _component_mixer(modes: int, order: int) -> np.ndarray:
    """Maps weights w_l of the components to the a_k with Σ_l w_l P_l = Σ_k a_k R_{o−k} tr_{o−k}."""
    gains = np.zeros((order + 1, order + 1))
    for k in range(order + 1):
        gains[: k + 1, k] = [component_gain(modes, order, j) / component_gain(modes, k, j) for j in range(k + 1)]
    return np.linalg.inv(gains)


def _weigh_components(op: Array, weights: Array, modes: int, order: int) -> Array:
    """Σ_l weights[l] P_l op, in one chain of traces and one of raises."""
    coefficients = _component_mixer(modes, order) @ weights
    traces = family(op, modes, order)
    total = coefficients[0] * traces[0]
    for k in range(1, order + 1):
        total = raise_order(total, modes, k - 1) + coefficients[k] * traces[k]
    return total


def _alarm(defect: Array, scale: Scalar) -> Array:
    """Rises from 0 to 1 as the norm of the defect passes `scale`."""
    size = jnp.vdot(defect, defect)
    return size / (size + scale**2)


def _frequency(rho1: Array, irreducible_v: Array, setting: Setting) -> Array:
    """How fast the problem moves now: the spread of h in ρ₁, and the size of the mean field, in quadrature."""
    h = unpack(setting.one_body)
    h = h - jnp.vdot(setting.one_body, rho1) * jnp.eye(len(h))
    spread = jnp.abs(jnp.vdot(pack(matmul(h, h)), rho1))
    # The largest eigenvalue of v, roughly. A norm would grow with the number of modes.
    weight = jnp.vdot(irreducible_v, irreducible_v)
    square = anticommutator(irreducible_v, irreducible_v) / 2
    field = jnp.vdot(square, square) / jnp.where(weight > 0, weight, 1.0) * ((setting.particles - 1) / 3) ** 2
    return jnp.sqrt(spread + field + 1e-200)


class PositivityFlow(AbstractFlow):
    """A correction that pushes the negative parts of the top RDM, of ρ₂ and of K back towards zero.

    It works at any order from 2. It is zero on physical states, smooth, and leaves the energy and the equation of ρ₁
    untouched. Unlike a contraction-free correction, it may change the RDMs in between, so it never meets a
    contradiction.

    Args:
        rate: The rate at which a small defect of the top RDM relaxes; a large one relaxes faster. ρ₂ and K relax
            `pair_weight` times as fast. By default it is a few times the problem's own frequency, so it follows the
            units and the coupling.
        leak: How much of the top RDM's correction reaches the order below. It falls off quickly further down.
        pair_weight: Raise it for stricter positivity of ρ₂ and K, at the price of smaller steps.
        width: Eigenvalues of ρ₂ and K between −width and 0 are pushed only gently.
        symmetry: As in `EomCorrection`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.derivative(system, state, correction=bb.PositivityFlow()).rdm(2).shape
        (3, 3)
    """

    rate: Scalar | None
    leak: Scalar
    pair_weight: Scalar
    width: Scalar

    def __init__(
        self,
        rate: Scalar | None = None,
        leak: Scalar = 0.3,
        *,
        pair_weight: Scalar = 60.0,
        width: Scalar = 3e-4,
        symmetry: SymmetryLike = None,
    ) -> None:
        self.rate = None if rate is None else as_scalar("rate", rate, at_least=0)
        self.leak = as_scalar("leak", leak, above=0, at_most=1)
        self.pair_weight = as_scalar("pair_weight", pair_weight, at_least=0)
        self.width = as_scalar("width", width, above=0)
        self.symmetry = as_symmetry(symmetry)

    def strictness(self, order: int) -> float:
        return 5.0 if order > 2 else 1.0  # The top RDM's kink is a hundred times narrower than that of ρ₂.

    def workspace(self, modes: int, order: int) -> int:
        return 200 * (dimension(modes, order) ** 2 + modes**4)

    def __call__(self, top: Array, rate: Array, setting: Setting) -> Outcome:
        m = setting.modes
        order = setting.order

        def negative(op: Array, width: Array) -> Array:
            return pack(negative_part(unpack(op), width))

        rho2 = partial_trace(top, m, order, order - 2)
        k, gain = guarded_k(rho2, setting)
        wider = widening(rho2, setting)
        of_rho2 = negative(rho2, self.width * wider)
        of_k = negative(k, self.width * wider**2)
        pair = of_rho2 + _K_WEIGHT / gain * k_adjoint(of_k, m)
        pair *= 1 + _PAIR_BOOST * _alarm(jnp.append(of_rho2, of_k), 3 * self.width)
        pair = self.pair_weight * irreducible(pair, m, 2)
        high = cast(Array, jnp.zeros_like(top))
        if order > 2:
            defect = negative(top, self.width * wider**2 / 100)
            alarm = _alarm(defect, _TOP_ALARM)
            below = np.arange(order, -1, -1)
            weights = self.leak ** ((1 - alarm) * below**_FALLOFF + alarm * below * 0.7) * (below < order - 1)
            high = _weigh_components((1 + _TOP_BOOST * alarm) * defect, weights, m, order)
        energy = irreducible(setting.interaction, m, 2)
        pair = pair - projection_on(energy, pair + partial_trace(high, m, order, order - 2), setting.interaction)
        speed = _RATE * _frequency(partial_trace(rho2, m, 2), energy, setting) if self.rate is None else self.rate
        change = -speed * (high + raise_component(pair, m, 2, order))
        return Outcome(change if self.symmetry is None else self.symmetry.project(change, order), jnp.asarray(False))
