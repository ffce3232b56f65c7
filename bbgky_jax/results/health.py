"""Signs that a run should not be trusted."""

from collections.abc import Iterator

import numpy as np

from ..base import ROUNDING, Array, Cause, Doubt, in_windows, program
from ..dynamics.methods import Steps, method_of
from ..dynamics.representations.rdm import Rdm
from ..fock.packing import unpack
from ..states.state import State, spare_populations
from ..storage.results import Contents
from .all_mode_signs import all_mode_signs
from .frozen_axes import thawed
from .rounding import rounding_signs
from .signs import DEPLETED, Sign, condensate_gone, onset_of, since

NEGATIVE = -1e-4  # An eigenvalue below this is noticeably negative.
EDGE = 1e-4  # The share of the particles that may sit at the edge of a grid.
SPARE_ORBITAL = 1e-2  # The population that the least occupied orbital may reach.
_NEGATIVE_VARIANCE = -1e-3  # Of that of uncorrelated atoms. The best squeezing in laboratories is ten times as large.
_BORROWED = 0.01  # Of the atoms. About as many then appear in the slow modes, as if they were heat.
_BREAKDOWNS = (Cause.NEGATIVE, Cause.CONDENSATE)
_BLOCK = 2**20  # Matrix elements that are looked at together. It bounds the memory on a large lattice.
WALL = (
    "The potential has a wall far above the kinetic energies of the grid, and its height sets the step. "
    "Use a SineGrid, whose ends are hard walls, or lower the wall to some hundred times the chemical potential."
)


@program
def _reduced(states: State, top: int) -> list[Array]:
    return [states.map(State.packed, order) for order in range(1, top + 1)]


def packed_rdms(states: State, top: int) -> list[np.ndarray]:
    """Those of the orders up to `top`, for the states of one run or of many."""
    if np.ndim(states.count) > 1:
        return [np.asarray(x) for x in _reduced(states, top)]
    return in_windows(lambda window: _reduced(window, top), states)


def lowest_rdms(contents: Contents) -> list[np.ndarray]:
    """The packed ρ₁ and ρ₂ of each time, as far as `diagnose` needs them and they were kept."""
    states, kept = contents.states, contents.states.representation
    if not contents.solved.can_go_negative and not kept.basis.moves:
        return []
    if isinstance(kept, Rdm) and kept.order == 1:
        return [np.asarray(states.coefficients)]
    return packed_rdms(states, kept.dense_order if contents.solved.can_go_negative else 1)


