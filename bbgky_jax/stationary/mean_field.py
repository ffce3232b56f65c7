"""The lowest minimum of the mean field, and the evidence that it is.

Descents from many starts survey the minima. The lowest is then converged, and pushed on for as long as the energy
curves down in any direction. All of it can be traced, and takes the same path if it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from ..base.checks import is_traced, namespace
from ..base.doubts import Cause, Doubt
from ..base.flow import chosen, either, repeat
from .descent import minimise
from .starts import Budget
from .variational import Point, Variational, lowest_curvature

_ROUGH = 1e-6  # The residual of the survey. The energy is then right to about its square.
_SURVEYING, _CONVERGING = 600, 3000  # The most iterations of a descent.
# Differences of the energy, as shares of its size: below which the earlier start wins, and two minima count as one.
_TIE, _SAME = 1e-10, 1e-6
_WITNESSES = 3  # Starts that must reach the lowest minimum, if there are too many minima to have met them all.
_FLAT = 1e-6  # A curvature that the residual could explain, in units of the scale.
_PUSHES = 4
_PSI = np.eye(2, 1)  # With one orbital for each species, there is one number state.


class Survey(NamedTuple):
    tried: Any
    energies: Any  # For each start, or infinity.
    best: Any  # The orbitals.
    proved: Any  # Whether they are known to be the lowest.


class Minimum(NamedTuple):
    orbitals: Any
    energy: Any
    residual: Any
    curvature: Any  # The least, in units of the scale. It is NaN if its search did not end.
    descents: Any

    @property
    def is_minimum(self) -> Any:
        return self.curvature > -_FLAT


def _is_complete(survey: Survey, unit: Any) -> Any:
    """Whether under half a minimum is expected to be unseen, by the rule of Boender and Rinnooy Kan."""
    xp = namespace(survey, unit)
    energies = xp.sort(survey.energies)
    energies = xp.where(xp.isfinite(energies), energies, energies[0])
    minima = 1 + (xp.diff(energies) > _SAME * (abs(energies[0]) + unit)).sum()
    return survey.tried > 2 * minima**2 + 3 * minima + 2


def is_confirmed(survey: Survey, unit: Any) -> Any:
    lowest = survey.energies.min()
    witnesses = (survey.energies <= lowest + _SAME * (abs(lowest) + unit)).sum()
    return survey.proved | _is_complete(survey, unit) | (witnesses >= _WITNESSES)


def survey_minima(
    variational: Variational,
    first: ArrayLike,
    further: Callable[[], ArrayLike],
    is_global: Callable[[Any], Any],
    budget: Budget,
    unit: Any,
) -> Survey:
    """From the packed orbitals `first`, and then from each of `further()`. `unit` is a typical energy of all atoms."""

    def descend(start: Any) -> tuple[Any, Any]:
        search = minimise(variational, Point(_PSI, start), _ROUGH, _SURVEYING)
        found = search.best.orbitals, search.energy
        return found if is_traced(found) else jax.device_get(found)

    orbitals, energy = descend(first)
    xp = namespace(energy)
    energies = xp.where(np.arange(budget.most) == 0, energy, np.inf)
    survey = Survey(np.asarray(1), energies, orbitals, xp.asarray(is_global(orbitals)))
    if not is_traced(survey) and survey.proved:
        return survey
    starts = xp.asarray(further())

    def going(s: Survey) -> Any:
        return ~s.proved & (s.tried < budget.most) & ((s.tried < budget.least) | ~_is_complete(s, unit))

    def step(s: Survey) -> Survey:
        orbitals, energy = descend(starts[s.tried - 1])
        better = energy < s.energies.min() - _TIE * (abs(energy) + unit)
        energies = xp.where(np.arange(budget.most) == s.tried, energy, s.energies)
        return s._replace(tried=s.tried + 1, energies=energies, best=chosen(better, orbitals, s.best))

    return repeat(going, step, survey)


def settle(variational: Variational, start: Any, goal: Any, *, proved: Any = False, push: bool = True) -> Minimum:
    """The stationary point below `start`. With `push`, a saddle is left along its steepest curvature."""
    xp = namespace(variational, start, proved)
    noise = np.random.default_rng(0).normal(size=(2, 1 + start[0].size))

    def examine(orbitals: Any) -> tuple[Any, Any]:
        curvature, error, beside = lowest_curvature(variational, Point(_PSI, orbitals), noise)
        curvature, error = xp.asarray(curvature), xp.asarray(error)
        return xp.where((curvature < -_FLAT) | (error < 1e-3 * (1 + curvature)), curvature, np.nan), beside.orbitals

    def going(carry: tuple[Minimum, Any]) -> Any:
        found = carry[0]
        return (found.descents == 0) | ((found.curvature < -_FLAT) & (found.descents <= _PUSHES * push))

    def step(carry: tuple[Minimum, Any]) -> tuple[Minimum, Any]:
        search = minimise(variational, Point(_PSI, carry[1]), goal, _CONVERGING)
        orbitals = search.best.orbitals
        curvature, beside = either(proved, lambda: (np.zeros(()), orbitals), lambda: examine(orbitals))
        return Minimum(orbitals, search.energy, search.least, curvature, carry[0].descents + 1), beside

    unknown = xp.asarray(np.inf, float)
    return repeat(going, step, (Minimum(start, unknown, unknown, unknown, xp.asarray(0, int)), start))[0]


def doubts_about(minimum: Minimum, survey: Survey | None, unit: Any) -> list[Doubt]:
    """`survey` is None for a search from a guess."""
    if np.isnan(minimum.curvature):
        text = (
            "The mean field is stationary, but the search for its least curvature did not end, so it may be a saddle."
        )
    elif not minimum.is_minimum and survey is None:
        text = "The guess leads to a stationary mean field that is no minimum. For the lowest, leave guess out."
    elif not minimum.is_minimum:
        text = "The mean field is stationary, but no minimum: the search kept ending in saddles. Try a guess."
    elif survey is not None and not is_confirmed(survey, unit):
        text = (
            f"The mean field has many minima, and this is the lowest that {survey.tried} starts have found. "
            "A lower one may exist: try a guess, and compare the energies."
        )
    else:
        return []
    return [Doubt(Cause.STATE, text)]
