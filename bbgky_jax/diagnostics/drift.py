"""Whether a run has kept the energy that it must keep."""

from collections.abc import Mapping

import numpy as np

from ..base import SINGLE, Array, Cause
from ..solver.problem import Problem
from ..states.run import Run
from ..systems.base import System
from ..systems.spaces import grid_of, is_grid, is_spinor
from .record import Check, Finding

_DRIFT = 1e-3  # Of the energy's scale. The default tolerances stay far below it, also over a million steps.
_ROUNDING = 1e-9  # Of the energy itself, which may hold a large constant, and of the largest that h can give.


def _one_body_range(system: System) -> tuple[float, float, float]:
    """The floor of h, the least energy that matters above it, and the largest, all roughly."""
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


def measure_drift(problem: Problem, run: Run) -> dict[str, Array]:
    """How far the energy may move, and what set the steps."""
    equation = problem.equation
    if not equation.conserves_energy:
        return {}
    first = float(np.asarray(run.series["energy"])[0])
    floors, least, largest = np.transpose([_one_body_range(part) for part in equation.system.species])
    counts = np.array(run.solved.basis.particle_counts(float(equation.particles)), float)
    scale = abs(first - counts @ floors) + counts @ least  # A constant in the potential does not change it.
    allowed = _DRIFT * scale + _ROUNDING * (abs(first) + counts @ largest) + equation.energy_noise(run, largest.max())

    limits = problem.stepping.limits
    steps = {"rtol": limits.rtol} if limits.dt is None else {"dt": limits.dt}
    return {
        "allowed_drift": np.asarray(allowed if scale else np.inf),
        **({} if equation.precision == SINGLE else steps),
    }


def _drift(numbers: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.abs(numbers["energy"] - numbers["energy"][0])


def _text(finding: Finding) -> str:
    numbers = finding.record.numbers
    remedies = [f". Lower {name} from {numbers[name]:g}." for name in ("dt", "rtol") if name in numbers]
    remedy = remedies[0] if remedies else ', or their rounding adds up. Use precision="double" to tell which.'
    return (
        f"The energy drifts {finding.since}, by up to {np.nanmax(_drift(numbers)):.2g} from "
        f"{numbers['energy'][0]:.6g}, although the Hamiltonian is static: the steps are too long{remedy}"
    )


ENERGY_DRIFT = Check(Cause.DRIFT, "allowed_drift", 0.0, _text, lambda x: _drift(x) - x["allowed_drift"])
