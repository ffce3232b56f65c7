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
    """A pure Bose-Einstein condensate: all particles in one orbital.

    In a mixture, `particles`, `orbital` and `modes` are dicts by species. The order "wigner" draws a truncated Wigner
    ensemble. It and "bogoliubov" have every site or point as a mode, and take no `modes`.

    Args:
        system: The Hamiltonian.
        particles: The number of atoms. In a mixture, a dict by species.
        order: A whole number, at which the hierarchy is truncated, or "full", "bogoliubov" or "wigner".
        orbital: By default the lowest eigenstate of h at t = 0. It is normalised for you. On a grid it is an array of
            values or a function of the coordinates. For a `Spinor` with `spin`, it is the shape of the components or a
            dict of shapes, and by default each has its own lowest level. Without `spin`, it has the components as its
            first axis.
        spin: For a `Spinor`, the amplitudes of the components.
        modes: On a grid, the number of orbitals. The empty ones are the next eigenstates of h, made orthogonal to
            `orbital`. Order 1 has one by default.
        samples: For "wigner", it is rounded up to a multiple of 8, and for one component on sites to one of 16. The
            default is 4096 on few modes, and falls to 16 on large grids. For "bogoliubov", so many random combinations
            of the modes stand for all but the lowest.
        seed: For the random numbers of `samples`.
        precision: It is checked as in `solve`, but a condensate is always made in double.
        devices: For "bogoliubov" and "wigner", the devices that share the state, as in `solve`.

    Returns:
        A `State`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> print(state.density().round(3))
        [1. 0.]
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
    """A number state, or permanent.

    Args:
        system: The Hamiltonian.
        occupations: The atoms in each mode or, on a grid, in each of the lowest eigenstates of h.
        order: A whole number, at which the hierarchy is truncated, or "full", "bogoliubov" or "wigner".

    Returns:
        A `State`.

    Examples:
        >>> print(bb.number_state(bb.bose_hubbard(2), [7, 3], 2).density().round(3))
        [0.7 0.3]
    """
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
