"""States at a temperature."""

from ..base import PRECISIONS, Devices, Scalar, as_count, as_scalar, held, is_traced
from ..dynamics.methods import Order
from ..dynamics.precision import as_precision
from ..dynamics.representations.abilities import mesh_for
from ..states.arguments import Particles, one_species, refuse_samples
from ..states.ensembles import plan_ensemble
from ..states.ideal import ideal_gas
from ..states.state import State
from ..systems.base import System, check_system
from .ensembles.equilibrium import thermal_ensemble
from .ensembles.vacuum import quasiparticle_vacuum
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

    The order "wigner" needs no condensate. It heats each of its samples until the ensemble rests, and warns if it does
    not. That works under `grad`, but not under `jit`.

    A numbered order gives the ideal gas of h. On a grid, that is confined to the lowest `modes` levels, so those must
    reach well above the temperature. For a few interacting atoms, mix their eigenstates with `from_wavefunction`.
    """
    check_system(system)
    temperature = as_scalar("temperature", temperature, at_least=0)
    if not system.space.species:
        particles = as_count("particles", particles)
    if order == "wigner":
        kind, seed = plan_ensemble(system, particles, modes, samples, precision, devices), as_count("seed", seed, 0)
        if not is_traced(held(temperature)) and held(temperature) == 0:
            return quasiparticle_vacuum(system, particles, kind, seed, devices, precision=precision)
        return thermal_ensemble(system, kind, temperature, seed, PRECISIONS[precision], mesh_for(kind, devices))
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
