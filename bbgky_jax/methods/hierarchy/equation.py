"""The equations of the hierarchy: those of its representation, with dissipation and a correction."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp

from ...base import Array, Scalar, stop_gradient, zero_unless
from ...closures.base import Closure, Subject
from ...closures.ursell import proposing
from ...corrections.base import Outcome
from ...fock.packing import unpack
from ...solver.equation import Hazard, Reasons
from ...states.abilities import Hierarchy
from ...states.bases import Elements
from ...states.cursor import CORRECTION_TOTALS, Status
from ...states.representation import Representation
from ...states.state import State
from ..orbitals.equation import OrbitalEquation
from .least_variance import least_variance
from .stability import E_FOLDS, may_grow, spurious_growth
from .symmetries import is_broken

_FEWEST_BETWEEN = 4  # Steps between two looks at the closure's


class HierarchyEquation(OrbitalEquation):
    representation: Hierarchy = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    stops_if_unstable: bool = eqx.field(static=True, default=False)  # It does so where nobody has named the closure.

    @property
    def workspace(self) -> int:
        if self.correction is None:
            return super().workspace
        return super().workspace + self.correction.workspace(self.representation.modes, self.representation.order)

    def magnitudes(self, y: Array) -> Array | None:
        return self.representation.magnitudes(self.representation.unflatten(y)[0])

    def elements(self, t: Scalar, orbitals: Array | None) -> Elements:
        elements = super().elements(t, orbitals)
        return elements if self.dissipation is None else elements._replace(rates=self.dissipation.at(t))

    def _of_triples(self, t: Scalar, first: Array) -> Array:
        """The rate of c₁ by the loss of three atoms. At order 1 those are independent."""
        first = first.reshape(self.representation.modes, -1)
        portions = self.counts / self.particles @ self.representation.basis.owners
        rates = self.decay_at(t, 3)(portions * jnp.diagonal(first))
        return -((rates[:, None] + rates) / 2 * first).ravel()

    def correct(self, coefficients: Array, elements: Elements, *rate: Array) -> tuple[Array, Array]:
        """The correction's change, of the `rate` if it is a flow, and its totals: its norm and its failures."""
        setting = self.representation.setting(coefficients, elements, self.particles)
        change, failed = cast(Callable[..., Outcome], self.correction)(coefficients, *rate, setting)
        return change, jnp.stack([jnp.linalg.norm(jax.lax.stop_gradient(change)), failed])

    def projected(self, t: Scalar, y: Array) -> tuple[Array, Array]:
        """The state after a correction that changes it, and the totals."""
        coefficients, orbitals = self.representation.unflatten(y)
        change, totals = self.correct(coefficients, self.elements(t, orbitals))
        return self.representation.flatten(coefficients + change, orbitals), totals

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array | None, Array]:
        elements = self.elements(t, orbitals)
        rate, orbital_rate = self.rates(coefficients, orbitals, elements)
        if self.dissipation is not None and 3 in self.dissipation.bodies:
            rate += self._of_triples(t, coefficients)
        if self.correction is None or self.interval is not None:
            return rate, orbital_rate, jnp.zeros(CORRECTION_TOTALS)
        change, totals = self.correct(coefficients, elements, rate)
        return rate + change, orbital_rate, totals

    # What is recorded, and watched

    def series(self, t: Array, state: State, kept: Representation) -> dict[str, Array]:
        found = {}
        if kept.order < 2 <= self.representation.order:
            found["lowest_pair_population"] = stop_gradient(state).natural_populations(2)[-1]
        if self.representation.order >= 2 and not self.closed:
            found["least_variance"] = least_variance(stop_gradient(state))
        return found

    @property
    def conserves_energy(self) -> bool:
        """Whether it does. At order 1, a closure that is free to propose any ρ₂ does not."""
        closure = cast(Closure, self.closure)
        is_plain = closure.is_cluster_expansion or (closure.closes is Subject.CUMULANTS and not proposing(closure))
        return super().conserves_energy and (self.representation.order > 1 or is_plain)

    @property
    def may_be_unstable(self) -> bool:
        """Whether it is under the cluster closure, at an order at which that can amplify errors spuriously."""
        cluster = self.closure is not None and self.closure.is_cluster_expansion and not self.closed
        return cluster and min(self.representation.order, self.representation.modes) >= 2

    def spurious_growth(self, t: Scalar, y: Array) -> Array:
        """The rate at which the cluster closure amplifies errors about this state."""
        representation = self.representation
        coefficients, orbitals = representation.unflatten(y)
        elements = self.elements(t, orbitals)
        rho1 = unpack(representation.reduce(coefficients, 1))
        partners = self.particles - representation.order
        suspect = may_grow(elements.h, partners * elements.v.bound, rho1, representation.order)
        growth = partial(spurious_growth, elements.h, elements.v, partners, rho1, representation.order)
        return zero_unless(suspect, growth)

    @property
    def hazard(self) -> Hazard | None:
        if not (self.stops_if_unstable and self.may_be_unstable):
            return None
        # The rate takes the eigenvalues of a matrix of the size (ō + 1)², so higher orders renew it less often.
        period = max(_FEWEST_BETWEEN, (self.representation.order + 1) ** 2 // _FEWEST_BETWEEN)
        return Hazard(self.spurious_growth, E_FOLDS, Status.UNSTABLE_CLOSURE, period)

    def faults(self, t: Array, y: Array) -> Reasons:
        found = super().faults(t, y)
        if self.correction is not None and self.correction.symmetry is not None:
            orbitals = self.representation.unflatten(y)[1]
            broken = is_broken(self.correction.symmetry, self.system, self.representation.basis, orbitals, t)
            found.append((broken, Status.SYMMETRY_BROKEN))
        return found
