"""Runge-Kutta steps by blocks of columns, for an h that has no cheap exact flow: on lattices, or under rotation."""

import dataclasses
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...base import Array, Scalar, Split, full_products, held
from ...dynamics.right_hand_side import Equation
from ...fields.energy import Energy
from ...fields.rows import Cloud
from ...fields.tangents import cloud_rate, condensate_rate
from ..schedule import Span
from .base import Cotangents, Posed
from .columns import ByColumns, Probe, size_of
from .stages import Butcher, backwards, butcher, forwards, mixed

_WITH_ERROR, _COUNTED = butcher(diffrax.Dopri8, with_error=True), butcher(diffrax.Dopri8, with_error=False)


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


class Staged(ByColumns):
    retreating: bool = eqx.field(static=True, default=False)  # A rule for reverse gradients would bar forward ones.
    block_points = 2**14

    def order(self, terms: object) -> int:
        return 8

    def lead(self, equation: Equation, span: Span, phi: Split) -> tuple[Split, _Stages]:
        def change(share: Array, now: Split) -> tuple[Split, _Stage]:
            energy = equation.generators(equation.elements(span.time(share), None))
            rate, chemical = condensate_rate(energy, now)
            driven = eqx.filter(energy, eqx.is_array) if equation.driven else None
            return rate * span.duration, _Stage(now, chemical, energy.beyond(now), driven)

        changes, each = forwards(_WITH_ERROR, change, phi, _WITH_ERROR.shares)
        error = size_of(held(mixed(0.0, _WITH_ERROR.errors, phi, changes)))
        return mixed(1.0, _WITH_ERROR.weights, phi, changes), _Stages(span.duration, each, error)

    def follow(self, equation: Equation, stages: _Stages, cloud: Cloud, first: Scalar = 0.0) -> Cloud:
        shared = _Shared(stages.step, equation.generators(equation.elements(0.0, None)), first)
        each = jax.tree.map(lambda x: x[: len(_COUNTED.shares)], stages.each)
        return (_follow_reversibly if self.retreating else _follow)((shared, each, cloud))

    def errors(
        self, equation: Equation, span: Span, stages: _Stages, before: Probe, after: Probe, weight: Array
    ) -> tuple[Array, Array]:
        shared = _Shared(stages.step, equation.generators(equation.elements(0.0, None)), 0.0)
        changes = _changes(_WITH_ERROR, shared, stages.each, before.cloud)[0]
        error = mixed(0.0, _WITH_ERROR.errors, before.cloud, changes)
        return stages.error, size_of(error.u) + size_of(error.v)

    def retreat(self, problem: Posed, t0: Array, t1: Array, states: Array, after: Cotangents) -> Cotangents:
        return ByColumns.retreat(dataclasses.replace(self, retreating=True), problem, t0, t1, states, after)
