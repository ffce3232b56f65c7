"""How wrong a run is, and how long it can be believed, judged without an exact solution."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..api.condensate import condensate
from ..api.solve import solve
from ..base import ROUNDING, TINY, Cause, as_count, as_scalar, check_takes, check_type, collecting
from ..closures.base import Closure
from ..diagnostics.table import DEPLETED
from ..methods.bogoliubov import errors as bogoliubov_errors
from ..methods.hierarchy.closing import plain_closure
from ..methods.table import method_for
from ..methods.wigner import errors as wigner_errors
from ..observables.distance import trace_distance
from ..observables.spectra import depletion
from ..results.result import Result
from ..solver.options import as_options
from ..states.abilities import InOrbitals, Sampled
from ..states.arguments import ModeCounts
from ..states.cursor import Status
from ..states.representation import Order, check_ability
from ..states.run import ERRORS
from ..states.state import State
from ..systems.base import System, check_system
from . import estimates
from .advice import Evidence, advise
from .estimates import Causes, Comparison
from .neighbours import ALL_MODES, PURE, WIGNER, Prepare, from_state, neighbours_of, run_neighbour
from .verdict import higher_orders_agree, largest, size_of, verdict

_UNKNOWN = 1.0  # The largest trace distance, and the largest error of a depletion.
_WITNESSES = 1024  # Samples of the Wigner ensemble. Their noise is then a few times below the default tolerance.
_ATOMS_A_MODE = 10  # With fewer, the ensemble's own error is as large as what it could show.
_WITHOUT_LOSS = "The errors are those of the same gas without its loss. They leave out the noise of the loss itself."
_LIMITS = {
    "order": "The order limits it.",
    "orbitals": "The number of orbitals limits it.",
    "grid": "The spacing of the grid limits it.",
    "samples": "The number of samples limits it.",
    "positivity": "Lost positivity limits it.",
    None: "Nothing limits it within these times.",
}
# No neighbour would show these.
_NOTED = (
    Cause.EDGE,
    Cause.MOMENTUM,
    Cause.MODES,
    Cause.HEALING,
    Cause.FROZEN,
    Cause.SCATTERING,
    Cause.DRIFT,
    Cause.DELTA_PHI,
    Cause.VARIANCE,
    Cause.VACUUM,
)


@dataclasses.dataclass(frozen=True)
class Convergence:
    """What `converge` returns: the run, its error bars, and the time up to which it can be believed.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 4, orbital=[1, 0])
        >>> report = bb.converge(system, state, np.linspace(0, 1, 11), order=2)
        >>> print(report.horizon, report.limit)
        1.0 None
    """

    result: Result  # The run that is judged. It carries the `errors` too, to its file and its picture.
    horizon: float  # The last save time up to which it can be believed. NaN if not even the first.
    limit: str | None  # "order", "orbitals", "grid", "samples" or "positivity", or None if the horizon is the end.
    tolerance: float
    distances: dict[str, np.ndarray]  # To each neighbouring run, by a name such as "order 4".
    error: np.ndarray  # The estimate of the RDM's largest error so far. It is 1 where nothing could be checked.
    negativity: np.ndarray  # How far the lowest eigenvalue of ρ₁ or ρ₂ is below zero.
    notes: tuple[str, ...]
    advice: str = ""
    witness: np.ndarray | None = None  # The distance to a Wigner ensemble, where one applies.
    runs: dict[str, Result] = dataclasses.field(default_factory=dict)  # The neighbours.
    relative: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # The observed errors, as judged.

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """The largest error so far, of the depletion and of each observable. It is infinite where nothing is known."""
        return {name: np.asarray(x) for name, x in self.result.errors.items()}

    def __repr__(self) -> str:
        span = "not even at the start" if np.isnan(self.horizon) else f"up to t = {self.horizon:g}"
        others = list(self.distances)
        if self.witness is not None:
            others.append("a Wigner ensemble")
        alone = "no other run" if self.limit or self.error[-1] else "nothing, as the run is exact"
        last = int(np.sum(self.result.reached)) - 1
        values = estimates.measured(self.result)
        ends = [f"{name} = {values[name][last]:.5g} ± {x[last]:.2g}" for name, x in self.errors.items() if x.ndim == 1]
        lines = [
            f"Order {self.result.solved.label} with {self.result.modes} modes holds to {self.tolerance:g} {span}.",
            f"{_LIMITS[self.limit]} Its estimated error reaches {self.error[-1]:.2g} in the RDM"
            + "".join(f", {np.nanmax(x):.2g} of {name}" for name, x in self.relative.items())
            + ".",
            f"At t = {self.result.t_end:g}: {', '.join(ends)}.",
            f"Compared with: {', '.join(others) or alone}.",
        ]
        return "\n  ".join([*lines, *(f"Note: {note}" for note in self.notes), f"Advice: {self.advice}"])


def _witness(system: System, state: State, result: Result, options: Mapping[str, object]) -> np.ndarray | None:
    """The distance to a Wigner ensemble, and the part of it that the ensemble's own errors cannot explain."""
    plain = not (state.on_grid or state.space.species or state.order in (ALL_MODES, WIGNER))
    plain &= not (options.get("dissipation") or options.get("pulses"))
    if (
        not plain
        or cast(InOrbitals, state.representation).is_closed(state.count)
        or state.count < _ATOMS_A_MODE * state.modes
    ):
        return None
    populations, orbitals = np.linalg.eigh(state.rdm(1))
    if abs(populations[-1] - 1) > PURE:
        return None
    start = condensate(system, state.particles, "wigner", orbital=orbitals[:, -1], samples=_WITNESSES)
    shared = {name: options[name] for name in ("max_step", "progress") if name in options}
    with collecting(silent=True):
        ensemble = solve(system, start, result.times, keep=1, **shared)
    distance = np.asarray(trace_distance(result, ensemble))
    own_error = 3 * ensemble.sampling_error + 2 * state.modes / state.count  # Its noise, and its truncation.
    return np.stack([distance, np.nan_to_num(distance - own_error)])


