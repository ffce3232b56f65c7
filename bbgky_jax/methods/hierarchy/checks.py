"""Signs that the truncation has broken down: negative RDMs and variances, a lost condensate, an unstable closure."""

from collections.abc import Iterator
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from ...base import ROUNDING, Array, Cause, program
from ...diagnostics.measure import packed_rdms, reduced_states
from ...diagnostics.record import Check, Finding
from ...diagnostics.table import DEPLETED, NEGATIVE, depletion_check
from ...fock.interactions import as_interaction
from ...fock.packing import unpack
from ...solver.equation import Equation
from ...solver.problem import Problem
from ...states.abilities import Hierarchy
from ...states.run import Run
from ...states.state import State
from ...systems.drive import Drive
from ...systems.modes import ModeSystem
from .equation import HierarchyEquation
from .stability import E_FOLDS, may_grow, spurious_growth

SAMPLED_TIMES = 4  # At which the closure's stability is judged. Enough to see a ramp, and cheap beside a short run.
_NEGATIVE_VARIANCE = 1e-3  # Of that of uncorrelated atoms. The best squeezing in laboratories is ten times as large.
_BLOCK = 2**20  # Matrix elements that are looked at together. It bounds the memory on a large lattice.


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
    """The depletion of each ρ₁, or 0 where tr ρ², a lower bound on the largest population, shows it to be small."""
    traces = np.trace(packed, axis1=1, axis2=2)
    if not np.any(np.einsum("tij,tij->t", packed, packed) < (1 - DEPLETED) * traces**2):
        return np.zeros(len(packed))
    largest = np.concatenate([np.linalg.eigvalsh(block)[:, -1] for block in _in_blocks(packed)])
    return 1 - largest / np.where(traces > 0, traces, np.nan)


def _largest_depletion(run: Run, rho1: np.ndarray) -> np.ndarray:
    """The largest depletion of a species that needs a condensate. One whose atoms all fit into the order needs none."""
    basis = run.solved.basis
    counts = basis.particle_counts(np.max(run.states.count))
    edges = np.cumsum([0, *basis.mode_counts])
    blocks = [rho1[:, a:b, a:b] for a, b, count in zip(edges, edges[1:], counts) if count > run.solved.order]
    return np.fmax.reduce([np.zeros(len(rho1)), *map(_depletion_if_large, blocks)])


def is_unphysical(state: State) -> bool:
    """Whether ρ₁ or ρ₂ of one state has a noticeably negative eigenvalue."""
    if not isinstance(state.representation, Hierarchy):
        return False
    rdms = reduced_states(state, state.representation.dense_order)
    return any(_lowest_if_negative(np.asarray(rho)[None])[0] < NEGATIVE for rho in rdms)


def _interacts(equation: Equation) -> bool:
    """Whether there are forces or losses between pairs. Without them, every order is exact."""
    forces = any(isinstance(term, Drive) or np.any(term) for term in equation.system.terms[1])
    return forces or (equation.dissipation is not None and max(equation.dissipation.bodies) > 1)


@program
def _elements(equation: HierarchyEquation, times: Array, orbitals: Array | None) -> PyTree:
    def at(t: Array, orbitals: Array | None) -> tuple[Array, Array]:
        elements = equation.elements(t, orbitals)
        return elements.h, elements.v.array

    return jax.vmap(at)(times, orbitals)


_spurious_growth = program(spurious_growth)


def _spurious_rate(
    equation: HierarchyEquation, times: np.ndarray, rho1: np.ndarray, orbitals: np.ndarray | None, duration: float
) -> float:
    """The largest rate at some times with these packed ρ₁ and orbitals, or 0 if it does not matter over the run."""
    system = equation.system
    order = equation.representation.order
    partners = np.asarray(equation.particles - order)
    if isinstance(system, ModeSystem) and not system.driven:
        hs = np.broadcast_to(np.asarray(system.h), rho1.shape)
        vs = [as_interaction(np.asarray(system.v))] * len(times)
    else:
        hs, stacked = jax.device_get(_elements(equation, times, orbitals))
        vs = [as_interaction(values) for values in stacked]
    # This settles most weakly coupled runs, of which a sweep may have thousands, and compiles nothing.
    suspect = may_grow(hs, partners * np.array([v.bound for v in vs]), unpack(rho1), order)
    rates = np.zeros(len(times))
    for k in np.flatnonzero(suspect):
        rates[k] = _spurious_growth(hs[k], vs[k], partners, unpack(rho1[k]), order)
    return rates.max() if rates.mean() * duration >= E_FOLDS else 0.0