def _in_blocks(packed: np.ndarray) -> Iterator[Array]:
    length = max(_BLOCK // packed[0].size, 1)
    for first in range(0, len(packed), length):
        yield unpack(np.nan_to_num(packed[first : first + length]))


def _lowest_if_negative(packed: np.ndarray) -> np.ndarray:
    """The lowest eigenvalue of each matrix, or 0 where Cholesky's quick test shows that it is above NEGATIVE."""
    found = []
    for block in _in_blocks(packed):
        try:
            np.linalg.cholesky(block - NEGATIVE * np.eye(block.shape[-1]))
            found.append(np.zeros(len(block)))
        except np.linalg.LinAlgError:
            found.append(np.linalg.eigvalsh(block)[:, 0])
    return np.concatenate(found)


def _depletion_if_large(packed: np.ndarray) -> np.ndarray:
    """That of each matrix, or 0 where tr ρ², a lower bound on the largest population, shows it to be small."""
    traces = np.trace(packed, axis1=1, axis2=2)
    if not np.any(np.einsum("tij,tij->t", packed, packed) < (1 - DEPLETED) * traces**2):
        return np.zeros(len(packed))
    largest = np.concatenate([np.linalg.eigvalsh(block)[:, -1] for block in _in_blocks(packed)])
    return 1 - largest / np.where(traces > 0, traces, np.nan)


def _negativity(times: np.ndarray, lowest: dict[int, np.ndarray]) -> Sign | None:
    """Of the RDM that shows it first. The text lacks its remedy."""
    onsets = [(onset, order) for order, values in lowest.items() if (onset := onset_of(values < NEGATIVE)) is not None]
    if not onsets:
        return None
    onset, order = min(onsets)
    text = (
        f"The {order}-RDM is not physical {since(times, onset)}: an eigenvalue goes negative, down to "
        f"{np.nanmin(lowest[order]):.2g}. Distrust later times."
    )
    return Sign(onset, Doubt(Cause.NEGATIVE, text))


def _negative_variance(contents: Contents, times: np.ndarray) -> Sign | None:
    if "least_variance" not in contents.series:
        return None
    least = np.asarray(contents.series["least_variance"])[: len(times)]
    rounding = ROUNDING * np.max(contents.states.count)  # A variance is what is left of terms of the order N².
    if (onset := onset_of(least < _NEGATIVE_VARIANCE - rounding)) is None:
        return None
    text = (
        f"A variance is negative {since(times, onset)}: down to {np.nanmin(least):.2g} times that of uncorrelated "
        f'atoms. The gas is more squeezed than order {contents.solved.order} can follow. Use "wigner" or "full".'
    )
    return Sign(onset, Doubt(Cause.VARIANCE, text))


def _lost_condensate(contents: Contents, times: np.ndarray, rho1: np.ndarray) -> Sign | None:
    """Of the species that has lost most of it. One whose atoms all fit into the order needs none."""
    basis, order = contents.solved.basis, contents.solved.order
    counts = basis.particle_counts(np.max(contents.states.count))
    edges = np.cumsum([0, *basis.mode_counts])
    blocks = [rho1[:, a:b, a:b] for a, b, count in zip(edges, edges[1:], counts) if count > order]
    depletion = np.fmax.reduce([np.zeros(len(times)), *map(_depletion_if_large, blocks)])
    remedy = 'Let converge estimate the error, or use an exact order: "full", or order=particles for a mixed state.'
    return condensate_gone(order, times, depletion, remedy)


def grid_signs(times: np.ndarray | None, edges: np.ndarray, spare: np.ndarray) -> list[Sign]:
    found = []
    for share, cause, where, remedy in (
        (edges[:, 0], Cause.EDGE, "position", "Widen the grid, unless its walls or its ring are physical."),
        (edges[:, 1], Cause.MOMENTUM, "momentum", "Use more points, unless an attraction makes the gas collapse."),
    ):
        if (onset := onset_of(share > EDGE)) is not None:
            text = (
                f"The cloud reaches the edge of the grid in {where} {since(times, onset)}: "
                f"up to {np.nanmax(share):.2g} of it is in the outermost points. {remedy}"
            )
            found.append(Sign(onset, Doubt(cause, text)))
    least = spare.max(-1)
    if (onset := onset_of(least > SPARE_ORBITAL)) is not None:
        text = (
            f"The least occupied orbital holds up to {np.nanmax(least):.2g} of the "
            f"particles {since(times, onset)}, so there may be too few. Raise modes and compare."
        )
        found.append(Sign(onset, Doubt(Cause.ORBITALS, text)))
    return found


def _heated_vacuum(times: np.ndarray, borrowed: np.ndarray) -> list[Sign]:
    """A classical field shares out the energy of its noise, which a true vacuum keeps."""
    if (onset := onset_of(borrowed > _BORROWED)) is None:
        return []
    text = (
        f"The vacuum of the ensemble heats the gas {since(times, onset)}: the fast modes hold fewer atoms than none, "
        f"by up to {borrowed.max():.1%} of all. Use fewer points, or a shorter run."
    )
    return [Sign(onset, Doubt(Cause.VACUUM, text))]


def _failed_intervals(contents: Contents) -> np.ndarray:
    """For each save interval, also the one in which a run stopped."""
    times, cursor = np.asarray(contents.times), contents.cursor
    reached = int(np.sum(times <= np.asarray(cursor.saved_t)))
    failed = np.asarray(contents.series["correction_failed"])[:reached] > 0
    return np.append(failed, np.asarray(cursor.correction_totals)[1] > 0)[: len(times)]


def _failed_correction(contents: Contents) -> list[Sign]:
    failed = _failed_intervals(contents)
    if (onset := onset_of(failed)) is None:
        return []
    text = (
        f"The correction did not meet its constraints in {failed.sum()} save intervals, first before "
        f"t = {np.asarray(contents.times)[onset]:g}. See correction_failed, and try PositivityFlow()."
    )
    return [Sign(onset, Doubt(Cause.CORRECTION, text))]


def _breakdown(contents: Contents, negative: Sign, others: list[Sign]) -> list[Doubt]:
    """What shows only once the state is unphysical is a consequence. What led up to that is told with it."""
    earlier = {sign.doubt.cause: sign.doubt for sign in others if sign.onset < negative.onset or sign.onset == 0}
    failed = [sign.doubt for sign in others if sign.doubt.cause is Cause.CORRECTION]
    if negative.onset == 0:
        earlier.pop(Cause.CONDENSATE, None)
        earlier |= {doubt.cause: doubt for doubt in failed}
        remedy = "Start from a physical state."
    elif Cause.CONDENSATE in earlier:
        remedy = earlier.pop(Cause.CONDENSATE).text
    elif failed:
        remedy = earlier.pop(Cause.CORRECTION, failed[0]).text
    elif np.any(np.asarray(contents.series["correction_size"]) > 0):
        remedy = "The correction does not prevent it: try another order, or a shorter run."
    else:
        remedy = contents.solved.unstable_remedy
    return [Doubt(Cause.NEGATIVE, f"{negative.doubt.text} {remedy}"), *earlier.values()]


def diagnose(
    contents: Contents,
    rdms: list[np.ndarray],
    *,
    interacts: bool = True,
    unstable: Doubt | None = None,
    drift: Sign | None = None,
) -> list[Doubt]:
    """The doubts about one run, one for each cause. `rdms` is what `lowest_rdms` gives.

    An ideal gas needs no condensate. A closure that is `unstable` explains all but what is wrong from the start.
    A `drift` of the energy explains all that shows with it or later, unless rounding or a breakdown came first.
    """
    times, series = np.asarray(contents.times), contents.series
    reached = slice(int(np.sum(times <= np.asarray(contents.cursor.saved_t))))
    times, rdms = times[reached], [rho[reached] for rho in rdms]
    known = {name: np.asarray(x)[reached] for name, x in series.items()}
    signs, negative = _failed_correction(contents), None
    if contents.states.on_grid:
        basis = contents.solved.basis
        spare = spare_populations(unpack(rdms[0]), basis) if basis.moves else np.zeros((len(times), 1))
        signs = grid_signs(times, np.asarray(series["edges"])[reached], spare) + signs
    if method_of(contents.solved).steps is Steps.COLUMNS:
        signs += all_mode_signs(times, known)
    signs += _heated_vacuum(times, known.get("borrowed", np.zeros(1)))
    for rounding in rounding_signs(times, known):
        signs.append(rounding)
        if drift is not None and rounding.onset <= drift.onset:
            drift = None  # The energy goes with the norm, and shorter steps would only lose more of both.
    if "thawing" in series:
        signs += thawed(times, np.asarray(series["thawing"])[reached])
    if unstable is not None:
        return [unstable, *(sign.doubt for sign in signs if sign.onset == 0)]
    if contents.solved.can_go_negative:
        lowest = {order: _lowest_if_negative(rho) for order, rho in enumerate(rdms, 1)}
        if "lowest_pair_population" in series:
            lowest[2] = np.asarray(series["lowest_pair_population"])[reached]
        negative = _negativity(times, lowest)
        if interacts and (lost := _lost_condensate(contents, times, rdms[0])):
            signs.insert(0, lost)
    breakdown = [sign for sign in (negative, *signs) if sign and sign.doubt.cause in _BREAKDOWNS]
    if not breakdown and (squeezed := _negative_variance(contents, times)):
        signs.append(squeezed)
    if drift is not None and all(drift.onset <= sign.onset for sign in breakdown):
        return [drift.doubt, *(sign.doubt for sign in signs if sign.onset < drift.onset)]
    return [sign.doubt for sign in signs] if negative is None else _breakdown(contents, negative, signs)


def is_unphysical(state: State) -> bool:
    """Whether ρ₁ or ρ₂ of one state has a noticeably negative eigenvalue."""
    if not state.representation.can_go_negative:
        return False
    rdms = _reduced(state, state.representation.dense_order)
    return any(_lowest_if_negative(np.asarray(rho)[None])[0] < NEGATIVE for rho in rdms)
