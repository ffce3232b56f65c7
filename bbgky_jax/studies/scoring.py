"""One measure for all closures: their errors beside those of the cluster and the Ursell closure."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..api.solve import solve
from ..base import as_count, collecting, show
from ..closures.base import Closure
from ..closures.cluster import ClusterClosure
from ..closures.ursell import UrsellClosure
from ..observables.distance import trace_distance
from .closures import check_is_closure
from .pieces import Run, as_run
from .standard_cases import STANDARD

RIVALS: dict[str, Closure] = {"cluster": ClusterClosure(), "Ursell": UrsellClosure()}
TOLERANCE = 0.01  # The error at the horizon.
_EXACT = 1e-9  # An error below this is that of the integration, and gains nothing.
_CRAWLING = 20  # A run that takes this many times the steps of the exact one has gone astray.
_ALWAYS_ALLOWED = 20_000  # Steps. Sound runs of the standard cases take under a tenth of these.


class Trial(NamedTuple):
    """One closure on one case."""

    times: np.ndarray
    distances: np.ndarray  # Of ρ₁ to the exact one. They are 1 from where the run has blown up.
    finished: bool

    @property
    def error(self) -> float:
        return float(self.distances.mean())

    @property
    def horizon(self) -> float:
        good = np.logical_and.accumulate(self.distances <= TOLERANCE)
        return float(self.times[max(good.sum() - 1, 0)])


@dataclasses.dataclass
class Scores:
    """What `score_closure` returns. It prints as a table, and `plot` draws it.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> exact = bb.solve(system, bb.condensate(system, 10, "full", orbital=[1, 0]), np.linspace(0, 1, 11))
        >>> scores = bb.score_closure(bb.ClusterClosure(), cases={"dimer": (system, exact)})
        >>> list(scores.trials)
        ['dimer']
    """

    name: str
    order: int
    trials: dict[str, Trial] = dataclasses.field(default_factory=dict)
    rivals: dict[str, dict[str, Trial]] = dataclasses.field(default_factory=dict)  # By case, and then by closure.
    refused: dict[str, str] = dataclasses.field(default_factory=dict)  # The other cases, each with the reason.
    interrupted: bool = False

    @property
    def errors(self) -> dict[str, float]:
        """The trace distance of ρ₁ to the exact one, as a mean over the save times."""
        return {case: trial.error for case, trial in self.trials.items()}

    @property
    def horizons(self) -> dict[str, float]:
        """The last save time up to which that distance is within 0.01."""
        return {case: trial.horizon for case, trial in self.trials.items()}

    @property
    def gains(self) -> dict[str, float]:
        """The error of the better rival, over this closure's."""
        best = {case: min(trial.error for trial in both.values()) for case, both in self.rivals.items()}
        return {case: max(best[case], _EXACT) / max(error, _EXACT) for case, error in self.errors.items()}

    def _row(self, case: str) -> list[str]:
        own = self.trials[case]
        rivals = self.rivals[case]
        errors = [f"{x.error:.1e}{'' if x.finished else '*'}" if x else "" for x in (*map(rivals.get, RIVALS), own)]
        return [case, *errors, f"{self.gains[case]:.3g}", f"{own.horizon:.3g} of {own.times[-1]:.3g}"]

    def __repr__(self) -> str:
        rows = [["case", *RIVALS, "error", "gain", "horizon"], *map(self._row, self.trials)]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [f"{self.name} at order {self.order}"]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self.trials:
            lines.append(f"The median gain is {np.median(list(self.gains.values())):.3g}.")
        if any(not x.finished for case, own in self.trials.items() for x in (own, *self.rivals[case].values())):
            lines.append("* It blew up, and counts as wholly wrong from there on.")
        lines += [f"Not scored on {case!r}: {reason}" for case, reason in self.refused.items()]
        return "\n".join(lines + ["The scoring was interrupted."] * self.interrupted)


