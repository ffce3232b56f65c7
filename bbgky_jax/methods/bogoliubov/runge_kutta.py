"""Runge-Kutta steps of the order "bogoliubov", for an h that has no cheap exact flow, as on a lattice.

The condensate does not feel the mode functions, and those do not feel each other. So a step first takes φ through all
its stages. Then each block of mode functions goes through them while it is in the cache, and no stage of the whole
state is ever held. The mode functions all obey one linear equation, so the error of a mixture of them is that of all.
"""

import dataclasses
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...base import DOUBLE, TINY, Array, Scalar, Split, full_products, on_each, rounded, stop_gradient
from ...fields.energy import Energy
from ...fields.groups import through_modes
from ...fields.rows import Quasiparticles, mixed_mode, size_of
from ...fields.tangents import condensate_rate, quasiparticle_rate
from ...solver.equation import Equation
from ...solver.schedule import Span
from ...solver.steppers.base import AbstractOneStep, Cotangents, Posed
from ...solver.steppers.stages import Butcher, backwards, butcher, forwards, mixed
from ...solver.term import Segment
from .representation import Bogoliubov

_WITH_ERROR = butcher(diffrax.Dopri8, with_error=True)
_COUNTED = butcher(diffrax.Dopri8, with_error=False)
_CACHED = 2**14  # Mode functions times points in a block that stays in a CPU's cache.


class _Stage(NamedTuple):
    """What the mode functions need to know of one stage, or of all along a first axis."""

    phi: Split
    chemical: Array
    beyond: Split | None  # The force from beyond the grid.
    driven: PyTree  # The arrays of the energy, unless it is constant.


class _Stages(NamedTuple):
    step: Array
    each: _Stage
    error: Array  # That of φ.


class _Shared(NamedTuple):
    """What is the same at all stages."""

    step: Array
    constant: Energy
    first: Scalar  # As in `follow`.


def _change(shared: _Shared, stage: _Stage, quasiparticles: Quasiparticles) -> Quasiparticles:
    energy = shared.constant if stage.driven is None else eqx.combine(stage.driven, shared.constant)
    beyond = None if stage.beyond is None else stage.beyond * shared.first
    with full_products(stage.chemical.dtype):  # The way back comes here by itself.
        return Quasiparticles(
            *(x * shared.step for x in quasiparticle_rate(energy, stage.phi, stage.chemical, quasiparticles, beyond))
        )


def _changes(
    method: Butcher, shared: _Shared, each: _Stage, start: Quasiparticles
) -> tuple[Quasiparticles, Quasiparticles]:
    """The changes of all Runge-Kutta stages, and their states."""
    return forwards(
        method, lambda stage, quasiparticles: (_change(shared, stage, quasiparticles), quasiparticles), start, each
    )


def _followed(
    perturbed: PyTree, given: tuple[_Shared, _Stage, Quasiparticles]
) -> tuple[Quasiparticles, Quasiparticles]:
    """The cloud after the step, and at each stage."""
    changes, states = _changes(_COUNTED, *given)
    return mixed(1.0, _COUNTED.weights, given[2], changes), states


def _followed_back(
    states: Quasiparticles, after: Quasiparticles, perturbed: PyTree, given: tuple[_Shared, _Stage, Quasiparticles]
) -> PyTree:
    shared, each, start = given
    free, fixed = eqx.partition(shared, perturbed[0])

    def pull_back(
        row: tuple[_Stage, Quasiparticles], of_change: Quasiparticles
    ) -> tuple[_Shared, Quasiparticles, _Stage]:
        free_stage, fixed_stage = eqx.partition(row[0], perturbed[1])

        def change(free: _Shared, quasiparticles: Quasiparticles, stage: _Stage) -> Quasiparticles:
            return _change(eqx.combine(free, fixed), eqx.combine(stage, fixed_stage), quasiparticles)

        return jax.vjp(change, free, row[1], free_stage)[1](of_change)

    nothing, no_quasiparticles = jax.tree.map(jnp.zeros_like, (free, start))
    total, of_start, of_each = backwards(
        _COUNTED, pull_back, nothing, eqx.combine(after, no_quasiparticles), (each, states)
    )
    return total, of_each, of_start


