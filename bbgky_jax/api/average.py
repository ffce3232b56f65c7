"""Quieting a nearly stationary state."""

import dataclasses
from typing import cast

import equinox as eqx
import numpy as np

from ..base import as_count, as_scalar
from ..states.abilities import Hierarchy
from ..states.representation import with_ability
from ..states.state import State
from ..states.transform import in_frozen_orbitals
from ..systems.base import System
from ..systems.modes import ModeSystem
from .problem import check_pair
from .solve import solve


def time_average(system: System, state: State, duration: float, *, samples: int = 201, **options: object) -> State:
    """The RDM averaged over some real time, with the orbitals and the Hamiltonian frozen at t = 0.

    An exact stationary state oscillates a little under the truncated equations, and this removes most of that.

    Args:
        system: The Hamiltonian.
        state: A `State`.
        duration: The time to average over.
        samples: The number of times in the average.
        options: For `solve`.

    Returns:
        A `State`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> bb.time_average(system, state, 1.0, samples=11).order
        2
    """
    check_pair(system, state)
    with_ability("Averaging over time", state.representation, Hierarchy)
    times = np.linspace(0, as_scalar("duration", duration, above=0), as_count("samples", samples, 2))
    now = eqx.filter_jit(state.representation.basis.elements)(system, np.asarray(0.0), state.packed_orbitals)
    result = solve(ModeSystem(now.h, now.v.values), in_frozen_orbitals(state), times, **options)
    if not result.ok:
        raise ValueError(f"duration = {duration:g} is too long to average over. {result.message}")
    trapezoid = np.convolve(np.diff(times), [0.5, 0.5]) / times[-1]
    averaged = cast(Hierarchy, result.solved).average(result.states.coefficients, trapezoid)
    representation = dataclasses.replace(result.solved, basis=state.representation.basis)
    return State(averaged, state.packed_orbitals, state.count, representation)
