"""The mean field as the searches see it: one classical field φ, of shape (2, points), over all components."""

import dataclasses
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base import TINY, Array, Linear, Scalar, Split, array_module, branch, is_traced, like, program, times_minus_i
from ...fields.energy import Energy, energy_of
from ...fields.rows import along, as_orbitals, dot_by_species, inner, inner_by_species, per_species
from ...fields.terms import Density, OfDensity
from ...systems.base import System
from ...systems.drive import value_at
from ...systems.grids import UniformAxis
from ...systems.lee_huang_yang import is_self_bound
from ...systems.spaces import Space, grid_of, is_grid
from ..search.chart import Chart
from ..search.descent import Evaluation, Objective
from ..search.landscape import Landscape
from ..search.preconditioner import inverse_of_h, kinetic_energy
from ..search.variational import ONE_STATE, Point

Field = Float[Array, "2 points"]  # The part of a species has the norm √(its fraction of the atoms).
_LONGEST = 0.15  # The step of a species, beside its norm. A longer one could jump the barrier of a metastable state.
NEAR = 3e-3  # 1 − |overlap|², within which a descent is taken to fall into a known minimum.
_ANCHOR = 10.0  # In units of the box's levels. The points of a coarse grid pull a droplet a hundred times less.
_POINTS_A_SECOND = 2**24  # Times the iterations.
_NO_PHASE = 1e-3  # With a smaller Σφ², as that of a vortex, hardly any phase makes φ more real than another.
_REAL = 1e-7  # The imaginary part of φ that the residual of its search explains.


def from_middle(space: Space) -> list[np.ndarray]:
    """The coordinates, counted from the middle of the box."""
    grid = grid_of(space)
    middles = [(axis.low + axis.high) / 2 if isinstance(axis, UniformAxis) else axis.x.mean() for axis in grid.axes]
    return [x - middle for x, middle in zip(grid.coordinates, middles)]


class _Anchor(OfDensity):
    """A spring on the centre of mass. A droplet in the middle of the box does not stretch it."""

    strength: Scalar
    offsets: Float[Array, "axes points"]

    def of_density(self, density: Density) -> Array:
        return like(self.strength, density) * ((like(self.offsets, density) @ density) ** 2).sum() / 2


