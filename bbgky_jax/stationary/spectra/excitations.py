"""The spectrum of small oscillations about a stationary state."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.checks import as_count, is_traced
from ...base.compiling import program
from ...base.doubts import Cause, Doubt, warn
from ...base.split import gram
from ...closures.ursell import UrsellClosure
from ...dynamics.methods import for_closure
from ...dynamics.representations.base import Representation
from ...dynamics.right_hand_side import Equation
from ...fock.sectors import Fock, Sector, fock_tables
from ...observables.expectations import expectation
from ...solver.problem import check_pair, make_equation
from ...states.arguments import pack_orbitals, stack_species
from ...states.state import State
from ...states.transform import converted
from ...storage.spectra import Spectrum, save_spectrum
from ...systems.base import System
from ..eigenstate import Eigensolver
from ..failure import NotConverged
from ..variational import Chart, Point, to_state
from .certificates import check_modes
from .normal_modes import Modes, charted, lowest_modes, polished
from .response import SPARE, responding_modes


@dataclasses.dataclass(frozen=True)
class Excitations:
    """What `excitations` returns."""

    frequencies: np.ndarray  # Positive and ascending, each as often as it occurs.
    growth_rates: np.ndarray  # Those of the unstable modes that were met.
    state: State
    shapes: np.ndarray  # For each frequency, the complex change of the state's vector by one quantum.
    energies: np.ndarray  # The frequencies, each with the sign of its mode's norm.
    warnings: tuple[str, ...] = ()

    def weights(self, operator: Any) -> np.ndarray:
        """|⟨n|A|0⟩|² for each frequency, where A is the sum whose mean `expectation` gives.

        Of modes with one frequency, only the sum of the weights has a meaning.
        """
        state = self.state

        def mean(vector: Array) -> Array:
            value = expectation(
                State(*state.representation.unflatten(vector), state.count, state.representation), operator
            )
            return jnp.stack([value.real, value.imag])

        real, imaginary = np.asarray(jax.jacrev(mean)(jnp.asarray(state.vector)))
        return np.abs(self.shapes.conj() @ (real + 1j * imaginary)) ** 2

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `load` reads back."""
        save_spectrum(path, Spectrum(*(getattr(self, name) for name in Spectrum._fields)), overwrite)

    def __repr__(self) -> str:
        lines = [f"Excitations of {self.state}", f"Frequencies: {', '.join(f'{x:.9g}' for x in self.frequencies)}"]
        if np.any(self.energies < 0):
            lines.append(f"Energies: {', '.join(f'{x:.9g}' for x in self.energies)}")
        if len(self.growth_rates):
            lines.append(f"Unstable modes grow at the rates {', '.join(f'{x:.4g}' for x in self.growth_rates)}.")
        return "\n  ".join(lines)


def _require_stationary(residual: float, limit: float) -> None:
    if not residual < limit:
        raise ValueError(
            f"state is not stationary in this system: it changes at {residual:.2g} of the system's own pace. "
            "Take it from ground_state for the same system, and above order 1 with closure=UrsellClosure()."
        )


@program
def _as_vectors(chart: Chart, shapes: Array, fock: Fock | None, count: Any, representation: Representation) -> Any:
    state, slope = jax.linearize(lambda x: to_state(chart.at(x), fock, count, representation), chart.origin)
    return state, jax.lax.map(lambda x: slope(x.real).vector + 1j * slope(x.imag).vector, shapes)


def _condensate(solver: Eigensolver) -> tuple[Sector, Point]:
    """The most occupied natural orbital of each species, as a wavefunction."""
    ones, orbitals = (1,) * len(solver.modes), pack_orbitals(stack_species([x[:, :1] for x in solver.guessed()]))
    return Sector(ones, solver.particles, (0,) * len(ones)), Point(np.eye(2, 1), orbitals)


def _of_wavefunction(solver: Eigensolver, state: State, count: int) -> tuple[State, Modes, list[Doubt]]:
    """Order 1 is a wavefunction too, with one orbital for each species."""
    representation = state.representation
    if state.order == "full":
        sector = Sector(solver.modes, solver.particles, solver.particles)
        point = Point(state.coefficients, state.packed_orbitals)
    elif np.linalg.eigvalsh(state.rdm(1))[: -len(solver.modes)].max(initial=0) > 1e-8:
        raise ValueError("At order 1, state must be a pure condensate. Use ground_state(system, particles, 1).")
    else:
        (sector, point), representation = _condensate(solver), solver.narrowed(representation)
    moves = point.orbitals is not None
    variational = solver.variational(sector, moves, moves)
    _require_stationary(float(charted(variational, point)[1]), 1e-5)
    chart, zero = polished(variational, point)
    modes = lowest_modes(chart, count, zero)
    doubts = [] if modes.unstable.any() else check_modes(chart, modes.lowest(count), count)
    fock = None if state.order == "full" else fock_tables(sector, 1)
    state, shapes = _as_vectors(chart, modes.shapes, fock, state.count, representation)
    return state, modes._replace(shapes=np.asarray(shapes)), doubts


