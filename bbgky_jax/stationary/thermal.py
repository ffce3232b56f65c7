"""States at a temperature."""

import dataclasses

import jax
import jax.numpy as jnp

from ..base import (
    PRECISIONS,
    Array,
    Devices,
    Scalar,
    as_count,
    as_scalar,
    first_derivative_only,
    held,
    is_traced,
    namespace,
)
from ..dynamics.methods import Order, for_order
from ..dynamics.precision import as_precision
from ..dynamics.representations.abilities import Hierarchy, mesh_for
from ..fock.basis import dimension
from ..solver.drives.signals import derivative_orders
from ..states.arguments import Particles, one_species, plan_state, refuse_samples
from ..states.ensembles import plan_ensemble
from ..states.ideal import ideal_gas
from ..states.state import State
from ..systems.base import System, check_system
from ..systems.drive import Drive, value_at
from ..systems.spaces import is_grid
from .ensembles.equilibrium import thermal_ensemble
from .ensembles.vacuum import quasiparticle_vacuum
from .gibbs import MOST_STATES, gibbs_rdm
from .quasiparticles.equilibrium import in_equilibrium, is_on_all_modes

_ONLY_FIRST = "This thermal_state has first derivatives only. Take differences of the gradient."


def _canonical(system: System, particles: int, order: Order, temperature: Array, modes: int | None) -> State:
    forces = [value_at(term, 0.0) if isinstance(term, Drive) else term for term in system.terms[1]]
    is_zero = namespace(held(forces)).array([(x == 0).all() for x in held(forces)]).all()
    if is_grid(system.space) and modes is None:  # One orbital, which order 1 has by default, would hold no heat.
        raise ValueError("On a grid, modes must give the number of orbitals that the heat fills. Try modes=4.")
    if particles == 1 or (not is_traced(forces) and is_zero):
        return ideal_gas(system, particles, order, temperature, modes)
    if not is_grid(system.space) and dimension(system.modes, particles) <= MOST_STATES:
        kind, count = plan_state("thermal_state", Hierarchy, system, particles, order, modes)
        return State(gibbs_rdm(system, kind.basis, temperature, particles, kind.order), None, count, kind)
    if is_traced(is_zero):  # Under jit, nothing can be raised.
        state = ideal_gas(system, particles, order, temperature, modes)
        factor = jnp.where(is_zero & (sum(jax.tree.leaves(derivative_orders(forces))) == 0), 1.0, jnp.nan)
        return dataclasses.replace(state, coefficients=factor * state.coefficients)
    for_order(order, system.space, ability=Hierarchy).able("thermal_state", Hierarchy)
    raise ValueError(
        f"At a numbered order, thermal_state diagonalises an interacting gas, which needs a fixed basis and at most "
        f'{MOST_STATES:,} number states. Use the order "bogoliubov" or "wigner". For the ideal gas, pass the system '
        "without its interaction: U=0 or Contact(0), or in a case file those keys in [state.system]."
    )


def thermal_state(
    system: System,
    particles: Particles,
    order: Order,
    temperature: Scalar,
    *,
    modes: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    precision: str = "double",
    devices: Devices = None,
) -> State:
    """The canonical ensemble of the system at t = 0, with k_B = 1. It is differentiable.

    The order "bogoliubov" gives the interacting gas: a condensate with thermal quasiparticles in all modes. With
    `samples`, so many random combinations of the modes, drawn from `seed`, stand for all but the lowest.
    `precision` and `devices` are as in `ground_state`.

    The order "wigner" needs no condensate. It heats each of its samples until the ensemble rests, and warns if it does
    not. That works under `grad`, but not under `jit`.

    A numbered order is exact. It takes an ideal gas of any N, or on a fixed basis interacting atoms with up to 3000
    number states. On a grid, the gas is confined to the lowest `modes` levels, so those must reach well above the
    temperature.
    """
    check_system(system)
    temperature = as_scalar("temperature", temperature, at_least=0)
    if not system.space.species:
        particles = as_count("particles", particles)
    if order == "wigner":
        kind, seed = plan_ensemble(system, particles, modes, samples, precision, devices), as_count("seed", seed, 0)
        if not is_traced(held(temperature)) and held(temperature) == 0:
            return quasiparticle_vacuum(system, particles, kind, seed, devices, precision=precision)
        state = thermal_ensemble(system, kind, temperature, seed, PRECISIONS[precision], mesh_for(kind, devices))
        return first_derivative_only(state, _ONLY_FIRST)
    if is_on_all_modes(system, order):
        state = in_equilibrium(
            system, particles, order, modes, temperature, None, None, samples, seed, precision, devices
        )
        return first_derivative_only(state, _ONLY_FIRST)
    one_species("At a numbered order, thermal_state", system)
    refuse_samples("thermal_state", samples, seed)
    state = _canonical(system, as_count("particles", particles), order, temperature, modes)
    as_precision(precision, state.representation)
    mesh_for(state.representation, devices)
    return state
