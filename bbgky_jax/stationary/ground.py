"""Ground states."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.checks import as_count, as_scalar, check_choice, check_type, held, is_traced
from ..base.compiling import program
from ..base.doubts import Cause, Doubt, warn
from ..base.linalg import eigh
from ..closures.base import AbstractClosure
from ..closures.cluster import ClusterClosure
from ..closures.ursell import UrsellClosure
from ..dynamics.methods import for_closure
from ..dynamics.representations.base import Representation
from ..dynamics.representations.rdm import Rdm
from ..fock.decomposition import with_trace
from ..fock.kernels import partial_trace
from ..results.health import NEGATIVE, edge_shares, grid_signs
from ..states.arguments import plan_state
from ..states.condensate import condensate
from ..states.state import Order, State, check_state, modes_by_species
from ..systems.base import System
from ..systems.trap import mistaken_units, spins_apart, wall_height
from .adiabatic import switch_on
from .eigenstate import Eigensolver, Found
from .failure import NotConverged
from .relaxation import relax

METHODS = ("auto", "adiabatic", "imaginary-time")
_COLLAPSED = 0.02  # The share of the particles at the largest momenta of the grid.


def _doubts_about_grid(system: System, state: State) -> list[Doubt]:
    """It raises if the gas has collapsed."""
    if not state.on_grid:
        return []
    if found := mistaken_units(system):
        return found
    edges = np.asarray(state.map(edge_shares)) * [bool(system.confines), True]
    if edges[1] > _COLLAPSED and _interaction_attracts(system, state):
        raise NotConverged(
            "The ground state did not converge: the attraction makes the gas collapse to the spacing of the grid. "
            "Weaken it, lower particles or add a repulsive Contact. If a small cloud is expected, use more points.",
            state,
            np.inf,
        )
    return [sign.doubt for sign in grid_signs(None, edges[None], state.spare_populations[None])]


@program
def _interaction_attracts(system: System, state: State) -> Any:
    representation = state.representation
    v = representation.basis.elements(system, 0.0, state.packed_orbitals).v
    return jnp.trace(representation.mean_field(state.coefficients, v, state.count) @ state.rdm(1)).real < 0


def _checked(solver: Eigensolver, found: Found, representation: Representation) -> State:
    """The state, if the search ended well. Under `jit`, where nothing can be raised, it is NaN if not."""
    state = solver.state(found, representation)
    rounding = (1e-13 * abs(found.energy) + 1e-15 * wall_height(solver.still, 0.0)) / solver.scale + 3e-8
    good = (found.residual <= found.goal) | ((solver.tolerance is None) & (found.residual < rounding))
    if is_traced(good):
        good &= found.tail < solver.tolerable
        return dataclasses.replace(state, coefficients=state.coefficients * jnp.where(good, 1.0, np.nan))
    if not good:
        if not is_traced(state):
            _doubts_about_grid(solver.still, state)
        why, remedy = "the search stalled", "Raise tolerance, lower modes, or carry on with its state as the guess."
        if found.residual < rounding:
            why, remedy = "only rounding errors were left", "Raise tolerance, or leave it out."
        for doubt in mistaken_units(solver.still):
            remedy = doubt.text
        raise NotConverged(
            f"The ground state did not converge: {why}, at a residual of {float(found.residual):.2g} against a "
            f"tolerance of {float(found.goal):.2g}. {remedy}",
            held(state),
            float(found.residual),
        )
    return state


@program
def _bosonic(state: State) -> State:
    """The bosonic block of some cumulants, with the lower RDMs kept as they are."""
    m, order = state.modes, state.representation.order
    rho = state.packed(1)
    for k in range(2, order + 1):
        block = state.packed(k)
        rho = block + with_trace(rho - partial_trace(block, m, k), m, k)
    return State(rho, state.packed_orbitals, state.count, Rdm(state.representation.basis, order))


def _hierarchy(solver: Eigensolver, wanted: Representation, adiabatic: bool, doubts: list[Doubt]) -> State:
    cumulants = for_closure(wanted, UrsellClosure())
    if wanted.order == 1:
        return solver.padded(_checked(solver, solver.mean_field, solver.narrowed(wanted)), wanted)
    found = None if adiabatic and not solver.on_grid else solver.condensed()
    if found is not None and not adiabatic and (is_traced(found.point) or found.tail < solver.tolerable):
        if not is_traced(found.point) and found.tail > 2e-4:
            text = f"On this many modes, the depletion is found only to about {20 * found.tail:.1%}."
            doubts.append(Doubt(Cause.STATE, text))
        return _checked(solver, found, wanted)
    cumulants.require(cumulants.workspace())
    if found is None:
        start = _checked(solver, solver.mean_field, cumulants)
    else:
        start = _checked(solver, found, cumulants.lowered(1))
        start = _mean_field_in(start, cumulants)
        if solver.on_grid and not is_traced(found.point) and found.tail > solver.tolerable:
            text = "This state's orbitals are optimal for only a part of its depletion. Compare with fewer modes."
            doubts.append(Doubt(Cause.STATE, text))
    if solver.on_grid:  # The orbitals were those of the wavefunction, and this closure wants slightly other ones.
        start = solver.adapted(start, _bosonic(switch_on(solver.system, start, 0, []).truncate(2)).rdm(2), doubts)
    state = switch_on(solver.system, start, 10 if wanted == cumulants else 2, doubts)
    return state if wanted == cumulants else _bosonic(state)


@program
def _mean_field_in(state: State, cumulants: Any) -> State:
    """Each species wholly in its most occupied natural orbital."""
    rho1, owners = state.rdm(1), state.representation.basis.owners
    leading = [eigh(rho1[np.ix_(own, own)])[1][:, -1] for own in owners]
    return State(cumulants.condensates(leading), state.packed_orbitals, state.count, cumulants)


def ground_state(
    system: System,
    particles: Any,
    order: Order,
    *,
    modes: Any = None,
    guess: State | None = None,
    closure: AbstractClosure | None = None,
    tolerance: float | None = None,
    max_time: float | None = None,
    method: str = "auto",
) -> State:
    """The ground state of the system at t = 0. It is differentiable, and raises `NotConverged` if it is not found.

    "full" is the lowest level, whatever its symmetry. Order 1 is the lowest minimum of the mean field that many starts
    find. A higher order holds the RDMs of the lowest wavefunction in which few enough atoms are outside that
    condensate, which works for any N. On many modes, where that is too large, the interaction is switched on slowly
    under the Ursell closure.

    Args:
        guess: Where to start. Its symmetries are conserved.
        closure: With `UrsellClosure()`, the interaction is switched on slowly, so the state is stationary under it.
        tolerance: The residual at which to stop: the rate of change in units of the spread of the lowest
            levels of h. The default is 1e-9, or where rounding stops it from falling.
        max_time: The imaginary time at which to give up, by default 3000 in the same units. It selects that method.
        method: "adiabatic" always switches slowly. "imaginary-time" is the method of the paper, for weak coupling,
            orders from 3 and up to about 1000 particles. It is also used for closures other than these two.
    """
    if guess is not None:
        check_state(guess)
        guess, modes = held(guess), modes_by_species(guess.representation.basis) if modes is None else modes
    check_choice("method", method, METHODS)
    check_type("closure", closure, AbstractClosure | None, "a closure, such as UrsellClosure()")
    representation, count = plan_state(system, particles, order, modes)
    numbers = tuple(x.particles for x in representation.basis.species) or (as_count("particles", particles),)
    if guess is not None and (guess.representation.basis != representation.basis or guess.count != count):
        raise ValueError(f"guess is {guess}, which differs in particles or modes from what is asked for.")
    tolerance = None if tolerance is None else as_scalar("tolerance", tolerance, above=0)
    ursell = isinstance(closure, UrsellClosure) or bool(representation.basis.species)
    for doubt in spins_apart(held(system), 0.0):
        raise NotConverged(f"There is no ground state. {doubt.text}", None, np.inf)
    doubts: list[Doubt] = []
    solver = Eigensolver(system, representation, numbers, guess, tolerance)
    if (
        method == "imaginary-time"
        or max_time is not None
        or not (ursell or closure is None or type(closure) is ClusterClosure)
    ):
        if ursell or order == 1:
            raise ValueError(
                "Imaginary time needs one species, order 2 or more and no UrsellClosure. Drop method and max_time."
            )
        if is_traced(system):
            raise TypeError("Imaginary time iterates in Python, so it cannot be traced. Use the default method.")
        start = condensate(system, particles, order, modes=representation.modes) if guess is None else guess
        if start.representation != representation:
            raise ValueError(f"guess is {guess}, which differs in order from what is asked for.")
        state = relax(system, start, closure or ClusterClosure(), float(solver.scale), tolerance, max_time)
        if order == 2 and count > 2 and state.modes > 1:
            text = "At order 2, imaginary time finds only a part of the correlations. Use the default method."
            doubts.append(Doubt(Cause.STATE, text))
        elif order != "full" and (lowest := state.natural_populations(2)[-1]) < NEGATIVE:
            text = f"The ground state's 2-RDM is not physical: it has the eigenvalue {lowest:.2g}. Raise the order."
            doubts.append(Doubt(Cause.NEGATIVE, text))
    elif order == "full":
        state = _checked(solver, solver.whole(), representation)
    else:
        wanted = for_closure(representation, UrsellClosure()) if ursell and order != count else representation
        if closure is not None and order != count:
            wanted.check_closure(closure)
        state = _hierarchy(
            solver,
            wanted,
            method == "adiabatic" or (isinstance(closure, UrsellClosure) and wanted.order < count),
            doubts,
        )
    if not is_traced(plain := held(state)):
        warn([*solver.mean_field_doubts, *doubts, *_doubts_about_grid(held(system), plain)])
    return state
