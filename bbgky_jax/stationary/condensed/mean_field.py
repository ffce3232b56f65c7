"""The lowest minimum of the mean field, and the evidence that it is.

Descents from many starts survey the minima. The lowest is then converged, and pushed on for as long as the energy
curves down in any direction. All of it can be traced, and takes the same path if it is.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...base import Array, Cause, Doubt, Scalar, chosen, either, is_traced, namespace, program, repeat, searches_at_once
from ...fock.packing import to_parts
from ...systems.lee_huang_yang import is_self_bound
from ..search.curvature import FLAT
from ..search.descent import minimise
from ..search.landscape import Found, Landscape
from ..search.variational import ONE_STATE, Point, Variational
from . import starts
from .convexity import is_global
from .droplet import Anchored, doubts_about_box, droplet_start, is_droplet, require_droplet
from .field import CONJUGATE, MeanField, mean_field_curvature

_ROUGH = 1e-6  # The residual of the survey. The energy is then right to about its square.
_SURVEYING, _CONVERGING = 600, 3000  # The most iterations of a descent.
# Differences of the energy, as shares of its size: below which the earlier start wins, and two minima count as one.
_TIE, _SAME = 1e-10, 1e-6
_WITNESSES = 3  # Starts that must reach the lowest minimum, if there are too many minima to have met them all.
_MARGIN = 4  # A descent goes this far past its goal: along a flat direction, a derivative magnifies the residual.
_NEAR_ROUNDING = 1e-10  # From this goal down, that would only stall.
_PUSHES = 4  # Each leaves a saddle for a lower point, and one is nearly always enough.
_PUSH = 0.2  # Far enough to leave the saddle, and near enough to go downhill.


class Survey(NamedTuple):
    tried: Array
    energies: Array  # For each start, or infinity.
    best: Array  # The orbitals.
    proved: Array  # Whether they are known to be the lowest.


class Minimum(NamedTuple):
    orbitals: Array
    energy: Array
    residual: Array
    curvature: Array  # The least, in units of the scale. It is NaN if its search did not end.
    descents: Array

    @property
    def is_minimum(self) -> Array:
        return self.curvature > -FLAT


def _is_complete(survey: Survey, unit: Array) -> Array:
    """If n starts have found w minima, about w (n − 1) / (n − w − 2) exist. Whether that is below w + ½."""
    xp = namespace(survey, unit)
    energies = xp.sort(survey.energies)
    energies = xp.where(xp.isfinite(energies), energies, energies[0])
    minima = 1 + (xp.diff(energies) > _SAME * (abs(energies[0]) + unit)).sum()
    return survey.tried > 2 * minima**2 + 3 * minima + 2


def is_confirmed(survey: Survey, unit: Array) -> Array:
    lowest = survey.energies.min()
    witnesses = (survey.energies <= lowest + _SAME * (abs(lowest) + unit)).sum()
    return survey.proved | _is_complete(survey, unit) | (witnesses >= _WITNESSES)


def _packed(rows: list[Array]) -> Array:
    """From one orbital for each species, along the last axis."""
    xp = namespace(rows)
    stacked = xp.stack(rows, -2)[..., None, :] * np.eye(len(rows))[..., None]
    return xp.moveaxis(to_parts(stacked.reshape(*stacked.shape[:-2], -1)), 0, -3)


def _descent(variational: Variational, start: Array) -> tuple[Array, Array]:
    """The orbitals at its end, and their energy."""
    search = minimise(CONJUGATE, variational, Point(ONE_STATE, start), _ROUGH, _SURVEYING)
    found = search.best.orbitals, search.energy
    return found if is_traced(found) else jax.device_get(found)


@program
def _descents(variational: Variational, starts: Array, at_once: int) -> tuple[Array, Array]:
    return jax.lax.map(partial(_descent, variational), starts, batch_size=at_once)


def _descending(variational: Variational, starts: Array, skipped: Array) -> Callable[[Array], tuple[Array, Array]]:
    """From the index of a start to the end of its descent. A card takes them all beforehand."""
    at_once = searches_at_once(len(starts), starts[0].size)
    if at_once == 1:
        return lambda index: _descent(variational, starts[index])
    ends = either(skipped, lambda: (starts, np.zeros(len(starts))), lambda: _descents(variational, starts, at_once))
    orbitals, energies = ends if is_traced(ends) else jax.device_get(ends)
    return lambda index: (orbitals[index], energies[index])


def survey_minima(land: Landscape, variational: Variational, unit: Array) -> Survey:
    """`unit` is a typical energy of all atoms."""
    parts, budget = list(zip(land.still.species, land.particles, land.spectra)), starts.budget(land.still)

    first = _packed([starts.first_start(part, *levels, land.scale) for part, _, levels in parts])
    if is_traced(bound := is_self_bound(land.still)):
        first = chosen(bound, droplet_start(variational), first)
    orbitals, energy = _descent(variational, first)
    xp = namespace(energy)
    energies = xp.where(np.arange(budget.most) == 0, energy, np.inf)
    proved = xp.asarray(is_global(land.still, land.particles, orbitals, land.scale)) | bound
    survey = Survey(np.asarray(1), energies, orbitals, proved)
    if not is_traced(survey) and survey.proved:
        return survey
    count = budget.most - 1
    rows = [starts.further_starts(x, n, *levels, land.scale, s, count) for s, (x, n, levels) in enumerate(parts)]
    descend = _descending(variational, xp.asarray(_packed(rows)), proved)

    def going(s: Survey) -> Array:
        return ~s.proved & (s.tried < budget.most) & ((s.tried < budget.least) | ~_is_complete(s, unit))

    def step(s: Survey) -> Survey:
        orbitals, energy = descend(s.tried - 1)
        better = energy < s.energies.min() - _TIE * (xp.abs(energy) + unit)
        energies = xp.where(np.arange(budget.most) == s.tried, energy, s.energies)
        return s._replace(tried=s.tried + 1, energies=energies, best=chosen(better, orbitals, s.best))

    return repeat(going, step, survey)


def settle(
    variational: Variational, start: Array, goal: Scalar, *, proved: ArrayLike = False, push: bool = True
) -> Minimum:
    """The stationary point below `start`. With `push`, a saddle is left along its steepest curvature."""
    noise = np.random.default_rng(0).normal(size=start.shape)
    aim = namespace(goal).where(goal > _NEAR_ROUNDING, goal / _MARGIN, goal)

    def examine(orbitals: Array) -> tuple[Array, Array]:
        curvature, direction = mean_field_curvature(variational, orbitals, noise)
        xp = namespace(curvature)
        return xp.asarray(curvature), xp.asarray(orbitals) + _PUSH * xp.asarray(direction)

    def going(carry: tuple[Minimum, Array]) -> Array:
        found = carry[0]
        return (found.descents == 0) | ((found.curvature < -FLAT) & (found.descents <= _PUSHES * push))

    def step(carry: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        search = minimise(CONJUGATE, variational, Point(ONE_STATE, carry[1]), aim, _CONVERGING)
        orbitals = search.best.orbitals
        curvature, beside = either(proved, lambda: (np.zeros(()), orbitals), lambda: examine(orbitals))
        return Minimum(orbitals, search.energy, search.least, curvature, carry[0].descents + 1), beside

    unknown = np.asarray(np.inf)
    return repeat(going, step, (Minimum(start, unknown, unknown, unknown, np.asarray(0)), start))[0]


def doubts_about(minimum: Minimum, survey: Survey | None, unit: Array) -> list[Doubt]:
    """`survey` is None for a search from a guess."""
    if np.isnan(minimum.curvature):
        text = "The mean field is stationary, but the search for its least curvature did not end: it may be a saddle."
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


def _droplet(land: Landscape, field: MeanField, unit: Array) -> Found:
    """Every place is as good as the middle of the box, so other starts would only move it."""
    minimum = settle(field, droplet_start(field), land.goal)
    found = Found(land.condensed, field, Point(ONE_STATE, minimum.orbitals), minimum.residual, minimum.energy)
    if is_traced(minimum):
        return found._replace(residual=jnp.where(is_droplet(field, minimum.orbitals), found.residual, np.inf))
    require_droplet(field, minimum.orbitals)
    return found._replace(doubts=doubts_about(minimum, None, unit) + doubts_about_box(field, minimum.orbitals))


def lowest_mean_field(land: Landscape) -> Found:
    """Or the one that the guess leads to. Under a transformation, a saddle counts as not converged."""
    kind = Anchored if land.still.lee_huang_yang else MeanField
    variational, unit = land.variational(land.condensed, True, True, kind), sum(land.particles) * land.scale
    if land.guess is None and not is_traced(bound := is_self_bound(land.still)) and bound:
        return _droplet(land, cast(MeanField, variational), unit)
    if land.guess is None:
        survey = survey_minima(land, variational, unit)
        minimum = settle(variational, survey.best, land.goal, proved=survey.proved)
    else:
        survey = None
        minimum = settle(variational, _packed([x[:, 0] for x in land.guessed()]), land.goal, push=False)
    found = Found(land.condensed, variational, Point(ONE_STATE, minimum.orbitals), minimum.residual, minimum.energy)
    if not is_traced(minimum):
        return found._replace(doubts=doubts_about(minimum, survey, unit))
    good = minimum.is_minimum
    if is_traced(bound := is_self_bound(land.still)):
        good &= ~bound | is_droplet(cast(MeanField, variational), minimum.orbitals)
    return found if survey is None else found._replace(residual=jnp.where(good, found.residual, np.inf))
