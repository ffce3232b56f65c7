"""Runge-Kutta steps by blocks of columns, for an h that has no cheap exact flow: on lattices, or under rotation."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, Scalar, Split
from ...dynamics.right_hand_side import Equation
from ...fields.energy import Energy
from ...fields.rows import Cloud
from ...fields.tangents import cloud_rate, condensate_rate
from ..schedule import Span
from .base import Cotangents, Posed, plus, with_row
from .butcher import Butcher, butcher
from .columns import ByColumns, Probe, size_of

_WITH_ERROR, _COUNTED = butcher(diffrax.Dopri8, with_error=True), butcher(diffrax.Dopri8, with_error=False)


class _Stage(NamedTuple):
    """What the columns need to know of one stage, or of all along a first axis."""

    phi: Split
    chemical: Array
    beyond: Array | None  # The potential from beyond the grid.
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
    beyond = None if stage.beyond is None else shared.first * stage.beyond
    return jax.tree.map(lambda x: shared.step * x, cloud_rate(energy, stage.phi, stage.chemical, cloud, beyond))


@partial(jax.jit, static_argnums=(0, 1))  # Most arrays have one shape, and are then traced only once.
def _weighted(weight: float, weights: tuple[float, ...], start: Array, rows: Array) -> Array:
    """Written out, so that only the rows that count are read."""
    return sum((w * rows[k] for k, w in enumerate(weights) if w), weight * start)


def _mixed(weight: float, weights: np.ndarray, start: Cloud, stack: Cloud) -> Cloud:
    return jax.tree.map(partial(_weighted, weight, tuple(weights)), start, stack)


def _sweep(
    weights: np.ndarray,
    matrix: np.ndarray,
    start: Cloud,
    f: Callable[[PyTree, Array, Cloud], tuple[PyTree, Cloud, PyTree]],
    total: PyTree = None,
    reverse: bool = False,
) -> tuple[PyTree, Cloud, PyTree]:
    """Fill a stack, whose row i follows from weights[i] · start + matrix[i] · stack.

    f(total, i, that sum) gives the new total, the row, and anything else that is to be collected.
    """
    sums = [partial(_mixed, *row) for row in zip(weights, matrix)]

    def stage(carry: tuple[PyTree, Cloud], index: Array) -> tuple[tuple[PyTree, Cloud], PyTree]:
        total, stack = carry
        total, row, more = f(total, index, jax.lax.switch(index, sums, start, stack))
        stack = with_row(stack, index, row)
        return (total, stack), more

    empty = jax.tree.map(lambda x: jnp.zeros((len(sums), *x.shape)), start)
    (total, stack), more = jax.lax.scan(stage, (total, empty), np.arange(len(sums), dtype=np.uint32), reverse=reverse)
    return total, stack, more


def _row(tree: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)


def _changes(method: Butcher, shared: _Shared, each: _Stage, start: Cloud) -> tuple[Cloud, Cloud]:
    """Those of all stages, and their states."""

    def stage(_: None, index: Array, cloud: Cloud) -> tuple[None, Cloud, Cloud]:
        return None, _change(shared, _row(each, index), cloud), cloud

    return _sweep(np.ones(len(method.lower)), method.lower, start, stage)[1:]


def _followed(perturbed: PyTree, given: tuple[_Shared, _Stage, Cloud]) -> tuple[Cloud, Cloud]:
    """The cloud after the step, and at each stage."""
    changes, states = _changes(_COUNTED, *given)
    return _mixed(1.0, _COUNTED.weights, given[2], changes), states


def _followed_back(states: Cloud, after: Cloud, perturbed: PyTree, given: tuple[_Shared, _Stage, Cloud]) -> PyTree:
    """JAX's own transpose would add up the cotangents of the whole stack at each stage."""
    shared, each, start = given
    (free, fixed), (free_each, fixed_each) = eqx.partition(shared, perturbed[0]), eqx.partition(each, perturbed[1])
    after = eqx.combine(after, jax.tree.map(jnp.zeros_like, start))

    def stage(total: _Shared, index: Array, of_change: Cloud) -> tuple[_Shared, Cloud, _Stage]:
        def change(free: _Shared, stage: _Stage, cloud: Cloud) -> Cloud:
            return _change(eqx.combine(free, fixed), eqx.combine(stage, _row(fixed_each, index)), cloud)

        more, of_stage, of_state = jax.vjp(change, free, *_row((free_each, states), index))[1](of_change)
        return plus(total, more), of_state, of_stage

    nothing = jax.tree.map(jnp.zeros_like, free)
    total, of_states, of_each = _sweep(_COUNTED.weights, _COUNTED.lower.T, after, stage, nothing, reverse=True)
    return total, of_each, _mixed(1.0, np.ones(len(_COUNTED.lower)), after, of_states)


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
        step, start, method = span.duration, phi.stacked, _WITH_ERROR

        def stage(rates: jax.Array, row: tuple[Array, Array, Array]) -> tuple[jax.Array, _Stage]:
            index, share, weights = row
            now = Split(*(start + step * jnp.tensordot(weights, rates, 1)))
            energy = equation.generators(equation.elements(span.time(share), None))
            rate, chemical = condensate_rate(energy, now)
            beyond = energy.beyond(now)
            driven = eqx.filter(energy, eqx.is_array) if equation.driven else None
            return rates.at[index].set(rate.stacked), _Stage(now, chemical, beyond, driven)

        rows = np.arange(len(method.shares)), method.shares, method.lower
        rates, each = jax.lax.scan(stage, jnp.zeros((len(method.shares), *start.shape)), rows)
        end, error = (step * jnp.tensordot(weights, rates, 1) for weights in (method.weights, method.errors))
        return Split(*(start + end)), _Stages(step, each, jnp.linalg.norm(jax.lax.stop_gradient(error)))

    def follow(self, equation: Equation, stages: _Stages, cloud: Cloud, first: Scalar = 0.0) -> Cloud:
        shared = _Shared(stages.step, equation.generators(equation.elements(0.0, None)), first)
        each = jax.tree.map(lambda x: x[: len(_COUNTED.shares)], stages.each)
        return (_follow_reversibly if self.retreating else _follow)((shared, each, cloud))

    def errors(
        self, equation: Equation, span: Span, stages: _Stages, before: Probe, after: Probe
    ) -> tuple[Array, Array]:
        shared = _Shared(stages.step, equation.generators(equation.elements(0.0, None)), 0.0)
        changes = _changes(_WITH_ERROR, shared, stages.each, before.cloud)[0]
        error = _mixed(0.0, _WITH_ERROR.errors, before.cloud, changes)
        return stages.error, size_of(error.u) + size_of(error.v)

    def retreat(self, problem: Posed, t0: Array, t1: Array, states: Array, after: Cotangents) -> Cotangents:
        return ByColumns.retreat(dataclasses.replace(self, retreating=True), problem, t0, t1, states, after)
