"""Whether a search for a stationary state has ended well, and what to say if it has not."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Cause, Doubt, held, is_traced, namespace, program, warn
from ..diagnostics.missing_modes import is_judged, measure_missing
from ..diagnostics.mistakes import implausible, mistaken_units, spins_apart
from ..diagnostics.record import more_points
from ..diagnostics.table import AGAINST_COLLAPSE, diagnose_state
from ..observables.edges import edge_fractions, has_frozen_axes, thawing
from ..states.representation import Representation, direct_potential
from ..states.state import State
from ..systems.base import System
from ..systems.lee_huang_yang import could_be_droplet
from ..systems.spaces import grid_of
from ..systems.trap import wall_height
from .failure import NotConverged
from .search.landscape import Found, Landscape

COLLAPSED = 0.02  # The share of the particles at the largest momenta of the grid.
_HOT = 1 / 5  # The temperature over the highest kinetic energy of an axis, likewise.


def require_confinement(system: System) -> None:
    for doubt in spins_apart(held(system), 0.0):
        raise NotConverged(f"There is no ground state. {doubt.text}")


def doubts_about_grid(system: System, state: State) -> list[Doubt]:
    """It raises if the gas has collapsed."""
    if not state.on_grid:
        return []
    found = implausible(system)
    if any(doubt.cause is Cause.UNITS for doubt in found):
        return found
    edges = np.asarray(state.map(edge_fractions, system, 0.0))
    if edges[1] > COLLAPSED and _interaction_attracts(system, state):
        raise NotConverged(
            "The ground state did not converge: the attraction makes the gas collapse to the spacing of the grid. "
            "Weaken it, lower particles or add a repulsive Contact. If a small cloud is expected, use more points."
            + AGAINST_COLLAPSE
            * could_be_droplet(system),
            state,
        )
    numbers: dict[str, Array] = {"edges": edges, "spare_population": state.spare_populations.max()}
    if has_frozen_axes(system):
        numbers["thawing"] = state.map(thawing, system, 0.0)
    if is_judged(state):
        numbers |= measure_missing(system, 0.0, state, np.asarray(state.rdm(1)))
    return found + diagnose_state(state.representation, numbers)


def too_hot(system: System, temperature: float, hottest: float = _HOT) -> list[Doubt]:
    heaviest = float(max(x.mass for x in system.components))
    highest = min(np.abs(axis.k).max() for axis in grid_of(system.space).axes) ** 2 / (2 * heaviest)
    if temperature <= hottest * highest:
        return []
    text = (
        f"The thermal cloud does not fit the momenta of the grid, whose kinetic energies end at {highest:.3g}. "
        f"{more_points(np.sqrt(temperature / (hottest * highest)))}, or lower the temperature."
    )
    return [Doubt(Cause.MOMENTUM, text)]


@program
def _interaction_attracts(system: System, state: State) -> Array:
    representation = state.representation
    if not representation.basis.moves:  # No matrix over all the points is formed.
        return state.pair_mean(state.interaction(partial(system.fields, 0.0))) < 0
    v = representation.basis.elements(system, 0.0, state.packed_orbitals).v
    return jnp.trace(direct_potential(representation, state.coefficients, v, state.count) @ state.rdm(1)).real < 0


def _rounding(land: Landscape, energy: Array) -> Array:
    """The residual at which a search may stall. It grows with the energy, and with the height of a wall."""
    return (1e-13 * namespace(energy).abs(energy) + 1e-15 * wall_height(land.still, 0.0)) / land.scale + 3e-8


def _failure(land: Landscape, found: Found, state: State) -> NotConverged:
    if not is_traced(state):
        doubts_about_grid(land.still, state)  # A collapse is the better explanation.
    why = "the search stalled"
    fewer = "lower modes, " * (land.moves and max(land.modes) > 1)
    remedy = f"Accept it with a tolerance above its residual, {fewer}or start from a guess."
    if found.residual < _rounding(land, found.energy):
        why, remedy = "only rounding errors were left", "Raise tolerance, or leave it out."
    for doubt in mistaken_units(land.still):
        remedy = doubt.text
    text = f"{why}, at a residual of {float(found.residual):.2g} against a tolerance of {float(land.goal):.2g}"
    return NotConverged(f"The ground state did not converge: {text}. {remedy}", held(state), float(found.residual))


def checked(land: Landscape, found: Found, representation: Representation) -> State:
    """The state, if the search ended well. Under `jit`, where nothing can be raised, it is NaN if not."""
    state = land.state(found, representation)
    residual, energy = (namespace(x).asarray(x) for x in (found.residual, found.energy))
    good = residual <= land.goal
    if land.tolerance is None:
        good |= residual < _rounding(land, energy)
    if is_traced(good):
        good &= found.tail < land.tolerable
        # The orbitals too, as nothing of a mean field depends on its coefficients.
        coefficients, orbitals = jax.tree.map(
            lambda x: x * jnp.where(good, 1.0, np.nan), (state.coefficients, state.packed_orbitals)
        )
        return dataclasses.replace(state, coefficients=coefficients, packed_orbitals=orbitals)
    if not good:
        raise _failure(land, found, state)
    warn(found.doubts)
    return state
