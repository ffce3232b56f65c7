"""How wrong a run is, and how long it can be believed, judged without an exact solution."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..base import ROUNDING, Cause, TooLarge, as_count, as_scalar, check_type, collecting
from ..closures.base import Closure, Subject
from ..dynamics.methods import Order, for_order, label, method_of
from ..dynamics.representations.abilities import InOrbitals
from ..observables.distance import trace_distance
from ..results.result import Result
from ..solver.options import as_options
from ..solver.solve import solve
from ..states.arguments import ModeCounts
from ..states.condensate import condensate
from ..states.state import State, modes_by_species
from ..states.transform import embed
from ..stationary.failure import NotConverged
from ..systems.base import System, check_system
from ..systems.spaces import by_name
from .advice import SAFETY, Evidence, advise

_UNKNOWN = 1.0  # The largest trace distance.
_WITNESSES = 1024  # Samples of the Wigner ensemble. Their noise is then a few times below the default tolerance.
_ATOMS_A_MODE = 10  # With fewer, the ensemble's own error is as large as what it could show.
_PURE = 1e-10  # The depletion up to which a state counts as the condensate that an ensemble starts from.
_YARDSTICK_BOUND = 100.0  # Far beyond any physical element, and far from overflow.
_LIMITS = {
    "order": "The order limits it.",
    "orbitals": "The number of orbitals limits it.",
    "positivity": "Lost positivity limits it.",
    None: "Nothing limits it within these times.",
}


@dataclasses.dataclass(frozen=True)
class Convergence:
    """The outcome of `converge`."""

    result: Result  # The run that is judged.
    horizon: float  # The last save time up to which it can be believed. NaN if not even the first.
    limit: str | None  # "order", "orbitals" or "positivity", or None if the horizon is the end.
    tolerance: float
    distances: dict[str, np.ndarray]  # To each neighbouring run, by a name such as "order 4".
    error: np.ndarray  # The estimate of the run's largest error so far. It is 1 where nothing could be checked.
    negativity: np.ndarray  # How far the lowest eigenvalue of ρ₁ or ρ₂ is below zero.
    notes: tuple[str, ...]
    advice: str = ""
    witness: np.ndarray | None = None  # The distance to a Wigner ensemble, where one applies.

    def __repr__(self) -> str:
        span = "not even at the start" if np.isnan(self.horizon) else f"up to t = {self.horizon:g}"
        others = [*self.distances, *["a Wigner ensemble"] * (self.witness is not None)]
        lines = [
            f"Order {label(self.result.solved)} with {self.result.modes} modes holds to {self.tolerance:g} {span}.",
            f"{_LIMITS[self.limit]} Its estimated error reaches {self.error[-1]:.2g}.",
            f"Compared with: {', '.join(others) or ('nothing' if self.limit else 'nothing, as the run is exact')}.",
        ]
        return "\n  ".join([*lines, *(f"Note: {note}" for note in self.notes), f"Advice: {self.advice}"])


def _from_state(system: System, state: State) -> Callable[..., State]:
    def prepare(order: Order, modes: ModeCounts) -> State:
        if order != state.order and (isinstance(order, str) or order > state.representation.order):
            raise ValueError(
                f"converge needs the state at order {order}, but it has order {state.order}. Give a state two orders "
                "above `order`, or a function such as functools.partial(condensate, system, particles)."
            )
        lower = state if order == state.order else state.truncate(int(order))
        return lower if modes in (None, modes_by_species(state.representation.basis)) else embed(system, lower, modes)

    return prepare


def _neighbours(state: State, modes: ModeCounts) -> dict[str, tuple[Order, ModeCounts]]:
    top, basis = state.representation.order, state.representation.basis
    orders = [order for order in (top + 1, top + 2) if order <= state.count]
    wanted: dict[str, tuple[Order, ModeCounts]] = {f"order {order}": (order, modes) for order in orders}
    more = [min(m + 2, state.space.base.size) for m in basis.mode_counts]  # One may have the wrong parity to matter.
    if sum(more) > state.modes:
        wanted[f"{sum(more)} orbitals"] = state.order, by_name(state.space, more)
    return wanted


def _closure_for(closure: Closure | None, state: State) -> Closure | None:
    """The run's own, unless it is made for one order only."""
    try:
        if closure is not None:
            closure.check(state.modes, state.representation.order)
    except ValueError:
        return None
    return closure


def _witness(system: System, state: State, result: Result, options: Mapping[str, object]) -> np.ndarray | None:
    """The distance to a Wigner ensemble, and the part of it that the ensemble's own errors cannot explain."""
    plain = not (state.on_grid or state.space.names or options.get("dissipation"))
    if not plain or state.representation.is_closed(state.count) or state.count < _ATOMS_A_MODE * state.modes:
        return None
    populations, orbitals = np.linalg.eigh(state.rdm(1))
    if abs(populations[-1] - 1) > _PURE:
        return None
    start = condensate(system, state.particles, "wigner", orbital=orbitals[:, -1], samples=_WITNESSES)
    shared = {name: options[name] for name in ("max_step", "progress") if name in options}
    ensemble = solve(system, start, result.times, keep=1, **shared)
    distance = np.asarray(trace_distance(result, ensemble))
    own_error = 3 * ensemble.sampling_error + 2 * state.modes / state.count  # Its noise, and its truncation.
    return np.stack([distance, np.nan_to_num(distance - own_error)])


