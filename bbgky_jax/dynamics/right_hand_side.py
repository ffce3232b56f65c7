"""The whole right-hand side: coefficients, orbitals and correction."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import DOUBLE, Array, Mesh, Scalar, Split, T, times_minus_i, transform
from ..closures.base import Closure, given_to
from ..corrections.base import AbstractCorrection, Outcome
from ..fields.energy import Energy
from ..fields.losses import Decay
from ..fock.packing import unpack
from ..systems.base import System
from ..systems.dissipation import Dissipator
from ..systems.drive import Drive, Term, breaks_of
from .bases import Elements
from .equations import stability
from .equations.orbitals import mean_field, natural_gauge, project_out
from .pulses import Pulse, PulseTrain
from .representations.abilities import Densities, Hierarchy, InOrbitals, Sampled
from .representations.base import Representation, Truncation
from .representations.samples import Samples

CORRECTION_TOTALS = 2  # Its norm and its failures. They trail the solver's vector, and stay out of the error estimate.


class Equation(eqx.Module):
    """The equations of motion of one problem. Its input is trusted."""

    system: System
    closure: Closure | None
    correction: AbstractCorrection | None
    particles: Array
    regularisation: Array
    representation: Representation = eqx.field(static=True)
    closed: bool = eqx.field(static=True)  # Whether the order is known to be N.
    gauge: str = eqx.field(static=True)
    constant_generators: PyTree = None
    dissipation: Dissipator | None = None
    pulses: PulseTrain | None = None
    kinetic: bool = eqx.field(static=True, default=True)  # If not, the integrator moves the orbitals by that term.
    precision: np.dtype = eqx.field(static=True, default=DOUBLE)  # That of the work within a step.
    mesh: Mesh = eqx.field(static=True, default=None)  # The devices that share the state.
    stops_if_unstable: bool = eqx.field(static=True, default=False)  # So it does where nobody named the closure.

    @property
    def truncation(self) -> Truncation:
        return Truncation(self.closure, self.particles, self.closed)

    def truncation_at(self, now: Elements) -> Truncation:
        """With what the closure asks for of the Hamiltonian."""
        return self.truncation._replace(given=given_to(self.closure, now.h, now.v))

    @property
    def terms(self) -> tuple[list[Term], list[Term]]:
        """As the system's, with the rates of the dissipation."""
        one_body, pair = self.system.terms
        return one_body, pair + ([] if self.dissipation is None else list(self.dissipation.rates))

    @property
    def driven(self) -> bool:
        return any(isinstance(term, Drive) for terms in self.terms for term in terms)

    @property
    def breaks(self) -> Array:
        return breaks_of(*self.terms[0], *self.terms[1])

    @property
    def pulse_times(self) -> Array:
        return np.zeros(0) if self.pulses is None else self.pulses.times

    def pulsed(self, index: Array, t: Scalar, y: Array) -> Array:
        """After the pulse with this index, or as it is for −1."""

        def after(pulse: Pulse, y: Array) -> Array:
            kind = self.representation
            return self.settled(t, kind.flatten(*pulse.on_state(kind, *kind.unflatten(y))))

        return cast(PulseTrain, self.pulses).act(index, after, y)

    @property
    def may_be_unstable(self) -> bool:
        """Whether it is under the cluster closure, at an order at which that can amplify errors spuriously."""
        cluster = self.closure is not None and self.closure.is_cluster_expansion and not self.closed
        return cluster and min(self.representation.order, self.representation.modes) >= 2

    def spurious_growth(self, t: Scalar, y: Array) -> Array:
        """The rate at which the cluster closure amplifies errors about this state."""
        kind = self.representation
        coefficients, orbitals = kind.unflatten(y)
        now = self.elements(t, orbitals)
        rho1 = unpack(kind.reduce(coefficients, 1))
        partners = self.particles - kind.order
        suspect = stability.may_grow(now.h, partners * now.v.bound, rho1, kind.order)
        growth = partial(stability.spurious_growth, now.h, now.v, partners, rho1, kind.order)
        return stability.zero_unless(suspect, growth)

    @property
    def smooth(self) -> bool:
        return self.correction is None or self.correction.smooth

    @property
    def interval(self) -> float | None:
        """The time between the correction's changes of the state, if it makes any."""
        return None if self.correction is None else self.correction.spacing

    @property
    def tolerance(self) -> Scalar:
        """The default error of a step."""
        return self.representation.tolerance(self.particles, self.smooth)

    @property
    def workspace(self) -> int:
        representation = self.representation
        extra = self.correction.workspace(representation.modes, representation.order) if self.correction else 0
        return extra + representation.workspace(self.truncation)

    def with_totals(self, y: Array) -> Array:
        """The solver's vector."""
        return y if self.correction is None else jnp.concatenate([y, jnp.zeros(CORRECTION_TOTALS)])

    def apart(self, vector: Array) -> tuple[Array, Array]:
        """The state in the solver's vector, and the totals."""
        if self.correction is None:
            return vector, jnp.zeros(CORRECTION_TOTALS)
        return vector[:-CORRECTION_TOTALS], vector[-CORRECTION_TOTALS:]

    @property
    def counts(self) -> Array:
        """The atoms of each species."""
        return 1.0 * jnp.stack(self.representation.basis.particle_counts(self.particles))

    def decay_at(self, t: Scalar, least: int = 1) -> Decay:
        """The losses of at least so many atoms at once, as a field feels them."""
        half = cast(Samples, self.representation).half if self.representation.has_vacuum else 0.0
        return Decay.of(cast(Dissipator, self.dissipation), t, self.counts, least, half)

    def energy_at(self, t: Scalar) -> Energy:
        """That of a representation which is made of fields."""
        return self.generators(self.elements(t, None))

    @property
    def loses_from_vacuum(self) -> bool:
        """Whether it is a Wigner ensemble that loses like atoms together, which is wrong in nearly empty modes."""
        jumps = self.dissipation.jumps if self.dissipation and self.representation.has_vacuum else ()
        return any(len(set(jump.components)) < jump.bodies for jump in jumps)

    def vacuum_distortion(self, t: Scalar, y: Array) -> Array:
        """The rate of that error, in the components that have fewer atoms than modes."""
        kind = cast(Samples, self.representation)
        points = kind.space.base.size
        atoms = self.particles * Split.of(kind.rows(y)).square.mean(0).reshape(-1, points).sum(1) - points / 2
        rates = self.decay_at(t, 2).of_vacuum()
        return jnp.where(atoms < points, rates, 0.0).max()

    def _of_triples(self, t: Scalar, first: Array) -> Array:
        """The rate of c₁ by the loss of three atoms. At order 1 those are independent."""
        first = first.reshape(self.representation.modes, -1)
        portions = self.counts / self.particles @ self.representation.basis.owners
        rates = self.decay_at(t, 3)(portions * jnp.diagonal(first))
        return -((rates[:, None] + rates) / 2 * first).ravel()

    def placed(self, y: Array) -> Array:
        """With each device holding its part."""
        return y if self.mesh is None else cast(Sampled, self.representation).placed(y, self.mesh)

    @property
    def _dissipates_rdms(self) -> bool:
        """Else a field takes any loss, in its own way."""
        kind = self.representation
        return self.dissipation is not None and isinstance(kind, Hierarchy) and not kind.basis.moves

    def elements(self, t: Scalar, orbitals: Array | None) -> Elements:
        now = self.representation.elements(self.system, t, orbitals, self.particles)
        if not self.kinetic:
            now = now._replace(h_orbitals=self.system.beyond_kinetic(t, orbitals))
        if not self._dissipates_rdms:
            return now
        return now._replace(rates=cast(Dissipator, self.dissipation).at(t))

    def as_kind(self, kind: Callable[..., T], **further: object) -> T:
        """The same problem under a subclass, which changes the equation."""
        return kind(**{field.name: getattr(self, field.name) for field in dataclasses.fields(self)}, **further)

    def hoisted(self) -> "Equation":
        """The same equation, with what does not depend on time or state computed once."""
        if self.representation.basis.moves or self.driven:
            return self
        return dataclasses.replace(self, constant_generators=self.generators(self.elements(0.0, None)))

    def generators(self, now: Elements) -> PyTree:
        """Those of a fixed basis."""
        if self.constant_generators is not None:
            return self.constant_generators
        return self.representation.generators(now, self.truncation)

    def energy(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> Array:
        now = self.elements(t, orbitals)
        return self.representation.energy(coefficients, now, self.truncation_at(now))

    def settled(self, t: Scalar, y: Array) -> Array:
        coefficients, orbitals = self.representation.unflatten(y)
        found = self.representation.settled(coefficients, lambda: self.elements(t, orbitals), self.particles)
        return self.placed(y if found is coefficients else self.representation.flatten(found, orbitals))

    def mean_field(self, orbitals: Array, now: Elements, densities: Densities) -> Array:
        shared = *densities[:2], self.particles, self.regularisation
        force = mean_field(orbitals, now.fields, *shared)
        for part, fields in now.exchange:
            force += part.back(Split(*mean_field(part.into(Split(*orbitals)).stacked, fields, *shared))).stacked
        return force

    def orbital_rate(self, orbitals: Array, now: Elements, densities: Densities, h: Array | None = None) -> Array:
        """`h` is the part of the one-body term that the orbitals leave to the coefficients."""
        basis = self.representation.basis
        force = now.h_orbitals + project_out(orbitals, self.mean_field(orbitals, now, densities))
        if h is not None:
            force -= transform(h.T, orbitals)
        if basis.species:  # Rounding must not carry an orbital over to another species.
            force *= np.repeat(basis.owners.T, basis.space.base.size, axis=1)
        return times_minus_i(force)

    def _moving_rates(self, coefficients: Array, orbitals: Array, now: Elements) -> tuple[Array, Array]:
        representation, truncation = cast(InOrbitals, self.representation), self.truncation_at(now)
        densities = representation.densities(coefficients, truncation)
        # h − g, the part of h that the orbitals leave to the coefficients. In the gauge "h" they take all of it.
        h = now.h if self.gauge == "zero" else None
        if self.gauge == "natural":
            h = natural_gauge(now.v.tensor, densities.rho1, densities.rho2, self.particles)
        generators = representation.generators(now._replace(h=h), truncation)
        rate = representation.rate_beside(coefficients, generators, truncation, densities)
        return rate, self.orbital_rate(orbitals, now, densities, h)

    def correct(self, coefficients: Array, now: Elements, *rate: Array) -> tuple[Array, Array]:
        """The correction's change, of the `rate` if it is a flow, and its totals: its norm and its failures."""
        setting = cast(Hierarchy, self.representation).setting(coefficients, now, self.particles)
        change, failed = cast(Callable[..., Outcome], self.correction)(coefficients, *rate, setting)
        return change, jnp.stack([jnp.linalg.norm(jax.lax.stop_gradient(change)), failed])

    def projected(self, t: Scalar, y: Array) -> tuple[Array, Array]:
        """The state after a correction that changes it, and the totals."""
        coefficients, orbitals = self.representation.unflatten(y)
        change, totals = self.correct(coefficients, self.elements(t, orbitals))
        return self.representation.flatten(coefficients + change, orbitals), totals

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array | None, Array]:
        """The rates of the coefficients, of the orbitals, and of the correction's totals."""
        now = self.elements(t, orbitals)
        if orbitals is None:
            rate = self.representation.rate(coefficients, self.generators(now), self.truncation_at(now))
            orbital_rate = None
        else:
            rate, orbital_rate = self._moving_rates(coefficients, orbitals, now)
        if self._dissipates_rdms and 3 in cast(Dissipator, self.dissipation).bodies:
            rate += self._of_triples(t, coefficients)
        if self.correction is None or self.interval is not None:
            return rate, orbital_rate, jnp.zeros(CORRECTION_TOTALS)
        change, totals = self.correct(coefficients, now, rate)
        return rate + change, orbital_rate, totals