def _trial(closure: Closure, order: int, run: Run) -> Trial:
    system, exact = run
    most = max(_ALWAYS_ALLOWED, _CRAWLING * int(exact.steps))
    result = solve(
        system,
        exact.state_at(0).truncate(order),
        exact.times,
        closure=closure,
        pulses=exact.pulses,
        keep=1,
        max_steps=most,
    )
    distances = np.fmin(np.asarray(trace_distance(result, exact)), 1.0)
    return Trial(np.asarray(exact.times), distances, bool(result.ok))


def _rivals(order: int, run: Run) -> dict[str, Trial]:
    """A mixture has only the Ursell closure."""
    names = ["Ursell"] if run[1].representation.basis.species else RIVALS
    return {name: _trial(RIVALS[name], order, run) for name in names}


@cache
def standard_run(case: str) -> Run:
    system, state, times = STANDARD[case]()
    return system, solve(system, state, times)


@cache
def _standard_rivals(case: str, order: int) -> dict[str, Trial]:
    return _rivals(order, standard_run(case))


class _Case(NamedTuple):
    run: Callable[[], Run]
    rivals: Callable[[], dict[str, Trial]]


def _standard(name: str, order: int) -> _Case:
    if name not in STANDARD:
        raise ValueError(f"There is no standard case {name!r}. They are {', '.join(map(repr, STANDARD))}.")
    return _Case(partial(standard_run, name), partial(_standard_rivals, name, order))


def _own(name: str, given: object, order: int) -> _Case:
    run = as_run(f"The case {name!r}", given)
    run[1].check_order(order)
    return _Case(lambda: run, partial(_rivals, order, run))


def _named(cases: object, order: int) -> dict[str, _Case]:
    """All are checked before any is run."""
    if isinstance(cases, Mapping) and cases:
        return {str(name): _own(str(name), given, order) for name, given in cases.items()}
    if not isinstance(cases, list | tuple) or not cases:
        raise TypeError(f"cases must be a list or a dict of pairs (system, result), or of names, not {show(cases)}.")
    found = {}
    for number, given in enumerate(cases, 1):
        name = given if isinstance(given, str) else f"case {number}"
        found[name] = _standard(name, order) if isinstance(given, str) else _own(name, given, order)
    return found


def score_closure(
    closure: Closure, order: int = 2, *, cases: Sequence[Run | str] | Mapping[str, Run] | None = None
) -> Scores:
    """Set a closure beside the cluster and the Ursell closure, on cases with exact answers.

    A case on which the closure raises a ValueError, as its `check` does, is named and left out. Ctrl-C ends the
    scoring early, and returns the cases that are done. A run counts as blown up once it has taken over 20,000 steps,
    and 20 times those of the exact run.

    Args:
        closure: A closure.
        order: The order that is closed.
        cases: By default the standard ones, whose runs are kept for the rest of the process. A list holds some of their
            names, or pairs (system, result) with results of order "full". A dict gives such pairs names.

    Returns:
        The `Scores`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> exact = bb.solve(system, bb.condensate(system, 10, "full", orbital=[1, 0]), np.linspace(0, 1, 11))
        >>> bb.score_closure(bb.ClusterClosure(), cases={"dimer": (system, exact)}).refused
        {}
    """
    check_is_closure(closure)
    order = as_count("order", order)
    named = _named(list(STANDARD) if cases is None else cases, order)
    scores = Scores(type(closure).__name__, order)
    try:
        with collecting(silent=True):  # The errors are measured here, so no run needs to warn of them.
            for name, case in named.items():
                run = case.run()
                try:
                    trial = _trial(closure, order, run)
                except ValueError as error:
                    scores.refused[name] = str(error)
                else:
                    scores.rivals[name] = case.rivals()
                    scores.trials[name] = trial
    except KeyboardInterrupt:
        scores.interrupted = True
        warnings.warn("The scoring was interrupted. The cases that are done are kept.", stacklevel=2)
    if not scores.trials and not scores.interrupted:
        raise ValueError(f"{scores.name} could not be scored on any case. {next(iter(scores.refused.values()))}")
    return scores