def _prepared(
    make: Callable[..., State], wanted: Mapping[str, tuple[Order, ModeCounts]], notes: list[str]
) -> dict[str, State]:
    states = {}
    for name, (order, modes) in wanted.items():
        try:
            states[name] = make(order=order, modes=modes)
        except (TooLarge, NotConverged) as failure:
            notes.append(f"Could not check against {name}. {failure}")
    return states


def _solved(
    run: Callable[[State], Result], states: Mapping[str, State], end: float, notes: list[str]
) -> dict[str, Result]:
    runs = {}
    for name, state in states.items():
        try:
            runs[name] = run(state)
        except TooLarge:
            notes.append(f"Could not check against {name}, which does not fit in memory.")
            continue
        if runs[name].t_end < end:
            notes.append(f"Could not check against {name} past t = {runs[name].t_end:g}, where that run stopped.")
    return runs


def _farthest(word: str, wanted: Iterable[str], distances: Mapping[str, np.ndarray], length: int) -> np.ndarray:
    """Among the neighbours with this word in their name that got to each time. Where none did, nothing is known."""
    if not any(word in name for name in wanted):
        return np.zeros(length)
    found = np.fmax.reduce([np.full(length, np.nan), *(x for name, x in distances.items() if word in name)])
    return np.nan_to_num(found, nan=_UNKNOWN)


def _verdict(
    result: Result, causes: Mapping[str, np.ndarray], tolerance: float
) -> tuple[float, str | None, np.ndarray, np.ndarray]:
    """The horizon, what limits it, the error and the negativity."""
    lowest = result.lowest_populations
    negativity = np.maximum(-np.min(list(lowest.values()), axis=0), 0)
    error = np.fmax(sum(causes.values()), -lowest[1] * (lowest[1] < -ROUNDING))
    error = np.maximum.accumulate(np.minimum(error, _UNKNOWN))
    good = (error <= tolerance) & (negativity <= tolerance)
    if good.all():
        return float(result.times[-1]), None, error, negativity
    first = int(np.argmin(good))
    limit = max(causes, key=lambda name: causes[name][first]) if negativity[first] <= tolerance else "positivity"
    return float(result.times[first - 1]) if first else np.nan, limit, error, negativity


def converge(
    system: System,
    prepare: State | Callable[..., State],
    times: ArrayLike,
    *,
    order: Order,
    modes: ModeCounts = None,
    tolerance: float = 1e-2,
    rdm: int = 1,
    closure: Closure | None = None,
    **options: PyTree,
) -> Convergence:
    """Run at `order`, and estimate the error of its RDM at each time, in trace distance.

    The estimate is 1.5 times the larger distance to the next two orders, plus that to two more orbitals on a grid.
    For a condensate on a fixed basis, it is at least the part of the distance to a Wigner ensemble that the ensemble's
    errors cannot explain. The horizon ends where the estimate passes `tolerance`, or where ρ₁ or ρ₂ has an eigenvalue
    below −tolerance. The grid itself is not varied.

    Args:
        prepare: A function of the keywords `order` and `modes` that returns the initial state, such as
            `functools.partial(condensate, system, particles)`. Or a state to truncate and embed.
        rdm: The order of the RDM that is compared.
        closure: For the run and its neighbours.
        options: For `solve`.
    """
    check_type("prepare", prepare, State | Callable, "a State, or a function of order and modes")
    check_system(system)
    for_order(order, system.space).able("converge, which compares with neighbouring orders,", InOrbitals)
    as_options({name: value for name, value in options.items() if name != "progress"})
    tolerance, rdm = float(as_scalar("tolerance", tolerance, above=0)), as_count("rdm", rdm)
    make = _from_state(system, prepare) if isinstance(prepare, State) else prepare
    state = make(order=order, modes=modes)
    state.available(rdm)
    if closure is None and method_of(state.representation).closes is Subject.CUMULANTS:
        closure = method_of(state.representation).closure  # Neighbours that are prepared anew must take it too.
    wanted = _neighbours(state, modes)
    notes: list[str] = []
    with collecting(silent=True):  # The state and the run that are judged say it all.
        states = _prepared(make, wanted, notes)
    result = solve(system, state, times, closure=closure, **options)

    def yardstick(other: State) -> Result:
        """Its ρ₁ stays good for a while after its top RDM has grown large."""
        own = options | {"observe": None, "keep": rdm, "bound": _YARDSTICK_BOUND}
        return solve(system, other, times, closure=_closure_for(closure, other), **own)

    with collecting(silent=True):
        runs = _solved(yardstick, states, result.t_end, notes)
        both = _witness(system, state, result, options)
    witness, excess = (None, 0.0) if both is None else both
    distances = {name: np.asarray(trace_distance(result, run, rdm)) for name, run in runs.items()}
    causes = {word: _farthest(word, wanted, distances, len(result.times)) for word in ("order", "orbitals")}
    causes["order"] = np.where(result.reached, np.maximum(SAFETY * causes["order"], excess), _UNKNOWN)
    horizon, limit, error, negativity = _verdict(result, causes, tolerance)
    notes += [result.message] * (not result.ok)
    notes += [text for cause, text in result.doubts if cause in (Cause.EDGE, Cause.MOMENTUM, Cause.MODES)]
    unstable, dissipates = any(cause is Cause.CLOSURE for cause, _ in result.doubts), bool(options.get("dissipation"))
    advice = advise(Evidence(state, limit, horizon, runs, tolerance, unstable, witness is not None, dissipates))
    return Convergence(result, horizon, limit, tolerance, distances, error, negativity, tuple(notes), advice, witness)
