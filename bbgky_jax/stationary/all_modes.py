"""Ground and thermal states at the order "bogoliubov": the lowest mean field, and its quasiparticles."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Split, as_scalar, collecting, either, held, is_traced, ketbra, program, warn
from ..dynamics.bases import FixedBasis, MovingOrbitals
from ..dynamics.equations.bogoliubov import Cloud, across, collisions
from ..dynamics.methods import Order, for_order
from ..dynamics.representations.bogoliubov import Bogoliubov
from ..dynamics.representations.rdm import Rdm
from ..fock.packing import pack, to_complex, to_parts
from ..results.health import all_mode_signs
from ..states.arguments import ModeCounts, Particles, plan_state
from ..states.state import State, check_state
from ..systems.base import System
from ..systems.spaces import is_grid
from . import quasiparticles
from .landscape import Landscape
from .mean_field import lowest_mean_field
from .softest import GAP, require_gap
from .verdict import checked, doubts_about_grid, require_confinement

_GOAL = 1e-11  # The residual of φ enters the quasiparticles to first order, so it is driven lower than for an energy.
_REAL = 1e-7  # The imaginary part of φ that the residual of its search explains.


def is_on_all_modes(system: System, order: Order) -> bool:
    return issubclass(for_order(order, system.space).kind, Bogoliubov)


def _order_one(system: System) -> Rdm:
    space = system.space
    return Rdm(MovingOrbitals(space, 1) if is_grid(space) else FixedBasis(space, space.size), 1)


def mean_field_of(system: System, state: State) -> State:
    """The condensate of a state on all modes, as a state of order 1."""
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
    return held(mean_field_of(system, guess) if isinstance(guess.representation, Bogoliubov) else guess)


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


@program
def _dressed(
    system: System, kind: Bogoliubov, phi: Array, count: Array, scale: Array, temperature: Array | None, real: bool
) -> Array:
    """The coefficients, or NaN if a mode is unstable or has no gap."""
    h, v = kind.basis.elements(system, 0.0, None)[:2]
    phi = phi.real / jnp.linalg.norm(phi.real) if real else phi
    curvature = quasiparticles.hessian(h, v, count - 1, phi, scale)
    if real:
        curvature = jax.tree.map(jnp.real, curvature)
    modes = (quasiparticles.real_modes if real else quasiparticles.complex_modes)(curvature)
    columns = modes[:2] if temperature is None else quasiparticles.thermal_columns(modes, temperature)
    condensate = Split.of(phi)
    cloud = Cloud(condensate[None] * 0.0, *(across(condensate, Split.of(x.T / jnp.sqrt(count))) for x in columns))
    force = collisions(kind.elements(system, 0.0, None).v, count - 1, condensate, cloud).shift.whole[0]
    shift = quasiparticles.static_response(modes, force.real if real else force)
    gapped = quasiparticles.is_above(jax.lax.stop_gradient(curvature), GAP * scale)
    return kind.joined(condensate, cloud._replace(shift=Split.of(shift[None]))) * jnp.where(gapped, 1.0, np.nan)


@program
def _series(system: System, state: State) -> dict[str, Array]:
    kind = state.representation
    series = kind.series(state.coefficients, kind.elements(system, 0.0, None), system, state.count)
    return {name: x[None] for name, x in series.items()}


def in_equilibrium(
    system: System,
    particles: Particles,
    order: Order,
    modes: ModeCounts,
    temperature: Array | None = None,
    guess: State | None = None,
    tolerance: float | None = None,
) -> State:
    """The thermal state, or without a temperature the ground state."""
    thermal = temperature is not None
    kind, count = plan_state("A state in equilibrium", Bogoliubov, system, particles, order, modes, thermal=thermal)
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

    def dressed(real: bool) -> Array:
        return _dressed(system, kind, phi, count, land.scale, temperature, real)

    coefficients = either(_may_be_real(system) and held(is_real), lambda: dressed(True), lambda: dressed(False))
    state = State(coefficients, None, count, kind)
    if is_traced(still := held(state)):  # Nothing can be raised, so a search that failed gives NaN.
        return dataclasses.replace(state, coefficients=coefficients + 0 * held(plain).coefficients.sum())
    series = jax.device_get(_series(land.still, still))
    require_gap(land, found, series["depletion"][0], thermal)
    warn([*doubts, *doubts_about_grid(land.still, still), *(sign.doubt for sign in all_mode_signs(None, series))])
    return state
