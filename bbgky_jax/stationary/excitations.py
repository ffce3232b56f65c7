"""The spectrum of small oscillations about a stationary state."""

import dataclasses
import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import AccuracyWarning, as_count, is_traced
from ..base.compiling import program
from ..base.split import gram
from ..closures.ursell import UrsellClosure
from ..dynamics.equation import Equation
from ..dynamics.representation import Representation
from ..dynamics.selection import for_closure
from ..fock.sectors import Fock, Sector, fock_tables
from ..observables.expectations import expectation
from ..solver.problem import check_pair, make_equation
from ..states.arguments import pack_orbitals, stack_species
from ..states.state import State
from ..states.transform import converted
from ..storage.spectra import save_spectrum
from ..systems.base import System
from .bogoliubov import Modes, lowest_modes
from .eigenstate import Eigensolver
from .failure import NotConverged
from .response import responding_modes
from .variational import Chart, Point, to_state


@dataclasses.dataclass(frozen=True)
class Excitations:
    """What `excitations` returns."""

    frequencies: np.ndarray  # Positive and ascending, each as often as it occurs.
    growth_rates: np.ndarray  # Those of the unstable modes that were met.
    state: State
    shapes: np.ndarray  # For each frequency, the complex change of the state's vector by one quantum.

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
        save_spectrum(path, self.frequencies, self.growth_rates, self.state, self.shapes, overwrite)

    def __repr__(self) -> str:
        lines = [f"Excitations of {self.state}", f"Frequencies: {', '.join(f'{x:.9g}' for x in self.frequencies)}"]
        unstable = [f"Unstable modes grow at the rates {', '.join(f'{x:.4g}' for x in self.growth_rates)}."]
        return "\n  ".join(lines + unstable * bool(len(self.growth_rates)))


def _require_stationary(residual: float, limit: float) -> None:
    if not residual < limit:
        raise ValueError(
            f"state is not stationary in this system: it changes at {residual:.2g} of the system's own pace. "
            "Take it from ground_state for the same system, and above order 1 with closure=UrsellClosure()."
        )


@program
def _chart(variational: Any, point: Point) -> tuple[Chart, Array]:
    chart = Chart(variational, point)
    return chart, jnp.linalg.norm(chart.gradient(chart.origin)) / (
        2 * variational.scale * jnp.sqrt(variational.particles)
    )


@program
def _as_vectors(chart: Chart, shapes: Array, fock: Fock | None, count: Any, representation: Representation) -> Any:
    state, slope = jax.linearize(lambda x: to_state(chart.at(x), fock, count, representation), chart.origin)
    return state, jax.lax.map(lambda x: slope(x.real).vector + 1j * slope(x.imag).vector, shapes)


def _of_wavefunction(solver: Eigensolver, state: State, count: int) -> tuple[State, Modes, float]:
    """Order 1 is a wavefunction too, with one orbital for each species."""
    representation, ones = state.representation, (1,) * len(solver.modes)
    if state.order == "full":
        sector, point = (
            Sector(solver.modes, solver.particles, solver.particles),
            Point(state.coefficients, state.packed_orbitals),
        )
    else:
        if np.linalg.eigvalsh(state.rdm(1))[: -len(ones)].max(initial=0) > 1e-8:
            raise ValueError("At order 1, state must be a pure condensate. Use ground_state(system, particles, 1).")
        orbitals = pack_orbitals(stack_species([x[:, :1] for x in solver.guessed()]))
        sector, point = Sector(ones, solver.particles, (0,) * len(ones)), Point(np.eye(2, 1), orbitals)
        representation = solver.narrowed(representation)
    moves = point.orbitals is not None
    chart, residual = _chart(solver.variational(sector, point.orbitals, moves), point)
    _require_stationary(float(residual), 1e-5)
    # A zero mode splits by the root of the state's error, unless the equation is linear.
    zero = float(solver.scale) * (5 * float(residual + 1e-13) ** 0.5 if moves else 100 * float(residual) + 1e-10)
    modes = lowest_modes(chart, count, zero)
    fock = None if state.order == "full" else fock_tables(sector, 1)
    state, shapes = _as_vectors(chart, modes.shapes, fock, state.count, representation)
    return state, modes._replace(shapes=np.asarray(shapes)), zero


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


def excitations(system: System, state: State, count: int) -> Excitations:
    """The `count` lowest frequencies of the equations of motion, linearised about a stationary state.

    "full" gives the exact gaps on a fixed basis, and the linear response of MCTDHB on a grid. Order 1 is Bogoliubov's
    theory. Higher orders use the Ursell closure, and give the modes that a one-body operator excites: those of one and
    of two quasiparticles. Gauge modes and zero modes are left out. An unstable mode issues an `AccuracyWarning`.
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
    if state.order in ("full", 1):
        state, modes, zero = _of_wavefunction(solver, state, count)
    else:
        closure = UrsellClosure()
        equation = make_equation(
            system, state := converted(state, for_closure(representation, closure)), np.zeros(1), closure, None, "zero"
        )
        pace = float(
            solver.scale
            + state.representation.frequency(
                state.coefficients, equation.elements(0.0, state.packed_orbitals), state.count
            )
        )
        _require_stationary(float(_restlessness(equation, state)) / pace, 0.05)
        modes = responding_modes(equation, state, count, zero := 1e-3 * float(solver.scale), pace)
    if modes.residual > 1e-3:
        message = f"The excitations did not converge: their residual is {modes.residual:.2g}."
        raise NotConverged(f'{message} Lower count, or use fewer points, order 1 or "full".', state, modes.residual)
    unstable = np.abs(modes.frequencies.imag) > zero
    growth, index = np.sort(np.abs(modes.frequencies.imag[unstable]))[::-1], np.flatnonzero(~unstable)[:count]
    if len(growth):
        message = f"The state is unstable: a mode grows as exp({growth[0]:.4g} t). See growth_rates."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    elif len(index) < count:
        warnings.warn(f"count = {count}, but this state has only {len(index)} modes.", AccuracyWarning, stacklevel=2)
    index = index[np.argsort(modes.frequencies.real[index])]
    return Excitations(modes.frequencies.real[index], growth, state, modes.shapes[index])
