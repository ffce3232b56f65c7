"""The probe: a tangent of the state, which the step control watches while a run is being differentiated.

A state says little about the steps that its derivative needs. It may be at rest, or barely feel a stiff correction.
The probe starts in an arbitrary direction and obeys the linearised equation, as every derivative does. Its steps are
therefore good for forward and reverse mode alike, and for any number of parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base import TINY, Array, stop_gradient
from .equation import Equation

# Times the state's tolerance. The probe has all of the fastest modes, and a real derivative has few.
_LOOSER = 200
_LOOSER_AT_KINKS = 1e4
_LOOSEST = 1e-4  # Unless the state's own tolerance is.
_TIGHTEST = 1e-10


class Probed(NamedTuple):
    """What a solver moves under a derivative."""

    vector: Array
    probe: Array


def split_probe(y: Array | Probed) -> tuple[Array, Array | None]:
    return y if isinstance(y, Probed) else (y, None)


def with_probe(vector: Array, probe: Array | None) -> Array | Probed:
    return vector if probe is None else Probed(vector, probe)


def probe_tolerance(equation: Equation, atol: Array) -> Array:
    """The error that a step may make in a tangent, relative to its norm."""
    looser = _LOOSER if equation.smooth else _LOOSER_AT_KINKS
    return jnp.clip(looser * atol, _TIGHTEST, jnp.maximum(atol, _LOOSEST))


def first_probe(equation: Equation, y: Array) -> Array:
    """Arbitrary but fixed, with the shape of the solver's vector."""
    magnitudes = equation.magnitudes(stop_gradient(y))
    noise = jnp.sin(jnp.arange(1.0, y.size + 1) ** 2) / np.sqrt(y.size)
    return equation.with_totals(noise if magnitudes is None else noise * magnitudes)


def renewed(equation: Equation, probe: Array, y: Array) -> Array:
    """The probe with the norm 1, so that it cannot overflow. After a point without a derivative, it starts again."""
    probe = equation.with_totals(equation.split_totals(stop_gradient(probe))[0])
    size = jnp.linalg.norm(probe)
    return jnp.where(jnp.isfinite(size), probe / (size + TINY), first_probe(equation, y))
