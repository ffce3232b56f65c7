"""States that are stationary under the Ursell closure, by switching the interaction on slowly in frozen orbitals."""

import dataclasses
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from ..base.checks import held, is_traced, namespace
from ..base.compiling import program
from ..dynamics.bases import Elements
from ..dynamics.equation import Equation
from ..fock.packing import unpack
from ..solver.problem import Problem, make_problem
from ..solver.solve import run
from ..solver.streaming import stream
from ..states.cursor import Status
from ..states.state import State
from ..systems.base import System
from ..systems.modes import ModeSystem
from .failure import NotConverged

_PERIODS = 40.0  # The duration, times the lowest frequency.
_MOST_STEPS = 100_000


def _ramp(share: Any) -> Array:
    return (share - jnp.sin(2 * np.pi * share) / (2 * np.pi)) ** 2


class _Switching(Equation):
    """The interaction rises from zero, while the one-body term makes up for the missing mean field."""

    duration: Any = None
    missing: Any = None

    def hoisted(self) -> "_Switching":
        return self

    def elements(self, t: Any, orbitals: Any) -> Elements:
        now, s = super().elements(t, orbitals), _ramp(t / self.duration)
        return now._replace(h=now.h + (1 - s) * self.missing, v=s * now.v)


@program
def _frozen(system: System, state: State) -> tuple[Array, Array, Array, Array, Array]:
    """h and v in the state's modes, what keeps the condensate still without v, and the extreme frequencies, roughly."""
    representation = state.representation
    now = representation.basis.elements(system, 0.0, state.packed_orbitals)
    effective = now.h + representation.mean_field(state.coefficients, now.v, state.count)
    condensed = unpack(state.coefficients[: state.modes**2].reshape(state.modes, -1))
    pull = (jnp.eye(state.modes) - condensed) @ effective @ condensed
    effective -= pull + pull.conj().T
    gaps = []
    for own in (own for own in representation.basis.owners if own.sum() > 1):
        block, projector = (held(x)[np.ix_(own, own)] for x in (effective, condensed))
        gaps.append(jnp.sort(jnp.abs(jnp.linalg.eigvalsh(block) - jnp.trace(block @ projector).real))[1])
    highest = held(representation.frequency(state.coefficients, now, state.count))
    return now.h, now.v, effective - now.h, jnp.stack(gaps).min(), highest


def _final(problem: Problem) -> Any:
    if is_traced(problem):
        return run(problem).cursor
    with tqdm(
        total=float(problem.times[-1]),
        file=sys.stderr,
        delay=10,
        bar_format="Ground state: {l_bar}{bar}| [{elapsed}<{remaining}]",
    ) as bar:
        for piece in stream(problem, problem.cursor):
            bar.update(min(float(piece.cursor.t), bar.total) - bar.n)
    return piece.cursor


def switch_on(system: System, state: State) -> State:
    """From the cumulants of the mean-field ground state."""
    representation = state.representation
    if max(representation.basis.mode_counts) == 1 or representation.order == 1:
        return state
    h, v, field, gap, highest = _frozen(system, state)
    duration = _PERIODS / gap
    if not is_traced(duration) and not duration * highest * representation.order < _MOST_STEPS:
        raise NotConverged(
            f"The ground state did not converge: its gap of {gap:.2g} is too small to follow beside frequencies of "
            f'{highest:.2g}, as in a fragmented gas. Use "full", or fewer modes.',
            state,
            np.inf,
        )
    frozen = State(
        state.coefficients, None, state.count, dataclasses.replace(representation, basis=representation.basis.frozen())
    )
    times = duration * np.array([0.0, 1.0])
    tolerance = namespace(state.count).clip(1e-6 / state.count, 1e-13, 1e-8)
    problem = make_problem(ModeSystem(h, v), frozen, times, rtol=tolerance, max_steps=2 * _MOST_STEPS, keep=0)
    parts = {f.name: getattr(problem.equation, f.name) for f in dataclasses.fields(Equation)}
    cursor = _final(dataclasses.replace(problem, equation=_Switching(**parts, duration=duration, missing=field)))
    failed = cursor.step_state.status != Status.OK
    if not is_traced(failed) and failed:
        raise NotConverged(
            "The ground state did not converge: its correlations grew without bound under the Ursell closure, so the "
            'gas is too far from a condensate for this order. Try order 2, or "full".',
            state,
            np.inf,
        )
    return dataclasses.replace(state, coefficients=cursor.y + namespace(failed).where(failed, np.nan, 0.0))
