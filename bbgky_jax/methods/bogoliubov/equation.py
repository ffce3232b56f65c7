"""The Gross-Pitaevskii and the Bogoliubov-de Gennes equations, with the 1/N correction to the condensate.

fields/tangents.py has the formulas.
"""

import dataclasses
from typing import ClassVar, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, Scalar, Split, stop_gradient
from ...fields import tangents
from ...fields.energy import Energy, elements_of, further_terms
from ...fields.lee_huang_yang import Fading
from ...fields.rows import Quasiparticles, across, overlap
from ...fields.splitting import splits
from ...solver.equation import Equation
from ...solver.split_step.solver import SplitStep
from ...states.cursor import CORRECTION_TOTALS
from ...states.representation import Representation
from ...states.run import Run
from ...states.state import State
from ...systems.base import System
from ...systems.continuum import continuum_of, is_three_dimensional
from ...systems.spaces import grid_of, is_grid, over_components
from .representation import Bogoliubov
from .runge_kutta import Staged
from .split_step import ModeBatch

_IN_BLOCKS_FROM = 2**14  # Numbers in a state, from which its Runge-Kutta stages no longer fit in the cache.
_KEPT_BYTES = 2**26  # A run keeps all its states up to this size, and else their distributions.
_SAMPLED_BYTES = 2**29  # The same with samples, whose errors need the states.
_SAMPLED = 1e-3  # The tolerance that leaves the depletion right to about 0.2%, below the error of eight samples.
_CLEAR = 2  # Standard errors, by which a signal stands clear of the samples' noise.
_NO_ATOMS = 1e-30  # A fraction at a point.
_ON_GRIDS = 1e-8  # The tolerance. Each tenfold tighter one would cost 40% more steps there.


