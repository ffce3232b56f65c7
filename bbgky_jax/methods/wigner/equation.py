"""The Gross-Pitaevskii equation of each sample, under the Weyl symbol of the Hamiltonian."""

import dataclasses
from functools import partial
from typing import ClassVar, Self, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Scalar, Split, stop_gradient
from ...fields.energy import Energy
from ...fields.groups import each_sample
from ...fields.losses import Decay
from ...fock.kernels import isolated
from ...solver.equation import Equation, Hazard
from ...solver.split_step.solver import SplitStep
from ...states.cursor import CORRECTION_TOTALS, Status
from ...states.representation import Representation
from ...states.run import Run
from ...states.state import State
from ...systems.dissipation import Dissipator
from ...systems.spaces import is_grid
from .ordering import bare_elements, trace_of_h
from .representation import CLEAR_OF_NOISE, SETS, Samples
from .split_step import SampleBatch

# The most sites of which a run keeps ρ₂, and ρ₁, by default.
_PAIRS_KEPT = 12
_RDM_KEPT = 128
# The tolerance of Runge-Kutta steps.
_PER_PARTICLE = 1e-4
_TIGHTEST = 1e-13
_LOOSEST = 1e-7
_FEW_MODES = 16
_DISTORTED = 0.2  # By then, the loss of like atoms has moved about a hundredth of an atom in an empty mode.
_OF_VACUUM = 0.03  # Each mode scatters by half its energy, so this is about a tenth of the sampling error.


class WignerEquation(Equation):
    """The motion of the samples. The rate has no dissipation: the split-step solver adds that, with its noise."""

    representation: Samples = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    constant_energy: Energy | None = None

    needs_probe: ClassVar[bool] = False
    keeps_gauge: ClassVar[bool] = False

    def energy_at(self, t: Scalar) -> Energy:
        if self.constant_energy is not None:
            return self.constant_energy
        return self.representation.weyl_symbol(*bare_elements(self.system, t), trace_of_h(self.system, t))

    def hoisted(self) -> Self:
        return self if self.driven else dataclasses.replace(self, constant_energy=self.energy_at(0.0))

    def decay_at(self, t: Scalar, least: int = 1) -> Decay:
        return Decay.of(cast(Dissipator, self.dissipation), t, self.counts, least, self.representation.half)

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> tuple[Array, None, Array]:
        def of_parts(energy: Energy, parts: Array) -> Array:
            return energy.force(Split(*parts)).times_minus_i().stacked

        energy = self.energy_at(t)
        if self.representation.modes > _FEW_MODES:
            rates = each_sample(of_parts, energy, coefficients[..., :-1])
        else:  # With the samples along the last axis, XLA vectorises however few the modes are.
            samples_last = isolated(lambda x: jnp.moveaxis(x[..., :-1], 0, -1), coefficients)
            rates = jnp.moveaxis(isolated(jax.vmap(partial(of_parts, energy), -1, -1), samples_last), -1, 0)
        return jnp.pad(rates, ((0, 0), (0, 0), (0, 1))), None, jnp.zeros(CORRECTION_TOTALS)

    def energy(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> Array:
        return self.representation.mean_of(coefficients, self.energy_at(t))

    @property
    def is_stochastic(self) -> bool:
        return self.dissipation is not None

    def integrator(self, t: Array, adaptive: bool) -> diffrax.AbstractSolver:
        if is_grid(self.system.space) or self.is_stochastic:
            return SplitStep.for_batch(SampleBatch(self.representation), self, t, is_sampled=True)
        return super().integrator(t, adaptive)

    @property
    def tolerance(self) -> Scalar:
        """The depletion is the difference of two large numbers, so the norm must be kept to a fraction of an atom."""
        return np.clip(_PER_PARTICLE / self.representation.particles, _TIGHTEST, _LOOSEST)

    def default_keep(self, saves: int) -> int:
        own = self.representation
        most_sites = own.samples if own.is_closed_lattice else min(_RDM_KEPT, own.samples)
        if is_grid(own.space) or own.modes > most_sites:
            return 0
        return own.order if own.modes <= _PAIRS_KEPT else 1

    # What is recorded, and watched

    def norms(self, state: State) -> dict[str, Array]:
        own = self.representation
        return {} if own.lossy else {"norm": own.survival(state.coefficients, 1)}

    def energy_noise(self, run: Run, highest_level: float) -> float:
        """A drift well under the sampling error of the vacuum does no harm."""
        return _OF_VACUUM * highest_level * np.sqrt(self.representation.modes / self.representation.samples)

    def series(self, t: Array, state: State, kept: Representation) -> dict[str, Array]:
        own = self.representation
        if not own.error_is_of_depletion:
            return {"sampling_error": self._error_of_rho1(stop_gradient(state.coefficients))}
        each = own.depletion_by_sample(state.coefficients)
        found = {"depletion": each.mean(), "sampling_error": stop_gradient(each).std(ddof=1) / np.sqrt(own.samples)}
        if is_grid(own.space):
            found["borrowed"] = self._borrowed(stop_gradient(state.coefficients))
        return found

    def _borrowed(self, coefficients: Array) -> Array:
        """The fraction of the atoms by which the faster half of the momenta is emptier than a vacuum."""
        space = self.representation.space
        squares = np.broadcast_to(sum(k**2 for k in space.momenta), space.shape).ravel()
        fast = squares > np.median(squares)
        noise = (
            CLEAR_OF_NOISE
            * self.representation.half
            * np.sqrt(fast.sum() / self.representation.samples)
            / self.representation.survival(coefficients, 1)
        )
        return jnp.maximum(-self.representation.distributions(coefficients, None)[1] @ (1.0 * fast) - noise, 0.0)

    def _error_of_rho1(self, coefficients: Array) -> Array:
        """The standard error of ρ₁ in trace distance, from the scatter of the sets."""
        sets = self.representation.rows(coefficients).reshape(SETS, -1, self.representation.modes)
        each = sets.swapaxes(1, 2) @ sets.conj() / sets.shape[1]
        # One at a time. For a batch, each device of a CPU would wait for a thread that another holds, and for ever.
        distances = jnp.abs(jax.lax.map(jnp.linalg.eigvalsh, each - each.mean(0))).sum(-1) / 2
        return jnp.sqrt((distances**2).mean() / (SETS - 1))

    @property
    def hazard(self) -> Hazard | None:
        """The loss of like atoms together is wrong in modes that are nearly empty."""
        jumps = self.dissipation.jumps if self.dissipation else ()
        if not any(len(set(jump.components)) < jump.bodies for jump in jumps):
            return None
        return Hazard(self._vacuum_distortion, _DISTORTED, Status.TOO_FEW_ATOMS)

    def _vacuum_distortion(self, t: Scalar, y: Array) -> Array:
        """The rate of that error, in the components that have fewer atoms than modes."""
        points = self.system.space.base.size
        densities = Split.of(self.representation.rows(y)).square.mean(0)
        atoms = self.particles * densities.reshape(-1, points).sum(1) - points / 2
        return jnp.where(atoms < points, self.decay_at(t, 2).of_vacuum(), 0.0).max()
