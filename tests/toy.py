"""A representation from outside the package, as docs/architecture.md describes it: a condensate that stays one.

It follows the Gross-Pitaevskii equation on the sites or the points themselves, and is exact for an ideal gas.
"""

import jax.numpy as jnp

from bbgky_jax.dynamics.bases import FixedBasis
from bbgky_jax.dynamics.methods import Method
from bbgky_jax.dynamics.representations.base import Representation
from bbgky_jax.fock.packing import pack, to_complex, to_parts
from bbgky_jax.fock.sectors import product_wave


class Toy(Representation):
    """The coefficients are the real and the imaginary part of the orbital."""

    description = "A toy condensate"

    @classmethod
    def plan(cls, basis, order, particles):
        return cls(basis, 2)

    @property
    def shape(self):
        return 2, self.modes

    def condensates(self, orbitals, noise=None):
        return to_parts(orbitals[0])

    def reduce(self, coefficients, order):
        psi = product_wave(to_complex(coefficients), order)
        return pack(jnp.outer(psi, psi.conj()))

    def mean(self, coefficients, h, v, particles):
        phi = to_complex(coefficients)
        field = (particles - 1) * v.direct(jnp.outer(phi, phi.conj()))
        return particles * jnp.vdot(phi, (h + field / 2) @ phi).real

    def rate(self, coefficients, generators, truncation):
        (h, v), phi = generators, to_complex(coefficients)
        return to_parts(-1j * (h + (truncation.particles - 1) * v.direct(jnp.outer(phi, phi.conj()))) @ phi)


LINE = Method("toy", 2, Toy, "toy", on_grid=FixedBasis)