class BogoliubovEquation(Equation):
    representation: Bogoliubov = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    constant_energy: Energy | None = None

    tightest_in_single: ClassVar[float] = 1e-5
    needs_probe: ClassVar[bool] = False

    @property
    def acts_back(self) -> bool:
        """Whether Lee, Huang and Yang's term stands in for the motion of the 1/N correction."""
        return bool(self.system.lee_huang_yang)

    def energy_at(self, t: Scalar) -> Energy:
        if self.constant_energy is not None:
            return self.constant_energy
        counts = self.representation.basis.particle_counts(self.particles)
        further = further_terms(self.system, t, self.particles, Fading)
        return Energy.of(*elements_of(self.system, t), counts, further, continuum_of(self.system, t, counts))

    def hoisted(self) -> Self:
        return self if self.driven else dataclasses.replace(self, constant_energy=self.energy_at(0.0))

    def __call__(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> tuple[Array, None, Array]:
        rate = self.representation.joined(*self._rates(coefficients, self.energy_at(t)))
        return rate, None, jnp.zeros(CORRECTION_TOTALS)

    def energy(self, t: Scalar, coefficients: Array, orbitals: Array | None) -> Array:
        phi, quasiparticles = self.representation.parts(coefficients)
        energy = self.energy_at(t)
        if self.acts_back:  # That term is all the energy of the fluctuations, on the grid and beyond it.
            return self.particles * energy(phi)
        on_grid = self.particles * tangents.mean(energy, phi, quasiparticles)
        return on_grid if energy.continuum is None else on_grid + energy.continuum.energy(phi)

    def settled(self, t: Scalar, y: Array) -> Array:
        """The atoms beyond a 3D grid follow the density and the interaction at once."""
        own = self.representation
        if not is_three_dimensional(own.space):
            return self.placed(y)
        continuum = self.energy_at(t).continuum
        phi = own.parts(y)[0]
        beyond = 0.0 if continuum is None else continuum.atoms(phi) / self.particles
        if self.acts_back:
            return self.placed(own.joined(phi, self._making_room(phi, own.quasiparticles(y)), beyond))
        return self.placed(jnp.asarray(y).at[0, -1].set(beyond))

    def integrator(self, t: Array, adaptive: bool) -> diffrax.AbstractSolver:
        own = self.representation
        if splits(self.system, t, self.particles):
            return SplitStep.for_batch(ModeBatch(own), self, t, is_sampled=bool(own.samples))
        if own.size >= _IN_BLOCKS_FROM or own.samples or self.mesh is not None:
            return Staged(own)
        return super().integrator(t, adaptive)

    @property
    def tolerance(self) -> Scalar:
        """Errors count in units of the correlations themselves, so N has no part in it."""
        if self.representation.samples:
            return _SAMPLED
        return _ON_GRIDS if is_grid(self.system.space) else self.representation.basis.tolerance

    def magnitudes(self, y: Array) -> Array:
        own = self.representation
        powers = np.r_[0, np.full(own.delta_rows, 2), np.ones(own.shape[1] - 1 - own.delta_rows)]
        return (own.mode_size(y) ** powers)[:, None]

    def default_keep(self, saves: int) -> int | None:
        most = _SAMPLED_BYTES if self.representation.samples else _KEPT_BYTES
        return None if 8 * self.representation.size * saves <= most else 0

    def norms(self, state: State) -> dict[str, Array]:
        phi, (_, u, v) = self.representation.parts(state.coefficients)
        return {"norm": phi.square.sum(), "commutator": u.square.sum() - v.square.sum()}

    def energy_noise(self, run: Run, highest_level: float) -> float:
        """Random mode functions keep their energy only in the mean over seeds."""
        if not self.representation.samples:
            return 0.0
        return float(self.particles) * np.nanmax(run.sampling_error) * highest_level

    def series(self, t: Array, state: State, kept: Representation) -> dict[str, Array]:
        found = self.series_at_rest(t, state.coefficients)
        if not self.acts_back:
            found["speeds"] = self._speeds(*stop_gradient((state.coefficients, self.energy_at(t), self.particles)))
        return found

    def series_at_rest(self, t: Scalar, coefficients: Array) -> dict[str, Array]:
        """The series that a stationary state is checked by too."""
        own = self.representation
        constant = stop_gradient(coefficients)
        phi = own.parts(constant)[0]
        energy = stop_gradient(self.energy_at(t))
        found = {"depletion": own.depletion(coefficients), "mean_field": overlap(phi, energy.mean_field(phi)).real[0]}
        if own.samples:
            found["shift_noise"] = jnp.linalg.norm(own.delta_noise(constant))
            each = own.quasiparticles(constant).v.square.sum(-1)[-own.samples :]
            found["sampling_error"] = jnp.sqrt(own.samples * each.var(ddof=1))
        if energy.continuum is not None:
            found["beyond_grid"] = own.beyond(coefficients).sum()
        elif is_grid(own.space):
            v = elements_of(self.system, t)[1]
            found["coarseness"] = stop_gradient(coarseness(self.system, v, self.particles * phi.square))
        return found

    def _speeds(self, coefficients: Array, energy: Energy, particles: Array) -> Array:
        """How fast the condensate, its 1/N correction and its depleted atoms move.

        The first two are measured by the quasiparticles' amplitudes, whose norm stays the same along an oscillation.
        Of the 1/N correction, only what stands clear of the samples' noise counts.
        """
        velocity, rates = self._rates(coefficients, energy)
        quasiparticles = self.representation.quasiparticles(coefficients)
        exact = slice(self.representation.mode_pairs - self.representation.samples)
        rows = jnp.concatenate([velocity.whole[None], rates.delta_phi.whole])
        amplitudes = rows.conj() @ quasiparticles.u.whole[exact].T - rows @ quasiparticles.v.whole[exact].conj().T
        amplitudes *= jnp.sqrt(particles)
        noise = jnp.linalg.norm(self.representation.scatter(amplitudes[1:]))
        delta_phi = jnp.maximum(jnp.linalg.norm(amplitudes[1:].sum(0)) - _CLEAR * noise, 0)
        # In this form, the compiler shares the work with that of the energy.
        phi, whole = self.representation.parts(coefficients)
        moved = tangents.all_images(energy, phi, tangents.condensate_rate(energy, phi)[1], whole).v.times_minus_i()
        depleted = jnp.abs(2 * (quasiparticles.v.conj() * moved).real.sum(0)).sum()
        return jnp.stack([jnp.linalg.norm(amplitudes[0]), delta_phi, depleted])

    def _rates(self, coefficients: Array, energy: Energy) -> tuple[Split, Quasiparticles]:
        phi = self.representation.parts(coefficients)[0]
        quasiparticles = self.representation.quasiparticles(coefficients)
        velocity, chemical = tangents.condensate_rate(energy, phi)
        images = tangents.all_images(energy, phi, chemical, quasiparticles, energy.beyond(phi))
        return velocity, Quasiparticles(*(x.times_minus_i() for x in images))

    def _making_room(self, phi: Split, quasiparticles: Quasiparticles) -> Quasiparticles:
        """The quasiparticles with the 1/N correction that makes room for the depleted atoms, so the density is |φ|²."""
        depleted = quasiparticles.v.square
        if not self.representation.samples:
            depleted = depleted.sum(0, keepdims=True)
        fractions = depleted / (phi.square + depleted.sum(0) + _NO_ATOMS)
        return quasiparticles._replace(delta_phi=across(phi, phi * (-fractions / 2), self.representation.species_count))


def coarseness(system: System, v: PyTree, atoms: Array) -> Array:
    """The energy of pairing at the highest momentum of an axis, beside its kinetic energy: the most of any axis.

    For a contact interaction it is (spacing / π ξ)², where ξ is the healing length at the densest point.
    """
    grid = grid_of(system.space)
    found = []
    masses = jnp.stack([part.mass for part in system.components])
    for axis, steps in zip(grid.axes, np.indices(grid.shape)):
        waves = atoms * np.tile((-1.0) ** steps.ravel(), len(masses))
        pairing = jnp.abs(over_components(system.space, v.parts[0].fields(waves))).max(1)
        found.append((pairing * 2 * masses).max() / np.abs(axis.k).max() ** 2)
    return jnp.stack(found).max()