def _so_far(causes: Causes, like: np.ndarray) -> np.ndarray:
    """The sum, at its largest up to each time. It passes over the times at which the value itself is NaN."""
    return np.fmax.accumulate(np.where(np.isnan(like), np.nan, sum(causes.values(), np.zeros(like.shape))))


def _run_itself(system: System, state: State, times: ArrayLike, options: Mapping[str, PyTree]) -> Result:
    observe = options.get("observe") or {}
    if state.order in (ALL_MODES, WIGNER) and isinstance(observe, Mapping) and all(map(callable, observe.values())):
        changes = wigner_errors.changes if state.order == WIGNER else bogoliubov_errors.changes
        observe = {**observe, **bogoliubov_errors.probes({"depletion": depletion, **observe}, changes)}
    return solve(system, state, times, **{**options, "observe": observe})


def _with_own(causes: Causes, own: Causes) -> Causes:
    """Higher orders are the better witness of the order, wherever they have something to say."""
    by_others = causes.get("order", np.inf)
    return own | {"order": np.where(np.isfinite(by_others), by_others, own["order"])}


def _compared(
    system: System,
    first: State,
    result: Result,
    runs: dict[str, Result],
    cause_of: dict[str, str],
    excess: np.ndarray,
    rdm: int,
) -> tuple[dict[str, np.ndarray], Causes, dict[str, Causes]]:
    """The distances of the RDM, its errors, and those of each observable."""
    distances = {name: estimates.distance(result, run, rdm) for name, run in runs.items()}
    believed = estimates.believed(runs, cause_of)
    none = np.zeros(len(result.times))
    more = next((run for name, run in runs.items() if cause_of[name] == "orbitals"), None)
    beyond = 1.0 if ALL_MODES in runs else estimates.beyond_orbitals(system, result, more)
    comparison = Comparison(cause_of, believed, beyond, none + 1)
    by_orders = np.maximum.accumulate(comparison.causes(distances, none).get("order", none))
    comparison = comparison._replace(beyond_orders=np.maximum(excess / (by_orders + TINY), 1))

    of_rdm = comparison.causes(distances, none)
    of_observables = {}
    others = {name: estimates.measured(run) for name, run in runs.items()}
    for key, values in estimates.measured(bogoliubov_errors.without_probes(result)).items():
        differences = {name: np.abs(x[key] - values) for name, x in others.items() if key in x}
        of_observables[key] = comparison.causes(differences, values)
    if result.solved.label == ALL_MODES:
        of_wick = bogoliubov_errors.wick_error(system, first, result)
        own = {key: bogoliubov_errors.causes(result, key, of_wick) for key in of_observables}
        of_rdm = _with_own(of_rdm, {cause: rdm * x for cause, x in own["depletion"].items()})
        of_observables = {key: _with_own(x, own[key]) for key, x in of_observables.items()}
    return distances, of_rdm, of_observables


