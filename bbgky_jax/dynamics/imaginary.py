"""The equations in imaginary time, in the gauge g = 0."""

import equinox as eqx
import jax.numpy as jnp

from ..base import Array, Scalar, gram
from ..fock.packing import unpack
from .equations.orbitals import project_out
from .representations.abilities import NumberStates
from .right_hand_side import Equation


class Relaxation(Equation):
    """The system at t = 0, in imaginary time. The closure is applied twice."""

    representation: NumberStates = eqx.field(static=True)

    @property
    def workspace(self) -> int:
        return self.representation.relaxation_workspace(self.truncation)

    def hoisted(self) -> "Relaxation":
        return self

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array | None, Array]:
        now = self.elements(0.0, orbitals)
        truncation = self.truncation_at(now)
        rate = self.representation.relaxation_rate(coefficients, now, truncation)
        if orbitals is None:
            return rate, None, jnp.zeros(2)
        field = self.mean_field(orbitals, now, self.representation.densities(coefficients, truncation))
        return rate, -project_out(orbitals, now.h_orbitals + field), jnp.zeros(2)

    def residual(self, coefficients: Array, orbitals: Array | None) -> Array:
        """The largest rate of an element, or the rate of the orbitals, each weighted by its population."""
        rate, orbital_rate, _ = self(0.0, coefficients, orbitals)
        if orbital_rate is None:
            return jnp.abs(rate).max()
        motion = jnp.trace(gram(orbital_rate, orbital_rate) @ unpack(self.representation.reduce(coefficients, 1)))
        return jnp.maximum(jnp.abs(rate).max(), jnp.sqrt(jnp.abs(motion)))
