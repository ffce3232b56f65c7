"""The spectrum of small oscillations about a stationary state."""

import numpy as np

from ..base import TINY, Cause, Diagnostic, as_count, is_traced, warn
from ..base.progress import one_search
from ..fock.packing import to_complex
from ..methods.table import method_of
from ..observables.operators import Observable
from ..states.abilities import InOrbitals
from ..states.representation import with_ability
from ..states.state import State
from ..stationary.failure import NotConverged
from ..stationary.search.landscape import Landscape
from ..stationary.spectra.linearised import FURTHER_MODES, Linearised, slopes_of
from ..stationary.spectra.normal_modes import Modes, degenerate_levels, require_room
from ..storage.spectra import Spectrum
from ..systems.base import System
from .problem import check_pair

_FAINT = 1e-4  # The weight, beside the strongest, below which an operator does not count as exciting a mode.
# Weights over its variance: that the errors of a mode explain, and of a strong mode.
_NOISE = 1e-9
_STRONG = 1e-2
_MOST_WIDENINGS = 5  # Of the search for the modes that it does excite. Each doubles their number.
_CONVERGED = 1e-3  # The residual of the modes, up to which their frequencies are right to about its square.


class Excitations(Spectrum):
    """What `excitations` returns: the `frequencies`, `energies` and `growth_rates` of the modes about a `state`.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> spectrum = bb.excitations(system, bb.ground_state(system, 10, 1), 1)
        >>> print(spectrum.weights(np.array([0.5, -0.5])).round(2))  # The imbalance excites the mode.
        [2.39]
    """

    def weights(self, operator: Observable) -> np.ndarray:
        """|⟨n|A|0⟩|² for each frequency, where A is the sum whose mean `expectation` gives.

        Of modes with one frequency, only the sum of the weights has a meaning.
        """
        return np.abs(self.shapes.conj() @ to_complex(slopes_of(self.state, operator))) ** 2

    def __repr__(self) -> str:
        lines = [f"Excitations of {self.state}", f"Frequencies: {', '.join(f'{x:.9g}' for x in self.frequencies)}"]
        if np.any(self.energies < 0):
            lines.append(f"Energies: {', '.join(f'{x:.9g}' for x in self.energies)}")
        if len(self.growth_rates):
            lines.append(f"Unstable modes grow at the rates {', '.join(f'{x:.4g}' for x in self.growth_rates)}.")
        return "\n  ".join(lines)


def _excited(modes: Modes, slopes: np.ndarray, is_all: bool, variance: float) -> tuple[Modes, float]:
    """The unstable modes, and one for each level that these slopes excite. With the largest weight."""
    stable = modes.lowest(len(modes.frequencies))
    growing = modes.unstable
    amplitudes = stable.shapes.conj() @ to_complex(slopes)
    levels = degenerate_levels(stable.frequencies)[: None if is_all else -1]  # The last may lack some of its modes.
    levels = [level[stable.signs[level] == sign] for level in levels for sign in (1, -1)]
    weights = [float(np.sum(np.abs(amplitudes[level]) ** 2)) for level in levels]
    strongest = max(weights, default=0.0)
    least = max(_FAINT * strongest, _NOISE * variance, TINY)
    kept = [(level, weight) for level, weight in zip(levels, weights) if weight > least]
    firsts = [level[0] for level, _ in kept]
    shapes = [amplitudes[level] @ stable.shapes[level] / np.sqrt(weight) for level, weight in kept]
    chosen = modes._replace(
        frequencies=np.append(stable.frequencies[firsts], modes.frequencies[growing]),
        signs=np.append(stable.signs[firsts], modes.signs[growing]),
        shapes=np.reshape([*shapes, *modes.shapes[growing]], (-1, modes.shapes.shape[1])),
    )
    return chosen, strongest


@one_search()
def _excited_by(slopes: np.ndarray, linearised: Linearised, count: int) -> tuple[Modes, list[Diagnostic]]:
    """Ever more modes are found, until `count` of them are excited, or the last ones have added none."""
    followed = count + FURTHER_MODES
    before = 0
    for _ in range(_MOST_WIDENINGS):
        every, checks = linearised.search(followed)
        is_all = len(every.frequencies) < followed
        modes, strongest = _excited(every, slopes, is_all, linearised.variance)
        found = int(np.sum(~modes.unstable))
        # Until a strong mode has been met, these may be no more than the grid's breaking of a symmetry.
        if is_all or (strongest > _STRONG * linearised.variance and (found >= count or 0 < found == before)):
            break
        followed = 2 * followed
        before = found
    top = np.abs(every.frequencies).max(initial=0.0)
    if found < count and not checks:
        text = f"count = {count}, but the operator excites only {found} of the modes up to the frequency {top:.6g}."
        checks = [Diagnostic(Cause.SPECTRUM, text)]
    elif strongest < _FAINT * linearised.variance and not checks:
        text = f"The operator excites these modes only faintly. Its strong ones lie above the frequency {top:.6g}."
        checks = [Diagnostic(Cause.SPECTRUM, text)]
    return modes, checks


