"""Pure condensates."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from ..base.checks import AccuracyWarning, as_array, is_traced, namespace
from ..base.compiling import program
from ..dynamics.representation import NumberStates
from ..systems.spectrum import lowest_orbitals
from ..systems.trap import GridSystem, System
from .arguments import pack_orbitals, plan_state
from .state import Order, State


@program
def _condensed(orbital: Array, representation: NumberStates) -> Array:
    return representation.condensate(orbital)


def _given_orbital(system: System, orbital: Any) -> Any:
    shape = system.space.shape
    if isinstance(system, GridSystem) and callable(orbital):
        orbital = orbital(*system.grid.coordinates) * np.ones(shape)
    values = as_array("orbital", orbital)
    if values.shape not in (shape, (system.space.size,)):
        each = "grid point" if isinstance(system, GridSystem) else "mode"
        raise ValueError(f"orbital has shape {values.shape}, but it needs one value a {each}: shape {shape}.")
    values = values.reshape(-1) * (np.sqrt(system.grid.weights).ravel() if isinstance(system, GridSystem) else 1)
    if not is_traced(values) and not values.any():
        raise ValueError("orbital is zero everywhere, so it cannot be normalised. Give it a non-zero value.")
    return values / namespace(values).sqrt((values * values.conj()).real.sum())


def complete(columns: Any, candidates: Any) -> Any:
    """Extend orthonormal columns to as many as there are candidates.

    The candidates that reach furthest out of the columns' span are orthonormalised and added, in their order.
    """
    xp = namespace(columns, candidates)
    added: list[Any] = []
    rest = candidates
    for _ in range(candidates.shape[1] - columns.shape[1]):
        span = xp.concatenate([columns, *added], axis=1)
        for _ in range(2):  # Twice, for orthogonality to rounding.
            rest = rest - span @ (span.conj().T @ rest)
        weight = (rest * rest.conj()).real.sum(0)
        pick = (weight >= 0.25 * weight.max()).argmax()
        added.append(rest[:, pick][:, None] / xp.sqrt(weight[pick]))
    return xp.concatenate([columns, *added], axis=1)


def condensate(system: System, particles: Any, order: Order, *, orbital: Any = None, modes: int | None = None) -> State:
    """All particles in one orbital.

    `orbital` defaults to the lowest eigenstate of h at t = 0. It is normalised for you. On a grid it is
    an array of values or a function of the coordinates, and `modes` counts the orbitals. The empty ones
    are the next eigenstates of h, made orthogonal to it.
    """
    representation, count = plan_state(system, particles, order, modes)
    given = None if orbital is None else _given_orbital(system, orbital)
    if given is None or isinstance(system, GridSystem):
        energies, columns = lowest_orbitals(system, max(representation.modes, min(2, system.space.size)))
        if given is None and len(energies) > 1 and not is_traced(energies):
            if energies[1] - energies[0] <= 1e-12 * np.abs(energies).max():
                message = "The lowest eigenstate of h is degenerate, so the default orbital is arbitrary. Pass orbital."
                warnings.warn(message, AccuracyWarning, stacklevel=2)
        columns = columns[:, : representation.modes]
        given = columns[:, 0] if given is None else given
    if not isinstance(system, GridSystem):
        return State(_condensed(given + 0j, representation), None, count, representation)
    first = np.zeros(representation.states)
    first[0] = 1
    return State(representation.pure(first), pack_orbitals(complete(given[:, None], columns)), count, representation)
