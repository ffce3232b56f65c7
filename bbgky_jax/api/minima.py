"""All the minima of the mean field that a search finds."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ..base import Cause, Diagnostic, Scalar, as_count, collecting, is_traced, program, require, stop_gradient, warn
from ..base.progress import one_search
from ..methods.base import StateRequest
from ..methods.hierarchy.method import HierarchyMethod
from ..states.arguments import Particles
from ..states.state import State, modes_by_species
from ..stationary.condensed.field import NEAR, MeanField, mean_field_in
from ..stationary.condensed.mean_field import Minimum, as_found, first_start, settle
from ..stationary.condensed.starts import budget, further_starts, guessed, is_nodeless
from ..stationary.condensed.survey import SAME, first_descent, further_descents, judged, knowing
from ..stationary.failure import NotConverged
from ..stationary.search.chart import FLAT
from ..stationary.search.landscape import Landscape
from ..stationary.verdict import checked, diagnose_grid
from ..systems.base import System, check_system
from ..systems.lee_huang_yang import is_self_bound
from .ground_state import Guess, as_guess

_FAMILY = 1e-5  # The least curvature, in units of the scale, of a minimum that stands alone.
_LEAST_STARTS = 16
_BYTES_A_POINT = 100  # Of each start: for it, for its end, and for their copies.
_overlaps = program(MeanField.overlaps)


def _default_starts(landscape: Landscape, field: MeanField, count: int | None, seed: int) -> np.ndarray:
    """The starting fields.

    Where the lowest minimum is positive, half of them are too, and the others may lead to vortices.
    """
    first = np.asarray(first_start(landscape, field))[None]
    count = count or max(budget(landscape.constant_system)[1], _LEAST_STARTS)
    if count == 1 or is_self_bound(landscape.constant_system):
        return first
    require(_BYTES_A_POINT * count * landscape.system.space.size, f"A search from {count:,} starts", "Lower starts.")
    positive = count // 2 if is_nodeless(landscape.constant_system) else 0
    rows = [
        further_starts(landscape, n, seed, is_real)
        for n, is_real in ((positive, True), (count - 1 - positive, False))
        if n
    ]
    return np.concatenate([first, *rows])


@one_search()
def _distinct_minima(field: MeanField, rows: np.ndarray, goal: Scalar) -> list[Minimum]:
    """The minima below these starts, by rising energy. If every start is lost, the first shows how."""
    survey = first_descent(field, rows[0], len(rows))
    if len(rows) > 1:
        survey = further_descents(field, survey, rows[1:], lambda _: True)
    settled = [settle(knowing(field, None, end), end, goal) for end in survey.ends[survey.is_new]]
    held_up = [x for x in settled if judged(field, x.field, x.energy)[2] and not x.curvature < -FLAT]

    def is_same(a: Minimum, b: Minimum) -> bool:
        are_level = np.abs(a.energy - b.energy) < SAME * (np.abs(a.energy) + survey.unit)
        # Along a flat direction, the minima are a continuum.
        return bool(are_level and (a.curvature < _FAMILY or _overlaps(field, a.field[None], b.field)[0] > 1 - NEAR))

    found: list[Minimum] = []
    for minimum in sorted(held_up, key=lambda x: float(x.energy)):
        if not any(is_same(minimum, other) for other in found):
            found.append(minimum)
    return found or settled[:1] or [settle(knowing(field, None, rows[0]), survey.ends[0], goal)]


def _landscape(system: System, particles: Particles, guess: State | None) -> Landscape:
    method = HierarchyMethod()
    modes = modes_by_species(guess.representation.basis) if guess is not None else None
    return method.landscape(StateRequest(system, *method.plan(system, particles, 1, modes), guess=guess))


def local_minima(
    system: System, particles: Particles, *, starts: int | Sequence[Guess] | None = None, seed: int = 0
) -> list[State]:
    """The distinct local minima of the Gross-Pitaevskii energy that a search finds, by rising energy.

    Minima that a discrete symmetry maps onto each other are all listed. Of those that a continuous one connects, such
    as the places of a free soliton, only one is. A collapse is no minimum. It works under `grad`, but not under `jit`.

    Args:
        system: The Hamiltonian.
        particles: The number of atoms. In a mixture, a dict by species.
        starts: The number of starts, or a list of guesses as `ground_state` takes them. By default there are 16 to 32
            on a grid, and up to 256 on a lattice.
        seed: That of the random starts.

    Returns:
        States of order 1. Each may be the `guess` of a `ground_state` at any order.

    Examples:
        >>> attractive = bb.bose_hubbard(2, J=1.0, U=-1.0)
        >>> len(bb.local_minima(attractive, 10))  # The atoms gather on either site.
        2
    """
    check_system(system)
    seed = as_count("seed", seed, 0)
    landscape = _landscape(system, particles, None)
    field = mean_field_in(landscape)
    if is_traced(landscape.constant_system, jnp.zeros(())):  # Under jit, even a constant is traced.
        raise TypeError("The number of local_minima is not known in advance, so it cannot run under jit or vmap.")
    if isinstance(starts, list | tuple):
        if not starts or any(guess is None for guess in starts):
            raise ValueError("starts is an empty list, or holds None. Give guesses, or the number of starts.")
        guesses = [as_guess(system, particles, x) for x in starts]
        rows = np.stack([guessed(_landscape(system, particles, x)) for x in guesses])
    else:
        rows = _default_starts(landscape, field, None if starts is None else as_count("starts", starts), seed)

    states = []
    failures = []
    with collecting(silent=True) as diagnostics:
        for minimum in _distinct_minima(field, rows, landscape.goal):
            try:
                state = checked(landscape, as_found(landscape, field, minimum), landscape.representation)
                warn(diagnose_grid(landscape.constant_system, stop_gradient(state)))
                states.append(state)
            except NotConverged as failure:
                failures.append(failure)
    if not states:
        raise failures[0]
    if failures:
        diagnostics.append(Diagnostic(Cause.STATE, f"{len(failures)} more of the minima are left out. {failures[0]}"))
    warn({diagnostic.cause: diagnostic for diagnostic in diagnostics[::-1]}.values())
    return states
