"""Runge-Kutta steps of the order "bogoliubov", for an h that has no cheap exact flow, as on a lattice.

The condensate does not feel the columns, and those do not feel each other. So a step first takes φ through all its
stages. Then each block of columns goes through them while it is in the cache, and no stage of the whole state is ever
held. The columns all obey one linear equation, so the error of a mixture of them is that of all.
"""

import dataclasses
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...base import DOUBLE, TINY, Array, Scalar, Split, full_products, held, on_each, rounded
from ...fields.energy import Energy
from ...fields.groups import through_columns
from ...fields.rows import Cloud, mixed_column, size_of
from ...fields.tangents import cloud_rate, condensate_rate
from ...solver.equation import Equation
from ...solver.schedule import Span
from ...solver.steppers.base import AbstractOneStep, Cotangents, Posed
from ...solver.steppers.stages import Butcher, backwards, butcher, forwards, mixed
from ...solver.term import Segment
from .representation import Bogoliubov

_WITH_ERROR, _COUNTED = butcher(diffrax.Dopri8, with_error=True), butcher(diffrax.Dopri8, with_error=False)
_CACHED = 2**14  # Columns times points in a block that stays in a CPU's cache.


class _Stage(NamedTuple):
    """What the columns need to know of one stage, or of all along a first axis."""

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


def _change(shared: _Shared, stage: _Stage, cloud: Cloud) -> Cloud:
    energy = shared.constant if stage.driven is None else eqx.combine(stage.driven, shared.constant)
    beyond = None if stage.beyond is None else stage.beyond * shared.first
    with full_products(stage.chemical.dtype):  # The way back comes here by itself.
        return Cloud(*(x * shared.step for x in cloud_rate(energy, stage.phi, stage.chemical, cloud, beyond)))


def _changes(method: Butcher, shared: _Shared, each: _Stage, start: Cloud) -> tuple[Cloud, Cloud]:
    """Those of all stages, and their states."""
    return forwards(method, lambda stage, cloud: (_change(shared, stage, cloud), cloud), start, each)


def _followed(perturbed: PyTree, given: tuple[_Shared, _Stage, Cloud]) -> tuple[Cloud, Cloud]:
    """The cloud after the step, and at each stage."""
    changes, states = _changes(_COUNTED, *given)
    return mixed(1.0, _COUNTED.weights, given[2], changes), states


def _followed_back(states: Cloud, after: Cloud, perturbed: PyTree, given: tuple[_Shared, _Stage, Cloud]) -> PyTree:
    shared, each, start = given
    free, fixed = eqx.partition(shared, perturbed[0])

    def pull_back(row: tuple[_Stage, Cloud], of_change: Cloud) -> tuple[_Shared, Cloud, _Stage]:
        free_stage, fixed_stage = eqx.partition(row[0], perturbed[1])

        def change(free: _Shared, cloud: Cloud, stage: _Stage) -> Cloud:
            return _change(eqx.combine(free, fixed), eqx.combine(stage, fixed_stage), cloud)

        return jax.vjp(change, free, row[1], free_stage)[1](of_change)

    nothing, no_cloud = jax.tree.map(jnp.zeros_like, (free, start))
    total, of_start, of_each = backwards(_COUNTED, pull_back, nothing, eqx.combine(after, no_cloud), (each, states))
    return total, of_each, of_start


def _follow(given: tuple[_Shared, _Stage, Cloud]) -> Cloud:
    return _followed(None, given)[0]


_follow_reversibly = eqx.filter_custom_vjp(_follow)
_follow_reversibly.def_fwd(_followed)
_follow_reversibly.def_bwd(_followed_back)


def _lead(equation: Equation, span: Span, phi: Split) -> tuple[Split, _Stages]:
    """φ after the step, and what the columns need to know of its stages."""

    def change(share: Array, now: Split) -> tuple[Split, _Stage]:
        energy = equation.energy_at(span.time(share))
        rate, chemical = condensate_rate(energy, now)
        driven = eqx.filter(energy, eqx.is_array) if equation.driven else None
        return rate * span.duration, _Stage(now, chemical, energy.beyond(now), driven)

    changes, each = forwards(_WITH_ERROR, change, phi, _WITH_ERROR.shares)
    error = size_of(held(mixed(0.0, _WITH_ERROR.errors, phi, changes)))
    return mixed(1.0, _WITH_ERROR.weights, phi, changes), _Stages(span.duration, each, error)


def _relative_error(equation: Equation, stages: _Stages, column: Cloud) -> Array:
    changes = _changes(_WITH_ERROR, _Shared(stages.step, equation.energy_at(0.0), 0.0), stages.each, column)[0]
    error = mixed(0.0, _WITH_ERROR.errors, column, changes)
    return (size_of(error.u) + size_of(error.v)) / (size_of(column.u) + TINY)


class Staged(AbstractOneStep):
    representation: Bogoliubov = eqx.field(static=True)
    retreating: bool = eqx.field(static=True, default=False)  # A rule for reverse gradients would bar forward ones.

    def order(self, terms: object) -> int:
        return 8

    def _follow(self, given: tuple[Equation, _Stages], cloud: Cloud, first: Scalar | None) -> Cloud:
        equation, stages = given
        each = jax.tree.map(lambda x: x[: len(_COUNTED.shares)], stages.each)
        shared = _Shared(stages.step, equation.energy_at(0.0), 0.0 if first is None else first)
        return (_follow_reversibly if self.retreating else _follow)((shared, each, cloud))

    def advance(self, terms: object, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> tuple[Array, Array]:
        equation, span = args.equation, Span(args.clock, t0, t1)
        kind, y0 = self.representation, equation.placed(y0)
        start, cloud = rounded((kind.parts(y0)[0], kind.cloud(y0)), equation.precision)
        with full_products(equation.precision):
            phi, stages = on_each(equation.mesh, _lead, equation, span, start)
            moved = through_columns(self._follow, (equation, stages), cloud, kind.samples, _CACHED)
            relative = on_each(equation.mesh, _relative_error, *held((equation, stages, mixed_column(cloud))))
        y1 = equation.placed(kind.joined(*rounded((phi, moved), DOUBLE), kind.beyond(y0)))

        # No entry errs by more than the norm of its row's error. The columns err in proportion to their size.
        by_row = jnp.concatenate([stages.error[None], jnp.full(kind.shape[1] - 1, relative)])
        return y1, jnp.broadcast_to(cast(Array, equation.magnitudes(held(y0))) * by_row[:, None], kind.shape)

    def retreat(self, problem: Posed, t0: Array, t1: Array, note: PyTree, after: Cotangents) -> Cotangents:
        return AbstractOneStep.retreat(dataclasses.replace(self, retreating=True), problem, t0, t1, note, after)
