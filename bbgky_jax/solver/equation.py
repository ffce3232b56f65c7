"""What the time loop asks of a method. Each method has a subclass of `Equation` in its folder."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, cast

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base import DOUBLE, Array, Mesh, Scalar, array_module
from ..corrections.base import AbstractCorrection
from ..fields.energy import Energy, energy_of
from ..fields.losses import Decay
from ..states.abilities import Sampled
from ..states.cursor import CORRECTION_TOTALS, Status
from ..states.pulses import Pulse, PulseTrain
from ..states.representation import Representation
from ..states.run import Run
from ..states.state import POINTS, State
from ..systems.base import System
from ..systems.dissipation import Dissipator
from ..systems.drive import Drive, Term, breaks_of

Reasons = list[tuple[Array, Status]]  # To stop a run, each with whether it holds.

_PER_PARTICLE = 1e-7  # Depletion is of order 1/N, so the default tolerance is at most this over N.
_TIGHTEST = 1e-13  # Below this, rounding takes over.
_AT_KINKS = 1e-8  # A correction with kinks makes a tighter tolerance expensive.


class Hazard(NamedTuple):
    """An error of the method itself, which builds up along a run however short the steps are."""

    rate: Callable[[Scalar, Array], Array]  # At a time, for a state.
    limit: float  # The integral of the rate at which the run stops,
    status: Status  # and how that is reported.
    period: int = 1  # The steps between two evaluations of the rate.


class Equation(eqx.Module):
    """The equations of motion of one problem, whose input has been checked.

    A subclass defines `__call__`. The other members have defaults that suit a small system of ODEs.
    """

    system: System
    representation: Representation = eqx.field(static=True)
    particles: Array
    _: dataclasses.KW_ONLY
    dissipation: Dissipator | None = None
    correction: AbstractCorrection | None = None
    pulses: PulseTrain | None = None
    precision: np.dtype = eqx.field(static=True, default=DOUBLE)  # The type of the work within a step.
    mesh: Mesh = eqx.field(static=True, default=None)  # The devices that share the state.

    # The tightest tolerance in single precision. With less, rounding in the error estimate would shorten the steps.
    tightest_in_single: ClassVar[float] = 1e-7
    # Whether a derivative needs the probe of `probe.py`. It does not if the state itself fills all modes.
    needs_probe: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array | None, Array]:
        """The rates of the coefficients, of the orbitals, and of the correction's totals."""

    def energy(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> Array:
        elements = self.representation.basis.elements(self.system, t, orbitals)
        return self.representation.mean(coefficients, elements.h, elements.v, self.particles)

    # How it is integrated

    def integrator(self, t: Array, adaptive: bool) -> diffrax.AbstractSolver:
        """The default solver of a run that starts at t."""
        # High order pays, except where a correction's kinks or the user limit the step.
        return diffrax.Dopri8() if self.smooth and adaptive else diffrax.Tsit5()

    @property
    def tolerance(self) -> Scalar:
        """The default error of a Runge-Kutta step."""
        loosest = self.representation.basis.tolerance if self.smooth else _AT_KINKS
        return array_module(self.particles).clip(_PER_PARTICLE / self.particles, _TIGHTEST, loosest)

    def magnitudes(self, y: Array) -> Array | None:
        """The unit in which the error of each entry counts, or None where that is 1. It broadcasts over y."""
        return None

    @property
    def workspace(self) -> int:
        """The bytes that a solve needs, roughly."""
        return self.representation.workspace()

    def hoisted(self) -> Self:
        """The same equation, with what depends on neither time nor state computed once."""
        return self

    def settled(self, t: Scalar, y: Array) -> Array:
        """The state, with those parts brought up to date that have no rate, but follow the rest at once."""
        return self.placed(y)

    def projected(self, t: Scalar, y: Array) -> tuple[Array, Array]:
        """The state after a correction that acts at an `interval`, and that correction's totals."""
        return y, jnp.zeros(CORRECTION_TOTALS)

    @property
    def is_stochastic(self) -> bool:
        """Whether its dissipation adds noise, which only its own integrator does."""
        return False

    # What is recorded, and watched

    def series(self, t: Array, state: State, kept: Representation) -> dict[str, Array]:
        """The numbers that a run records for the method's checks. It stores its states as `kept`."""
        return {}

    def norms(self, state: State) -> dict[str, Array]:
        """The quantities that only rounding can change. A run in single precision records them."""
        return {"norm": state.distributions[POINTS].sum()}

    def default_keep(self, saves: int) -> int | None:
        """The order that a run stores at each of so many times, or None for the whole state."""
        return None

    @property
    def closure_name(self) -> str:
        """The name of the closure's class. It is empty where none is needed."""
        return ""

    @property
    def conserves_energy(self) -> bool:
        return not (self.driven or self.pulses or self.dissipation is not None or self.correction is not None)

    def energy_noise(self, run: Run, highest_level: float) -> float:
        """The change of the energy that random samples explain."""
        return 0.0

    @property
    def hazard(self) -> Hazard | None:
        return None

    def faults(self, t: Array, y: Array) -> Reasons:
        """What a drive can break at any time."""
        found: Reasons = [(jnp.logical_not(self.system.is_hermitian_at(t)), Status.NOT_HERMITIAN)]
        if self.dissipation is not None:
            found.append((self.dissipation.is_negative_at(t), Status.NEGATIVE_RATE))
        return found

    # What a classical field feels

    # Whether the split-step method must keep the phase of a field, as an orbital or mode functions refer to it.
    keeps_gauge: ClassVar[bool] = True

    def energy_at(self, t: Scalar) -> Energy:
        """The energy of one atom, as a function of the field."""
        return energy_of(self.system, t, self.counts)

    def decay_at(self, t: Scalar, least: int = 1) -> Decay:
        """The losses of at least so many atoms at once."""
        return Decay.of(cast(Dissipator, self.dissipation), t, self.counts, least)

    # The same for all methods

    @property
    def terms(self) -> tuple[list[Term], list[Term]]:
        """The one-body and the two-body terms of the system, with the rates of the dissipation among the second."""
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
        """The state after the pulse with this index, or as it is for −1."""

        def after(pulse: Pulse, y: Array) -> Array:
            representation = self.representation
            return self.settled(
                t, representation.flatten(*pulse.on_state(representation, *representation.unflatten(y)))
            )

        return cast(PulseTrain, self.pulses).act(index, after, y)

    @property
    def smooth(self) -> bool:
        return self.correction is None or self.correction.smooth

    @property
    def interval(self) -> float | None:
        """The time between the correction's changes of the state, if it makes any."""
        return None if self.correction is None else self.correction.spacing

    def with_totals(self, y: Array) -> Array:
        """The solver's vector."""
        return y if self.correction is None else jnp.concatenate([y, jnp.zeros(CORRECTION_TOTALS)])

    def split_totals(self, vector: Array) -> tuple[Array, Array]:
        """The state in the solver's vector, and the totals."""
        if self.correction is None:
            return vector, jnp.zeros(CORRECTION_TOTALS)
        return vector[:-CORRECTION_TOTALS], vector[-CORRECTION_TOTALS:]

    @property
    def counts(self) -> Array:
        """The atoms of each species."""
        return 1.0 * jnp.stack(self.representation.basis.particle_counts(self.particles))

    def placed(self, y: Array) -> Array:
        """The state, with each device holding its part."""
        return y if self.mesh is None else cast(Sampled, self.representation).placed(y, self.mesh)
