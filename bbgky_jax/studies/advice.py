"""What to run, given how a run compared with its neighbours."""

import math
from typing import NamedTuple

import numpy as np

from ..fock.basis import dimension
from ..observables.distance import trace_distance
from ..results.result import Result
from ..states.state import State

_AFFORDABLE = 10**6  # Number states, for a run of minutes.
SAFETY = 1.5  # The neighbours have errors of their own, often on the same side.


class Evidence(NamedTuple):
    state: State
    limit: str | None
    horizon: float
    neighbours: dict[str, Result]
    tolerance: float
    unstable: bool  # Whether the cluster closure is spuriously so.
    wigner: bool  # Whether an ensemble applies.
    dissipates: bool


def advise(evidence: Evidence) -> str:
    state, top, basis = evidence.state, evidence.state.representation.order, evidence.state.representation.basis
    if evidence.unstable:
        return "Use closure=UrsellClosure(), as the cluster closure is unstable at this coupling."
    if evidence.limit is None:
        return f"Keep order {state.order}: it is good enough for all the times asked."
    if evidence.limit == "orbitals":
        return "Raise modes by two, and judge that run in turn."
    above = [evidence.neighbours.get(f"order {top + k}") for k in (1, 2)]
    if above[0] is not None and above[1] is not None:
        if np.max(np.asarray(trace_distance(above[0], above[1]))) < evidence.tolerance / SAFETY:
            return f"Use order {top + 1}, which agrees with order {top + 2} at all the times asked."
    options = []
    states = math.prod(dimension(*group) for group in basis.species or [(state.modes, int(state.count))])
    if states <= _AFFORDABLE and not evidence.dissipates:
        options.append(f'"full", which has only {states:,} number states')
    if evidence.wigner:
        options.append('"wigner", which follows a fragmenting condensate but misses revivals')
    if options:
        return f"No order that was tried reaches the end. For all the times asked, use {', or '.join(options)}."
    until = "" if np.isnan(evidence.horizon) else f" Until then, believe it only up to t = {evidence.horizon:g}."
    return f"Try order {top + 2}, with a correction if it blows up.{until}"
