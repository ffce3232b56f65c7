"""The checks that hold for every method, and the rules by which one warning explains another."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..base import Array, Cause, Diagnostic, Scalar
from ..observables.time_of_flight import MISSED, leaves
from ..states.representation import Representation
from ..states.state import MOMENTA, POINTS
from .drift import ENERGY_DRIFT
from .missing_modes import MISSING_MODES
from .record import Check, Finding, Record

EDGE = 1e-4  # The fraction of the atoms that may sit at the edge of a grid.
DEPLETED = 0.15  # Beyond this depletion, the error of order 2 is soon as large as what it adds to the mean field.
AGAINST_COLLAPSE = " The fluctuations may hold it as a droplet: add lee_huang_yang=True."
NEGATIVE = -1e-4  # An eigenvalue below this is noticeably negative.
_SPARE_ORBITAL = 1e-2  # The population that the least occupied orbital may reach.
_NORM = 1e-3  # The relative change of a norm. Means are then wrong by about as much, which a picture begins to show.


def _fast_edge(finding: Finding) -> str:
    droplet = AGAINST_COLLAPSE if finding.record.numbers.get("could_be_droplet") else ""
    return (
        f"The cloud reaches the edge of the grid in momentum {finding.since}: up to {finding.peak:.2g} of it is in "
        f"the outermost points. Use more points, unless an attraction makes the gas collapse.{droplet}"
    )


def rounding_check(reads: str, what: str, size: Callable[[Mapping[str, np.ndarray]], Scalar] = lambda _: 1.0) -> Check:
    """The check of a quantity of this `size` that only rounding can change."""
    text = f'Single precision is not enough {{since}}: {what} drifts by up to {{peak:.2g}}. Use precision="double".'
    return Check(Cause.ROUNDING, reads, _NORM, text, lambda x: np.abs(x[reads] - x[reads][0]) / size(x))


def depletion_check(reads: str, remedy: Callable[[Record], str]) -> Check:
    """The check that the condensate is still there, for a method that expands about one."""

    def text(finding: Finding) -> str:
        label = finding.record.representation.label
        order = f'"{label}"' if isinstance(label, str) else label
        return (
            f"The condensate that order {order} assumes is gone {finding.since}: the depletion passes "
            f"{DEPLETED:.0%}, and reaches {min(finding.peak, 1):.0%}. {remedy(finding.record)}"
        )

    return Check(Cause.CONDENSATE, reads, DEPLETED, text)


CHECKS = (
    Check(
        Cause.EDGE,
        "edges",
        EDGE,
        "The cloud reaches the edge of the grid in position {since}: up to {peak:.2g} of it is in the outermost "
        "points. Widen the grid, unless its walls or its ring are physical.",
        lambda x: x["edges"][:, POINTS],
    ),
    Check(Cause.MOMENTUM, "edges", EDGE, _fast_edge, lambda x: x["edges"][:, MOMENTA]),
    Check(
        Cause.ORBITALS,
        "spare_population",
        _SPARE_ORBITAL,
        "The least occupied orbital holds up to {peak:.2g} of the particles {since}, so there may be too few. "
        "Raise modes and compare.",
    ),
    Check(
        Cause.FROZEN,
        "thawing",
        1.0,
        "The chemical potential would excite the frozen axes {since}: it is up to {peak:.2g} times their level "
        "spacing. Use a grid in 3D, fewer atoms, or higher frequencies in across.",
    ),
    rounding_check("norm", "the norm of the condensate"),
    ENERGY_DRIFT,
    Check(
        Cause.FLIGHT,
        "flight_total",
        MISSED,
        lambda finding: leaves(float(finding.record.numbers["flight_total"]))[0].text,
        lambda x: np.abs(x["flight_total"] - 1),
    ),
    MISSING_MODES,
)

# What a warning explains if that shows with it or later, but not from the very start. Of two that show together, the
# one that comes first here explains the other.
_EXPLAINS_LATER = {
    Cause.CLOSURE: set(Cause),
    Cause.ROUNDING: {Cause.DRIFT},  # The energy goes with the norm, and shorter steps would only lose more of both.
    Cause.DRIFT: set(Cause),
    Cause.NEGATIVE: set(Cause),
    Cause.CONDENSATE: {Cause.DRIFT, Cause.DELTA_PHI},
}
# What it makes pointless at any time, or tells in its own text. Missing modes are estimated from a sound condensate.
_REPLACES = {
    Cause.CLOSURE: {Cause.NEGATIVE, Cause.CONDENSATE, Cause.VARIANCE, Cause.MODES},
    Cause.DRIFT: {Cause.MODES},
    Cause.NEGATIVE: {Cause.CONDENSATE, Cause.CORRECTION, Cause.VARIANCE, Cause.MODES},
    Cause.CONDENSATE: {Cause.VARIANCE, Cause.MODES},
}


def diagnose(record: Record, own: Sequence[Check] = ()) -> list[Diagnostic]:
    """One warning for each cause that no other explains. `own` has the checks of the record's method."""
    found: dict[Cause, tuple[Check, Finding]] = {}
    for check in (*CHECKS, *own):
        if check.cause not in found and (finding := check.finding(record)) is not None:
            found[check.cause] = check, finding

    ranked = [cause for cause in (*_EXPLAINS_LATER, *(x for x in found if x not in _EXPLAINS_LATER)) if cause in found]
    kept: list[Cause] = []
    for cause in sorted(ranked, key=lambda cause: found[cause][1].onset):
        if found[cause][1].onset == 0 or not any(cause in _EXPLAINS_LATER.get(other, ()) for other in kept):
            kept.append(cause)
    left = set(kept).difference(*(_REPLACES.get(cause, ()) for cause in kept))
    return [Diagnostic(cause, found[cause][0].words(found[cause][1])) for cause in ranked if cause in left]


def diagnose_state(
    representation: Representation, numbers: Mapping[str, Array], own: Sequence[Check] = ()
) -> list[Diagnostic]:
    """The warnings about the numbers of one state, as in `diagnose`."""
    return diagnose(Record(None, {name: np.asarray(x)[None] for name, x in numbers.items()}, representation), own)
