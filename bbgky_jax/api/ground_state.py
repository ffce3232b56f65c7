"""Ground states."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from ..base import as_count
from ..base.checks import as_scalar, check_choice, check_type, stop_gradient
from ..base.numbers import Array, Scalar
from ..base.sharing import Devices
from ..closures.base import Closure
from ..methods.base import Sampling, StateRequest
from ..methods.table import method_for
from ..states.arguments import ModeCounts, Particles, each_species
from ..states.condensate import Orbital, given_orbital
from ..states.representation import Order
from ..states.state import State, modes_by_species
from ..stationary.magnetisation import as_magnetisation
from ..systems.base import System, check_system
from ..systems.spaces import is_spinor
from .condensate import condensate

Guess = State | Orbital | Mapping[str, Orbital]
WAYS = ("auto", "adiabatic", "imaginary-time")


def as_guess(system: System, particles: Particles, guess: Guess | None) -> State | None:
    """An orbital becomes a condensate."""
    if guess is None or isinstance(guess, State):
        return guess
    if is_spinor(system.space) and (
        isinstance(guess, Mapping) or np.shape(cast(Array, guess)) == system.space.base.shape
    ):
        # These are shapes in space, so every component starts with the same number of atoms.
        return stop_gradient(
            condensate(stop_gradient(system), particles, 1, orbital=guess, spin=np.ones(len(system.components)))
        )
    for part, orbital in zip(system.species, each_species("guess", guess, system, True)):
        if orbital is not None:
            given_orbital(part.space, cast(Orbital, orbital), "guess")
    return stop_gradient(condensate(stop_gradient(system), particles, 1, orbital=guess))


def ground_state(
    system: System,
    particles: Particles,
    order: Order,
    *,
    modes: ModeCounts = None,
    guess: Guess | None = None,
    magnetisation: Scalar | None = None,
    closure: Closure | None = None,
    tolerance: float | None = None,
    max_time: float | None = None,
    method: str = "auto",
    samples: int | None = None,
    seed: int = 0,
    precision: str = "double",
    devices: Devices = None,
) -> State:
    """The ground state of the system at t = 0. It is differentiable, and raises `NotConverged` if it is not found.

    "full" is the lowest level, whatever its symmetry. Order 1 is the lowest minimum of the mean field that many starts
    find, and the metastable one where an attraction would make the gas collapse.
    A higher order holds the RDMs of the lowest wavefunction in which few enough atoms are outside that
    condensate, which works for any N. On many modes, where that is too large, the interaction is switched on slowly
    under the Ursell closure. "bogoliubov" is that mean field with the vacuum of its quasiparticles, in all modes,
    and "wigner" draws samples from that. With `lee_huang_yang` and no trap, it is the droplet in the middle of the box.

    Args:
        system: The Hamiltonian.
        particles: The number of atoms. In a mixture, a dict by species.
        order: A whole number, at which the hierarchy is truncated, or "full", "bogoliubov" or "wigner".
        modes: On a grid, the number of orbitals.
        guess: Where to start: a state, or an orbital as `condensate` takes it. Its symmetries are conserved.
        magnetisation: For a `Spinor`, ⟨F_z⟩ / N is held at this.
        closure: With `UrsellClosure()`, the interaction is switched on slowly, so the state is stationary under it.
        tolerance: The residual at which to stop: the rate of change in units of the spread of the lowest levels of h.
            The default is 1e-9, or where rounding stops it from falling.
        max_time: The imaginary time at which to give up, by default 3000 in the same units. It selects that method.
        method: "adiabatic" always switches slowly. "imaginary-time" is the method of the paper, for weak coupling,
            orders from 3 and up to about 1000 particles. It is also used for closures other than these two.
        samples, seed: With "bogoliubov", so many random combinations of the modes stand for all but the lowest. With
            "wigner", they are as in `condensate`.
        precision: With "single", the long series of such a sampled state are summed in single precision.
        devices: With those two orders, those that share the state, as in `solve`.

    Returns:
        A `State`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> print(f"{bb.energy(system, bb.ground_state(system, 10, 1)):.3f}")  # −N J + U N (N − 1) / 4
        -9.550
    """
    check_choice("method", method, WAYS)
    check_type("closure", closure, Closure | None, "a closure, such as UrsellClosure()")
    check_system(system)
    chosen_method = method_for(order)
    if modes is None and isinstance(guess, State) and chosen_method.basis_on(system.space).moves:
        modes = modes_by_species(guess.representation.basis)
    sampling = Sampling(samples, as_count("seed", seed, 0))
    representation, count = chosen_method.plan(system, particles, order, modes, sampling, precision, devices)
    request = StateRequest(
        system,
        representation,
        count,
        sampling.seed,
        precision,
        devices,
        guess=as_guess(system, particles, guess),
        magnetisation=None if magnetisation is None else as_magnetisation(system, magnetisation),
        tolerance=None if tolerance is None else as_scalar("tolerance", tolerance, above=0),
        closure=closure,
        max_time=max_time,
        way=method,
    )
    return chosen_method.ground_state(request)
