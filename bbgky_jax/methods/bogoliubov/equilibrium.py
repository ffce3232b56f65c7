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
    Diagnostic,
    Scalar,
    Split,
    collecting,
    cond,
    full_products,
    is_traced,
    like,
    mesh_of,
    not_explained,
    program,
    rounded,
    stop_gradient,
    warn,
)
from ...diagnostics.table import diagnose_state
from ...fields.energy import Energy
from ...fields.groups import in_groups
from ...fields.rows import Quasiparticles, across, per_species
from ...fields.tangents import forces
from ...fock.packing import to_complex
from ...states.abilities import Ensemble, mesh_for
from ...states.arguments import pack_orbitals, stack_species
from ...states.state import State
from ...stationary.condensed.convexity import is_convex_on_grid
from ...stationary.condensed.field import in_phase, may_be_real
from ...stationary.condensed.mean_field import lowest_mean_field
from ...stationary.magnetisation import magnetised_mean_field, with_penalty_of
from ...stationary.search.landscape import Landscape, with_one_orbital_each
from ...stationary.verdict import checked, diagnose_grid, require_confinement
from ...systems.base import System
from ...systems.continuum import check_masses
from ...systems.lee_huang_yang import check_quasiparticles
from ...systems.spaces import by_species
from ..base import StateRequest
from . import dense
from .checks import BOGOLIUBOV_CHECKS, diagnose_heat
from .equation import BogoliubovEquation
from .representation import Bogoliubov
from .sampled import Curvature, ModeFunctions, complex_mode_functions, real_mode_functions
from .sampling import draws
from .softest import GAP, require_gap

_GOAL = 1e-11  # The residual of φ enters the quasiparticles to first order, so it is driven lower than for an energy.
_ROUNDED = 3e-3  # Of the depleted atoms. So many false ones stay below the error of the samples.


@program
def condensate_of(state: State) -> State:
    own = cast(Bogoliubov, state.representation)
    representation = with_one_orbital_each(state.representation.lowered(1))
    orbitals = list(by_species(state.space, to_complex(state.coefficients[:, 0]) / np.sqrt(own.portions)))
    if not representation.basis.moves:
        return State(representation.condensates(orbitals), None, state.count, representation)
    coefficients = representation.condensates([np.ones(1, complex)] * len(orbitals))
    return State(
        coefficients, pack_orbitals(stack_species([x[:, None] for x in orbitals])), state.count, representation
    )


def _as_guess(system: System, guess: State | None, count: Array) -> State | None:
    if guess is None:
        return None
    guess.check_order(1)
    if isinstance(guess.representation, Ensemble):
        raise ValueError("guess is a Wigner ensemble. Give a condensate of order 1.")
    if not guess.representation.basis.fits(system.space) or stop_gradient(guess.count) != count:
        raise ValueError(f"guess is {guess}, which differs in particles or space from what is asked for.")
    return stop_gradient(condensate_of(guess) if isinstance(guess.representation, Bogoliubov) else guess)


def _diagonalised(energy: Energy, phi: Array, scale: Array, temperature: Array | None) -> ModeFunctions:
    """The mode functions from dense matrices, real if φ is. They are NaN if a mode is unstable or has no gap."""
    lift = jnp.exp(jnp.round(jnp.log(scale)))  # It mixes the mode functions, so it must not follow a small change of h.
    curvature = dense.hessian(Curvature.about(energy, Split.of(phi)), lift)
    real = not jnp.iscomplexobj(phi)
    if real:
        curvature = jax.tree.map(jnp.real, curvature)
    modes = (dense.real_modes if real else dense.complex_modes)(curvature)
    columns = modes[:2] if temperature is None else dense.thermal_mode_functions(modes, temperature)
    gapped = jnp.where(dense.is_above(jax.lax.stop_gradient(curvature), GAP * scale), 1.0, np.nan)

    def response(forces: Array) -> Array:
        return dense.static_response(modes, forces[0].real if real else forces[0])[None]

    us, vs = (across(Split.of(phi), Split.of(gapped * x.T), energy.species) for x in columns)
    return ModeFunctions(us, vs, response)


class _Wanted(NamedTuple):
    """What is wanted besides the condensate."""

    kind: Bogoliubov
    particles: Array
    scale: Array
    temperature: Array | None
    random: Array | None  # The draws, if it is sampled.
    precision: np.dtype  # That of their series.


def _sampled(energy: Energy, phi: Array, request: _Wanted) -> ModeFunctions:
    representation, _, _, temperature, random, precision = request
    curvature = Curvature.about(energy, Split.of(phi))
    exact = representation.mode_pairs - representation.samples
    assert random is not None
    if not jnp.iscomplexobj(phi) and temperature is None:
        return real_mode_functions(curvature, representation.space, exact, random, precision)
    temperature = jnp.zeros(()) if temperature is None else temperature
    return complex_mode_functions(curvature, representation.space, exact, random, precision, temperature)


def _pushes(
    shared: tuple[Energy, Split, Split | None], quasiparticles: Quasiparticles, first: Scalar
) -> Quasiparticles:
    energy, phi, beyond = shared
    return forces(energy, phi, quasiparticles, None if beyond is None else beyond * first)


