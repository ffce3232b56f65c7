"""Quieting a nearly stationary state."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from ..base.checks import as_count, as_scalar
from ..solver.problem import check_pair
from ..solver.solve import solve
from ..states.state import State
from ..systems.base import System
from ..systems.modes import ModeSystem


def time_average(system: System, state: State, duration: float, *, samples: int = 201, **options: Any) -> State:
    """The RDM averaged over `duration` of real time, with the orbitals and the Hamiltonian frozen at t = 0.

    An exact stationary state oscillates a little under the truncated equations, and this removes most of
    that. `options` go to `solve`.
    """
    check_pair(system, state)
    if state.order == "wigner":
        raise ValueError("A Wigner ensemble cannot be averaged over time. Use state.truncate(order).")
    if state.order == "full":
        raise ValueError(
            'An average of wavefunctions is not one, so state cannot be "full". Use state.truncate(order).'
        )
    times = np.linspace(0, as_scalar("duration", duration, above=0), as_count("samples", samples, 2))
    frozen = ModeSystem(
        *eqx.filter_jit(state.representation.basis.elements)(system, np.asarray(0.0), state.packed_orbitals)[:2]
    )
    result = solve(
        frozen,
        State(
            state.coefficients,
            None,
            state.count,
            dataclasses.replace(state.representation, basis=state.representation.basis.frozen()),
        ),
        times,
        **options,
    )
    if not result.ok:
        raise ValueError(f"duration = {duration:g} is too long to average over. {result.message}")
    averaged = result.solved.average(result.states.coefficients, np.convolve(np.diff(times), [0.5, 0.5]) / times[-1])
    representation = dataclasses.replace(result.solved, basis=state.representation.basis)
    return State(averaged, state.packed_orbitals, state.count, representation)
