"""The runs that `converge` compares with: at higher orders, with more orbitals, and on all modes."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..api.condensate import condensate
from ..api.solve import solve
from ..api.transforms import embed
from ..base import Array, TooLarge, collecting, say
from ..closures.base import Closure
from ..closures.cluster import ClusterClosure
from ..closures.ursell import UrsellClosure, proposing
from ..methods.bogoliubov.representation import Bogoliubov
from ..methods.bogoliubov.sampling import exact_count
from ..methods.hierarchy.cumulants import Cumulants
from ..observables.spectra import depletion
from ..results.result import Result
from ..states.arguments import ModeCounts
from ..states.bases import FixedBasis, Species
from ..states.representation import Order, Representation
from ..states.state import State, modes_by_species
from ..stationary.failure import NotConverged
from ..systems.base import System
from ..systems.spaces import by_name, is_spinor, of_one_species

ALL_MODES = "bogoliubov"
WIGNER = "wigner"
PURE = 1e-10  # The depletion up to which a state counts as an ideal condensate.
_YARDSTICK_BOUND = 100.0  # Far beyond any physical element, and far from overflow.
# Modes, beyond which the run on all of them takes so many samples.
_MOST_EXACT = 512
_SAMPLES = 8
_LOOSE = 1e-4  # The tolerance of that run. Its own error is far larger.
_SAME_START = 0.25  # The fraction of the depletion by which a higher order may differ at the start, as the same state.
# Work is counted, and not timed, so that the verdict is the same on every run. One unit is roughly a microsecond.
# Of a step: by its working memory, and at the least.
_BYTES_A_UNIT = 200
_A_STEP = 100
_BYTES_OF_CUMULANTS = 1000  # They take more memory for their work, as they form nothing of the order above.
# A neighbour may take the larger of this, and so many times the run itself.
_BUDGET = 2e7
_TIMES_THE_RUN = 50
Prepare = Callable[..., State]


class Neighbour(NamedTuple):
    cause: str  # The error that it shows: "order", "orbitals" or "modes".
    arguments: dict[str, PyTree]  # For `prepare`.
    planned: Representation  # About as large as its own will be.
    options: dict[str, PyTree]  # Those of `solve` that differ.


def from_state(system: System, state: State, order: Order) -> Prepare:
    top = state.representation.order
    if order != state.order and (isinstance(order, str) or order > top):
        raise ValueError(_too_low(state, order))
    if not isinstance(order, str) and top < min(order + 2, state.count):
        raise ValueError(_too_low(state, top + 1))

    def prepare(order: Order, modes: ModeCounts, **sampling: PyTree) -> State:
        if order != state.order and ALL_MODES in (order, state.order):
            if state.order == WIGNER or depletion(state) > PURE:
                raise ValueError("A given state does not say what it is there. Give a function of order and modes.")
            parts = [state.species(name) for name in state.space.species] or [state]
            orbital = by_name(state.space, [part.natural_orbitals()[..., 0] for part in parts])
            return condensate(system, state.particles, order, orbital=orbital, **sampling)
        lower = state if order == state.order else state.truncate(int(order))
        return lower if modes in (None, modes_by_species(state.representation.basis)) else embed(system, lower, modes)

    return prepare


def _too_low(state: State, order: Order) -> str:
    return (
        f"converge needs the state at order {order}, but it has order {state.order}. Give a state two orders "
        "above `order`, or a function such as functools.partial(condensate, system, particles)."
    )


def _higher_orders(result: Result, modes: ModeCounts) -> dict[str, Neighbour]:
    representation = result.solved
    count = result.state.count
    orders = [order for order in (representation.order + 1, representation.order + 2) if order <= count]
    if not isinstance(representation, Bogoliubov):
        planned = [dataclasses.replace(representation, order=order) for order in orders]
        return {f"order {x.order}": Neighbour("order", {"order": x.order, "modes": modes}, x, {}) for x in planned}
    if result.on_grid or representation.samples or representation.basis.species:
        return {}
    ursell = {"closure": UrsellClosure()}
    return {
        f"order {k}": Neighbour("order", {"order": k, "modes": None}, Cumulants(representation.basis, k), ursell)
        for k in orders
    }


def _more_orbitals(result: Result) -> dict[str, Neighbour]:
    basis = result.solved.basis
    further = 2 * (len(basis.space.names) if is_spinor(basis.space) else 1)  # One may have the wrong parity to matter.
    more = [min(m + further, of_one_species(basis.space).size) for m in basis.mode_counts]
    if sum(more) == basis.modes:
        return {}
    species = tuple(Species(m, x.particles) for m, x in zip(more, basis.species))
    planned = dataclasses.replace(result.solved, basis=dataclasses.replace(basis, modes=sum(more), species=species))
    arguments = {"order": result.solved.label, "modes": by_name(basis.space, more)}
    return {f"{sum(more)} orbitals": Neighbour("orbitals", arguments, planned, {})}


def _all_modes(result: Result) -> dict[str, Neighbour]:
    space = result.space
    if (result.modes == space.size and result.solved.label != WIGNER) or result.state.count < 2:
        return {}
    sampling = {"samples": _SAMPLES} if space.size > _MOST_EXACT else {}
    species = tuple(x._replace(modes=space.base.size) for x in result.solved.basis.species)
    samples = sampling.get("samples", 0)
    pairs = exact_count(space) + samples if samples else space.size
    planned = Bogoliubov(FixedBasis(space, space.size, species), 2, pairs, samples)
    options: PyTree = dict.fromkeys(("closure", "correction", "gauge", "solver", "dt", "keep", "atol"))
    options["rtol"] = None if sampling else _LOOSE
    return {ALL_MODES: Neighbour("modes", {"order": ALL_MODES, "modes": None, **sampling}, planned, options)}


def neighbours_of(result: Result, modes: ModeCounts) -> dict[str, Neighbour]:
    if result.solved.label == WIGNER:
        return _all_modes(result)
    if (
        result.solved.is_mean_field and result.state.count > 1
    ):  # Neither an order nor an empty orbital alone adds anything.
        return _all_modes(result)
    return _higher_orders(result, modes) | _more_orbitals(result) | _all_modes(result)


def _work_a_step(representation: Representation) -> float:
    return _A_STEP + representation.workspace() / (
        _BYTES_OF_CUMULANTS if isinstance(representation, Cumulants) else _BYTES_A_UNIT
    )


def _closure_for(closure: Closure | None, state: State) -> Closure | None:
    """The run's own, unless it is made for one order only."""
    try:
        if closure is not None:
            closure.check(state.modes, state.representation.order)
    except ValueError:
        return UrsellClosure() if proposing(closure) else ClusterClosure()
    return closure


