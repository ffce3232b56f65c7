"""A method from outside the package, as docs/architecture.md describes it: a condensate that stays one.

It follows the Gross-Pitaevskii equation on the sites or the points themselves, and is exact for an ideal gas.
"""

import jax.numpy as jnp

from bbgky_jax.fock.packing import pack, to_complex, to_parts
from bbgky_jax.fock.sectors import product_wave
from bbgky_jax.methods.base import Method
from bbgky_jax.methods.hierarchy.closing import rdms_of
from bbgky_jax.solver.equation import Equation
from bbgky_jax.states.representation import Representation


class Toy(Representation):
    """The coefficients are the real and the imaginary part of the orbital."""

    word = "toy"
    description = "A toy condensate"
    lowered = rdms_of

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


class ToyEquation(Equation):
    def __call__(self, t, coefficients, orbitals):
        h, v = self.representation.basis.elements(self.system, t, orbitals)[:2]
        phi = to_complex(coefficients)
        field = (self.particles - 1) * v.direct(jnp.outer(phi, phi.conj()))
        return to_parts(-1j * (h + field) @ phi), None, jnp.zeros(2)


class ToyMethod(Method):
    representations = {"toy": Toy}

    def lay_out(self, system, basis, order, total, sampling):
        return Toy(basis, 2)

    def equation(self, request):
        self.refuse_closure(request.options)
        return ToyEquation(request.system, request.state.representation, request.particles)
