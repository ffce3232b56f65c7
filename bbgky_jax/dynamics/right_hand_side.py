"""The whole right-hand side: coefficients, orbitals and correction."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..closures.base import AbstractClosure
from ..corrections.base import AbstractCorrection, AbstractFlow
from ..systems.base import System
from ..systems.dissipation import Dissipator
from ..systems.drive import Drive, breaks_of
from .bases import Elements, FixedBasis, LazyDensities
from .representations.base import Representation, Truncation


class Equation(eqx.Module):
    """The equations of motion of one problem. Its input is trusted."""

    system: System
    closure: AbstractClosure
    correction: AbstractCorrection | None
    particles: Array
    regularisation: Array
    representation: Representation = eqx.field(static=True)
    closed: bool = eqx.field(static=True)  # Whether the order is known to be N.
    gauge: str = eqx.field(static=True)
    constant_generators: Any = None
    dissipation: Dissipator | None = None
    kinetic: bool = eqx.field(static=True, default=True)  # If not, the integrator moves the orbitals by that term.

    @property
    def truncation(self) -> Truncation:
        return Truncation(self.closure, self.particles, self.closed)

    @property
    def terms(self) -> tuple[list[Any], list[Any]]:
        """As the system's, with the rates of the dissipation."""
        one_body, pair = self.system.terms
        return one_body, pair + ([] if self.dissipation is None else list(self.dissipation.rates))

    @property
    def driven(self) -> bool:
        return any(isinstance(term, Drive) for terms in self.terms for term in terms)

    @property
    def breaks(self) -> Any:
        return breaks_of(*self.terms[0], *self.terms[1])

    @property
    def smooth(self) -> bool:
        return self.correction is None or self.correction.smooth

    @property
    def workspace(self) -> int:
        representation = self.representation
        extra = self.correction.workspace(representation.modes, representation.order) if self.correction else 0
        return extra + representation.workspace(self.truncation)

    def elements(self, t: Any, orbitals: Any) -> Elements:
        now = self.representation.basis.elements(self.system, t, orbitals)
        if not self.kinetic:
            now = now._replace(h_orbitals=self.system.beyond_kinetic(t, orbitals))
        return now if self.dissipation is None else now._replace(rates=self.dissipation.at(t))

    def densities(self, coefficients: Array) -> LazyDensities:
        """Computed at most once, and only if something asks."""
        return functools.cache(lambda: self.representation.densities(coefficients, self.truncation))

    def hoisted(self) -> "Equation":
        """The same equation, with what does not depend on time or state computed once."""
        if not isinstance(self.representation.basis, FixedBasis) or self.driven:
            return self
        now = self.elements(0.0, None)
        generators = self.representation.generators(now, self.truncation)
        return eqx.tree_at(lambda e: e.constant_generators, self, generators, is_leaf=lambda x: x is None)

    def energy(self, t: Any, coefficients: Array, orbitals: Any) -> Array:
        now = self.elements(t, orbitals)
        return self.representation.energy(coefficients, now.h, now.v, self.truncation)

    def __call__(self, t: Any, coefficients: Array, orbitals: Any) -> tuple[Array, Any, Array]:
        """The rates of the coefficients, of the orbitals, and of the correction's totals: its norm and its failures."""
        representation, basis, n = self.representation, self.representation.basis, self.particles
        now, densities = self.elements(t, orbitals), self.densities(coefficients)
        h = basis.residual_one_body(now, self.gauge, densities, n)
        generators = self.constant_generators
        if generators is None:
            generators = representation.generators(now._replace(h=h), self.truncation)
        rate, totals = representation.rate(coefficients, generators, densities, self.truncation), jnp.zeros(2)
        if isinstance(self.correction, AbstractFlow):
            change, failed = self.correction(coefficients, rate, representation.setting(coefficients, now, n))
            rate, totals = rate + change, jnp.stack([jnp.linalg.norm(jax.lax.stop_gradient(change)), failed])
        return rate, basis.rate(now, orbitals, h, densities, n, self.regularisation), totals
