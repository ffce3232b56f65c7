"""Ground states of the hierarchy: the RDMs of the lowest wavefunction that fits, or a slow switching."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ...base import (
    Array,
    Cause,
    Diagnostic,
    Linear,
    checked_solve,
    eigh,
    gram,
    is_traced,
    program,
    stop_gradient,
    transform,
    warn,
)
from ...closures.base import Closure
from ...closures.cluster import ClusterClosure
from ...closures.ursell import UrsellClosure
from ...fock.sectors import Fock, Hamiltonian
from ...states.abilities import Hierarchy
from ...states.state import State
from ...states.transform import converted, widened
from ...stationary.condensed.mean_field import lowest_mean_field
from ...stationary.search.landscape import Found, Landscape, with_one_orbital_each
from ...stationary.search.variational import EMPTY, ONE_STATE, Point, Variational, hermitian_power
from ...stationary.verdict import checked
from ...stationary.wavefunction import best_affordable
from .adiabatic import switch_on
from .closing import under

_MOST_STEPS = 1000  # Of the linear solve. It is checked by its residual, so this only ends a hopeless one.
_DAMPING = 20.0  # It keeps a step shorter than a quarter, within which the expansion holds.
_ROUGH_TAIL = 2e-4  # From this weight in the outermost shells, the depletion is off by more than 0.4%,
_TAIL_TO_ERROR = 20  # as its relative error is about this many times that weight.
# Periods over which a switched state is averaged: to stay under the Ursell closure, and to be handed to another.
_TO_STAY = 10
_TO_LEAVE = 2


def _bosonic(state: State) -> State:
    return converted(state, under(state.representation, ClusterClosure()))


@program
def _mean_field_in(state: State, cumulants: Hierarchy) -> State:
    """The state with each species wholly in its most occupied natural orbital."""
    rho1 = state.rdm(1)
    owners = state.representation.basis.owners
    leading = [eigh(rho1[np.ix_(own, own)])[1][:, -1] for own in owners]
    return State(cumulants.condensates(leading), state.packed_orbitals, state.count, cumulants)


def mean_field_state(landscape: Landscape, found: Found, wanted: Hierarchy) -> State:
    state = checked(landscape, found, with_one_orbital_each(wanted))
    return state if state.representation == wanted else widened(landscape.constant_system, state, wanted.basis)


def _switched(landscape: Landscape, found: Found, wanted: Hierarchy, closure: Closure | None = None) -> State:
    """The state that a slow switching of the interaction makes from the condensate of what was found."""
    cumulants = under(wanted, UrsellClosure())
    cumulants.require(cumulants.workspace())
    if found.sector == landscape.condensed:
        start = checked(landscape, found, cumulants)
    else:
        start = _mean_field_in(checked(landscape, found, cumulants.lowered(1)), cumulants)
    if landscape.moves:  # The orbitals are those of the wavefunction, and this closure wants slightly other ones.
        if not is_traced(found.point) and found.tail > landscape.tolerable:
            text = "This state's orbitals are optimal for only a part of its depletion. Compare with fewer modes."
            warn([Diagnostic(Cause.STATE, text)])
        start = _adapted(landscape, start, _bosonic(switch_on(landscape.system, start, 0).truncate(2)).rdm(2))
    if wanted == cumulants:
        return switch_on(landscape.system, start, _TO_STAY, closure)
    return _bosonic(switch_on(landscape.system, start, _TO_LEAVE))


def ground_rdms(landscape: Landscape, wanted: Hierarchy, adiabatic: bool, closure: Closure | None = None) -> State:
    if wanted.order == 1:
        return mean_field_state(landscape, lowest_mean_field(landscape), wanted)
    if adiabatic:
        return _switched(
            landscape, best_affordable(landscape) if landscape.moves else lowest_mean_field(landscape), wanted, closure
        )
    found = best_affordable(landscape)
    known = 0.0 if is_traced(found.point) else found.tail
    if known >= landscape.tolerable or (found.sector == landscape.condensed and max(landscape.modes) > 1):
        return _switched(landscape, found, wanted)
    if known > _ROUGH_TAIL:
        text = f"On this many modes, the depletion is found only to about {_TAIL_TO_ERROR * known:.1%}."
        warn([Diagnostic(Cause.STATE, text)])
    return checked(landscape, found, wanted)


class Prescribed(Fock):
    """In place of a wavefunction, an RDM of order 2 that stays as it is. Only the orbitals are varied."""

    rho: Array

    def density(self, psi: Array, pieces: list[Array] | None = None) -> Array:
        return self.rho

    def apply(self, hamiltonian: Hamiltonian, psi: Array, pieces: list[Array] | None = None) -> Array:
        n = self.occupations.sum()
        return n * (n - 1) / 2 * jnp.vdot(self.rho, hamiltonian[0]).real * psi


@program
def newton_step(variational: Variational, orbitals: Array) -> Array:
    """The orbitals after one step towards the least energy of a `Prescribed` RDM.

    That energy changes under rotations among them, so where a search ends would depend on its path. A step does not.
    They are NaN if the step cannot be found.
    """
    psi = ONE_STATE
    constant = stop_gradient(variational)

    def moved(x: Array) -> Array:
        change = variational.project(orbitals, x)
        square = gram(change, change).T
        return transform(np.eye(len(square)) - square / 2 + 3 / 8 * square @ square, orbitals + change)

    def energy(x: Array) -> Array:
        return variational.energy(Point(psi, moved(x))) + EMPTY * variational.scale * jnp.vdot(x, x)

    spatial = constant.smoothing(Point(psi, fixed := stop_gradient(orbitals)))
    per_atom = hermitian_power(constant.one_body_density(constant.fock.density(psi)), lambda n: 1 / (n + EMPTY)).T

    def precondition(x: Array) -> Array:
        return constant.project(fixed, transform(per_atom, spatial(constant.project(fixed, x))))

    def solve(curvature: Linear, push: Array) -> Array:
        return checked_solve(
            curvature, constant.project(fixed, constant.project(fixed, push)), precondition, _MOST_STEPS
        )

    gradient, curvature = jax.linearize(jax.grad(energy), jnp.zeros(orbitals.shape))
    step = jax.lax.custom_linear_solve(curvature, -gradient, solve, symmetric=True)
    orbitals = moved(step * jax.lax.rsqrt(1 + _DAMPING * jnp.vdot(step, step)))
    return transform((3 * np.eye(len(per_atom)) - gram(orbitals, orbitals).T) / 2, orbitals)


def _adapted(landscape: Landscape, state: State, rho2: Array) -> State:
    """The state in the orbitals, near its own, that are best for this ρ₂."""
    fock = Prescribed([], state.modes, 2, [], np.eye(1, state.modes) * sum(landscape.particles), rho2)
    owners = landscape.representation.basis.owners.T * 1.0
    variational = Variational(landscape.system, *landscape.setting(True)[1:], fock, owners)
    orbitals = newton_step(variational, state.packed_orbitals)
    if not is_traced(plain := stop_gradient(orbitals)) and np.isnan(plain).any():
        text = 'The orbitals could not be adapted to the Ursell closure, so this state moves. Compare with "full".'
        warn([Diagnostic(Cause.STATE, text)])
        return state
    return dataclasses.replace(state, packed_orbitals=orbitals)
