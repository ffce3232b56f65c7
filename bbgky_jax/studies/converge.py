"""How long a run can be believed, judged without an exact solution."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.checks import AccuracyWarning, as_count, as_scalar, check_type
from ..base.memory import TooLarge
from ..closures.ursell import UrsellClosure
from ..observables.distance import trace_distance
from ..results.result import Result
from ..solver.problem import make_equation
from ..solver.solve import solve
from ..states.state import Order, State
from ..states.transform import embed
from ..systems.base import System

_ADVICE = {
    "order": "The order limits it. Raise the order.",
    "orbitals": "The number of orbitals limits it. Raise modes.",
    "positivity": "Lost positivity limits it. Try another order, or a correction.",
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
    error: np.ndarray  # The estimate of the run's error.
    negativity: np.ndarray  # How far the lowest eigenvalue of ρ₁ or ρ₂ is below zero.
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        span = "not even at the start" if np.isnan(self.horizon) else f"up to t = {self.horizon:g}"
        order = self.result.solved.label
        lines = [
            f"Order {order} with {self.result.modes} modes holds to {self.tolerance:g} {span}.",
            _ADVICE[self.limit],
            f"Compared with: {', '.join(self.distances) or 'nothing, as the run is exact'}.",
        ]
        return "\n  ".join(lines + [f"Note: {note}" for note in self.notes])


def _from_state(system: System, state: State) -> Callable[..., State]:
    def prepare(order: Order, modes: int | None) -> State:
        if order != state.order and (order == "full" or order > state.representation.order):
            raise ValueError(
                f"converge needs the state at order {order}, but it has order {state.order}. Give a state two orders "
                "above `order`, or a function such as functools.partial(condensate, system, particles)."
            )
        lower = state if order == state.order else state.truncate(int(order))
        return lower if modes in (None, state.modes) else embed(system, lower, modes)

    return prepare


def converge(
    system: System,
    prepare: State | Callable[..., State],
    times: Any,
    *,
    order: Order,
    modes: int | None = None,
    tolerance: float = 1e-2,
    rdm: int = 1,
    **options: Any,
) -> Convergence:
    """Run at `order`, and estimate until when its RDM is right to `tolerance`, in trace distance.

    The estimate is the larger distance to the next two orders plus, on a grid, that to two more orbitals.
    The horizon also ends where ρ₁ or ρ₂ has an eigenvalue below −tolerance. The grid itself is not varied.

    Args:
        prepare: A function of the keywords `order` and `modes` that returns the initial state, such as
            `functools.partial(condensate, system, particles)`. Or a state to truncate and embed.
        rdm: The order of the RDM that is compared.
        options: For `solve`.
    """
    check_type("prepare", prepare, State | Callable, "a State, or a function of order and modes")
    tolerance, rdm = float(as_scalar("tolerance", tolerance, above=0)), as_count("rdm", rdm)
    make = _from_state(system, prepare) if isinstance(prepare, State) else prepare
    state = make(order=order, modes=modes)
    state.available(rdm)
    top, notes = state.representation.order, []
    wanted = {f"order {o}": (o, modes) for o in (top + 1, top + 2) if o <= state.particles}
    if state.on_grid and state.modes < state.space.size:
        more = min(state.modes + 2, state.space.size)  # Two, because one may have the wrong parity to matter.
        wanted[f"{more} orbitals"] = (order, more)  # type: ignore[assignment]
    closure = options.get("closure") or state.representation.default_closure
    general = closure if isinstance(closure, UrsellClosure) else None  # Others may hold for one order only.
    states = {}
    for name, (o, m) in wanted.items():
        try:
            other = make(order=o, modes=m)
            make_equation(system, other, np.zeros(1), closure if other.order == state.order else general)
            states[name] = other
        except TooLarge:
            if name != f"order {top + 2}":
                raise
            notes.append(f"Order {top + 2} does not fit in memory, so the estimate rests on one neighbour.")

    result = solve(system, state, times, **options)
    # A neighbour is only a yardstick. Its ρ₁ stays good for a while after its top RDM has grown large.
    yardstick: dict[str, Any] = {k: v for k, v in options.items() if k != "observe"} | {"keep": rdm, "bound": 100.0}
    distances = {}
    for name, other in states.items():
        settings: dict[str, Any] = yardstick | {"closure": closure if other.order == state.order else general}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            distances[name] = np.asarray(trace_distance(result, solve(system, other, times, **settings), rdm))

    nothing = np.zeros(len(result.times))
    causes = {
        "order": np.max([nothing, *(d for name, d in distances.items() if name.startswith("order"))], axis=0),
        "orbitals": sum((d for name, d in distances.items() if name.endswith("orbitals")), nothing),
        "positivity": np.maximum(-np.min(list(result.lowest_populations.values()), axis=0), 0),
    }
    error = causes["order"] + causes["orbitals"]
    good = (error <= tolerance) & (causes["positivity"] <= tolerance)
    first = int(np.argmin(np.append(good, False)))
    limit = None
    if first < len(good):
        at = {name: np.nan_to_num(values[first], nan=np.inf) for name, values in causes.items()}
        limit = "positivity" if not at["positivity"] <= tolerance else max(("order", "orbitals"), key=lambda k: at[k])
    horizon = float(result.times[first - 1]) if first else np.nan
    notes += [result.message] * (not result.ok) + [text for text in result.grid_warnings if "edge" in text]
    return Convergence(result, horizon, limit, tolerance, distances, error, causes["positivity"], tuple(notes))