class MeanField(Objective):
    """The Gross-Pitaevskii energy."""

    counts: Array  # The atoms of each species.
    anchor: Scalar | None = None  # The spring that keeps a droplet from creeping to where the points suit it best.
    known: tuple[Array, Array] | None = None  # Minima that a descent need not find again, and their energies.
    is_real: bool = eqx.field(static=True, default=False)  # Whether only the real part is varied.
    memory: ClassVar[int] = 5

    @property
    def first_piece(self) -> int:
        return max(_POINTS_A_SECOND // self.system.space.size, 1)

    def step_shape(self, point: Field) -> tuple[int, ...]:
        return 1 if self.is_real else 2, point.shape[1]

    @property
    def field_energy(self) -> Energy:
        """The energy of one atom."""
        energy = energy_of(self.system, 0.0, self.counts)
        space = self.system.space
        if self.anchor is None:
            return energy
        # They vanish at the edge, as the first point of a ring has no mirror image but itself.
        offsets = [np.sin(np.pi * x / np.abs(x).max()) * np.ones(space.shape) for x in from_middle(space)]
        anchor = _Anchor(self.anchor, np.reshape(offsets, (len(offsets), -1)))
        return dataclasses.replace(energy, terms=(*energy.terms, anchor))

    def _squared_norms(self, phi: Field) -> Array:
        """The squared norm of each species."""
        parts = jnp.unstack(phi.reshape(len(phi), len(self.counts), -1), axis=1)
        return jnp.stack([jnp.vdot(x, x) for x in parts])

    def normalised(self, phi: Field) -> Field:
        factors = jnp.sqrt(self.counts / self.particles / self._squared_norms(phi))
        return (phi.reshape(len(phi), len(self.counts), -1) * factors[:, None]).reshape(phi.shape)

    def across(self, phi: Field, change: Field) -> Field:
        """The change without its part along each species. A change with one row is real, and then so is φ."""
        species = len(self.counts)
        if len(change) == 2:
            return change - along(Split(*phi), Split(*change), species).stacked
        return change - phi[0] * (dot_by_species(phi[0], change[0], species) / dot_by_species(phi[0], phi[0], species))

    def allowed(self, point: Field, step: Field) -> Field:
        step = self.across(point, step)
        squares = self._squared_norms(step) * self.particles / self.counts
        return step * jnp.minimum(1.0, _LONGEST * jax.lax.rsqrt(squares.max() + TINY))

    def scales(self, phi: Field, one_body: Array, interaction: Array) -> tuple[Array, Array]:
        """The typical energies of a slow wave of the phase, and of one of the density."""
        spacing = self.scale
        if self.levels is not None:  # The scale is then the width of the whole band.
            spacing = jnp.maximum(jnp.sort(self.levels[0])[: 3 * len(self.counts)][-1], 1e-6 * self.scale)
        soft = spacing / 2 + 2 * kinetic_energy(self, phi[:, None], one_body)
        return soft, soft + 3 * jnp.abs(interaction)

    def evaluate(self, last: Evaluation, step: Field, goal: Array) -> tuple[Evaluation, Linear]:
        point = jnp.pad(self.normalised(last.point[: len(step)] + step), ((0, 2 - len(step)), (0, 0)))
        phi = Split(*point)
        energy = self.field_energy
        # For a real field, the two parts of h φ need not both be computed.
        free = Split(self.system.one_body(0.0, point[:1])[0], phi.imag) if self.is_real else energy.h(phi)
        one_body = inner(phi, free)
        interaction, mean_field, potential = energy.interaction_and_force(phi)
        force = self.across(point, (free + mean_field).stacked[: len(step)])
        residual = jnp.sqrt(jnp.vdot(force, force)) / self.scale
        here = Evaluation(point, self.particles * (one_body + interaction), residual, 2 * self.particles * force)
        smooth = inverse_of_h(self, self.scales(point, one_body, interaction)[1], potential)
        return here, lambda change: self.across(point, smooth(change[:, None])[:, 0]) / (2 * self.particles)

    def overlaps(self, fields: Array, phi: Field) -> Array:
        """|⟨field|φ⟩|² for each of a stack of fields: the least over the species, where each is normalised."""
        species = len(self.counts)
        both = jnp.stack([phi, times_minus_i(phi)]).reshape(2, 2, species, -1)
        products = jnp.einsum("kpsx,qpsx->kqs", fields.reshape(len(fields), 2, species, -1), both)
        return ((products * self.particles / self.counts) ** 2).sum(1).min(1)

    def known_energy(self, point: Field, energy: Array) -> Array:
        if self.known is None:
            return jnp.asarray(np.inf)
        fields, energies = self.known

        def of_nearby() -> Array:
            return jnp.where((self.overlaps(fields, point) > 1 - NEAR) & (energy >= energies), energies, np.inf).min()

        return branch(energy >= energies.min(), of_nearby, lambda: jnp.asarray(np.inf))

    def chart(self, point: Field) -> "FieldChart":
        return FieldChart(self, point)

    def as_wave(self, point: Field) -> Point:
        return Point(ONE_STATE, as_orbitals(Split(*point), self.counts))


def mean_field_in(landscape: Landscape) -> MeanField:
    system = landscape.constant_system
    anchor = _ANCHOR * landscape.scale * is_self_bound(system) if system.lee_huang_yang else None
    counts = np.array(landscape.particles, float)
    return MeanField(*landscape.setting(True), counts, None if anchor is None else array_module(anchor).asarray(anchor))


class FieldChart(Chart):
    """The coordinates are √N times the change of φ."""

    objective: MeanField

    @property
    def size(self) -> int:
        return self.point.shape[1]

    def project(self, z: Array) -> Array:
        return self.objective.across(self.point, z)

    def at(self, z: Array) -> Field:
        return self.objective.normalised(self.point + self.project(z) / jnp.sqrt(self.objective.particles))

    def force(self, objective: MeanField) -> Array:  # type: ignore[override]
        return self.project(objective.field_energy.force(Split(*self.point)).stacked) * jnp.sqrt(objective.particles)

    def curvature(self) -> Linear:
        phi = Split(*self.point)
        energy = self.objective.field_energy
        mean_field, stiffening = jax.linearize(energy.mean_field, phi)
        chemical = inner_by_species(phi, energy.h(phi) + mean_field, energy.species).real
        chemical /= per_species(phi.square, energy.species)

        def apply(z: Array) -> Array:
            change = Split(*z)
            return self.project((energy.h(change) + stiffening(change) - change * chemical).stacked)

        return apply

    def preconditioner(self) -> Linear:
        """A change of the density is stiffer than one of the phase. About a real field, they are its two parts."""
        phi = Split(*self.point)
        energy = self.objective.field_energy
        interaction, _, potential = energy.interaction_and_force(phi)
        soft, stiff = self.objective.scales(self.point, inner(phi, energy.h(phi)), interaction)
        between = jnp.sqrt(soft * stiff)
        shifts = jnp.where(jnp.linalg.norm(phi.imag) < _REAL, jnp.stack([stiff, soft]), between)
        smooth = inverse_of_h(self.objective, shifts, potential)
        if len(self.objective.system.components) == 1 or self.objective.levels is not None:
            return lambda z: smooth(z[:, None])[:, 0]

        # One mixture of the components may be far stiffer than the energy shows, as their ratio is in a droplet.
        stiffest, weight = self._stiffest(soft)
        smooth_stiffest = inverse_of_h(self.objective, stiffest, potential)

        def in_two_parts(z: Array) -> Array:
            part = weight(z)
            rest = smooth((z - part)[:, None])[:, 0]
            return rest + weight(smooth_stiffest(part[:, None])[:, 0] - rest)

        return in_two_parts

    def _stiffest(self, soft: Array) -> tuple[Array, Linear]:
        """The mean energy of the stiffest change at each point, and the projector on it, which fades with that."""
        phi = Split(*self.point)
        components = len(self.objective.system.components)
        stiffening = jax.linearize(self.objective.field_energy.mean_field, phi)[1]

        def turned(_: int, change: Array) -> Array:
            unit = change * jax.lax.rsqrt((change**2).sum((0, 1)) + TINY)
            return stiffening(Split(*unit.reshape(2, -1))).stacked.reshape(change.shape)

        unlike = np.cos(2.0 * np.arange(components))[:, None]
        change = jax.lax.fori_loop(0, 3, turned, self.point.reshape(2, components, -1) * unlike)
        energies = jnp.sqrt((change**2).sum((0, 1)) + TINY)
        mean = energies @ phi.square.reshape(components, -1).sum(0) + soft
        change *= jax.lax.rsqrt(energies * (energies + jnp.sqrt(mean * soft) / 2))
        return mean, lambda z: (change * (change * z.reshape(change.shape)).sum((0, 1))).reshape(z.shape)


@program
def in_phase(phi: Field, counts: Array) -> tuple[Array, Array]:
    """The complex φ with the phases of the species that make it most nearly real, and whether it then is."""
    rows = jax.lax.complex(*phi).reshape(len(counts), -1)
    squares = (rows * rows).sum(1, keepdims=True) * (counts.sum() / counts)[:, None]
    # Samples are drawn against this phase, so a derivative at a fixed seed must follow it.
    has_phase = jnp.abs(squares) > _NO_PHASE
    angles = jnp.angle(jnp.where(has_phase, squares, 1.0))
    rows *= jnp.exp(-0.5j * jnp.where(has_phase, angles, jnp.angle(jax.lax.stop_gradient(squares))))
    imaginary = jax.lax.stop_gradient(rows.imag) * jnp.sqrt(counts.sum() / counts)[:, None]
    return rows.ravel(), jnp.linalg.norm(imaginary) < _REAL


def may_be_real(system: System) -> bool:
    """Whether the Hamiltonian is real, and with it any derivative that may be taken."""
    if is_grid(system.space) and any(part.rotation is not None for part in system.components):
        return False
    terms = [*system.terms[0], *system.terms[1]]
    if is_traced(system) or system.driven:
        return not any(jnp.iscomplexobj(jax.eval_shape(partial(value_at, x), 0.0)) for x in terms)
    return not any(np.asarray(x).imag.any() for x in terms)
