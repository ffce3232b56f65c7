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
    """The canonical ensemble of the system at t = 0. It is differentiable.

    A whole number as the order is exact. It takes an ideal gas of any N, or on a fixed basis interacting atoms with up
    to 3000 number states.

    The order "bogoliubov" gives the interacting gas: a condensate with thermal quasiparticles in all modes.

    The order "wigner" needs no condensate. It heats each of its samples until the ensemble rests, and warns if it does
    not. That works under `grad`, but not under `jit`.

    Args:
        system: The Hamiltonian.
        particles: The number of atoms. In a mixture, a dict by species.
        order: A whole number, at which the hierarchy is truncated, or "full", "bogoliubov" or "wigner".
        temperature: In the units of the energy, as k_B = 1.
        modes: For a whole number as the order, on a grid. The gas is confined to so many of the lowest levels, so those
            must reach well above the temperature.
        samples: As in `condensate`.
        seed: For the random numbers of `samples`.
        precision: As in `ground_state`.
        devices: For "bogoliubov" and "wigner", the devices that share the state, as in `solve`.

    Returns:
        A `State`.

    Examples:
        >>> one_atom = bb.thermal_state(bb.bose_hubbard(2, J=1.0), 1, 1, temperature=2.0)
        >>> print(one_atom.natural_populations().round(4))  # In the ratio exp(2 J / T)
        [0.7311 0.2689]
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
