"""Ground and thermal states at the order "bogoliubov": the lowest mean field, and its quasiparticles."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from ...base import (
    DOUBLE,
    PRECISIONS,
    Array,
    Cause,
    Doubt,
    Scalar,
    Split,
    beyond,
    collecting,
    either,
    full_products,
    held,
    is_traced,
    like,
    mesh_of,
    program,
    rounded,
    warn,
)
from ...diagnostics.table import diagnose_state
from ...fields.energy import Energy
from ...fields.groups import in_groups
from ...fields.rows import Cloud, across, per_species
from ...fields.tangents import forces
from ...fock.packing import to_complex
from ...states.abilities import Ensemble, mesh_for
from ...states.arguments import pack_orbitals, stack_species
from ...states.state import State
from ...stationary.condensed.convexity import is_convex_on_grid
from ...stationary.condensed.field import in_phase, may_be_real
from ...stationary.condensed.mean_field import lowest_mean_field
from ...stationary.magnetisation import held_mean_field, with_penalty_of
from ...stationary.search.landscape import Landscape, with_one_orbital_each
from ...stationary.verdict import checked, doubts_about_grid, require_confinement
from ...systems.base import System
from ...systems.continuum import check_masses
from ...systems.lee_huang_yang import check_quasiparticles
from ...systems.spaces import by_species
from ..base import StateRequest
from . import dense
from .checks import BOGOLIUBOV_CHECKS, doubts_about_heat
from .equation import BogoliubovEquation
from .representation import Bogoliubov
from .sampled import Columns, Curvature, complex_columns, real_columns
from .sampling import draws
from .softest import GAP, require_gap

_GOAL = 1e-11  # The residual of φ enters the quasiparticles to first order, so it is driven lower than for an energy.
_ROUNDED = 3e-3  # Of the depleted atoms. So many false ones stay below the error of the samples.


@program
def condensate_of(state: State) -> State:
    own, kind = cast(Bogoliubov, state.representation), with_one_orbital_each(state.representation.lowered(1))
    orbitals = list(by_species(state.space, to_complex(state.coefficients[:, 0]) / np.sqrt(own.portions)))
    if not kind.basis.moves:
        return State(kind.condensates(orbitals), None, state.count, kind)
    coefficients = kind.condensates([np.ones(1, complex)] * len(orbitals))
    return State(coefficients, pack_orbitals(stack_species([x[:, None] for x in orbitals])), state.count, kind)


def _as_guess(system: System, guess: State | None, count: Array) -> State | None:
    if guess is None:
        return None
    guess.holds(1)
    if isinstance(guess.representation, Ensemble):
        raise ValueError("guess is a Wigner ensemble. Give a condensate of order 1.")
    if not guess.representation.basis.shares(system.space) or held(guess.count) != count:
        raise ValueError(f"guess is {guess}, which differs in particles or space from what is asked for.")
    return held(condensate_of(guess) if isinstance(guess.representation, Bogoliubov) else guess)


def _diagonalised(energy: Energy, phi: Array, scale: Array, temperature: Array | None) -> Columns:
    """From dense matrices, which are real if φ is. They are NaN if a mode is unstable or has no gap."""
    lift = jnp.exp(jnp.round(jnp.log(scale)))  # It mixes the columns, so it must not follow a small change of h.
    curvature, real = dense.hessian(Curvature.about(energy, Split.of(phi)), lift), not jnp.iscomplexobj(phi)
    if real:
        curvature = jax.tree.map(jnp.real, curvature)
    modes = (dense.real_modes if real else dense.complex_modes)(curvature)
    columns = modes[:2] if temperature is None else dense.thermal_columns(modes, temperature)
    gapped = jnp.where(dense.is_above(jax.lax.stop_gradient(curvature), GAP * scale), 1.0, np.nan)

    def response(forces: Array) -> Array:
        return dense.static_response(modes, forces[0].real if real else forces[0])[None]

    us, vs = (across(Split.of(phi), Split.of(gapped * x.T), energy.species) for x in columns)
    return Columns(us, vs, response)


class _Wanted(NamedTuple):
    """What is wanted besides the condensate."""

    kind: Bogoliubov
    particles: Array
    scale: Array
    temperature: Array | None
    random: Array | None  # The draws, if it is sampled.
    precision: np.dtype  # That of their series.


def _sampled(energy: Energy, phi: Array, request: _Wanted) -> Columns:
    kind, _, _, temperature, random, precision = request
    curvature, exact = Curvature.about(energy, Split.of(phi)), kind.columns - kind.samples
    assert random is not None
    if not jnp.iscomplexobj(phi) and temperature is None:
        return real_columns(curvature, kind.space, exact, random, precision)
    temperature = jnp.zeros(()) if temperature is None else temperature
    return complex_columns(curvature, kind.space, exact, random, precision, temperature)


def _pushes(shared: tuple[Energy, Split, Split | None], cloud: Cloud, first: Scalar) -> Cloud:
    energy, phi, beyond = shared
    return forces(energy, phi, cloud, None if beyond is None else beyond * first)


def _shifted(kind: Bogoliubov, energy: Energy, phi: Split, found: Columns, count: Array) -> Cloud:
    """The columns per atom, with the shift at which their forces balance."""
    cloud = like(kind.unshifted(found.u * count**-0.5, found.v * count**-0.5), found.u.real)
    phi = like(phi, found.u.real)
    pushes = in_groups(_pushes, (energy, phi, energy.beyond(phi)), cloud).shift.whole
    exact = kind.shifts - kind.samples  # The shares of the exact columns are found as one.
    shifts = found.response(jnp.concatenate([pushes[:exact].sum(0, keepdims=True), pushes[exact:]]))
    return cloud._replace(shift=Split.of(jnp.pad(shifts, ((exact - 1, 0), (0, 0)))))


@program
def _dressed(system: System, phi: Array, real: bool, request: _Wanted) -> tuple[Array, Array]:
    """The coefficients, or NaN if a mode is unstable or has no gap. With the atoms that rounding has depleted."""
    kind, count, scale, temperature, random, precision = request
    if real:
        phi = phi.real * jnp.sqrt(kind.portions / per_species(phi.real**2, kind.species_count))
    equation = BogoliubovEquation(system, kind, count).hoisted()
    energy = equation.energy_at(0.0)
    with full_products(precision):
        found = _sampled(energy, phi, request) if kind.samples else _diagonalised(energy, phi, scale, temperature)
        cloud = _shifted(kind, energy, Split.of(phi), found, count)
    coefficients = equation.settled(0.0, kind.joined(Split.of(phi), rounded(cloud, DOUBLE)))
    return kind.placed(coefficients, None if random is None else mesh_of(random)), jnp.asarray(found.false_atoms, float)


def _doubts_about_rounding(false_atoms: float, depleted_atoms: float, precision: str) -> list[Doubt]:
    if precision == "double" or false_atoms <= _ROUNDED * depleted_atoms:
        return []
    text = (
        f"Single precision is not enough for this state: up to {false_atoms:.2g} of its {depleted_atoms:.3g} depleted "
        'atoms come from rounding, as its fastest modes are so much faster than its slowest. Use precision="double".'
    )
    return [Doubt(Cause.ROUNDING, text)]


@program
def _series(equation: BogoliubovEquation, state: State) -> dict[str, Array]:
    return equation.series_at_rest(0.0, state.coefficients)


def in_equilibrium(
    asked: StateRequest, temperature: Array | None = None, draw: Callable[[int, int, int], np.ndarray] = draws
) -> State:
    """The thermal state, or without a temperature the ground state. `draw` gives the random numbers of samples."""
    system, kind, count, seed, precision, devices, guess, magnetisation, goal = asked[:9]
    thermal = temperature is not None
    is_real_system = may_be_real(system)
    mesh = mesh_for(kind, devices)
    if thermal or (kind.samples and not is_real_system):
        kind = kind.paired()
        mesh = mesh_for(kind, devices)
        kind.require(kind.workspace(), mesh)
    check_masses(system)
    check_quasiparticles(held(system), thermal)
    random = kind.placed(draw(seed, kind.samples, 2 * kind.modes), mesh) if kind.samples else None
    require_confinement(system)
    land = Landscape(system, with_one_orbital_each(kind.lowered(1)), count, _as_guess(system, guess, count), goal)
    land.goal = _GOAL if goal is None else goal
    land, found = (land, lowest_mean_field(land)) if magnetisation is None else held_mean_field(land, magnetisation)
    if magnetisation is not None:
        system = with_penalty_of(system, land.still)
    with collecting(silent=True) as doubts:  # A search that fails says nothing else.
        plain = checked(land, found, land.representation)
        if not is_traced(found.point) and plain.on_grid and not is_convex_on_grid(land.still, found.objective.counts):
            doubts_about_grid(land.still, held(plain))  # It raises after a collapse.
    phi, is_real = in_phase(land.followed(found), found.objective.counts)
    request = _Wanted(kind, count, land.scale, temperature, random, PRECISIONS[precision] if kind.samples else DOUBLE)
    real, general = (partial(_dressed, system, phi, x, request) for x in (True, False))
    coefficients, false_atoms = either(is_real_system and held(is_real), real, general)
    state = State(kind.placed(coefficients, mesh), None, count, kind)
    if is_traced(still := held(state)):  # Nothing can be raised, so a search that failed gives NaN.
        return dataclasses.replace(state, coefficients=state.coefficients + 0 * held(plain).coefficients.sum())
    series = jax.device_get(_series(BogoliubovEquation(land.still, kind, still.count), still))
    require_gap(land, found, series["depletion"], thermal, bool(kind.samples))
    doubts += _doubts_about_rounding(float(held(false_atoms)), float(held(count)) * series["depletion"], precision)
    if temperature is not None:
        doubts += doubts_about_heat(land.still, still, float(held(temperature)))
    doubts += beyond(doubts, doubts_about_grid(land.still, still))
    warn([*doubts, *diagnose_state(kind, series, BOGOLIUBOV_CHECKS)])
    return state