@program
def _restlessness(equation: Equation, state: State) -> Array:
    """The rate of c₂ beside its size, and that of ρ₁ and the orbitals beside the depletion."""
    representation: Any = state.representation
    rate, orbital_rate, _ = equation(0.0, state.coefficients, state.packed_orbitals)
    (first, second), size = (
        representation.split(rate, 2),
        jnp.linalg.norm(representation.split(state.coefficients, 2)[1]),
    )
    motion = jnp.linalg.norm(first)
    if orbital_rate is not None:
        motion += jnp.sqrt(jnp.abs(jnp.trace(gram(orbital_rate, orbital_rate) @ state.rdm(1))))
    return jnp.maximum(jnp.linalg.norm(second) / (size + 1e-12), motion / (jnp.sqrt(size) + 1e-6))


def _of_cumulants(solver: Eigensolver, state: State, count: int) -> tuple[State, Modes, list[Doubt]]:
    closure = UrsellClosure()
    state = converted(state, for_closure(state.representation, closure))
    equation = make_equation(solver.system, state, np.zeros(1), closure, None, "zero")
    now = equation.elements(0.0, state.packed_orbitals)
    pace = float(solver.scale + state.representation.frequency(state.coefficients, now, state.count))
    _require_stationary(float(_restlessness(equation, state)) / pace, 0.05)
    sector, point = _condensate(solver)
    chart, zero = polished(solver.variational(sector, True, True), point)
    return state, *responding_modes(equation, state, count, lowest_modes(chart, count + SPARE, zero), pace)


def _first_doubt(modes: Modes, growth: np.ndarray, count: int, checks: list[Doubt]) -> list[Doubt]:
    """One, as each explains those after it."""
    if len(growth):
        text = f"The state is unstable: a mode grows as exp({growth[0]:.4g} t). See growth_rates."
    elif np.any(modes.signs < 0):
        energy = -modes.frequencies[modes.signs < 0][0]
        text = f"The state is no minimum: a mode has the negative energy {energy:.6g}. See energies."
    elif len(modes.frequencies) < count and not checks:
        text = f"count = {count}, but this state has only {len(modes.frequencies)} modes."
    else:
        return checks
    return [Doubt(Cause.SPECTRUM, text)]


def excitations(system: System, state: State, count: int) -> Excitations:
    """The `count` lowest frequencies of the equations of motion, linearised about a stationary state.

    "full" gives the exact gaps on a fixed basis, and the linear response of MCTDHB on a grid. Order 1 is Bogoliubov's
    theory. Higher orders use the Ursell closure, and give the modes that a one-body operator excites: those of one and
    of two quasiparticles. Gauge modes and zero modes are left out.

    An `AccuracyWarning` says if the state is unstable or no minimum, if the modes miss the energy-weighted sum rule, or
    if those of a higher order do not match Bogoliubov's.
    """
    if is_traced(system, state):
        raise TypeError("excitations iterates in Python, so it cannot be traced. Call it outside jit and grad.")
    check_pair(system, state)
    count = as_count("count", count)
    if state.order == "wigner" or state.representation.survival(state.coefficients, 1) is not None:
        raise ValueError("A Wigner ensemble, or a gas that has lost atoms, is not stationary. Use ground_state.")
    if system.driven:
        raise ValueError("system is driven, so it has no stationary state. Build it without its dependence on time.")
    representation = state.representation
    particles = tuple(x.particles for x in representation.basis.species) or (int(state.count),)
    solver = Eigensolver(system, representation, particles, state, None)
    state, modes, checks = (_of_wavefunction if state.order in ("full", 1) else _of_cumulants)(solver, state, count)
    if modes.residual > 1e-3:
        message = f"The excitations did not converge: their residual is {modes.residual:.2g}."
        raise NotConverged(f'{message} Lower count, or use fewer points, order 1 or "full".', state, modes.residual)
    growth, modes = np.sort(np.abs(modes.frequencies.imag[modes.unstable]))[::-1], modes.lowest(count)
    warn(doubts := _first_doubt(modes, growth, count, checks))
    texts = tuple(doubt.text for doubt in doubts)
    return Excitations(modes.frequencies, growth, state, modes.shapes, modes.signs * modes.frequencies, texts)
