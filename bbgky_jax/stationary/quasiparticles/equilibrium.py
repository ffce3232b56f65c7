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
    Devices,
    Doubt,
    Scalar,
    Split,
    as_count,
    as_scalar,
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
from ...dynamics.methods import Order, for_order
from ...dynamics.representations.abilities import mesh_for
from ...dynamics.representations.base import Truncation
from ...dynamics.representations.bogoliubov import Bogoliubov
from ...fields.energy import Energy
from ...fields.groups import in_groups
from ...fields.rows import Cloud, across, per_species
from ...fields.sampling import draws
from ...fields.tangents import forces
from ...fock.packing import to_complex
from ...results.all_mode_signs import all_mode_signs
from ...states.arguments import ModeCounts, Particles, pack_orbitals, plan_state, sampling_of, stack_species
from ...states.state import State
from ...systems.base import System
from ...systems.continuum import check_masses
from ...systems.lee_huang_yang import check_quasiparticles
from ...systems.spaces import by_species
from ..condensed.convexity import is_convex_on_grid
from ..condensed.field import in_phase, may_be_real
from ..condensed.mean_field import lowest_mean_field
from ..magnetisation import held_mean_field, with_penalty_of
from ..search.landscape import Landscape, order_one
from ..verdict import checked, doubts_about_grid, doubts_about_heat, require_confinement
from . import dense
from .sampled import Columns, Curvature, complex_columns, real_columns
from .softest import GAP, require_gap

_GOAL = 1e-11  # The residual of φ enters the quasiparticles to first order, so it is driven lower than for an energy.
_ROUNDED = 3e-3  # Of the depleted atoms. So many false ones stay below the error of the samples.


def is_on_all_modes(system: System, order: Order) -> bool:
    return issubclass(for_order(order, system.space).kind, Bogoliubov)


def mean_field_of(state: State) -> State:
    """The condensate of a state on all modes, as a state of order 1. Any other state stays as it is."""
    if not isinstance(state.representation, Bogoliubov):
        return state
    return _condensate_of(state)


@program
def _condensate_of(state: State) -> State:
    own, kind = cast(Bogoliubov, state.representation), order_one(state.representation)
    orbitals = list(by_species(state.space, to_complex(state.coefficients[:, 0]) / np.sqrt(own.portions)))
    if not kind.basis.moves:
        return State(kind.condensates(orbitals), None, state.count, kind)
    coefficients = kind.condensates([np.ones(1, complex)] * len(orbitals))
    return State(coefficients, pack_orbitals(stack_species([x[:, None] for x in orbitals])), state.count, kind)


def _as_guess(system: System, guess: State | None, count: Array) -> State | None:
    if guess is None:
        return None
    guess.holds(1)
    if guess.order == "wigner":
        raise ValueError("guess is a Wigner ensemble. Give a condensate of order 1.")
    if not guess.representation.basis.shares(system.space) or held(guess.count) != count:
        raise ValueError(f"guess is {guess}, which differs in particles or space from what is asked for.")
    return held(mean_field_of(guess))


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


class Request(NamedTuple):
    """What is wanted besides the condensate."""

    kind: Bogoliubov
    particles: Array
    scale: Array
    temperature: Array | None
    random: Array | None  # The draws, if it is sampled.
    precision: np.dtype  # That of their series.


def _sampled(energy: Energy, phi: Array, request: Request) -> Columns:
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
def _dressed(system: System, phi: Array, real: bool, request: Request) -> tuple[Array, Array]:
    """The coefficients, or NaN if a mode is unstable or has no gap. With the atoms that rounding has depleted."""
    kind, count, scale, temperature, random, precision = request
    if real:
        phi = phi.real * jnp.sqrt(kind.portions / per_species(phi.real**2, kind.species_count))
    now = kind.elements(system, 0.0, None, count)
    energy = kind.generators(now, Truncation(None, count, False))
    with full_products(precision):
        found = _sampled(energy, phi, request) if kind.samples else _diagonalised(energy, phi, scale, temperature)
        cloud = _shifted(kind, energy, Split.of(phi), found, count)
    coefficients = kind.settled(kind.joined(Split.of(phi), rounded(cloud, DOUBLE)), lambda: now, count)
    return kind.placed(coefficients, None if random is None else mesh_of(random)), jnp.asarray(found.false_atoms, float)


