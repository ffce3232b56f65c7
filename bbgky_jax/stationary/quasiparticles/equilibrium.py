"""Ground and thermal states at the order "bogoliubov": the lowest mean field, and its quasiparticles."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import (
    Array,
    Split,
    as_count,
    as_scalar,
    beyond,
    collecting,
    either,
    held,
    is_traced,
    ketbra,
    program,
    warn,
)
from ...dynamics.bases import FixedBasis, MovingOrbitals
from ...dynamics.methods import Order, for_order
from ...dynamics.representations.base import Truncation
from ...dynamics.representations.bogoliubov import Bogoliubov
from ...dynamics.representations.rdm import Rdm
from ...fields.energy import Energy
from ...fields.rows import across
from ...fields.sampling import draws
from ...fields.tangents import forces
from ...fock.packing import pack, to_complex, to_parts
from ...results.all_mode_signs import all_mode_signs
from ...states.arguments import ModeCounts, Particles, plan_state, sampling_of
from ...states.state import State, check_state
from ...systems.base import System
from ...systems.spaces import is_grid
from ..condensed.mean_field import lowest_mean_field
from ..search.landscape import Landscape
from ..verdict import checked, doubts_about_grid, doubts_about_heat, require_confinement
from . import dense
from .sampled import Columns, Curvature, complex_columns, real_columns
from .softest import GAP, require_gap

_GOAL = 1e-11  # The residual of φ enters the quasiparticles to first order, so it is driven lower than for an energy.
_REAL = 1e-7  # The imaginary part of φ that the residual of its search explains.


def is_on_all_modes(system: System, order: Order) -> bool:
    return issubclass(for_order(order, system.space).kind, Bogoliubov)


def _order_one(system: System) -> Rdm:
    space = system.space
    return Rdm(MovingOrbitals(space, 1) if is_grid(space) else FixedBasis(space, space.size), 1)


def mean_field_of(system: System, state: State) -> State:
    """The condensate of a state on all modes, as a state of order 1. Any other state stays as it is."""
    if state.representation.dense_order:
        return state
    phi, kind = to_complex(state.coefficients[:, 0]), _order_one(system)
    if kind.basis.moves:
        return State(np.ones((1, 1)), to_parts(phi[None]), state.count, kind)
    return State(pack(ketbra(phi, phi)), None, state.count, kind)


def _as_guess(system: System, guess: State | None, count: Array) -> State | None:
    if guess is None:
        return None
    check_state(guess)
    guess.holds(1)
    if not guess.representation.basis.shares(system.space) or held(guess.count) != count:
        raise ValueError(f"guess is {guess}, which differs in particles or space from what is asked for.")
    return held(mean_field_of(system, guess))


@program
def _in_phase(orbitals: Array) -> tuple[Array, Array]:
    """φ with the phase that makes it most nearly real, and whether it then is."""
    phi = to_complex(orbitals)[0]
    phi *= jnp.exp(-0.5j * jnp.angle(jax.lax.stop_gradient(phi @ phi)))
    return phi, jnp.linalg.norm(jax.lax.stop_gradient(phi.imag)) < _REAL


def _may_be_real(system: System) -> bool:
    """Whether the Hamiltonian is, and with it any derivative that may be taken."""
    if is_grid(system.space):
        return system.rotation is None
    if is_traced(system) or system.driven:
        return not any(jnp.iscomplexobj(x) for x in jax.eval_shape(lambda: system.at(0.0)))
    return not any(np.any(np.imag(x)) for x in (system.h, system.v))


def _diagonalised(energy: Energy, phi: Array, scale: Array, temperature: Array | None) -> Columns:
    """From dense matrices, which are real if φ is. They are NaN if a mode is unstable or has no gap."""
    curvature, real = dense.hessian(Curvature.about(energy, Split.of(phi)), scale), not jnp.iscomplexobj(phi)
    if real:
        curvature = jax.tree.map(jnp.real, curvature)
    modes = (dense.real_modes if real else dense.complex_modes)(curvature)
    columns = modes[:2] if temperature is None else dense.thermal_columns(modes, temperature)
    gapped = jnp.where(dense.is_above(jax.lax.stop_gradient(curvature), GAP * scale), 1.0, np.nan)

    def response(forces: Array) -> Array:
        return dense.static_response(modes, forces[0].real if real else forces[0])[None]

    us, vs = (across(Split.of(phi), Split.of(gapped * x.T)) for x in columns)
    return Columns(us, vs, response)


class Request(NamedTuple):
    """What is wanted besides the condensate."""

    kind: Bogoliubov
    particles: Array
    scale: Array
    temperature: Array | None
    random: Array | None  # The draws, if it is sampled.


def _sampled(energy: Energy, phi: Array, request: Request) -> Columns:
    kind, _, _, temperature, random = request
    curvature, exact = Curvature.about(energy, Split.of(phi)), kind.columns - kind.samples
    assert random is not None
    if not jnp.iscomplexobj(phi) and temperature is None:
        return real_columns(curvature, kind.space, exact, random)
    return complex_columns(curvature, kind.space, exact, random, jnp.zeros(()) if temperature is None else temperature)


@program
def _dressed(system: System, phi: Array, real: bool, request: Request) -> Array:
    """The coefficients, or NaN if a mode is unstable or has no gap."""
    kind, count, scale, temperature, _ = request
    phi, now = phi.real / jnp.linalg.norm(phi.real) if real else phi, kind.elements(system, 0.0, None, count)
    energy, condensate = kind.generators(now, Truncation(None, count, False)), Split.of(phi)
    found = _sampled(energy, phi, request) if kind.samples else _diagonalised(energy, phi, scale, temperature)
    cloud = kind.unshifted(found.u * count**-0.5, found.v * count**-0.5)

    pushes = kind.by_shares(partial(forces, energy, condensate), cloud, energy.beyond(condensate)).shift
    coefficients = kind.joined(condensate, cloud._replace(shift=Split.of(found.response(pushes.whole))))
    return kind.settled(coefficients, lambda: now.v, count)


@program
def _series(system: System, state: State) -> dict[str, Array]:
    kind = state.representation
    series = kind.series(state.coefficients, kind.elements(system, 0.0, None, state.count), system, state.count)
    return {name: x[None] for name, x in series.items()}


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
) -> State:
    """The thermal state, or without a temperature the ground state."""
    thermal, may_be_real = temperature is not None, _may_be_real(system)
    paired = thermal or (samples is not None and not may_be_real)
    sampled = sampling_of(system, order, samples, seed)
    kind, count = plan_state("This state", Bogoliubov, system, particles, order, modes, paired=paired, **sampled)
    random = draws(as_count("seed", seed, 0), kind.samples, 2 * kind.modes) if kind.samples else None
    require_confinement(system)
    goal = None if tolerance is None else as_scalar("tolerance", tolerance, above=0)
    land = Landscape(system, _order_one(system), count, _as_guess(system, guess, count), goal)
    land.goal = _GOAL if goal is None else goal
    found = lowest_mean_field(land)
    with collecting(silent=True) as doubts:  # A search that fails says nothing else.
        plain = checked(land, found, land.representation)
        if not is_traced(found.point):
            doubts_about_grid(land.still, held(plain))  # It raises after a collapse.
    phi, is_real = _in_phase(land.followed(found).orbitals)
    request = Request(kind, count, land.scale, temperature, random)
    real, general = (partial(_dressed, system, phi, x, request) for x in (True, False))
    coefficients = either(may_be_real and held(is_real), real, general)
    state = State(coefficients, None, count, kind)
    if is_traced(still := held(state)):  # Nothing can be raised, so a search that failed gives NaN.
        return dataclasses.replace(state, coefficients=coefficients + 0 * held(plain).coefficients.sum())
    series = jax.device_get(_series(land.still, still))
    require_gap(land, found, series["depletion"][0], thermal, bool(kind.samples))
    if temperature is not None:
        doubts += doubts_about_heat(land.still, still, float(held(temperature)))
    doubts += beyond(doubts, doubts_about_grid(land.still, still))
    warn([*doubts, *(sign.doubt for sign in all_mode_signs(None, series))])
    return state
