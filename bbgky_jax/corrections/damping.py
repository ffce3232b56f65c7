"""The correction of the Ursell closure."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from ..base import Array, Scalar, as_scalar
from ..closures.base import Subject
from .base import AbstractFlow, Outcome

_SATURATION = 100.0  # The damping is never faster than this many times its rate.
_ROUNDING = 1e-13  # No cumulant is expected to be smaller.


class CumulantSetting(NamedTuple):
    """What the damping knows of the cumulants c₁, c₂, …"""

    squares: list[Array]  # Their squared Frobenius norms.
    lengths: list[int]  # How many coefficients each has.
    particles: Array
    frequency: Array  # The fastest of the system, roughly.


class CumulantDamping(AbstractFlow):
    """A correction that damps each cumulant of order 3 and up once it outgrows its natural size.

    It is for long runs under `UrsellClosure`. It adds −rate · x / (1 + x/100) · c_k to dc_k/dt, with x = (‖c_k‖ /
    ((‖c₂‖ + 1/N)^(k/2) √(k!/6)))⁴. The equations of ρ₁ and ρ₂ and the energy are untouched, so below order 3 it does
    nothing.

    Args:
        rate: It must reach the fastest frequency of the system, from which the default is derived: half the spread of h
            plus (N − 1) times the size of v, both in the current modes.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 3, orbital=[1, 0])
        >>> bb.derivative(system, state, correction=bb.CumulantDamping()).rdm(3).shape
        (4, 4)
    """

    rate: Scalar | None
    acts_on = Subject.CUMULANTS
    smooth = True

    def __init__(self, rate: Scalar | None = None) -> None:
        self.rate = None if rate is None else as_scalar("rate", rate, at_least=0)
        self.symmetry = None

    def __call__(self, top: Array, rate: Array, setting: PyTree) -> Outcome:
        squares, lengths, particles, frequency = setting
        factors = [jnp.zeros(length) for length in lengths[:2]]
        for k in range(3, len(lengths) + 1):
            natural = (jnp.sqrt(squares[1] + 1e-60) + 1 / particles) ** k * (math.factorial(k) / 6) + _ROUNDING**2
            x = (squares[k - 1] / natural) ** 2
            factors.append(jnp.full(lengths[k - 1], x / (1 + x / _SATURATION)))
        speed = frequency if self.rate is None else self.rate
        return Outcome(-speed * jnp.concatenate(factors) * top, jnp.asarray(False))
