"""The equations of a state in a few modes, which on a grid are orbitals that move as in MCTDHB."""

import dataclasses
from typing import Self, cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, Scalar, Split, array_module, as_scalar, check_choice, times_minus_i, transform
from ...closures.base import Closure, given_to
from ...solver.equation import Equation
from ...solver.steppers.lawson import Lawson, is_fine
from ...solver.steppers.scanned import Scanned
from ...states.abilities import Densities, InOrbitals, Truncation
from ...states.bases import GAUGES, Basis, Elements
from ...states.cursor import CORRECTION_TOTALS
from .motion import mean_field, natural_gauge, project_out

_REGULARISATION = 1e-10
_REGULARISATION_PER_PARTICLE = 1e-6  # The populations that it must stay below fall as 1/N.


def as_gauge(name: str | None, basis: Basis) -> str:
    default = "h" if basis.moves else "zero"
    check_choice("gauge", name := name or default, GAUGES)
    if not basis.moves and name != default:
        raise ValueError(f"gauge = {name!r} moves the orbitals, but a fixed basis has none to move. Leave gauge out.")
    if name == "natural" and basis.species:
        raise ValueError(
            'gauge = "natural" is for one species. Leave gauge out, and use .species(name).natural_orbitals().'
        )
    return name


def as_regularisation(given: Scalar | None, particles: Array) -> Array:
    default = array_module(particles).minimum(_REGULARISATION, _REGULARISATION_PER_PARTICLE / particles)
    return as_scalar("regularisation", default if given is None else given, above=0)


class OrbitalEquation(Equation):
    """The representation gives the rate of its coefficients, and this adds the motion of the orbitals."""

    representation: InOrbitals = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    regularisation: Array
    gauge: str = eqx.field(static=True)
    closure: Closure | None = None
    closed: bool = eqx.field(static=True, default=True)  # Whether the order is known to be N.
    kinetic: bool = eqx.field(static=True, default=True)  # If not, the integrator moves the orbitals by that term.
    constant_generators: PyTree = None

    @property
    def truncation(self) -> Truncation:
        return Truncation(self.closure, self.particles, self.closed)

    def truncation_at(self, elements: Elements) -> Truncation:
        """The truncation, with what the closure asks for of the Hamiltonian."""
        return self.truncation._replace(given=given_to(self.closure, elements.h, elements.v))

    @property
    def closure_name(self) -> str:
        return "" if self.closed else type(self.closure).__name__

    @property
    def workspace(self) -> int:
        return self.representation.workspace(self.truncation)

    def integrator(self, t: Array, adaptive: bool) -> diffrax.AbstractSolver:
        explicit = super().integrator(t, adaptive)
        # Only in the gauge "h" does the kinetic term move the orbitals alone, and linearly.
        if adaptive and self.gauge == "h" and is_fine(self.system, t):
            return Lawson(Scanned(cast(diffrax.AbstractERK, explicit)))
        return explicit

    def elements(self, t: Scalar, orbitals: Array | None) -> Elements:
        elements = self.representation.basis.elements(self.system, t, orbitals)
        return elements if self.kinetic else elements._replace(h_orbitals=self.system.beyond_kinetic(t, orbitals))

    def hoisted(self) -> Self:
        if self.representation.basis.moves or self.driven:
            return self
        generators = self.representation.generators(self.elements(0.0, None), self.truncation)
        return dataclasses.replace(self, constant_generators=generators)

    def energy(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> Array:
        elements = self.elements(t, orbitals)
        return self.representation.energy(coefficients, elements, self.truncation_at(elements))

    def mean_field(self, orbitals: Array, elements: Elements, densities: Densities) -> Array:
        shared = *densities[:2], self.particles, self.regularisation
        force = mean_field(orbitals, elements.fields, *shared)
        for part, fields in elements.exchange:
            force += part.back(Split(*mean_field(part.into(Split(*orbitals)).stacked, fields, *shared))).stacked
        return force

    def orbital_rate(self, orbitals: Array, elements: Elements, densities: Densities, h: Array | None = None) -> Array:
        """`h` is the part of the one-body term that the orbitals leave to the coefficients."""
        basis = self.representation.basis
        force = elements.h_orbitals + project_out(orbitals, self.mean_field(orbitals, elements, densities))
        if h is not None:
            force -= transform(h.T, orbitals)
        if basis.species:  # Rounding must not carry an orbital over to another species.
            force *= np.repeat(basis.owners.T, basis.space.base.size, axis=1)
        return times_minus_i(force)

    def _moving_rates(self, coefficients: Array, orbitals: Array, elements: Elements) -> tuple[Array, Array]:
        representation = self.representation
        truncation = self.truncation_at(elements)
        densities = representation.densities(coefficients, truncation)
        # h − g, the part of h that the orbitals leave to the coefficients. In the gauge "h" they take all of it.
        h = elements.h if self.gauge == "zero" else None
        if self.gauge == "natural":
            h = natural_gauge(elements.v.tensor, densities.rho1, densities.rho2, self.particles)
        generators = representation.generators(elements._replace(h=h), truncation)
        rate = representation.rate_beside(coefficients, generators, truncation, densities)
        return rate, self.orbital_rate(orbitals, elements, densities, h)

    def rates(self, coefficients: Array, orbitals: Array | None, elements: Elements) -> tuple[Array, Array | None]:
        """The rates of the coefficients and of the orbitals, under the Hamiltonian `elements`."""
        if orbitals is not None:
            return self._moving_rates(coefficients, orbitals, elements)
        generators = self.constant_generators
        if generators is None:
            generators = self.representation.generators(elements, self.truncation)
        return self.representation.rate(coefficients, generators, self.truncation_at(elements)), None

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array | None, Array]:
        return *self.rates(coefficients, orbitals, self.elements(t, orbitals)), jnp.zeros(CORRECTION_TOTALS)
