"""Condensates and number states."""

from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike

from ..base import Array, Devices, array_module, as_array, as_count, check_choice, flat_column, show
from ..methods.base import Sampling
from ..methods.table import method_for
from ..states.abilities import mesh_for
from ..states.arguments import ModeCounts, Particles, Spin, as_spin, one_species
from ..states.condensate import Orbital, condensate_in, lowest_levels, occupied_orbital
from ..states.representation import Order
from ..states.state import State
from ..systems.base import System
from ..systems.spaces import is_grid, is_spinor
from .given import plan_number_states


def _with_spin(system: System, orbital: Orbital | Mapping[str, Orbital], spin: Array) -> Array:
    """The values of a spinor whose components have these shapes and amplitudes."""
    names = system.space.names
    given = orbital if isinstance(orbital, Mapping) else dict.fromkeys(names, orbital)
    for name in given:
        check_choice("In orbital, the component", name, names)
    shapes = [occupied_orbital(part, given.get(name), 0)[0] for name, part in zip(names, system.components)]
    rows = spin[:, None] * array_module(shapes).stack(shapes)
    return rows.reshape(system.space.shape) / np.sqrt(system.space.weights)


def condensate(
    system: System,
    particles: Particles,
    order: Order,
    *,
    orbital: Orbital | Mapping[str, Orbital] = None,
    spin: Spin | None = None,
    modes: ModeCounts = None,
    samples: int | None = None,
    seed: int = 0,
    precision: str = "double",
    devices: Devices = None,
) -> State:
    """All particles in one orbital. In a mixture, `particles`, `orbital` and `modes` are dicts by species.

    `orbital` defaults to the lowest eigenstate of h at t = 0. It is normalised for you. On a grid it is
    an array of values or a function of the coordinates, and `modes` counts the orbitals. The empty ones
    are the next eigenstates of h, made orthogonal to it. Order 1 has one orbital by default.

    For a `Spinor`, `spin` gives the amplitudes of the components. `orbital` is then their shape, or a dict of shapes,
    and by default each has its own lowest level. Without `spin`, the orbital has the components as its first axis.

    The order "wigner" draws a truncated Wigner ensemble from `seed`. `samples` is rounded up to a multiple of 8, and
    for one component on sites to one of 16. The default is 4096 on few modes, and falls to 16 on large grids.
    At the order "bogoliubov", `samples` random combinations of the modes stand for all but the lowest. Both orders have
    every site or point as a mode, and take no `modes`.

    With these two orders, `devices` share the state, as in `solve`. `precision` is checked as it is there, but a
    condensate has no long series, and is always made in double.
    """
    method = method_for(order)
    sampling = Sampling(samples, as_count("seed", seed, 0), is_ideal=True)
    representation, count = method.plan(system, particles, order, modes, sampling, precision, devices)
    if spin is not None:
        orbital = _with_spin(system, orbital, as_spin(spin, system.space))
    elif is_spinor(system.space) and isinstance(orbital, Mapping):
        raise ValueError("orbital gives the shapes of the components, and spin must give their amplitudes. Add it.")
    return condensate_in(system, representation, count, orbital, sampling.seed, mesh_for(representation, devices))


def number_state(system: System, occupations: ArrayLike, order: Order) -> State:
    """One permanent, with these occupations of the modes or, on a grid, of the lowest eigenstates of h."""
    one_species("number_state", system)
    filling = flat_column(as_array("occupations", occupations, real=True))
    if is_grid(system.space):
        if filling.ndim != 1:
            raise ValueError(f"occupations must be a list with one entry an orbital, not {show(occupations)}.")
    elif filling.shape not in (system.space.shape, (system.modes,)):
        raise ValueError(
            f"occupations has shape {filling.shape}, but the system has {system.modes} modes. Give one each."
        )
    filling = np.array([as_count("each of occupations", n, 0) for n in filling.ravel()], int)
    particles = as_count("the sum of occupations", filling.sum())
    representation, count = plan_number_states("number_state", system, particles, order, len(filling))
    return State(
        representation.permanent(np.asarray(filling)), lowest_levels(system, representation), count, representation
    )
