"""The lowest minimum of the mean field, and the evidence that it is.

The lowest end of a survey is converged, and pushed on for as long as the energy curves down in any direction.
All of it can be traced, and takes the same path if it is.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...base import Array, Cause, Diagnostic, Scalar, array_module, cond, is_traced, while_loop
from ...base.progress import one_search
from ...systems.lee_huang_yang import is_self_bound
from ...systems.spaces import is_grid
from ..search.chart import FLAT, least_curvature
from ..search.descent import minimise
from ..search.landscape import Found, Landscape
from . import starts
from .convexity import is_convex_on_grid, is_global
from .field import Field, MeanField, mean_field_in
from .metastable import diagnose_box, droplet_start, has_collapsed, has_evaporated, require_droplet
from .survey import SAME, Survey, first_descent, further_descents, knowing

_CONVERGING = 3000  # The most iterations of a descent.
_WITNESSES = 3  # Starts that must reach the lowest minimum, if there are too many minima to have met them all.
_MARGIN = 4  # A descent goes this far past its goal: along a flat direction, a derivative magnifies the residual.
_NEAR_ROUNDING = 1e-10  # From this goal down, that would only stall.
_PUSHES = 4  # Each leaves a saddle for a lower point, and one is nearly always enough.
_PUSH = 0.2  # Far enough to leave the saddle, and near enough to go downhill.


class Minimum(NamedTuple):
    field: Field
    energy: Array
    residual: Array
    curvature: Array  # The least, in units of the scale. It is NaN if its search did not end.
    descents: Array


def settle(field: MeanField, start: Field, goal: Scalar, *, proved: ArrayLike = False, push: bool = True) -> Minimum:
    """The stationary point below `start`. With `push`, a saddle is left along its steepest curvature."""
    aim = array_module(goal).where(goal > _NEAR_ROUNDING, goal / _MARGIN, goal)

    def examine(phi: Field) -> tuple[Array, Field]:
        curvature, direction = least_curvature(field.chart(phi))
        xp = array_module(curvature)
        beside = xp.asarray(phi) + _PUSH * direction
        return curvature, np.eye(2, 1) * xp.hypot(*beside) if field.is_real else beside

    def going(carry: tuple[Minimum, Field]) -> Array:
        found = carry[0]
        return (found.descents == 0) | ((found.curvature < -FLAT) & (found.descents <= _PUSHES * push))

    def step(carry: tuple[Minimum, Field]) -> tuple[Minimum, Field]:
        search = minimise(field, carry[1], aim, _CONVERGING)
        curvature, beside = cond(proved, lambda: (np.zeros(()), search.best), lambda: examine(search.best))
        return Minimum(search.best, search.here.energy, search.least, curvature, carry[0].descents + 1), beside

    unknown = np.asarray(np.inf)
    return while_loop(going, step, (Minimum(start, unknown, unknown, unknown, np.asarray(0)), start))[0]


def as_found(landscape: Landscape, field: MeanField, minimum: Minimum, guessed: bool = False) -> Found:
    """The minimum with the warnings about it. Under a transformation, one of those counts as not converged."""
    found = Found(landscape.condensed, field, minimum.field, minimum.residual, minimum.energy)
    if is_traced(minimum):
        good = ~has_collapsed(field, minimum.field)
        if not guessed:
            good &= (minimum.curvature > -FLAT) & ~has_evaporated(field, minimum.field)
        return found._replace(residual=jnp.where(good, found.residual, np.inf))
    if not guessed:
        require_droplet(landscape, found)
    if np.isnan(minimum.curvature):
        text = "The mean field is stationary, but the search for its least curvature did not end: it may be a saddle."
    elif minimum.curvature > -FLAT:
        return found._replace(diagnostics=diagnose_box(field, minimum.field))
    elif guessed:
        text = "The guess leads to a stationary mean field that is no minimum. For the lowest, leave guess out."
    else:
        text = "The mean field is stationary, but no minimum: the search kept ending in saddles. Try a guess."
    return found._replace(diagnostics=[Diagnostic(Cause.STATE, text)])


def first_start(landscape: Landscape, field: MeanField) -> Field:
    bound = is_self_bound(landscape.constant_system)
    return cond(bound, lambda: droplet_start(field), lambda: starts.first_start(landscape))


@one_search()
def lowest_mean_field(landscape: Landscape) -> Found:
    """The lowest minimum that is no collapse, or the stationary point that the guess leads to."""
    field = mean_field_in(landscape)
    if landscape.guess is not None:
        return as_found(
            landscape, field, settle(field, starts.guessed(landscape), landscape.goal, push=False), guessed=True
        )

    # A real search takes half the work. It also spares the phases between distant droplets, which relax slowly.
    field = dataclasses.replace(field, is_real=starts.is_nodeless(landscape.constant_system))
    start = first_start(landscape, field)
    convex = is_grid(landscape.constant_system.space) and is_convex_on_grid(landscape.constant_system, field.counts)
    # For a droplet, every place is as good as the middle of the box. Other starts would only move it.
    if not is_traced(convex, start, bound := is_self_bound(landscape.constant_system)) and (convex or bound):
        minimum = settle(field, start, landscape.goal, proved=convex)
        if bound or (not is_traced(minimum) and is_global(field, minimum.field)):
            return as_found(landscape, field, minimum)

    least, most = starts.budget(landscape.constant_system)
    survey = first_descent(field, start, most)
    proved = array_module(survey).asarray(is_global(field, survey.best))

    def widened() -> Survey:
        rows = starts.further_starts(landscape, most - 1, seed=0, nodeless=field.is_real)
        return further_descents(field, survey, rows, lambda s: (s.tried < least) | ~s.is_complete)

    survey = cond(proved | bound, lambda: survey, widened)
    found = as_found(landscape, field, settle(knowing(field, None, start), survey.best, landscape.goal, proved=proved))
    if is_traced(found) or found.diagnostics or proved:
        return found
    if survey.is_complete or survey.near_lowest(SAME).sum() >= _WITNESSES:
        return found
    text = (
        f"The mean field has many minima, and this is the lowest that {survey.tried} starts have found. "
        "A lower one may exist: call local_minima with more starts, or try a guess."
    )
    return found._replace(diagnostics=[Diagnostic(Cause.STATE, text)])
