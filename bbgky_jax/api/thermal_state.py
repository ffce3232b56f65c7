"""States at a temperature."""

from ..base import (
    Devices,
    Scalar,
    as_count,
    as_scalar,
)
from ..methods.base import Sampling, StateRequest
from ..methods.table import method_for
from ..states.arguments import Particles
from ..states.representation import Order
from ..states.state import State
from ..systems.base import System, check_system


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
    method = method_for(order)
    sampling = Sampling(samples, as_count("seed", seed, 0))
    if modes is None and method.basis_on(system.space).moves:  # One orbital, the default of order 1, holds no heat.
        raise ValueError("On a grid, modes must give the number of orbitals that the heat fills. Try modes=4.")
    representation, count = method.plan(system, particles, order, modes, sampling, precision, devices)
    request = StateRequest(system, representation, count, sampling.seed, precision, devices)
    return method.thermal_state(request, temperature)
