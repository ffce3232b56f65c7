"""Pure condensates."""

from typing import Any

import numpy as np
from jax import Array

from ..base.checks import as_array, as_count, is_traced, namespace, show
from ..base.compiling import program
from ..base.doubts import Cause, Doubt, warn
from ..dynamics.bases import basis_on
from ..dynamics.representations.base import Representation
from ..dynamics.representations.wigner import GROUPS, LEAST_SAMPLES, Ensemble
from ..systems.base import System
from ..systems.mixture import Mixture
from ..systems.spectrum import lowest_orbitals
from ..systems.trap import GridSystem
from .arguments import each_species, mode_count, one_species, pack_orbitals, plan_state, stack_species
from .state import Order, State


@program
def _condensed(orbitals: list[Array], representation: Representation) -> Array:
    return representation.condensates(orbitals)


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


def _orbitals(system: System, orbital: Any, modes: int) -> tuple[Any, Any]:
    """The condensate's orbital in the modes, and on a grid those modes as columns."""
    given = None if orbital is None else _given_orbital(system, orbital)
    if given is None or isinstance(system, GridSystem):
        energies, columns = lowest_orbitals(system, max(modes, min(2, system.space.size)))
        if given is None and len(energies) > 1 and not is_traced(energies):
            if energies[1] - energies[0] <= 1e-12 * np.abs(energies).max():
                message = "The lowest eigenstate of h is degenerate, so the default orbital is arbitrary. Pass orbital."
                warn([Doubt(Cause.STATE, message)])
        given = columns[:, 0] if given is None else given
    if not isinstance(system, GridSystem):
        return given + 0j, None
    return np.eye(1, modes, dtype=complex)[0], complete(given[:, None], columns[:, :modes])


@program
def _drawn(orbital: Array, noise: Any, representation: Ensemble) -> Array:
    return representation.condensates([orbital], noise)


def _ensemble(system: System, particles: Any, orbital: Any, modes: Any, samples: Any, seed: Any) -> State:
    one_species('The order "wigner"', system)
    if isinstance(system, GridSystem):
        raise ValueError('The order "wigner" works on a fixed basis, not on a grid. Use a whole number or "full".')
    m, n, samples = mode_count(system, modes), as_count("particles", particles), as_count("samples", samples, 0)
    if samples < LEAST_SAMPLES:
        raise ValueError(f"samples = {samples} is too few to estimate their own error. Use {LEAST_SAMPLES} or more.")
    if n < m:
        message = f"The Wigner ensemble does not hold for {n} atoms on {m} modes: it needs many more atoms than modes."
        warn([Doubt(Cause.STATE, message)])
    representation = Ensemble(basis_on(system.space, m), min(n, 2), samples + -samples % (2 * GROUPS), n)
    representation.require(representation.workspace())
    noise = representation.noise(as_count("seed", seed, 0))
    return State(
        _drawn(_orbitals(system, orbital, m)[0], noise, representation), None, np.asarray(float(n)), representation
    )


def condensate(
    system: System,
    particles: Any,
    order: Order,
    *,
    orbital: Any = None,
    modes: Any = None,
    samples: int = 4096,
    seed: int = 0,
) -> State:
    """All particles in one orbital. In a mixture, `particles`, `orbital` and `modes` are dicts by species.

    `orbital` defaults to the lowest eigenstate of h at t = 0. It is normalised for you. On a grid it is
    an array of values or a function of the coordinates, and `modes` counts the orbitals. The empty ones
    are the next eigenstates of h, made orthogonal to it.

    The order "wigner" draws a truncated Wigner ensemble from `seed`, of `samples` rounded up to a multiple of 16.
    """
    if isinstance(order, str) and order == "wigner":
        return _ensemble(system, particles, orbital, modes, samples, seed)
    if (samples, seed) != (4096, 0):
        raise ValueError(f'samples and seed are for the order "wigner", not {show(order)}. Leave them out.')
    representation, count = plan_state(system, particles, order, modes)
    given = each_species("orbital", orbital, system, True).values() if isinstance(system, Mixture) else [orbital]
    occupied, columns = zip(*map(_orbitals, system.components, given, representation.basis.mode_counts))
    packed = None if columns[0] is None else pack_orbitals(stack_species(list(columns)))
    return State(_condensed(list(occupied), representation), packed, count, representation)