def _follow(given: tuple[_Shared, _Stage, Quasiparticles]) -> Quasiparticles:
    return _followed(None, given)[0]


_follow_reversibly = eqx.filter_custom_vjp(_follow)
_follow_reversibly.def_fwd(_followed)
_follow_reversibly.def_bwd(_followed_back)


def _lead(equation: Equation, span: Span, phi: Split) -> tuple[Split, _Stages]:
    """φ after the step, and what the mode functions need to know of its stages."""

    def change(fraction: Array, now: Split) -> tuple[Split, _Stage]:
        energy = equation.energy_at(span.time(fraction))
        rate, chemical = condensate_rate(energy, now)
        driven = eqx.filter(energy, eqx.is_array) if equation.driven else None
        return rate * span.duration, _Stage(now, chemical, energy.beyond(now), driven)

    changes, each = forwards(_WITH_ERROR, change, phi, _WITH_ERROR.nodes)
    error = size_of(stop_gradient(mixed(0.0, _WITH_ERROR.errors, phi, changes)))
    return mixed(1.0, _WITH_ERROR.weights, phi, changes), _Stages(span.duration, each, error)


def _relative_error(equation: Equation, stages: _Stages, mode: Quasiparticles) -> Array:
    changes = _changes(_WITH_ERROR, _Shared(stages.step, equation.energy_at(0.0), 0.0), stages.each, mode)[0]
    error = mixed(0.0, _WITH_ERROR.errors, mode, changes)
    return (size_of(error.u) + size_of(error.v)) / (size_of(mode.u) + TINY)


class Staged(AbstractOneStep):
    representation: Bogoliubov = eqx.field(static=True)
    retreating: bool = eqx.field(static=True, default=False)  # A rule for reverse gradients would bar forward ones.

    def order(self, terms: object) -> int:
        return 8

    def _follow(
        self, given: tuple[Equation, _Stages], quasiparticles: Quasiparticles, first: Scalar | None
    ) -> Quasiparticles:
        equation, stages = given
        each = jax.tree.map(lambda x: x[: len(_COUNTED.nodes)], stages.each)
        shared = _Shared(stages.step, equation.energy_at(0.0), 0.0 if first is None else first)
        return (_follow_reversibly if self.retreating else _follow)((shared, each, quasiparticles))

    def advance(self, terms: object, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> tuple[Array, Array]:
        equation = args.equation
        span = Span(args.clock, t0, t1)
        representation = self.representation
        y0 = equation.placed(y0)
        start, quasiparticles = rounded(
            (representation.parts(y0)[0], representation.quasiparticles(y0)), equation.precision
        )
        with full_products(equation.precision):
            phi, stages = on_each(equation.mesh, _lead, equation, span, start)
            moved = through_modes(self._follow, (equation, stages), quasiparticles, representation.samples, _CACHED)
            relative = on_each(
                equation.mesh, _relative_error, *stop_gradient((equation, stages, mixed_mode(quasiparticles)))
            )
        y1 = equation.placed(representation.joined(*rounded((phi, moved), DOUBLE), representation.beyond(y0)))

        # No entry errs by more than the norm of its row's error. The mode functions err in proportion to their size.
        by_row = jnp.concatenate([stages.error[None], jnp.full(representation.shape[1] - 1, relative)])
        magnitudes = cast(Array, equation.magnitudes(stop_gradient(y0)))
        return y1, jnp.broadcast_to(magnitudes * by_row[:, None], representation.shape)

    def retreat(self, problem: Posed, t0: Array, t1: Array, note: PyTree, after: Cotangents) -> Cotangents:
        return AbstractOneStep.retreat(dataclasses.replace(self, retreating=True), problem, t0, t1, note, after)
