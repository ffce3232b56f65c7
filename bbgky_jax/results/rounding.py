"""Whether single precision was enough, from the norms that such a run records and must keep."""

from collections.abc import Mapping

import numpy as np

from ..base import Cause, Doubt
from .signs import Sign, onset_of, since

_SHARE = 1e-3  # Of a norm. Means are then wrong by about as much, which a picture begins to show.


def _drifts(series: Mapping[str, np.ndarray]) -> list[tuple[str, np.ndarray, float]]:
    """Of each norm: its words, how far it has moved, and how far it may."""

    def moved(name: str) -> np.ndarray:
        return np.abs(series[name] - series[name][0])

    found = []
    if "norm" in series:
        found.append(("the norm of the condensate", moved("norm"), _SHARE))
    if "commutator" in series:
        size = series["commutator"] + series["depletion"]  # That of Σ|u|².
        found.append(("the commutator of the quasiparticles", moved("commutator") / size, _SHARE))
    return found


def rounding_signs(times: np.ndarray, series: Mapping[str, np.ndarray]) -> list[Sign]:
    """The first, if there is any."""
    for what, drift, allowed in _drifts(series):
        if (onset := onset_of(drift > allowed)) is not None:
            text = (
                f"Single precision is not enough {since(times, onset)}: {what} drifts by up to {drift.max():.2g}. "
                'Use precision="double".'
            )
            return [Sign(onset, Doubt(Cause.ROUNDING, text))]
    return []
