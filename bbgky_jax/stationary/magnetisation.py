"""Stationary states of a spinor at a fixed ⟨F_z⟩.

The mean field is held there by an augmented Lagrangian. A wavefunction on sites is held by a penalty on (F_z − M)²,
which commutes with H, and so leaves the levels of that M exactly as they are.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base import Array, Scalar, Split, array_module, as_scalar, is_traced, program, stop_gradient, while_loop
from ..fields.energy import energy_of
from ..fields.rows import inner
from ..fields.terms import Density, OfDensity
from ..fock.components import Sum, spin_matrices
from ..fock.interactions import DensityDensity, Interaction
from ..states.state import POINTS, State
from ..systems.base import System
from ..systems.spaces import Space, is_spinor
from ..systems.spinor import Spinor
from .condensed.field import MeanField, mean_field_in
from .condensed.mean_field import lowest_mean_field, settle
from .failure import NotConverged
from .search.landscape import Found, Landscape
from .verdict import checked
from .wavefunction import lowest_wave

_STIFF = 4.0  # The penalty, over the energies of one atom. Each round then gains about a digit or more.
_RIGID = 1e5  # How many times stiffer it is for a derivative, whose error is the inverse.
# The error of the magnetisation at which the rounds end.
_REACHED = 1e-9
_MOST_ROUNDS = 60
# The error of a wavefunction's F_z, until which its penalty is doubled.
_WHOLE = 1e-6
_MOST_DOUBLINGS = 12
_SHARP = 1e-10  # The variance of m below which a condensate is in one component.


def _projections(space: Space) -> np.ndarray:
    """m at each point."""
    return np.repeat(np.diagonal(spin_matrices(len(space.names))[2]).real, space.base.size)


class _Penalty(OfDensity):
    projections: Array
    target: Scalar
    multiplier: Scalar
    weight: Scalar

    def miss(self, density: Density) -> Array:
        return density @ self.projections.astype(density.dtype) - jnp.asarray(self.target, density.dtype)

    def of_density(self, density: Density) -> Array:
        miss = self.miss(density)
        return (miss * (self.multiplier + self.weight / 2 * miss)).astype(density.dtype)


class _OfField(Spinor):
    penalty: _Penalty

    def __init__(self, system: System, target: Scalar, multiplier: Scalar, stiffness: Scalar) -> None:
        for field in dataclasses.fields(Spinor):
            setattr(self, field.name, getattr(system, field.name))
        numbers = (array_module(x).asarray(1.0 * x) for x in (target, multiplier, stiffness))
        self.penalty = _Penalty(_projections(system.space), *numbers)

    def further_terms(self, t: Scalar, particles: Scalar) -> tuple[_Penalty]:
        return (self.penalty,)


class _OfSites(Spinor):
    total: Array  # F_z of all atoms.
    weight: Array

    def __init__(self, system: System, total: Array, weight: Array) -> None:
        for field in dataclasses.fields(Spinor):
            setattr(self, field.name, getattr(system, field.name))
        self.total = array_module(total).asarray(total)
        self.weight = weight

    def on_sites(self, t: Scalar) -> tuple[Array, Interaction]:
        h, v = super().on_sites(t)
        m = _projections(self.space)
        h = h + jnp.diag(self.weight * m * (m - 2 * self.total))
        pairs = 2 * self.weight * np.outer(m, m)
        if isinstance(v, DensityDensity):
            return h, DensityDensity(v.couplings + pairs)
        return h, Sum((*v.parts, DensityDensity(pairs)))


def conserves_magnetisation(system: System) -> bool:
    """A Rabi term that is traced is trusted."""
    rabi = stop_gradient(system).rabi_at(0.0) if is_spinor(system.space) else None
    if rabi is None or is_traced(rabi):
        return is_spinor(system.space)
    return not np.any(np.asarray(rabi) * (1 - np.eye(len(rabi)))[..., None])


def as_magnetisation(system: System, magnetisation: Scalar) -> Array:
    if not is_spinor(system.space):
        raise ValueError("magnetisation is that of a Spinor, and this system is none. Leave it out.")
    if not conserves_magnetisation(system):
        raise ValueError("rabi couples the components, so the magnetisation is not conserved. Leave one of them out.")
    spin = (len(system.components) - 1) / 2
    return as_scalar("magnetisation, which is ⟨F_z⟩ / N,", magnetisation, at_least=-spin, at_most=spin)


@program
def _energy_of_one(field: MeanField, lowest: Array) -> Array:
    """A typical one, with all atoms in the lowest level of h, and the spread of the Zeeman terms."""
    rabi = field.system.rabi_at(0.0)
    even = jnp.sqrt((jnp.abs(lowest) ** 2).mean(1))
    interaction = field.field_energy.interaction(Split.of(even + 0j))
    return field.scale + 2 * jnp.abs(interaction) + (0.0 if rabi is None else 2 * jnp.abs(rabi).max())


def _stiffness(landscape: Landscape) -> Array:
    return _STIFF * _energy_of_one(mean_field_in(landscape), landscape.spectra[0][1])


class _Round(NamedTuple):
    multiplier: Array
    phi: Array
    residual: Array
    miss: Array
    rounds: Array


def magnetised_mean_field(landscape: Landscape, target: Array) -> tuple[Landscape, Found]:
    """The mean field at this magnetisation, with the landscape of the system in which it is a minimum."""
    free = landscape.system
    plain = landscape.constant_system
    wanted = stop_gradient(target)
    stiffness = _stiffness(landscape)
    xp = array_module(wanted, stiffness)
    spin = (len(plain.components) - 1) / 2
    first = -stiffness * xp.trunc(wanted / spin)  # A gas in one component is pushed against that end.
    landscape = landscape.of(_OfField(plain, wanted, first, stiffness))
    found = lowest_mean_field(landscape)

    def measured(multiplier: Array, phi: Array, residual: Array, count: Array) -> _Round:
        miss = landscape.constant_system.penalty.miss((phi**2).sum(0))
        return _Round(multiplier + stiffness * miss, phi, residual, miss, count)

    def again(last: _Round) -> _Round:
        field = dataclasses.replace(found.objective, system=_OfField(plain, wanted, last.multiplier, stiffness))
        minimum = settle(field, last.phi, landscape.goal, push=landscape.guess is None)
        return measured(last.multiplier, minimum.field, minimum.residual, last.rounds + 1)

    start = measured(first, found.point, found.residual, np.asarray(0))
    last = while_loop(lambda x: (xp.abs(x.miss) > _REACHED) & (x.rounds < _MOST_ROUNDS), again, start)
    rigid = _OfField(free, target + last.miss, last.multiplier, _RIGID * stiffness)
    soft = _OfField(plain, wanted + last.miss, last.multiplier, stiffness)
    residual = xp.where(xp.abs(last.miss) > _REACHED, xp.abs(last.miss) + last.residual, last.residual)
    found = found._replace(
        objective=dataclasses.replace(found.objective, system=soft), point=last.phi, residual=residual
    )
    return landscape.of(rigid, soft), found


def with_penalty_of(system: System, other: System) -> System:
    penalty = other.penalty
    return _OfField(system, penalty.target, penalty.multiplier, penalty.weight)


def lowest_in_sector(landscape: Landscape, target: Array) -> State:
    """The lowest wavefunction on sites with exactly this magnetisation. It is NaN if a traced search misses that."""
    system = landscape.system
    atoms = landscape.particles[0]
    spin = (len(system.components) - 1) / 2
    if (
        not is_traced(total := atoms * stop_gradient(target))
        and abs((steps := total + atoms * spin) - np.round(steps)) > _WHOLE
    ):
        raise ValueError(
            f"{atoms} atoms have no state with F_z = {total:.6g}, which changes in steps of 1. "
            f"The nearest magnetisation is {(np.round(steps) - atoms * spin) / atoms:.10g}."
        )
    stiffness = _stiffness(landscape)
    for _ in range(_MOST_DOUBLINGS):
        own = landscape.of(_OfSites(system, total, stiffness))
        state = checked(own, lowest_wave(own), landscape.representation)
        miss = abs(atoms * stop_gradient(state).distributions[POINTS] @ _projections(system.space) - total)
        if is_traced(miss) or miss < _WHOLE:
            return dataclasses.replace(state, coefficients=state.coefficients * jnp.where(miss < _WHOLE, 1.0, np.nan))
        stiffness = 2 * stiffness
    raise NotConverged(f"The ground state did not converge: its F_z stays {miss:.2g} from what was asked for.", state)


@program
def _turning(system: System, orbital: Array, count: Array) -> Array:
    """The frequency at which a condensate turns about z, as far as that explains its motion."""
    phi = Split.of(orbital)
    m = _projections(system.space)
    tilted = phi * (m - phi.square @ m)
    spread = inner(tilted, tilted)
    return jnp.where(spread > _SHARP, inner(tilted, energy_of(system, 0.0, count[None]).force(phi)) / spread, 0.0)


def turning_with(system: System, orbital: Array, count: Array) -> System:
    """The system in the frame that turns about z with this condensate."""
    return _OfField(system, 0.0, -np.asarray(_turning(system, orbital, count)), 0.0)
