"""What to run, given how a run compared with its neighbours."""

import math
from typing import NamedTuple

import numpy as np

from ..fock.basis import dimension
from ..states.state import State

_AFFORDABLE = 10**6  # Number states, for a run of minutes.
_REMEDIES = {
    "orbitals": "Raise modes by two, and judge that run in turn.",
    "grid": "Use more points in the same box.",
    "samples": "Raise samples. Four times as many halve their error.",
}


class Evidence(NamedTuple):
    state: State
    limit: str | None
    horizon: float
    higher_orders_agree: bool
    all_modes: bool  # Whether a run on all modes could be had.
    unstable: bool  # Whether the cluster closure is spuriously so.
    wigner: bool  # Whether an ensemble applies.
    dissipates: bool


def advise(evidence: Evidence) -> str:
    state = evidence.state
    top = evidence.state.representation.order
    basis = evidence.state.representation.basis
    if evidence.unstable:
        return "Use closure=UrsellClosure(), as the cluster closure is unstable at this coupling."
    if evidence.limit is None:
        return f"Keep order {state.order}: it is good enough for all the times asked."
    if state.order == "wigner":
        fewer = "The vacuum rivals the atoms. Use fewer points, or a shorter run, and quote the error bars."
        return _REMEDIES.get(evidence.limit, fewer)
    if evidence.dissipates and state.on_grid:
        return 'The mean field misses correlations here. "wigner" and correlations give those, with the loss.'
    if evidence.limit == "orbitals" and evidence.all_modes:
        return 'Use the order "bogoliubov" while the gas is a condensate, as it has all modes. Else raise modes by two.'
    if evidence.limit in _REMEDIES:
        return _REMEDIES[evidence.limit]
    if evidence.higher_orders_agree:
        closure = " under UrsellClosure()" if state.order == "bogoliubov" else ""
        return f"Use order {top + 1}{closure}, which agrees with order {top + 2} at all the times asked."
    options = []
    states = math.prod(dimension(*group) for group in basis.species or [(state.modes, int(state.count))])
    if states <= _AFFORDABLE and not evidence.dissipates:
        options.append(f'"full", which has only {states:,} number states')
    if evidence.wigner:
        options.append('"wigner", which follows a fragmenting condensate but misses revivals')
    if options:
        return f"No order that was tried reaches the end. For all the times asked, use {', or '.join(options)}."
    until = "" if np.isnan(evidence.horizon) else f" Believe this run only up to t = {evidence.horizon:g}."
    if state.order == "bogoliubov":
        return f'First order in 1/N has ended. "wigner" goes on, if there are more atoms than modes.{until}'
    return f"Try order {top + 2}, with a correction if it blows up.{until}"
