"""States that are stationary under the Ursell closure, by switching the interaction on slowly in frozen orbitals."""

import dataclasses
from functools import reduce
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base.checks import array_module, is_traced, stop_gradient
from ...base.compiling import is_transformed, program
from ...base.linalg import radius
from ...base.numbers import ROUNDING, Array, Scalar
from ...base.progress import late_bar
from ...base.warning import Cause, Diagnostic, warn
from ...closures.base import Closure
from ...closures.ursell import UrsellClosure
from ...fock.packing import unpack
from ...solver.options import Options
from ...solver.problem import Problem, pose
from ...solver.running import stream, whole_run
from ...states.abilities import Hierarchy, Truncation
from ...states.bases import Elements
from ...states.representation import direct_potential
from ...states.state import State
from ...states.transform import in_frozen_orbitals
from ...stationary.failure import NotConverged
from ...stationary.search.variational import EMPTY, hermitian_power
from ...systems.base import System
from ...systems.modes import ModeSystem
from ..orbitals.equation import as_regularisation
from .equation import HierarchyEquation

# The duration, times the lowest frequency. A shorter one excites the gas. In a longer one, the closure drifts.
_PERIODS = 30.0
_LOOKS = 3  # How often a period the state is looked at, once the interaction is whole.
# Fractions of the depletion: from which to warn, and from which an average is no better.
_DRIFT = 0.02
_RESONANT = 0.05
_MOST_STEPS = 100_000  # Radians of the fastest frequency. More would take hours.
_PIECE = 2**30  # Steps times their bytes, for about a second. Pieces that followed the clock would change the state.
# The tolerance. The switching itself errs by more.
_PER_PARTICLE = 1e-6
_TIGHTEST = 1e-13
_LOOSEST = 1e-8


def _ramp(x: Array, squeezing: Array) -> Array:
    """A ramp from 0 to 1. The softest mode's squeezing then rises with four derivatives that vanish at both ends."""
    smooth = x**5 * (126 + x * (-420 + x * (540 + x * (-315 + 70 * x))))
    return jnp.tanh(squeezing * smooth) / jnp.tanh(squeezing)


class _Switching(HierarchyEquation):
    """The interaction rises from zero, while a one-body term makes up for what is missing."""

    duration: Array = eqx.field(kw_only=True)
    missing: Array = eqx.field(kw_only=True)
    squeezing: Array = eqx.field(kw_only=True)

    def hoisted(self) -> "_Switching":
        return self

    def elements(self, t: Scalar, orbitals: Array | None) -> Elements:
        elements = super().elements(t, orbitals)
        s = _ramp(jnp.minimum(t / self.duration, 1.0), self.squeezing)
        return elements._replace(h=elements.h + (1 - s) * self.missing, v=elements.v.times(s))


def _rounded(x: Array) -> Array:
    """Round to a third of an octave. The schedule is then the same for nearby systems, as a derivative assumes."""
    return 2 ** (jnp.floor(3 * jnp.log2(x) + 0.37) / 3)  # The offset keeps round numbers off the steps.


class _Schedule(NamedTuple):
    missing: Array  # A one-body term to stand in for v.
    gap: Array  # The lowest frequency,
    highest: Array  # and the highest.
    squeezing: Array  # That of the softest mode.


def _extremes(a: Array, b: Array, condensed: Array) -> tuple[Array, Array, Array]:
    """The last three of a schedule, from Bogoliubov's matrices."""
    a += condensed * radius(a)  # The condensates are moved out of the way of both extremes.
    root = hermitian_power(jnp.block([[a, b], [b.conj(), a.conj()]]), jnp.sqrt)
    frequencies = jnp.abs(jnp.linalg.eigvalsh((root * np.repeat([1, -1], len(a))) @ root))
    soft = hermitian_power(a, lambda x: jax.lax.rsqrt(x + 1e-100))
    pairing = jnp.clip(jnp.linalg.norm(soft @ b @ soft.T, 2), 1e-3, 1 - ROUNDING)  # The ramp is 0/0 at 0.
    return _rounded(frequencies.min()), jnp.maximum(frequencies.max(), radius(a)), _rounded(jnp.arctanh(pairing))


