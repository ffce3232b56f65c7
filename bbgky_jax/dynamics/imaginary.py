"""The equations in imaginary time, in the gauge g = 0."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..base.split import gram
from ..fock.packing import unpack
from .representations.base import NumberStates
from .right_hand_side import Equation


class Relaxation(Equation):
    """The system at t = 0, in imaginary time. The closure is applied twice."""

    representation: NumberStates = eqx.field(static=True)

    @property
    def workspace(self) -> int:
        return self.representation.relaxation_workspace(self.truncation)

    def hoisted(self) -> "Relaxation":
        return self

    def __call__(self, t: Any, coefficients: Array, orbitals: Any) -> tuple[Array, Any, Array]:
        now, densities = self.elements(0.0, orbitals), self.densities(coefficients)
        rate = self.representation.relaxation_rate(coefficients, now, densities, self.truncation)
        force = self.representation.basis.force(now, orbitals, densities, self.particles, self.regularisation)
        return rate, None if force is None else -force, jnp.zeros(2)

    def residual(self, coefficients: Array, orbitals: Any) -> Array:
        """The largest rate of an element, or the rate of the orbitals, each weighted by its population."""
        rate, orbital_rate, _ = self(0.0, coefficients, orbitals)
        if orbital_rate is None:
            return jnp.abs(rate).max()
        motion = jnp.trace(gram(orbital_rate, orbital_rate) @ unpack(self.representation.reduce(coefficients, 1)))
        return jnp.maximum(jnp.abs(rate).max(), jnp.sqrt(jnp.abs(motion)))