def _of_ensemble(
    result: Result, runs: dict[str, Result], rdm: int
) -> tuple[dict[str, np.ndarray], Causes, dict[str, Causes]]:
    """`_compared` for an ensemble. While Bogoliubov theory holds, it shows the errors that noise does not explain."""
    values = estimates.measured(bogoliubov_errors.without_probes(result))
    found = {name: wigner_errors.causes(result, name) for name in values}
    distances = {}
    for name, run in runs.items():
        holds = np.asarray(run.reached) & (bogoliubov_errors.relative_errors(run)[0] <= DEPLETED)
        for key, theirs in estimates.measured(run).items():
            unexplained = np.abs(theirs - values[key]) - wigner_errors.noise(result, key)
            found[key]["order"] = np.fmax(found[key]["order"], np.where(holds, unexplained.T, 0.0).T)
        distances[name] = rdm * np.abs(values["depletion"] - np.asarray(depletion(run)))
    return distances, {cause: rdm * x for cause, x in found["depletion"].items()}, found


def _rdm_error(result: Result, causes: Causes) -> tuple[np.ndarray, np.ndarray]:
    """The estimated error of the RDM, and its negativity."""
    none = np.zeros(len(result.times))
    lowest = {1: none} | ({} if isinstance(result.solved, Sampled) else result.lowest_populations)
    error = np.fmax(_so_far(causes, none), -lowest[1] * (lowest[1] < -ROUNDING))
    error = np.maximum.accumulate(np.minimum(np.where(result.reached, error, _UNKNOWN), _UNKNOWN))
    return error, np.maximum(-np.min(list(lowest.values()), axis=0), 0)