def _leading(f: Callable[[State], Array], length: int, state: State) -> Array:
    return f(state)[:length]


def _comparable(
    observe: Mapping[str, Callable[[State], Array]], result: Result, state: State
) -> dict[str, Callable[[State], Array]]:
    """The observables that this state gives too. A longer list, such as of populations, is cut to the run's."""
    found = {}
    for name, f in observe.items():
        try:
            shape = np.shape(jax.eval_shape(f, state))
            wanted = result.observed[name].shape[1:]
        except (ValueError, TypeError, AttributeError):  # It asks for what this kind of state does not have.
            continue
        if shape == wanted:
            found[name] = f
        elif len(shape) == len(wanted) == 1 and shape > wanted:
            found[name] = partial(_leading, f, wanted[0])
    return found


def _prepared(prepare: Prepare, neighbour: Neighbour, result: Result) -> State:
    arguments = neighbour.arguments
    if result.solved.label == WIGNER:  # `prepare` may have the ensemble's own.
        arguments = {"samples": None, "seed": 0} | arguments
    state = prepare(**arguments)
    if (state.order == ALL_MODES) != (neighbour.cause == "modes"):
        raise ValueError(f"prepare gave a state of order {state.order}.")
    if isinstance(result.solved, Bogoliubov):
        first = float(depletion(result)[0])
        own = float(depletion(state))
        if abs(own - first) > _SAME_START * first + PURE:
            raise ValueError(f"It starts from another state, whose depletion is {own:.2g} and not {first:.2g}.")
    return state


def run_neighbour(
    system: System, prepare: Prepare, result: Result, name: str, neighbour: Neighbour, options: Mapping[str, PyTree]
) -> tuple[Result | None, list[str]]:
    """Run a neighbour, with notes on what it could not check. If it is too expensive, it is skipped or stopped."""
    budget = max(_BUDGET, _TIMES_THE_RUN * result.steps * _work_a_step(result.solved))
    most_steps = int(budget / _work_a_step(neighbour.planned))
    head = f"Could not check against {name}"
    if most_steps < result.steps:
        return None, [f"{head}, which would take too long."]
    if options.get("progress"):
        say(f"comparing with {name}")
    wanted = options.get("observe") or {}
    try:
        with collecting(silent=True):  # The run that is judged says it all.
            state = _prepared(prepare, neighbour, result)
            own: PyTree = {"closure": _closure_for(options.get("closure"), state), "max_steps": most_steps}
            # Its ρ₁ stays good for a while after its top RDM has grown large.
            own |= {"observe": _comparable(wanted, result, state), "bound": _YARDSTICK_BOUND}
            if neighbour.cause != "modes":  # No other works in single precision.
                own |= {"precision": "double", "devices": None}
            run = solve(system, state, result.times, **{**options, **own, **neighbour.options})
    except (TooLarge, NotConverged, ValueError, TypeError, KeyError) as failure:  # `prepare` may not know the order.
        return None, [f"{head}. {failure}"]
    notes = [
        f"Could not check {key} against {name}, which does not give it." for key in wanted if key not in run.observed
    ]
    if run.t_end < result.t_end:
        why = "became too expensive" if run.steps >= most_steps else "stopped"
        notes.append(f"{head} past t = {run.t_end:g}, where that run {why}.")
    return run, notes
