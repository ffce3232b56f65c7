"""Mistakes in the input that a run would hide, or take very long to show. They are told before it starts."""

import numpy as np

from ..base import Array, Cause, Diagnostic, Scalar
from ..solver.problem import Problem
from ..systems.base import System
from ..systems.drive import Drive
from ..systems.grids import AbstractGrid
from ..systems.scattering import diagnose_length
from ..systems.spaces import is_grid
from ..systems.trap import known_traps, value_now, wall_height

UNITS = "Check the units: ħ = 1 here, so an energy is given as E/ħ, and a mass as m/ħ. Units(atom) converts them."
_KILOGRAMS = 1e-20  # No atom or molecule weighs more, and no sensible unit makes a mass smaller.
_JOULES = 1e-20  # A trap that is this much weaker than the kinetic energy has lost a factor of ħ.
# Energy times duration: below is rounding, and above would take years.
_LEAST_PHASE = 1e-12
_MOST_PHASE = 1e13
WALL = (
    "The potential has a wall far above the kinetic energies of the grid, and its height sets the step. "
    "Use a SineGrid, whose ends are hard walls, or lower the wall to some hundred times the chemical potential."
)


def spins_apart(system: System, t: Scalar) -> list[Diagnostic]:
    """A warning, if the centrifugal force beats the trap all the way to the edge of the grid."""
    for trap in known_traps(system, t):
        if trap.rotation is not None and np.ptp(potential := value_now(trap.potential, t)) > 0:
            x, y = trap.grid.coordinates[:2]
            rotation = value_now(trap.rotation, t)
            effective = potential - np.asarray(trap.mass) * rotation**2 * (x**2 + y**2) / 2
            if effective.min() < effective[1:-1, 1:-1].min():
                text = (
                    f"The rotation of {rotation:g} is above the trap frequency, so the centrifugal force throws the "
                    "gas to the edge of the grid. Lower the rotation, or add a steeper wall to the potential."
                )
                return [Diagnostic(Cause.ROTATION, text)]
    return []


def _diagnose_scattering(system: System, times: Array) -> list[Diagnostic]:
    couplings = system.forces.values() if isinstance(system.space.base, AbstractGrid) else ()
    found = [diagnostic for x in couplings if x.laboratory for diagnostic in diagnose_length(x.laboratory, times)]
    return sorted(found, key=lambda diagnostic: diagnostic.cause is not Cause.UNITS)[:1]


def implausible(system: System, times: Array = np.zeros(1)) -> list[Diagnostic]:
    """A warning about the units, or about a scattering length at any of these times."""
    return mistaken_units(system) or _diagnose_scattering(system, times)


def mistaken_units(system: System) -> list[Diagnostic]:
    """A warning, if the numbers of a trap look like those of the SI."""
    for trap in known_traps(system, 0.0):
        height = 0.0 if isinstance(trap.potential, Drive) else np.ptp(np.asarray(trap.potential))
        if trap.mass < _KILOGRAMS or 0 < height < _JOULES * trap.kinetic_limit:
            text = f"With a mass of {trap.mass:.2g}, kinetic energies of {trap.kinetic_limit:.1g} drown all the others."
            return [Diagnostic(Cause.UNITS, f"{text} {UNITS}")]
    return []


def _absurd_phase(problem: Problem) -> list[Diagnostic]:
    system = problem.equation.system
    survey = problem.stepping.limits.survey
    if survey is None and problem.equation.driven:
        return []
    weighted = zip(problem.equation.terms, (1, float(problem.equation.particles)))
    energy = sum(n * np.abs(np.asarray(x)).max() for terms, n in weighted for x in terms if not isinstance(x, Drive))
    if is_grid(system.space):
        energy += float(system.kinetic_limit)
    if survey is not None:
        energy += float(survey.size)
    phase = energy * np.ptp(np.asarray(problem.times))
    if phase == 0 or _LEAST_PHASE < phase < _MOST_PHASE:
        return []
    outcome = "nothing moves" if phase < 1 else "no run can follow them"
    return [Diagnostic(Cause.UNITS, f"The energies are about {energy:.1g}, so over these times {outcome}. {UNITS}")]


def _mistake(problem: Problem) -> list[Diagnostic]:
    """The first sign of a mistake that the run would hide, or take very long to show."""
    system = problem.equation.system
    start = problem.times[0]
    if height := wall_height(system, start):
        return [Diagnostic(Cause.WALL, f"This run will be slow, as the potential reaches {height:.2g}. {WALL}")]
    return spins_apart(system, start) or _absurd_phase(problem) or implausible(system, problem.times)


def input_warnings(problem: Problem) -> list[Diagnostic]:
    return [*_mistake(problem), *problem.notes.before]