@program
def _series(system: System, state: State) -> dict[str, Array]:
    kind = state.representation
    series = kind.series(state.coefficients, kind.elements(system, 0.0, None, state.count), system, state.count)
    series.pop("speeds", None)  # Only a run is judged by them, and they would take five times the state's memory.
    return {name: x[None] for name, x in series.items()}


def _doubts_about_rounding(false_atoms: float, depleted_atoms: float, precision: str) -> list[Doubt]:
    if precision == "double" or false_atoms <= _ROUNDED * depleted_atoms:
        return []
    text = (
        f"Single precision is not enough for this state: up to {false_atoms:.2g} of its {depleted_atoms:.3g} depleted "
        'atoms come from rounding, as its fastest modes are so much faster than its slowest. Use precision="double".'
    )
    return [Doubt(Cause.ROUNDING, text)]


def in_equilibrium(
    system: System,
    particles: Particles,
    order: Order,
    modes: ModeCounts,
    temperature: Array | None = None,
    guess: State | None = None,
    tolerance: float | None = None,
    samples: int | None = None,
    seed: int = 0,
    precision: str = "double",
    devices: Devices = None,
    magnetisation: Array | None = None,
    draw: Callable[[int, int, int], np.ndarray] = draws,
) -> State:
    """The thermal state, or without a temperature the ground state."""
    thermal, is_real_system = temperature is not None, may_be_real(system)
    paired = thermal or (samples is not None and not is_real_system)
    sampled = sampling_of(system, order, samples, seed)
    kind, count = plan_state(
        "This state", Bogoliubov, system, particles, order, modes, precision, devices, paired=paired, **sampled
    )
    check_masses(system)
    check_quasiparticles(held(system), thermal)
    mesh, seed = mesh_for(kind, devices), as_count("seed", seed, 0)
    random = kind.placed(draw(seed, kind.samples, 2 * kind.modes), mesh) if kind.samples else None
    require_confinement(system)
    goal = None if tolerance is None else as_scalar("tolerance", tolerance, above=0)
    land = Landscape(system, order_one(kind), count, _as_guess(system, guess, count), goal)
    land.goal = _GOAL if goal is None else goal
    land, found = (land, lowest_mean_field(land)) if magnetisation is None else held_mean_field(land, magnetisation)
    if magnetisation is not None:
        system = with_penalty_of(system, land.still)
    with collecting(silent=True) as doubts:  # A search that fails says nothing else.
        plain = checked(land, found, land.representation)
        if not is_traced(found.point) and plain.on_grid and not is_convex_on_grid(land.still, found.objective.counts):
            doubts_about_grid(land.still, held(plain))  # It raises after a collapse.
    phi, is_real = in_phase(land.followed(found), found.objective.counts)
    request = Request(kind, count, land.scale, temperature, random, PRECISIONS[precision] if kind.samples else DOUBLE)
    real, general = (partial(_dressed, system, phi, x, request) for x in (True, False))
    coefficients, false_atoms = either(is_real_system and held(is_real), real, general)
    state = State(kind.placed(coefficients, mesh), None, count, kind)
    if is_traced(still := held(state)):  # Nothing can be raised, so a search that failed gives NaN.
        return dataclasses.replace(state, coefficients=state.coefficients + 0 * held(plain).coefficients.sum())
    series = jax.device_get(_series(land.still, still))
    require_gap(land, found, series["depletion"][0], thermal, bool(kind.samples))
    doubts += _doubts_about_rounding(float(held(false_atoms)), float(held(count)) * series["depletion"][0], precision)
    if temperature is not None:
        doubts += doubts_about_heat(land.still, still, float(held(temperature)))
    doubts += beyond(doubts, doubts_about_grid(land.still, still))
    warn([*doubts, *(sign.doubt for sign in all_mode_signs(None, series))])
    return state
