"""Runge-Kutta steps by blocks of columns, for an h that has no cheap exact flow: on lattices, or under rotation."""

from functools import partial
from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, Split
from ..dynamics.equations.bogoliubov import Cloud, Hamiltonian, cloud_rate, condensate_rate, from_beyond
from ..dynamics.right_hand_side import Equation
from .columns import ByColumns, Probe, Span, size_of

_TABLEAU = cast(diffrax.ButcherTableau, diffrax.Dopri8.tableau)
_STAGES = len(_TABLEAU.b_sol)
_WEIGHTS = np.array([np.pad(row, (0, _STAGES - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower)])
_USED = np.flatnonzero(_TABLEAU.b_sol)[-1] + 1  # The stages after these serve only the error estimate.


class _Stages(NamedTuple):
    step: Array
    phi: Split
    chemical: Array
    beyond: Array | None  # The potential from beyond the grid.
    driven: PyTree  # The arrays of the Hamiltonian at each stage, unless it is constant.
    error: Array  # That of φ.


def _change(weights: np.ndarray, step: Array, rates: Cloud) -> Cloud:
    """Written out, so that only the stages that count are read."""
    return jax.tree.map(
        lambda x: sum((step * w * x[k] for k, w in enumerate(weights) if w), jnp.zeros_like(x[0])), rates
    )


def _advanced(weights: np.ndarray, step: Array, start: Cloud, rates: Cloud) -> Cloud:
    return jax.tree.map(jnp.add, start, _change(weights, step, rates))


class Staged(ByColumns):
    block_points = 2**14

    def order(self, terms: object) -> int:
        return 8

    def lead(self, equation: Equation, span: Span, phi: Split) -> tuple[Split, _Stages]:
        step, start = span.duration, phi.stacked

        def stage(rates: jax.Array, index: Array) -> tuple[jax.Array, PyTree]:
            now = Split(*(start + step * jnp.tensordot(jnp.asarray(_WEIGHTS)[index], rates, 1)))
            t = span.time(jnp.asarray(np.r_[0, _TABLEAU.c])[index])
            hamiltonian = equation.generators(equation.elements(t, None))
            rate, chemical = condensate_rate(hamiltonian, now)
            beyond = from_beyond(hamiltonian.v, hamiltonian.partners, now)
            driven = eqx.filter(hamiltonian, eqx.is_array) if equation.driven else None
            return rates.at[index].set(rate.stacked), (now, chemical, beyond, driven)

        rates, (phis, chemicals, beyond, driven) = jax.lax.scan(
            stage, jnp.zeros((_STAGES, *start.shape)), np.arange(_STAGES)
        )
        end, error = (step * jnp.tensordot(weights, rates, 1) for weights in (_TABLEAU.b_sol, _TABLEAU.b_error))
        return Split(*(start + end)), _Stages(
            step, phis, chemicals, beyond, driven, jnp.linalg.norm(jax.lax.stop_gradient(error))
        )

    def _rates(self, equation: Equation, stages: _Stages, start: Cloud, count: int, first: Scalar = 0.0) -> Cloud:
        """At the first `count` stages, along a new first axis."""
        constant: Hamiltonian = equation.generators(equation.elements(0.0, None))
        sums = [partial(_advanced, weights) for weights in _WEIGHTS[:count]]

        def stage(rates: Cloud, index: Array) -> tuple[Cloud, None]:
            phi, chemical, beyond, driven = jax.tree.map(lambda x: x[index], stages[1:5])
            hamiltonian = constant if driven is None else eqx.combine(driven, constant)
            now = jax.lax.switch(index, sums, stages.step, start, rates)
            rate = cloud_rate(hamiltonian, phi, chemical, now, None if beyond is None else first * beyond)
            return jax.tree.map(lambda x, new: jax.lax.dynamic_update_index_in_dim(x, new, index, 0), rates, rate), None

        empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape)), start)
        return jax.lax.scan(stage, empty, np.arange(count, dtype=np.uint32))[0]

    def follow(self, equation: Equation, stages: _Stages, cloud: Cloud, first: Scalar = 0.0) -> Cloud:
        return _advanced(_TABLEAU.b_sol, stages.step, cloud, self._rates(equation, stages, cloud, _USED, first))

    def errors(
        self, equation: Equation, span: Span, stages: _Stages, before: Probe, after: Probe
    ) -> tuple[Array, Array]:
        error = _change(_TABLEAU.b_error, stages.step, self._rates(equation, stages, before.cloud, _STAGES))
        return stages.error, size_of(error.u) + size_of(error.v)