def _first_diagnostic(modes: Modes, growth: np.ndarray, count: int, checks: list[Diagnostic]) -> list[Diagnostic]:
    """The most important warning about a spectrum, as each explains those after it."""
    if len(growth):
        text = f"The state is unstable: a mode grows as exp({growth[0]:.4g} t). See growth_rates."
    elif np.any(modes.signs < 0):
        energy = -modes.frequencies[modes.signs < 0][0]
        text = f"The state is no minimum: a mode has the negative energy {energy:.6g}. See energies."
    elif len(modes.frequencies) < count and not checks:
        text = f"count = {count}, but this state has only {len(modes.frequencies)} modes."
    else:
        return checks
    return [Diagnostic(Cause.SPECTRUM, text)]


def excitations(system: System, state: State, count: int, *, operator: Observable | None = None) -> Excitations:
    """The lowest frequencies of the equations of motion, linearised about a stationary state.

    "full" gives the exact gaps on a fixed basis, and the linear response of MCTDHB on a grid. Order 1 solves the
    Bogoliubov-de Gennes equations, and "bogoliubov" does the same for its condensate. Higher orders use the Ursell
    closure, and give the modes that a one-body operator excites: those of one and of two quasiparticles. Gauge modes
    and Goldstone modes are left out. A spinor of order 1 that conserves its magnetisation is seen from the frame that
    turns with it about z.

    An `AccuracyWarning` says if the state is unstable or no minimum, or if the modes of a higher order miss the
    energy-weighted sum rule or are over 10% from Bogoliubov's. So it does if a mode is slower than about 1e-6 of the
    level spacing, and no translation or rotation explains that. A growing mode is listed in `growth_rates`, if it is as
    slow as those that were asked for.

    Args:
        system: The Hamiltonian.
        state: A stationary state of the system, as from `ground_state`.
        count: The number of modes.
        operator: As `expectation` takes it. The modes are then the lowest that it excites: those with at least 1e-4 of
            the weight of the strongest that is found. A degenerate level counts once.

    Returns:
        An `Excitations`, whose `frequencies` have the shape (count,).

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> spectrum = bb.excitations(system, bb.ground_state(system, 10, 1), 1)
        >>> print(spectrum.frequencies.round(4))  # √(2J (2J + U (N − 1)))
        [2.0881]
    """
    if is_traced(system, state):
        raise TypeError("excitations iterates in Python, so it cannot be traced. Call it outside jit and grad.")
    check_pair(system, state)
    count = as_count("count", count)
    state = method_of(state.representation).mean_field_of(state)
    representation = with_ability("excitations", state.representation, InOrbitals)
    if representation.lossy:
        raise ValueError("A gas that has lost atoms is not stationary. Use ground_state.")
    if system.driven:
        raise ValueError("system is driven, so it has no stationary state. Build it without its dependence on time.")
    require_room(count, system.space.size, is_real=True)  # At the least. This spares the wait for the exact figure.
    landscape = Landscape(system, representation, state.count, state, None)
    linearised = method_of(representation).linearised(landscape, state, operator)
    state = linearised.state
    slopes = linearised.slopes
    modes, checks = linearised.search(count) if slopes is None else _excited_by(slopes, linearised, count)
    if modes.residual > _CONVERGED:
        message = f"The excitations did not converge: their residual is {modes.residual:.2g}."
        raise NotConverged(f'{message} Lower count, or use fewer points, order 1 or "full".', state, modes.residual)
    growth = np.sort(np.abs(modes.frequencies.imag[modes.unstable]))[::-1]
    modes = modes.lowest(count)
    warn(diagnostics := _first_diagnostic(modes, growth, count, checks))
    texts = tuple(diagnostic.text for diagnostic in diagnostics)
    return Excitations(modes.frequencies, growth, state, modes.shapes, modes.signs * modes.frequencies, texts)
