"""The picture of a closure's scores."""

from functools import partial

import numpy as np

from ..studies.scoring import RIVALS, Scores
from .canvas import Axes, Figure, filled, legend


def _by_case(scores: Scores, axes: Axes) -> None:
    axes.set_yticks(range(len(scores.trials)), scores.trials, parse_math=False)
    axes.set_ylim(len(scores.trials) - 0.5, -0.5)


def _errors(scores: Scores, axes: Axes) -> None:
    rows = range(len(scores.trials))
    for name, marker in zip(RIVALS, "s^"):
        errors = [both[name].error if name in both else np.nan for both in scores.rivals.values()]
        axes.plot(errors, rows, marker, fillstyle="none", label=name)
    axes.plot(list(scores.errors.values()), rows, ".", color="black", label="this closure")
    axes.set(title="Mean error of ρ₁", xlabel="trace distance", xscale="log")
    legend(axes)
    _by_case(scores, axes)


def _gains(scores: Scores, axes: Axes) -> None:
    gains = np.array(list(scores.gains.values()))
    axes.barh(range(len(gains)), gains - 1, left=1, color=np.where(gains < 1, "firebrick", "seagreen"))
    axes.axvline(1, color="black", linewidth=0.8)
    reach = 2 * np.max([*gains, *(1 / gains)])
    axes.set(title="Gain", xlabel="error of the better rival, over this one's", xscale="log", xlim=(1 / reach, reach))
    _by_case(scores, axes)


def draw_scores(scores: Scores) -> Figure:
    if not scores.trials:
        raise ValueError("The scoring was interrupted before its first case was done, so there is nothing to draw.")
    left_out = [f"It was not scored on: {', '.join(scores.refused)}."] if scores.refused else []
    title = f"{scores.name} at order {scores.order}"
    return filled([partial(_errors, scores), partial(_gains, scores)], title, left_out)
