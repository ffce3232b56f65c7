"""The equations in imaginary time, in the gauge g = 0.

With f_j = tr_j {H_{o+j}, ρ_{o+j}} and r = N − o, the trace of {H, ρ_N} down to order o is

    D = f₀ + r (f₁ − f₀) + binom(r, 2) (f₂ − 2 f₁ + f₀),    and    dρ_o/dτ = ρ_o tr D / tr ρ_o − D.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..base.split import gram
from ..fock.kernels import lift, partial_trace
from ..fock.operators import interaction
from ..fock.packing import anticommutator, pack, unpack
from . import orbitals, wavefunction
from .equation import Equation


class Relaxation(Equation):
    """The system at t = 0, in imaginary time. The closure is applied twice."""

    @property
    def workspace(self) -> int:
        return self.layout.workspace(0 if self.closed else 2)

    def hoisted(self) -> "Relaxation":
        return self

    def _rdm_rate(self, h: Array, v: Array, top: Array) -> Array:
        m, order, others = self.layout.modes, self.layout.order, self.particles - self.layout.order

        def traced(operator: Array, rho: Array, j: int) -> Array:
            return partial_trace(anticommutator(operator, rho), m, order + j, j)

        rdms = [top]
        for j in range(0 if self.closed else 2):
            rdms.append(self.closure.extend(rdms[-1], m, order + j, self.particles))
        # The second difference of the one-body part vanishes. Computed, its rounding would grow as N².
        one = [traced(lift(pack(h), m, 1, order + j), rho, j) for j, rho in enumerate(rdms[:2])]
        two = [traced(interaction(v, order + j), rho, j) for j, rho in enumerate(rdms)]
        d = one[0] + two[0]
        if not self.closed:
            d += others * (one[1] - one[0] + two[1] - two[0] + (others - 1) / 2 * (two[2] - 2 * two[1] + two[0]))
        return top * (jnp.trace(d) / jnp.trace(top)) - d

    def __call__(self, t: Any, body: Array, frame: Any) -> tuple[Array, Any, Array]:
        now, pairs = orbitals.elements(self.system, 0.0, frame), self._pairs(body)
        if self.layout.wave:
            rate = -wavefunction.fluctuation(body, now.h, now.v, self.layout.order, pairs)
        else:
            rate = self._rdm_rate(now.h, now.v, body)
        if not self.layout.moving:
            return rate, None, jnp.zeros(2)
        rho1, rho2 = self.lowest(body, pairs)
        force = orbitals.mean_field(frame, now.fields, rho1, rho2, self.particles, self.regularisation)
        return rate, -orbitals.project_out(frame, now.h_frame + force), jnp.zeros(2)

    def residual(self, body: Array, frame: Any) -> Array:
        """The largest rate of an element, or the rate of the orbitals, each weighted by its population."""
        rate, frame_rate, _ = self(0.0, body, frame)
        if frame_rate is None:
            return jnp.abs(rate).max()
        motion = jnp.trace(gram(frame_rate, frame_rate) @ unpack(self.layout.reduce(body, 1)))
        return jnp.maximum(jnp.abs(rate).max(), jnp.sqrt(jnp.abs(motion)))
