"""From a classical equilibrium to a Wigner one, by a filter over each field's own motion.

A classical mode of the frequency ω holds T/ω, and in the Wigner function it holds ½ coth(ω/2T). So each frequency of
the motion is amplified by the root of their ratio. That is exact for all quasiparticles, which need not be known. It
needs no condensate, and by the sum rule of the classical response it leaves no mode emptier than a vacuum.
"""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from ...base import Array, Scalar, Split, like
from ...solver.steppers.stages import butcher, forwards, mixed
from .langevin import Bath

PHASE = np.pi / 2  # The most by which a step turns any mode. The filter levels off between that and π.
_LEVELLING = 0.34  # The width over which it does. It is then right to 1e-3 below, and flat to 1e-3 at π.
_LEFT_OUT = 3e-3  # The sum of the weights past the last.
_NODES_A_WEIGHT = 8
_LEAST_NODES = 256
_STAGES = butcher(diffrax.Tsit5, with_error=False)


def weights(heat: Scalar, nodes: int) -> Array:
    """The weights of the field at each step from now, both forwards and backwards. `heat` is T times the step."""
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    middle = (PHASE + np.pi) / 2
    below = scipy.special.erfc((angles - middle) / _LEVELLING) / 2
    ratio = (below * angles + (1 - below) * middle) / (2 * heat)
    return jax.scipy.fft.dct(jnp.sqrt(ratio / jnp.tanh(ratio)))[1:] / (2 * nodes)


def nodes_for(heat: float) -> int:
    """The weights fall as exp(−π T t), at the least."""
    return 2 ** int(np.ceil(np.log2(max(_NODES_A_WEIGHT / heat, _LEAST_NODES))))


def steps_for(heat: float) -> int:
    tails = np.cumsum(np.abs(np.asarray(weights(heat, nodes_for(heat))))[::-1])
    return max(int(np.sum(tails > _LEFT_OUT)), 1)


def filtered(bath: Bath, step: Scalar, weights: Array, phi: Split) -> Split:
    def change(step: Array, _: Array, now: Split) -> tuple[Split, None]:
        return bath.velocity(now) * step, None

    @partial(jax.checkpoint, prevent_cse=False)
    def onward(step: Array, carry: tuple[Split, Split], weight: Array) -> tuple[tuple[Split, Split], None]:
        now = mixed(
            1.0, _STAGES.weights, carry[0], forwards(_STAGES, partial(change, step), carry[0], _STAGES.nodes)[0]
        )
        return (now, carry[1] + (now - phi) * weight), None

    def one_way(total: Split, step: Array) -> tuple[Split, None]:
        return jax.lax.scan(partial(onward, step), (phi, total), like(weights, phi.real))[0][1], None

    return jax.lax.scan(one_way, phi, np.array([1.0, -1.0]) * step)[0]