def _with_delta(
    representation: Bogoliubov, energy: Energy, phi: Split, found: ModeFunctions, count: Array
) -> Quasiparticles:
    """The mode functions per atom, with the 1/N correction at which their forces balance."""
    quasiparticles = like(representation.without_delta(found.u * count**-0.5, found.v * count**-0.5), found.u.real)
    phi = like(phi, found.u.real)
    pushes = in_groups(_pushes, (energy, phi, energy.beyond(phi)), quasiparticles).delta_phi.whole
    # The fractions of the exact mode functions are found as one.
    exact = representation.delta_rows - representation.samples
    delta_rows = found.response(jnp.concatenate([pushes[:exact].sum(0, keepdims=True), pushes[exact:]]))
    return quasiparticles._replace(delta_phi=Split.of(jnp.pad(delta_rows, ((exact - 1, 0), (0, 0)))))


@program
def _dressed(system: System, phi: Array, real: bool, request: _Wanted) -> tuple[Array, Array]:
    """The coefficients, or NaN if a mode is unstable or has no gap. With the atoms that rounding has depleted."""
    representation, count, scale, temperature, random, precision = request
    if real:
        phi = phi.real * jnp.sqrt(representation.portions / per_species(phi.real**2, representation.species_count))
    equation = BogoliubovEquation(system, representation, count).hoisted()
    energy = equation.energy_at(0.0)
    with full_products(precision):
        if representation.samples:
            found = _sampled(energy, phi, request)
        else:
            found = _diagonalised(energy, phi, scale, temperature)
        quasiparticles = _with_delta(representation, energy, Split.of(phi), found, count)
    coefficients = equation.settled(0.0, representation.joined(Split.of(phi), rounded(quasiparticles, DOUBLE)))
    mesh = None if random is None else mesh_of(random)
    return representation.placed(coefficients, mesh), jnp.asarray(found.false_atoms, float)


def _diagnose_rounding(false_atoms: float, depleted_atoms: float, precision: str) -> list[Diagnostic]:
    if precision == "double" or false_atoms <= _ROUNDED * depleted_atoms:
        return []
    text = (
        f"Single precision is not enough for this state: up to {false_atoms:.2g} of its {depleted_atoms:.3g} depleted "
        'atoms come from rounding, as its fastest modes are so much faster than its slowest. Use precision="double".'
    )
    return [Diagnostic(Cause.ROUNDING, text)]


@program
def _series(equation: BogoliubovEquation, state: State) -> dict[str, Array]:
    return equation.series_at_rest(0.0, state.coefficients)


def in_equilibrium(
    asked: StateRequest, temperature: Array | None = None, draw: Callable[[int, int, int], np.ndarray] = draws
) -> State:
    """The thermal state, or without a temperature the ground state. `draw` gives the random numbers of samples."""
    system, representation, count, seed, precision, devices, guess, magnetisation, goal = asked[:9]
    thermal = temperature is not None
    is_real_system = may_be_real(system)
    mesh = mesh_for(representation, devices)
    if thermal or (representation.samples and not is_real_system):
        representation = representation.paired()
        mesh = mesh_for(representation, devices)
        representation.require(representation.workspace(), mesh)
    check_masses(system)
    check_quasiparticles(stop_gradient(system), thermal)
    random = None
    if representation.samples:
        random = representation.placed(draw(seed, representation.samples, 2 * representation.modes), mesh)
    require_confinement(system)
    landscape = Landscape(
        system, with_one_orbital_each(representation.lowered(1)), count, _as_guess(system, guess, count), goal
    )
    landscape.goal = _GOAL if goal is None else goal
    if magnetisation is None:
        found = lowest_mean_field(landscape)
    else:
        landscape, found = magnetised_mean_field(landscape, magnetisation)
    if magnetisation is not None:
        system = with_penalty_of(system, landscape.constant_system)
    with collecting(silent=True) as diagnostics:  # A search that fails says nothing else.
        plain = checked(landscape, found, landscape.representation)
        if (
            not is_traced(found.point)
            and plain.on_grid
            and not is_convex_on_grid(landscape.constant_system, found.objective.counts)
        ):
            diagnose_grid(landscape.constant_system, stop_gradient(plain))  # It raises after a collapse.
    phi, is_real = in_phase(landscape.followed(found), found.objective.counts)
    request = _Wanted(
        representation,
        count,
        landscape.scale,
        temperature,
        random,
        PRECISIONS[precision] if representation.samples else DOUBLE,
    )
    real, general = (partial(_dressed, system, phi, x, request) for x in (True, False))
    coefficients, false_atoms = cond(is_real_system and stop_gradient(is_real), real, general)
    state = State(representation.placed(coefficients, mesh), None, count, representation)
    if is_traced(constant := stop_gradient(state)):  # Nothing can be raised, so a search that failed gives NaN.
        return dataclasses.replace(state, coefficients=state.coefficients + 0 * stop_gradient(plain).coefficients.sum())
    series = jax.device_get(
        _series(BogoliubovEquation(landscape.constant_system, representation, constant.count), constant)
    )
    require_gap(landscape, found, series["depletion"], thermal, bool(representation.samples))
    diagnostics += _diagnose_rounding(
        float(stop_gradient(false_atoms)), float(stop_gradient(count)) * series["depletion"], precision
    )
    if temperature is not None:
        diagnostics += diagnose_heat(landscape.constant_system, constant, float(stop_gradient(temperature)))
    diagnostics += not_explained(diagnostics, diagnose_grid(landscape.constant_system, constant))
    warn([*diagnostics, *diagnose_state(representation, series, BOGOLIUBOV_CHECKS)])
    return state
