"""The spectrum of small oscillations about a stationary state."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Cause, Doubt, as_count, gram, is_traced, program, warn
from ...closures.ursell import UrsellClosure
from ...dynamics.methods import able, under
from ...dynamics.representations.abilities import InOrbitals
from ...dynamics.representations.base import Representation
from ...dynamics.representations.cumulants import Cumulants
from ...dynamics.right_hand_side import Equation
from ...fock.packing import to_parts
from ...fock.sectors import Reduction, Sector, reduction_tables
from ...observables.expectations import expectation
from ...observables.operators import Observable
from ...solver.options import Options
from ...solver.problem import check_pair, make_equation
from ...states.arguments import pack_orbitals, stack_species
from ...states.state import State
from ...states.transform import converted
from ...storage.spectra import Spectrum
from ...systems.base import System
from ...systems.lee_huang_yang import is_self_bound
from ..condensed.droplet import Anchored
from ..condensed.field import MeanField
from ..failure import NotConverged
from ..magnetisation import conserves_magnetisation, turning_with
from ..quasiparticles.equilibrium import mean_field_of
from ..search.chart import Chart
from ..search.landscape import Landscape, with_one_orbital_each
from ..search.variational import ONE_STATE, Point, Variational, to_state
from .certificates import check_modes
from .normal_modes import Modes, charted, lowest_modes, polished
from .response import SPARE, responding_modes

_PURE = 1e-8  # The depletion up to which a state of order 1 is a condensate.
_AT_REST = 1e-5  # The residual from which Newton's method reaches the stationary wavefunction in a step or two.
_NEARLY_AT_REST = 0.05  # The same for cumulants, which a slow switching leaves only nearly stationary.
_CONVERGED = 1e-3  # The residual of the modes, up to which their frequencies are right to about its square.


class Excitations(Spectrum):
    """What `excitations` returns."""

    def weights(self, operator: Observable) -> np.ndarray:
        """|⟨n|A|0⟩|² for each frequency, where A is the sum whose mean `expectation` gives.

        Of modes with one frequency, only the sum of the weights has a meaning.
        """
        state = self.state

        def mean(vector: Array) -> Array:
            return to_parts(expectation(state.with_vector(vector), operator))

        real, imaginary = np.asarray(jax.jacrev(mean)(jnp.asarray(state.vector)))
        return np.abs(self.shapes.conj() @ (real + 1j * imaginary)) ** 2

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
def _as_vectors(
    chart: Chart, shapes: Array, fock: Reduction | None, count: Array, representation: Representation
) -> tuple[State, Array]:
    state, slope = jax.linearize(lambda x: to_state(chart.at(x), fock, count, representation), chart.origin)
    return state, jax.lax.map(lambda x: slope(x.real).vector + 1j * slope(x.imag).vector, shapes)


def _condensate(land: Landscape) -> tuple[Sector, Point]:
    """The most occupied natural orbital of each species, as a wavefunction."""
    return land.condensed, Point(ONE_STATE, pack_orbitals(stack_species([x[:, :1] for x in land.guessed()])))


def _of_wavefunction(land: Landscape, state: State, count: int) -> tuple[State, Modes, list[Doubt]]:
    """Order 1 is a wavefunction too, with one orbital for each species."""
    representation = state.representation
    if state.order == "full":
        sector, point = land.whole, Point(state.coefficients, state.packed_orbitals)
    elif np.linalg.eigvalsh(state.rdm(1))[: -len(land.modes)].max(initial=0) > _PURE:
        raise ValueError("At order 1, state must be a pure condensate. Use ground_state(system, particles, 1).")
    else:
        (sector, point), representation = _condensate(land), with_one_orbital_each(representation)
    moves = point.orbitals is not None
    variational = land.variational(sector, moves, moves, Variational if state.order == "full" else MeanField)
    _require_stationary(float(charted(variational, point)[1]), _AT_REST)
    chart, zero = polished(variational, point)
    translations = 3 * is_self_bound(land.still)  # Only the grid gives those of a droplet a frequency.
    modes = lowest_modes(chart, count, zero, int(translations))
    anchored = charted(land.variational(sector, True, True, Anchored), chart.point)[0] if translations else None
    doubts = [] if modes.unstable.any() else check_modes(chart, modes.lowest(count), count, anchored)
    fock = None if state.order == "full" else reduction_tables(sector, 1)
    state, shapes = _as_vectors(chart, modes.shapes, fock, state.count, representation)
    return state, modes._replace(shapes=np.asarray(shapes)), doubts


@program
def _restlessness(equation: Equation, state: State) -> Array:
    """The rate of c₂ beside its size, and that of ρ₁ and the orbitals beside the depletion."""
    representation = cast(Cumulants, state.representation)
    rate, orbital_rate, _ = equation(0.0, state.coefficients, state.packed_orbitals)
    first, second = representation.split(rate, 2)
    size = jnp.linalg.norm(representation.split(state.coefficients, 2)[1])
    motion = jnp.linalg.norm(first)
    if orbital_rate is not None:
        motion += jnp.sqrt(jnp.abs(jnp.trace(gram(orbital_rate, orbital_rate) @ state.rdm(1))))
    return jnp.maximum(jnp.linalg.norm(second) / (size + 1e-12), motion / (jnp.sqrt(size) + 1e-6))


def _of_cumulants(land: Landscape, state: State, count: int) -> tuple[State, Modes, list[Doubt]]:
    closure = UrsellClosure()
    state = converted(state, under(state.representation, closure))
    equation = make_equation(land.system, state, np.asarray([0.0]), Options(closure=closure, gauge="zero"))
    now = equation.elements(0.0, state.packed_orbitals)
    pace = float(land.scale + state.representation.frequency(state.coefficients, now, state.count))
    _require_stationary(float(_restlessness(equation, state)) / pace, _NEARLY_AT_REST)
    sector, point = _condensate(land)
    chart, zero = polished(land.variational(sector, True, True, MeanField), point)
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
    theory, and "bogoliubov" gives the same for its condensate. Higher orders use the Ursell closure, and give the modes
    that a one-body operator excites: those of one and of two quasiparticles. Gauge modes and zero modes are left out.
    A spinor of order 1 that conserves its magnetisation is seen from the frame that turns with it about z.

    An `AccuracyWarning` says if the state is unstable or no minimum, if the modes miss the energy-weighted sum rule, or
    if those of a higher order are over 10% from Bogoliubov's. So it does if a mode is slower than about 1e-6 of the
    level spacing, and no translation or rotation explains that. A growing mode is listed in `growth_rates`, if it is
    as slow as those that were asked for.
    """
    if is_traced(system, state):
        raise TypeError("excitations iterates in Python, so it cannot be traced. Call it outside jit and grad.")
    check_pair(system, state)
    count = as_count("count", count)
    state = mean_field_of(state)
    representation = able("excitations", state.representation, InOrbitals)
    if representation.lossy:
        raise ValueError("A gas that has lost atoms is not stationary. Use ground_state.")
    if system.driven:
        raise ValueError("system is driven, so it has no stationary state. Build it without its dependence on time.")
    land = Landscape(system, representation, state.count, state, None)
    if state.order == 1 and conserves_magnetisation(system):
        land = land.of(turning_with(system, land.guessed()[0][:, 0], state.count))
    state, modes, checks = (_of_wavefunction if state.order in ("full", 1) else _of_cumulants)(land, state, count)
    if modes.residual > _CONVERGED:
        message = f"The excitations did not converge: their residual is {modes.residual:.2g}."
        raise NotConverged(f'{message} Lower count, or use fewer points, order 1 or "full".', state, modes.residual)
    growth, modes = np.sort(np.abs(modes.frequencies.imag[modes.unstable]))[::-1], modes.lowest(count)
    warn(doubts := _first_doubt(modes, growth, count, checks))
    texts = tuple(doubt.text for doubt in doubts)
    return Excitations(modes.frequencies, growth, state, modes.shapes, modes.signs * modes.frequencies, texts)
