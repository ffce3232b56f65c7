"""Whether a run has kept the energy that it must keep."""

import numpy as np

from ..base import SINGLE, Cause, Doubt
from ..closures.base import Subject
from ..closures.ursell import proposing
from ..dynamics.representations.samples import Samples
from ..dynamics.right_hand_side import Equation
from ..results.result import Result
from ..results.signs import Sign, onset_of, since
from ..systems.base import System
from ..systems.spaces import grid_of, is_grid, is_spinor
from .problem import Problem

_DRIFT = 1e-3  # Of the energy's scale. The default tolerances stay far below it, also over a million steps.
_ROUNDING = 1e-9  # Of the energy itself, which may hold a large constant, and of the largest that h can give.
_OF_VACUUM = 0.03  # Each mode scatters by half its energy, so this is about a tenth of the sampling error.


def _conserves(equation: Equation) -> bool:
    """Damping does not, and at order 1 nor does a closure that is free to propose any ρ₂."""
    if equation.driven or equation.pulses or equation.dissipation is not None or equation.correction is not None:
        return False
    closure = equation.closure
    if equation.representation.order > 1 or closure is None or closure.is_cluster_expansion:
        return True
    return closure.closes is Subject.CUMULANTS and not proposing(closure)


def _one_body_range(system: System) -> tuple[float, float, float]:
    """Roughly: the floor of h, the least energy that matters above it, and the largest."""
    if is_spinor(system.space):
        floors, least, largest = np.transpose([_one_body_range(part) for part in system.components])
        rabi = 0.0 if system.rabi is None else np.abs(np.asarray(system.rabi)).sum(1).max()
        return floors.min() - rabi, least.max() + rabi, largest.max() + np.ptp(floors)
    if not is_grid(system.space):
        h = np.asarray(system.h)
        centre = np.trace(h).real / len(h)
        radius = np.abs(h - centre * np.eye(len(h))).sum(1).max()
        return centre - radius, radius, 2 * radius
    longest = max(np.ptp(axis.x) for axis in grid_of(system.space).axes)
    slowest = (np.pi / longest) ** 2 / (2 * float(system.mass))
    return float(np.min(np.asarray(system.potential))), slowest, float(system.kinetic_limit)


def energy_drift(problem: Problem, result: Result) -> Sign | None:
    if not _conserves(problem.equation):
        return None
    energy, atoms = np.asarray(result.energy), float(problem.equation.particles)
    floors, least, largest = np.transpose([_one_body_range(part) for part in problem.equation.system.species])
    counts = np.array(result.solved.basis.particle_counts(atoms), float)
    scale = abs(energy[0] - counts @ floors) + counts @ least  # A constant in the potential does not change it.
    allowed = _DRIFT * scale + _ROUNDING * (abs(energy[0]) + counts @ largest)
    if "shift_noise" in result.series:  # Random columns keep their energy only in the mean over seeds.
        allowed += atoms * np.nanmax(result.sampling_error) * largest.max()
    if isinstance(result.solved, Samples):  # A drift well under the sampling error of the vacuum does no harm.
        allowed += _OF_VACUUM * largest.max() * np.sqrt(result.solved.modes / result.solved.samples)
    drift = np.abs(energy - energy[0])
    if (onset := onset_of(drift > allowed)) is None or not scale:
        return None
    limits = problem.stepping.limits
    remedy = f"Lower dt from {limits.dt:g}." if limits.dt is not None else f"Lower rtol from {limits.rtol:g}."
    cause = "the steps are too long"
    if problem.equation.precision == SINGLE:
        cause += ", or their rounding adds up"
        remedy = 'Use precision="double" to tell which.'
    text = (
        f"The energy drifts {since(np.asarray(result.times), onset)}, by up to {np.nanmax(drift):.2g} from "
        f"{energy[0]:.6g}, although the Hamiltonian is static: {cause}. {remedy}"
    )
    return Sign(onset, Doubt(Cause.DRIFT, text))
