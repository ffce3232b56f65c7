"""Whether a search for a stationary state has ended well, and what to say if it has not."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, Cause, Diagnostic, array_module, is_traced, program, stop_gradient, warn
from ..diagnostics.missing_modes import is_judged, measure_missing
from ..diagnostics.mistakes import implausible, mistaken_units, spins_apart
from ..diagnostics.record import more_points
from ..diagnostics.table import AGAINST_COLLAPSE, diagnose_state
from ..observables.edges import edge_fractions, has_frozen_axes, transverse_excitation
from ..states.representation import Representation, direct_potential
from ..states.state import State
from ..systems.base import System
from ..systems.lee_huang_yang import could_be_droplet
from ..systems.spaces import grid_of
from ..systems.trap import wall_height
from .failure import NotConverged
from .search.landscape import Found, Landscape

COLLAPSED = 0.02  # The fraction of the particles at the largest momenta of the grid.
_HOT = 1 / 5  # The temperature over the highest kinetic energy of an axis, likewise.


def require_confinement(system: System) -> None:
    for diagnostic in spins_apart(stop_gradient(system), 0.0):
        raise NotConverged(f"There is no ground state. {diagnostic.text}")


def diagnose_grid(system: System, state: State) -> list[Diagnostic]:
    """The warnings about the grid of a stationary state. It raises if the gas has collapsed."""
    if not state.on_grid:
        return []
    found = implausible(system)
    if any(diagnostic.cause is Cause.UNITS for diagnostic in found):
        return found
    edges = np.asarray(state.map(edge_fractions, system, 0.0))
    if edges[1] > COLLAPSED and _interaction_attracts(system, state):
        droplet = AGAINST_COLLAPSE if could_be_droplet(system) else ""
        raise NotConverged(
            "The ground state did not converge: the attraction makes the gas collapse to the spacing of the grid. "
            "Weaken it, lower particles or add a repulsive Contact. If a small cloud is expected, use more points."
            + droplet,
            state,
        )
    numbers: dict[str, Array] = {"edges": edges, "spare_population": state.spare_populations.max()}
    if has_frozen_axes(system):
        numbers["thawing"] = state.map(transverse_excitation, system, 0.0)
    if is_judged(state):
        numbers |= measure_missing(system, 0.0, state, np.asarray(state.rdm(1)))
    return found + diagnose_state(state.representation, numbers)


def too_hot(system: System, temperature: float, hottest: float = _HOT) -> list[Diagnostic]:
    heaviest = float(max(x.mass for x in system.components))
    highest = min(np.abs(axis.k).max() for axis in grid_of(system.space).axes) ** 2 / (2 * heaviest)
    if temperature <= hottest * highest:
        return []
    text = (
        f"The thermal cloud does not fit the momenta of the grid, whose kinetic energies end at {highest:.3g}. "
        f"{more_points(np.sqrt(temperature / (hottest * highest)))}, or lower the temperature."
    )
    return [Diagnostic(Cause.MOMENTUM, text)]


@program
def _interaction_attracts(system: System, state: State) -> Array:
    representation = state.representation
    if not representation.basis.moves:  # No matrix over all the points is formed.
        return state.pair_mean(state.interaction(partial(system.fields, 0.0))) < 0
    v = representation.basis.elements(system, 0.0, state.packed_orbitals).v
    return jnp.trace(direct_potential(representation, state.coefficients, v, state.count) @ state.rdm(1)).real < 0


def _rounding(landscape: Landscape, energy: Array) -> Array:
    """The residual at which a search may stall. It grows with the energy, and with the height of a wall."""
    return (
        1e-13 * array_module(energy).abs(energy) + 1e-15 * wall_height(landscape.constant_system, 0.0)
    ) / landscape.scale + 3e-8


def _failure(landscape: Landscape, found: Found, state: State) -> NotConverged:
    if not is_traced(state):
        diagnose_grid(landscape.constant_system, state)  # A collapse is the better explanation.
    why = "the search stalled"
    fewer = "lower modes, " if landscape.moves and max(landscape.modes) > 1 else ""
    remedy = f"Accept it with a tolerance above its residual, {fewer}or start from a guess."
    if found.residual < _rounding(landscape, found.energy):
        why = "only rounding errors were left"
        remedy = "Raise tolerance, or leave it out."
    for diagnostic in mistaken_units(landscape.constant_system):
        remedy = diagnostic.text
    text = f"{why}, at a residual of {float(found.residual):.2g} against a tolerance of {float(landscape.goal):.2g}"
    return NotConverged(
        f"The ground state did not converge: {text}. {remedy}", stop_gradient(state), float(found.residual)
    )


def checked(landscape: Landscape, found: Found, representation: Representation) -> State:
    """The state, if the search ended well. Under `jit`, where nothing can be raised, it is NaN if not."""
    state = landscape.state(found, representation)
    residual, energy = (array_module(x).asarray(x) for x in (found.residual, found.energy))
    good = residual <= landscape.goal
    if landscape.tolerance is None:
        good |= residual < _rounding(landscape, energy)
    if is_traced(good):
        good &= found.tail < landscape.tolerable
        # The orbitals too, as nothing of a mean field depends on its coefficients.
        coefficients, orbitals = jax.tree.map(
            lambda x: x * jnp.where(good, 1.0, np.nan), (state.coefficients, state.packed_orbitals)
        )
        return dataclasses.replace(state, coefficients=coefficients, packed_orbitals=orbitals)
    if not good:
        raise _failure(landscape, found, state)
    warn(found.diagnostics)
    return state
