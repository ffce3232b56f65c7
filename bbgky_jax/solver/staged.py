"""Runge-Kutta steps by blocks of columns, for an h that has no cheap exact flow: on lattices, or under rotation."""

from typing import NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, Split
from ..dynamics.equations.bogoliubov import Cloud, Hamiltonian, cloud_rate, condensate_rate
from ..dynamics.right_hand_side import Equation
from .columns import ByColumns, size_of
from .schedule import Clock

_TABLEAU = cast(diffrax.ButcherTableau, diffrax.Dopri8.tableau)
_STAGES = len(_TABLEAU.b_sol)
_WEIGHTS = np.array([np.pad(row, (0, _STAGES - len(row))) for row in ([], *_TABLEAU.a_lower)])
_USED = np.flatnonzero(_TABLEAU.b_sol)[-1] + 1  # The stages after these serve only the error estimate.


class _Stages(NamedTuple):
    step: Array
    phi: Split
    chemical: Array
    driven: PyTree  # The arrays of the Hamiltonian at each stage, unless it is constant.
    error: Array  # That of φ.


class Staged(ByColumns):
    block_points = 2**12

    def order(self, terms: object) -> int:
        return 8

    def lead(self, equation: Equation, clock: Clock, s0: Scalar, s1: Scalar, phi: Split) -> tuple[Split, _Stages]:
        step, start = (s1 - s0) * clock.length, jnp.stack([phi.real, phi.imag])

        def stage(rates: Array, index: Array) -> tuple[Array, PyTree]:
            now = Split(*(start + step * jnp.tensordot(jnp.asarray(_WEIGHTS)[index], rates, 1)))
            t = clock(s0 + jnp.asarray(np.r_[0, _TABLEAU.c])[index] * (s1 - s0))
            hamiltonian = equation.generators(equation.elements(t, None))
            rate, chemical = condensate_rate(hamiltonian, now)
            driven = eqx.filter(hamiltonian, eqx.is_array) if equation.driven else None
            return rates.at[index].set(jnp.stack([rate.real, rate.imag])), (now, chemical, driven)

        rates, found = jax.lax.scan(stage, jnp.zeros((_STAGES, *start.shape)), np.arange(_STAGES))
        end, error = (step * jnp.tensordot(weights, rates, 1) for weights in (_TABLEAU.b_sol, _TABLEAU.b_error))
        return Split(*(start + end)), _Stages(step, *found, jnp.linalg.norm(jax.lax.stop_gradient(error)))

    def _rates(self, equation: Equation, stages: _Stages, start: Array, count: int) -> Array:
        constant: Hamiltonian = equation.generators(equation.elements(0.0, None))

        def stage(rates: Array, index: Array) -> tuple[Array, None]:
            phi, chemical, driven = jax.tree.map(lambda x: x[index], stages[1:4])
            now = start + stages.step * jnp.tensordot(jnp.asarray(_WEIGHTS)[index, :count], rates, 1)
            hamiltonian = constant if driven is None else eqx.combine(driven, constant)
            return rates.at[index].set(cloud_rate(hamiltonian, phi, chemical, Cloud.of(now)).rows), None

        return jax.lax.scan(stage, jnp.zeros((count, *start.shape)), np.arange(count))[0]

    def follow(self, equation: Equation, stages: _Stages, cloud: Cloud) -> Cloud:
        rates = self._rates(equation, stages, cloud.rows, _USED)
        return Cloud.of(cloud.rows + stages.step * jnp.tensordot(_TABLEAU.b_sol[:_USED], rates, 1))

    def errors(
        self, equation: Equation, clock: Clock, s0: Scalar, s1: Scalar, phi: Split, stages: _Stages, probe: Cloud
    ) -> tuple[Array, Array]:
        rates = self._rates(equation, stages, probe.rows, _STAGES)
        error = Cloud.of(stages.step * jnp.tensordot(_TABLEAU.b_error, rates, 1))
        return stages.error, size_of(error.u) + size_of(error.v)