def measure_stability(problem: Problem, run: Run, rho1: np.ndarray | None = None) -> dict[str, Array]:
    """The spurious growth of a cluster closure that the user has named. `rho1` has the packed ρ₁ of all times."""
    equation = problem.equation
    if not isinstance(equation, HierarchyEquation) or not equation.may_be_unstable or equation.stops_if_unstable:
        return {}
    times = np.asarray(run.times)
    orbitals = run.states.packed_orbitals
    rho1 = packed_rdms(run.states, 1)[0] if rho1 is None else rho1
    index = np.linspace(0, np.sum(times <= run.t_end) - 1, SAMPLED_TIMES).astype(int)
    if orbitals is not None:
        orbitals = np.asarray(orbitals)[index]
    elif not run.states.has_points:  # Only the first and the last are known.
        index = index[[0, -1]]
        orbitals = run.solved.unflatten(np.stack([problem.cursor.y, run.cursor.saved_y]))[1]
    duration = np.ptp(np.asarray(problem.times))
    return {"spurious_rate": np.asarray(_spurious_rate(equation, times[index], rho1[index], orbitals, duration))}


def measure_hierarchy(run: Run, rdms: list[np.ndarray], problem: Problem | None) -> dict[str, Array]:
    lowest = [_lowest_if_negative(rho) for rho in rdms]
    if "lowest_pair_population" in run.series:  # The run has not kept ρ₂.
        lowest = [lowest[0], np.asarray(run.series["lowest_pair_population"])]
    interacts = problem is None or _interacts(problem.equation)
    found: dict[str, Array] = {
        "lowest_populations": np.stack(lowest, -1),
        "largest_depletion": _largest_depletion(run, rdms[0]) if interacts else np.zeros(len(rdms[0])),
        "variance_rounding": ROUNDING
        * np.max(run.states.count),  # A variance is what is left of terms of the order N².
    }
    return found if problem is None else found | measure_stability(problem, run, rdms[0])


def _failed_correction(finding: Finding) -> str:
    times, numbers, _ = finding.record
    return (
        f"The correction did not meet its constraints in {np.sum(numbers['correction_failed'] > 0)} save intervals, "
        f"first before t = {cast(np.ndarray, times)[finding.onset]:g}. See correction_failed, and try PositivityFlow()."
    )


_CORRECTION = Check(Cause.CORRECTION, "correction_failed", 0.0, _failed_correction)
_CONDENSATE = depletion_check(
    "largest_depletion",
    lambda _: 'Let converge estimate the error, or use an exact order: "full", or order=particles for a mixed state.',
)


def _remedy_for_negative(negative: Finding) -> str:
    """What has led up to a negative eigenvalue is told with it."""
    record = negative.record
    lost = _CONDENSATE.finding(record)
    failed = _CORRECTION.finding(record)
    of_correction = [] if failed is None else [_CORRECTION.words(failed)]
    if negative.onset == 0:
        return " ".join(["Start from a physical state.", *of_correction])
    if lost is not None and lost.onset < negative.onset:
        return " ".join([_CONDENSATE.words(lost), *of_correction])
    if of_correction:
        return of_correction[0]
    if np.any(record.numbers["correction_size"] > 0):
        return "The correction does not prevent it: try another order, or a shorter run."
    return record.representation.unstable_remedy


def _negative(finding: Finding) -> str:
    """The warning, which names the RDM that goes negative first."""
    lowest = finding.record.numbers["lowest_populations"]
    index = np.argmax(lowest[finding.onset] < NEGATIVE)
    return (
        f"The {index + 1}-RDM is not physical {finding.since}: an eigenvalue goes negative, down to "
        f"{np.nanmin(lowest[:, index]):.2g}. Distrust later times. {_remedy_for_negative(finding)}"
    )


def _negative_variance(finding: Finding) -> str:
    _, numbers, representation = finding.record
    return (
        f"A variance is negative {finding.since}: down to {np.nanmin(numbers['least_variance']):.2g} times that of "
        f'uncorrelated atoms. The gas is more squeezed than order {representation.order} can follow. Use "wigner" or '
        '"full".'
    )


HIERARCHY_CHECKS = (
    Check(
        Cause.CLOSURE,
        "spurious_rate",
        0.0,
        "The cluster closure is spuriously unstable here: it amplifies errors as exp({peak:.2g} t), which the "
        'mean field does not. Distrust this run, and use closure=UrsellClosure(), or [closure] kind = "ursell" in a '
        "case file.",
    ),
    Check(Cause.NEGATIVE, "lowest_populations", -NEGATIVE, _negative, lambda x: -x["lowest_populations"].min(-1)),
    _CONDENSATE,
    _CORRECTION,
    Check(
        Cause.VARIANCE,
        "least_variance",
        _NEGATIVE_VARIANCE,
        _negative_variance,
        lambda x: -x["least_variance"] - x["variance_rounding"],
    ),
)