def converge(
    system: System,
    prepare: State | Prepare,
    times: ArrayLike,
    *,
    order: Order,
    modes: ModeCounts = None,
    tolerance: float = 1e-2,
    rdm: int = 1,
    closure: Closure | None = None,
    **options: PyTree,
) -> Convergence:
    """Run at `order`, and estimate the error of its RDM, of its depletion and of each function in `observe`.

    The estimates come from the next two orders. On a grid, they also count two more orbitals, and all the modes that
    those leave out. The order "bogoliubov" is judged by its collisions, its grid and its samples, and "wigner"
    by its samples, its vacuum and "bogoliubov". A neighbour that blows up or is too expensive is dropped, and named in
    the notes. docs/error-bars.md has the rules.

    Args:
        system: The Hamiltonian.
        prepare: A function of the keywords `order` and `modes` that returns the initial state, such as
            `functools.partial(condensate, system, particles)`. Or a state to truncate and embed.
        times: The times at which the state is saved, rising. The run starts at the first.
        order: A whole number, at which the hierarchy is truncated, or "full", "bogoliubov" or "wigner".
        modes: On a grid, the number of orbitals.
        tolerance: The relative error that each observable may have. Without `observe`, that of the RDM, in trace
            distance. The horizon ends there, or where ρ₁ or ρ₂ has an eigenvalue below −tolerance.
        rdm: The order of the RDM that is compared.
        closure: For the run and its neighbours.
        options: For `solve`.

    Returns:
        A `Convergence`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 4, orbital=[1, 0])
        >>> report = bb.converge(system, state, np.linspace(0, 1, 11), order=2)
        >>> report.errors["depletion"].shape
        (11,)
    """
    check_type("prepare", prepare, State | Callable, "a State, or a function of order and modes")
    check_system(system)
    if not issubclass(plain := method_for(order).plain, Sampled):
        check_ability("converge", plain, InOrbitals)
    as_options({name: value for name, value in options.items() if name != "progress"})
    tolerance = float(as_scalar("tolerance", tolerance, above=0))
    rdm = as_count("rdm", rdm)
    make = from_state(system, prepare, order) if isinstance(prepare, State) else prepare
    check_takes("prepare", make, 0, "the keywords order and modes", ("order", "modes"))
    state = make(order=order, modes=modes)
    (state.check_order if order in (ALL_MODES, WIGNER) else state.available)(rdm)
    options |= {"closure": closure}
    probed = _run_itself(system, state, times, options)
    result = bogoliubov_errors.without_probes(probed)
    if closure is None and result.closure:  # Higher orders must take the same, whatever their own default.
        options["closure"] = plain_closure(result.solved)

    # No neighbour has loss on a grid. So a mean field gets the errors of the same gas without it.
    dissipates = bool(options.get("dissipation"))
    notes = []
    if stands_in := dissipates and state.on_grid and order != WIGNER:
        options = options | {"dissipation": None}
        notes = [_WITHOUT_LOSS]
        with collecting(silent=True):
            probed = _run_itself(system, state, times, options)
    wanted = {} if dissipates and order == WIGNER else neighbours_of(probed, modes)
    runs: dict[str, Result] = {}
    for name, neighbour in wanted.items():
        run, said = run_neighbour(system, make, result, name, neighbour, options | {"keep": rdm, "devices": None})
        runs |= {} if run is None else {name: run}
        notes += said
    both = _witness(system, state, result, options)
    witness, excess = (None, np.zeros(1)) if both is None else both
    cause_of = {name: neighbour.cause for name, neighbour in wanted.items()}
    if order == WIGNER:
        distances, of_rdm, of_observables = _of_ensemble(probed, runs, rdm)
    else:
        distances, of_rdm, of_observables = _compared(system, state, probed, runs, cause_of, excess, rdm)

    values = estimates.measured(result)
    errors = {name: _so_far(causes, values[name]) for name, causes in of_observables.items()}
    errors["depletion"] = np.minimum(errors["depletion"], np.inf if "depletion" in result.observed else _UNKNOWN)
    result = dataclasses.replace(result, series=result.series | {ERRORS + name: x for name, x in errors.items()})
    error, negativity = _rdm_error(result, of_rdm)
    sizes = {name: size_of(values[name], float(state.count)) for name in result.observed}
    relative = {name: largest(errors[name]) / size for name, size in sizes.items()}
    judged = [(x, of_observables[name]) for name, x in relative.items()] or [(error, of_rdm)]
    horizon, limit = verdict(result, judged, negativity, tolerance)

    if not result.ok:
        notes.append(result.message)
    notes += [text for cause, text in result.diagnostics if cause in _NOTED]
    unstable = any(cause is Cause.CLOSURE for cause, _ in result.diagnostics)
    unstable |= int(result.cursor.step_state.status) == Status.UNSTABLE_CLOSURE
    agree = higher_orders_agree(runs, state.representation.order, sizes, tolerance)
    advice = advise(
        Evidence(state, limit, horizon, agree, ALL_MODES in runs, unstable, witness is not None, dissipates)
    )
    found = distances, error, negativity, tuple(notes), advice, witness
    return Convergence(result, horizon, limit, tolerance, *found, {} if stands_in else runs, relative)
