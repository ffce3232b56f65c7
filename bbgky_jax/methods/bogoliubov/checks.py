"""Signs that Bogoliubov theory has ended, or that its grid or its samples are too few."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from ...base import TINY, Array, Cause, Diagnostic, program
from ...diagnostics.record import Check, Finding, Record, more_points
from ...diagnostics.table import depletion_check, rounding_check
from ...observables.edges import outermost
from ...states.profiles import Profiled
from ...states.state import POINTS, State
from ...stationary.verdict import too_hot
from ...systems.base import System

_COARSE = (1.2 / np.pi) ** 2  # The `coarseness` of a spacing of 1.2 healing lengths. At 1.4, g² can be half off.
_BEYOND = 1 / 2  # The fraction of the depletion that a 3D grid may leave to the local density.
_LAG = 0.35  # A phase lag θ shows as an amplitude that is √(1 + θ²) times too large, here by 6%.
_PUSHED = 3  # A cloud that moves rightly drives the 1/N correction, by up to half of this times its rate.
_STILL = 1e-7  # Of the mean field: a rate that the integrator's own errors explain.
_CROWDED = 0.003  # The fraction of a thermal cloud in the outermost points, from which about 1% of it is missing.
_SPECKLE = 0.2  # The norm of the noise in the 1/N correction, beside the condensate's 1.


def _after_the_condensate(record: Record) -> str:
    what = "it" if record.times is None else "that time or any later one"
    return f'Do not believe {what}. The order "wigner" goes on from there.'


def _unexplained_speed(numbers: Mapping[str, np.ndarray]) -> np.ndarray:
    """The 1/N correction never acts back on the condensate. So what would change a frequency drives it in resonance."""
    condensate, correction, depleted = np.maximum.accumulate(numbers["speeds"]).T
    field = np.abs(numbers["mean_field"])
    push = np.maximum.accumulate(field * np.abs(numbers["depletion"] - numbers["depletion"][0]))
    # A quench sets the correction moving at once. Only what it gains later is a resonance.
    explained = _PUSHED * (depleted + push + correction[0]) + _STILL * np.fmax.reduce(field)
    return correction - np.maximum(_LAG * condensate, explained)


def _coarse_grid(finding: Finding) -> str:
    return (
        f"The grid does not resolve the healing length {finding.since}: its spacing is up to "
        f"{np.pi * np.sqrt(finding.peak):.2g} times that length, so it misses some of the correlations. "
        f"{more_points(np.sqrt(finding.peak / _COARSE))}."
    )


BOGOLIUBOV_CHECKS = (
    depletion_check("depletion", _after_the_condensate),
    Check(
        Cause.DELTA_PHI,
        "shift_noise",
        _SPECKLE,
        "The 1/N correction to the condensate gathers the noise of the samples {since}: that reaches {peak:.0%} of "
        "the condensate itself. Its density turns to speckle, and its oscillations seem to grow. "
        "Raise samples, as four times as many halve the noise, or shorten the run.",
    ),
    Check(
        Cause.DELTA_PHI,
        "speeds",
        0.0,
        "The 1/N correction to the condensate outgrows the oscillation that it corrects {since}, so later amplitudes "
        'and phases are unreliable. The fluctuations change a frequency, which the order "bogoliubov" can only show '
        'as an oscillation that grows. "wigner" follows such a change, as do lee_huang_yang=True in 3D and '
        "UrsellClosure() on few modes.",
        _unexplained_speed,
    ),
    Check(Cause.HEALING, "coarseness", _COARSE, _coarse_grid),
    Check(
        Cause.HEALING,
        "beyond_grid",
        _BEYOND,
        "The grid leaves over half of the depletion beyond it {since}: {peak:.0%}, by an estimate from the local "
        "density. Use more points, or a smaller box.",
        # Beside the largest depletion, as the atoms on the grid take time to leave an ideal condensate.
        lambda x: x["beyond_grid"] / (np.fmax.reduce(x["depletion"]) + TINY),
    ),
    rounding_check("commutator", "the commutator of the quasiparticles", lambda x: x["commutator"] + x["depletion"]),
)


@program
def _depleted_at_the_edge(state: State) -> Array:
    depleted = cast(Profiled, state.representation).profiles(state.coefficients)[1, POINTS]
    return depleted @ outermost(state.space) / depleted.sum()


def diagnose_heat(system: System, state: State, temperature: float) -> list[Diagnostic]:
    """A thermal cloud is much wider than its condensate, in position and in momentum."""
    if not state.on_grid:
        return []
    found = []
    if system.confines and (fraction := float(_depleted_at_the_edge(state))) > _CROWDED:
        text = (
            f"The thermal cloud does not fit its box: {fraction:.1%} of the depleted atoms are in the outermost "
            "points. Widen the grid, or lower the temperature."
        )
        found.append(Diagnostic(Cause.EDGE, text))
    return found + too_hot(system, temperature)
