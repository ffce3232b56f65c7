"""States at a temperature."""

from ..base import Devices, Scalar, as_count, as_scalar
from ..dynamics.methods import Order
from ..dynamics.precision import as_precision
from ..dynamics.representations.abilities import mesh_for
from ..states.arguments import Particles, one_species, refuse_samples
from ..states.ideal import ideal_gas
from ..states.state import State
from ..systems.base import System, check_system
from .quasiparticles.equilibrium import in_equilibrium, is_on_all_modes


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
    """The canonical ensemble of the system at t = 0, with k_B = 1. It works for any N, and is differentiable.

    The order "bogoliubov" gives the interacting gas: a condensate with thermal quasiparticles in all modes. With
    `samples`, so many random combinations of the modes, drawn from `seed`, stand for all but the lowest.
    `precision` and `devices` are as in `ground_state`.

    A numbered order gives the ideal gas of h. On a grid, that is confined to the lowest `modes` levels, so those must
    reach well above the temperature. For a few interacting atoms, mix their eigenstates with `from_wavefunction`.
    """
    check_system(system)
    temperature = as_scalar("temperature", temperature, at_least=0)
    if not system.space.species:
        particles = as_count("particles", particles)
    if is_on_all_modes(system, order):
        return in_equilibrium(
            system, particles, order, modes, temperature, None, None, samples, seed, precision, devices
        )
    one_species("At a numbered order, thermal_state", system)
    refuse_samples("thermal_state", samples, seed)
    state = ideal_gas(system, as_count("particles", particles), order, temperature, modes)
    as_precision(precision, state.representation)
    mesh_for(state.representation, devices)
    return state
