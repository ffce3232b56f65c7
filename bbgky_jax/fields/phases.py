"""exp(i angle), several times faster than by XLA's sine and cosine, which it does not vectorise on a CPU.

One real kernel gives t = tan(angle / 2). Whatever uses the phase then takes (1 + it) / (1 − it), whose modulus is 1.
"""

import math
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Split, rounded
from ..fock.kernels import isolated

_DEGREE = 11  # Of Padé's approximant of the exponential. Up to π, it reaches rounding.
_PADE = [(-1) ** (k // 2) * math.comb(_DEGREE, k) / math.perm(2 * _DEGREE, k) for k in range(_DEGREE + 1)]
_OFF_THE_POLE = 1e-30


@jax.custom_jvp
def _half_tangent(angle: Array) -> Array:
    angle -= 2 * np.pi * jnp.round(angle * (0.5 / np.pi))
    even, odd = (reduce(lambda total, c: total * angle**2 + c, _PADE[k::2][::-1]) for k in (0, 1))
    return odd * angle / (even + _OFF_THE_POLE)


_half_tangent.defjvps(lambda tangent, value, _: tangent * (1 + value**2) / 2)


def phase_of(angle: Callable[..., Array], precision: np.dtype, *arrays: Array) -> Split:
    """exp(i angle(*arrays)), with the angle found in the same kernel. It is rounded only at the end."""
    tangent = isolated(lambda *arrays: _half_tangent(angle(*arrays).astype(float)), *arrays)
    factor = 2 / (1 + tangent**2)
    return rounded(Split(factor - 1, factor * tangent), precision)


def phase(precision: np.dtype, angle: Array) -> Split:
    return phase_of(jnp.asarray, precision, angle)
