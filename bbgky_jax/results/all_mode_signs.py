"""Signs that the order "bogoliubov" has ended, from the series that it records."""

from collections.abc import Mapping

import numpy as np

from ..base import Array, Cause, Doubt
from .signs import Sign, condensate_gone, more_points, onset_of, since

Series = Mapping[str, np.ndarray]
_COARSE = (1.2 / np.pi) ** 2  # The `coarseness` of a spacing of 1.2 healing lengths. At 1.4, g² can be half off.
_BEYOND = 1 / 2  # The share of the depletion that a 3D grid may leave to the local density.
_LAG = 0.35  # A phase lag θ shows as an amplitude that is √(1 + θ²) times too large, here by 6%.
_PUSHED = 3  # A cloud that moves pushes the shift, and rightly so. That was seen to reach half of this times its rate.
_STILL = 1e-7  # Of the mean field: a rate that the integrator's own errors explain.
_SPECKLE = 0.2  # The norm of the shift's noise, beside the condensate's 1.


def _lost_condensate(times: np.ndarray | None, series: Series) -> Sign | None:
    remedy = (
        f"Do not believe {'it' if times is None else 'that time or any later one'}. "
        + 'The order "wigner" goes on from there.'
    )
    return condensate_gone('"bogoliubov"', times, series["depletion"], remedy)


def _coarse_grid(times: np.ndarray | None, series: Series) -> Sign | None:
    coarseness = series.get("coarseness", np.zeros(1))
    if (onset := onset_of(coarseness > _COARSE)) is None:
        return None
    text = (
        f"The grid does not resolve the healing length {since(times, onset)}: its spacing is up to "
        f"{np.pi * np.sqrt(coarseness.max()):.2g} times that length, so it misses some of the correlations. "
        f"{more_points(np.sqrt(coarseness.max() / _COARSE))}."
    )
    return Sign(onset, Doubt(Cause.HEALING, text))


def _much_beyond_grid(times: np.ndarray | None, series: Series) -> Sign | None:
    beyond = series.get("beyond_grid", np.zeros(1))
    largest = series["depletion"].max()  # The atoms on the grid take time to leave an ideal condensate.
    if (onset := onset_of(beyond > _BEYOND * largest)) is None:
        return None
    text = (
        f"The grid leaves over half of the depletion beyond it {since(times, onset)}: "
        f"{beyond.max() / largest:.0%}, by an estimate from the local density. "
        "Use more points, or a smaller box."
    )
    return Sign(onset, Doubt(Cause.HEALING, text))


def _noisy_shift(times: np.ndarray | None, series: Series) -> Sign | None:
    noise = series.get("shift_noise", np.zeros(1))
    if (onset := onset_of(noise > _SPECKLE)) is None:
        return None
    text = (
        f"The shift of the condensate gathers the noise of the samples {since(times, onset)}: that reaches "
        f"{noise.max():.0%} of the condensate itself. Its density turns to speckle, and its oscillations seem to grow. "
        "Raise samples, as four times as many halve the noise, or shorten the run."
    )
    return Sign(onset, Doubt(Cause.SHIFT, text))


def _growing_shift(times: np.ndarray | None, series: Series) -> Sign | None:
    """The shift never acts back on the condensate. So what would change a frequency drives it in resonance."""
    if times is None or "speeds" not in series:
        return None
    condensate, shift, cloud = np.maximum.accumulate(series["speeds"]).T
    field, depletion = np.abs(series["mean_field"]), series["depletion"]
    push = np.maximum.accumulate(field * np.abs(depletion - depletion[0]))
    # A quench sets the shift moving at once. Only what it gains later is a resonance.
    explained = _PUSHED * (cloud + push + shift[0]) + _STILL * field.max()
    if (onset := onset_of(shift > np.maximum(_LAG * condensate, explained))) is None:
        return None
    text = (
        f"The shift of the condensate outgrows its motion {since(times, onset)}. The fluctuations change a frequency, "
        'which the order "bogoliubov" can only show as an oscillation that grows. Distrust amplitudes and phases from '
        'then on. "wigner" follows such a change, as do lee_huang_yang=True in 3D and UrsellClosure() on few modes.'
    )
    return Sign(onset, Doubt(Cause.SHIFT, text))


def all_mode_signs(times: np.ndarray | None, series: Mapping[str, Array]) -> list[Sign]:
    known = {name: np.asarray(values) for name, values in series.items()}
    lost = _lost_condensate(times, known)
    shift = _noisy_shift(times, known) or _growing_shift(times, known)
    if lost and shift and lost.onset <= shift.onset:
        shift = None
    found = lost, shift, _coarse_grid(times, known), _much_beyond_grid(times, known)
    return [sign for sign in found if sign is not None]
