"""The numbers of an explicit Runge-Kutta method, as plain matrices."""

from typing import NamedTuple, cast

import diffrax
import numpy as np


class Butcher(NamedTuple):
    shares: np.ndarray  # Of the step, at which each stage is taken.
    lower: np.ndarray  # [i, j] is the weight of stage j in the state of stage i.
    weights: np.ndarray  # Those in the result.
    errors: np.ndarray  # And in its error.


def butcher(solver: diffrax.AbstractERK | type[diffrax.AbstractERK], with_error: bool) -> Butcher:
    """Without the last stages, if they serve only to interpolate, or only for an error that is not wanted."""
    tableau = cast(diffrax.ButcherTableau, solver.tableau)
    count = np.flatnonzero(np.abs(tableau.b_sol) + with_error * np.abs(tableau.b_error))[-1] + 1
    lower = np.stack([np.pad(row, (0, count - len(row))) for row in (np.zeros(0), *tableau.a_lower[: count - 1])])
    return Butcher(np.append(0, tableau.c[: count - 1]), lower, tableau.b_sol[:count], tableau.b_error[:count])