@program
def _frozen(system: System, state: State) -> tuple[Array, Array, _Schedule]:
    """h and v in the modes, and how to switch v on.

    The term that stands in for it holds the condensate still, and gives the other modes their direct and exchange
    energy. So only the pairing grows, and the gas is stable all the way if it is at the end.
    """
    representation = state.representation
    one = jnp.eye(state.modes)
    basis = representation.basis
    condensed = unpack(state.coefficients[: state.modes**2].reshape(state.modes, -1))
    elements = basis.elements(system, 0.0, state.packed_orbitals)
    counts = basis.particle_counts(state.count)
    columns = [condensed[:, jnp.argmax(jnp.diagonal(condensed).real * own)] for own in basis.owners]
    psi = reduce(jnp.add, (x * jnp.sqrt((n - 1 / len(counts)) / jnp.vdot(x, x).real) for x, n in zip(columns, counts)))
    field = elements.h + direct_potential(representation, state.coefficients, elements.v, state.count)
    rest = one - condensed
    exchange = elements.v.exchange(psi[:, None] * psi.conj())
    pairing = elements.v.pairing(psi[:, None] * psi)
    effective = condensed @ field @ condensed + rest @ (field + exchange * basis.alike) @ rest
    chemical = sum(np.diag(own) * jnp.diagonal(condensed @ field).real.dot(own) for own in basis.owners)
    matrices = rest @ (field + exchange - chemical) @ rest, rest @ pairing @ rest.T, condensed
    return elements.h, elements.v.array, _Schedule(effective - elements.h, *_extremes(*stop_gradient(matrices)))


def _saved(problem: Problem) -> Array:
    """The coefficients at each of the problem's times that it reached. Under a transformation, NaN at the others."""
    if is_traced(problem) or is_transformed():
        result = whole_run(problem)
        return result.masked(result.states.coefficients)
    rows = []
    layout = "Ground state: {l_bar}{bar}| [{elapsed}<{remaining}]"
    with late_bar(layout, float(problem.times[-1])) as bar:
        for piece in stream(problem, problem.cursor, steps=max(_PIECE // problem.equation.workspace, 1)):
            rows.append(piece.rows.states.coefficients)
            bar.update(min(float(piece.cursor.t), bar.total) - bar.n)
    return np.concatenate(rows)


@program
def _settled(state: State, rows: Array) -> tuple[Array, Array]:
    """The mean of the rows under a smooth window, unless they drift too far, and the drift of their depletion.

    The closure has slow frequencies of its own, which no switching is slow enough for. The mean removes them.
    """
    m = state.modes
    species = len(state.representation.basis.mode_counts)
    depletion = jnp.linalg.eigvalsh(unpack(stop_gradient(rows)[:, : m * m].reshape(-1, m, m)))[:, :-species].sum(1)
    drift = jnp.ptp(depletion) / (jnp.abs(depletion[0]) + EMPTY)
    window = np.sin(np.pi * (np.arange(len(rows)) + 0.5) / len(rows)) ** 2
    return jnp.where(drift < _RESONANT, window / window.sum() @ jnp.nan_to_num(rows), rows[0]), drift


def switch_on(system: System, state: State, periods: int, closure: Closure | None = None) -> State:
    """Switch the interaction on, from the cumulants of the mean field. The state is then averaged over `periods`."""
    representation = state.representation
    if max(representation.basis.mode_counts) == 1 or representation.order == 1:
        return state
    h, v, (missing, gap, highest, squeezing) = _frozen(system, state)
    duration = _PERIODS / gap
    if not is_traced(duration) and not duration * highest * representation.order < _MOST_STEPS:
        raise NotConverged(
            f"The ground state did not converge: its gap of {gap:.2g} is too small to follow beside frequencies of "
            f'{highest:.2g}, as in a fragmented gas. Use "full", or fewer modes.',
            state,
        )
    frozen = in_frozen_orbitals(state)
    times = np.append(0.0, _PERIODS + np.linspace(0, 2 * np.pi * periods, _LOOKS * periods + 1)) / gap
    representation.require(
        cast(Hierarchy, representation).workspace(Truncation(closure, state.count, False))
        + 3 * 8 * len(times) * representation.size
    )
    tolerance = array_module(state.count).clip(_PER_PARTICLE / state.count, _TIGHTEST, _LOOSEST)
    switching = _Switching(
        ModeSystem(h, v),
        cast(Hierarchy, frozen.representation),
        state.count,
        regularisation=as_regularisation(None, state.count),
        gauge="zero",
        closure=closure or UrsellClosure(),
        closed=False,
        duration=duration,
        missing=missing,
        squeezing=squeezing,
    )
    saved = _saved(pose(switching, frozen, times, Options(rtol=tolerance, max_steps=6 * _MOST_STEPS)))
    if len(saved) < 2:
        raise NotConverged(
            "The ground state did not converge: its correlations grew without bound under the Ursell closure, so the "
            'gas is too far from a condensate for this order. Try order 2, or "full".',
            state,
        )
    coefficients, drift = _settled(frozen, saved[1:]) if len(saved) == len(times) else (saved[1], np.nan)
    if not is_traced(drift) and not drift < _DRIFT:
        outcome = f"its depletion changes by {drift:.0%}" if np.isfinite(drift) else "it blows up"
        text = (
            f"This ground state drifts under the Ursell closure: {outcome} within {periods} periods, so it is no more "
            'accurate than that. Compare with another order, or with "full" on fewer atoms.'
        )
        warn([Diagnostic(Cause.STATE, text)])
    return dataclasses.replace(state, coefficients=coefficients)
