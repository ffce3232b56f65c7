"""How wrong a run is, and how long it can be believed, judged without an exact solution."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.checks import as_count, as_scalar, check_type
from ..base.doubts import Cause, collecting
from ..base.memory import TooLarge
from ..closures.base import AbstractClosure
from ..closures.ursell import UrsellClosure
from ..observables.distance import trace_distance
from ..results.result import Result
from ..solver.solve import solve
from ..states.condensate import condensate
from ..states.state import Order, State, modes_by_species
from ..states.transform import embed
from ..stationary.failure import NotConverged
from ..systems.base import System
from .advice import Evidence, advise

_SAFETY = 1.5  # The neighbours have errors of their own, often on the same side.
_UNKNOWN = 1.0  # The largest trace distance.
_WITNESSES = 1024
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
            f"Order {self.result.solved.label} with {self.result.modes} modes holds to {self.tolerance:g} {span}.",
            f"{_LIMITS[self.limit]} Its estimated error reaches {self.error[-1]:.2g}.",
            f"Compared with: {', '.join(others) or ('nothing' if self.limit else 'nothing, as the run is exact')}.",
        ]
        return "\n  ".join([*lines, *(f"Note: {note}" for note in self.notes), f"Advice: {self.advice}"])


def _from_state(system: System, state: State) -> Callable[..., State]:
    def prepare(order: Order, modes: Any) -> State:
        if order != state.order and (isinstance(order, str) or order > state.representation.order):
            raise ValueError(
                f"converge needs the state at order {order}, but it has order {state.order}. Give a state two orders "
                "above `order`, or a function such as functools.partial(condensate, system, particles)."
            )
        lower = state if order == state.order else state.truncate(int(order))
        return lower if modes in (None, modes_by_species(state.representation.basis)) else embed(system, lower, modes)

    return prepare


def _neighbours(state: State, modes: Any) -> dict[str, tuple[Any, Any]]:
    top, basis = state.representation.order, state.representation.basis
    wanted: dict[str, Any] = {f"order {o}": (o, modes) for o in (top + 1, top + 2) if o <= state.count}
    if state.on_grid:
        more = [
            min(m + 2, state.space.base.size) for m in basis.mode_counts
        ]  # One may have the wrong parity to matter.
        if sum(more) > state.modes:
            names = getattr(state.space, "names", None)
            wanted[f"{sum(more)} orbitals"] = state.order, dict(zip(names, more)) if names else more[0]
    return wanted


def _closure_for(closure: AbstractClosure | None, state: State) -> AbstractClosure | None:
    """The run's own, unless it is made for one order only."""
    try:
        if closure is not None and not isinstance(closure, UrsellClosure):
            closure.check(state.modes, state.representation.order)
    except ValueError:
        return None
    return closure


def _witness(system: System, state: State, result: Result, options: dict[str, Any]) -> tuple[Any, Any]:
    """The distance to a Wigner ensemble, and the part of it that the ensemble's own errors cannot explain."""
    plain = not (state.on_grid or state.representation.basis.species or options.get("dissipation"))
    if not plain or state.representation.is_closed(state.count) or state.count < 10 * state.modes:
        return None, 0.0
    populations, orbitals = np.linalg.eigh(state.rdm(1))
    if abs(populations[-1] - 1) > 1e-10:
        return None, 0.0
    start = condensate(system, state.particles, "wigner", orbital=orbitals[:, -1], samples=_WITNESSES)
    ensemble = solve(
        system, start, result.times, keep=1, **{k: options[k] for k in ("max_step", "progress") if k in options}
    )
    distance = np.asarray(trace_distance(result, ensemble))
    return distance, np.nan_to_num(distance - 3 * ensemble.sampling_error - 2 * state.modes / state.count)


def _farthest(distances: list[np.ndarray], wanted: bool, length: int) -> np.ndarray:
    """Among the runs that got to each time. Where none did, nothing is known."""
    found = np.fmax.reduce([np.full(length, np.nan if wanted else 0.0), *distances])
    return np.nan_to_num(found, nan=_UNKNOWN)


def converge(
    system: System,
    prepare: State | Callable[..., State],
    times: Any,
    *,
    order: Order,
    modes: Any = None,
    tolerance: float = 1e-2,
    rdm: int = 1,
    closure: AbstractClosure | None = None,
    **options: Any,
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
    if isinstance(order, str) and order == "wigner":
        raise ValueError('"wigner" has no neighbouring orders. See its sampling_error, and let converge judge order 2.')
    tolerance, rdm = float(as_scalar("tolerance", tolerance, above=0)), as_count("rdm", rdm)
    make = _from_state(system, prepare) if isinstance(prepare, State) else prepare
    state = make(order=order, modes=modes)
    state.available(rdm)
    wanted, states, notes = _neighbours(state, modes), {}, []
    if closure is None and isinstance(state.representation.default_closure, UrsellClosure):
        closure = UrsellClosure()
    for name, (o, m) in wanted.items():
        try:
            with collecting(silent=True):  # The state that is judged has said it all.
                states[name] = make(order=o, modes=m)
        except (TooLarge, NotConverged) as failure:
            notes.append(f"Could not check against {name}. {failure}")

    result = solve(system, state, times, closure=closure, **options)
    # A neighbour is only a yardstick. Its ρ₁ stays good for a while after its top RDM has grown large.
    yardstick: dict[str, Any] = {k: v for k, v in options.items() if k != "observe"} | {"keep": rdm, "bound": 100.0}
    runs = {}
    with collecting(silent=True):
        for name, other in states.items():
            try:
                runs[name] = run = solve(system, other, times, closure=_closure_for(closure, other), **yardstick)
            except TooLarge:
                notes.append(f"Could not check against {name}, which does not fit in memory.")
                continue
            if run.t_end < result.t_end:
                notes.append(f"Could not check against {name} past t = {run.t_end:g}, where that run stopped.")
        witness, excess = _witness(system, state, result, options)

    distances, length = (
        {name: np.asarray(trace_distance(result, run, rdm)) for name, run in runs.items()},
        len(result.times),
    )
    causes = {
        cause: _farthest(
            [d for name, d in distances.items() if word in name], any(word in name for name in wanted), length
        )
        for cause, word in (("order", "order"), ("orbitals", "orbitals"))
    }
    causes["order"] = np.where(result.reached, np.maximum(_SAFETY * causes["order"], excess), _UNKNOWN)
    lowest = result.lowest_populations
    negativity = np.maximum(-np.min(list(lowest.values()), axis=0), 0)
    error = np.fmax(causes["order"] + causes["orbitals"], -lowest[1] * (lowest[1] < -1e-12))
    error = np.maximum.accumulate(np.minimum(error, _UNKNOWN))
    good = (error <= tolerance) & (negativity <= tolerance)
    first = int(np.argmin(np.append(good, False)))
    limit = None
    if first < length:
        limit = "positivity" if not negativity[first] <= tolerance else max(causes, key=lambda k: causes[k][first])
    horizon = float(result.times[first - 1]) if first else np.nan
    notes += [result.message] * (not result.ok) + [
        text for cause, text in result.doubts if cause in (Cause.EDGE, Cause.MOMENTUM)
    ]
    unstable = any(doubt.cause is Cause.CLOSURE for doubt in result.doubts)
    advice = advise(
        Evidence(
            state, limit, horizon, runs, tolerance, unstable, witness is not None, bool(options.get("dissipation"))
        )
    )
    return Convergence(result, horizon, limit, tolerance, distances, error, negativity, tuple(notes), advice, witness)
