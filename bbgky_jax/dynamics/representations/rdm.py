"""The top RDM over number states, under a closure that proposes the one above."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ...base.linalg import dagger
from ...base.memory import magnitude
from ...closures.cluster import ClusterClosure
from ...corrections.base import AbstractCorrection, Setting
from ...corrections.damping import CumulantDamping
from ...fock.basis import dimension, number_states, state_index
from ...fock.kernels import partial_trace
from ...fock.operators import as_matrix, change_basis, interaction, mean, to_tensor
from ...fock.packing import pack, unpack
from ..bases import Basis, Densities, Elements, LazyDensities
from ..equations import contracted, hierarchy
from ..equations.first_order import first_order_energy, first_order_rate
from .base import NumberStates, Truncation

CONTRACT_FROM = 9  # Modes from which the contracted path beats forming the RDM above the top.


@partial(jax.jit, static_argnums=2)
def _rotate(top: Array, unitary: Array, order: int) -> Array:
    u = change_basis(unitary, order)
    return pack(u @ unpack(top) @ dagger(u))


@eqx.filter_jit
def _mix(waves: Array, weights: Array, whole: NumberStates, order: int) -> Array:
    return jnp.tensordot(weights, jax.lax.map(lambda psi: whole.reduce(psi, order), waves), 1)


class Rdm(NumberStates):
    """The coefficients are the packed ρ_o."""

    name = "rdm"

    @property
    def unstable_remedy(self) -> str:
        return (
            "The truncated hierarchy can be unstable: try closure=UrsellClosure() if the interaction is strong, "
            "or else correction=PositivityFlow(), another order or a shorter run."
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.states, self.states

    @property
    def description(self) -> str:
        return f"Order {self.order} on {self.modes} modes ({magnitude(self.states)} number states)"

    def contracts(self, truncation: Truncation) -> bool:
        """Whether the RDM above the top is contracted away."""
        plain = type(truncation.closure) is ClusterClosure and not truncation.closed
        return plain and self.order <= 2 and self.modes >= CONTRACT_FROM

    def forming_workspace(self, beyond: int) -> int:
        """The bytes that a solve needs if it forms RDMs up to `beyond` orders above the top."""
        if beyond:
            return super().workspace() + 8 * (24 + 4 * self.order) * dimension(self.modes, self.order + beyond) ** 2
        return super().workspace() + (160 * self.modes**4 if self.order == 2 else 0)

    def workspace(self, truncation: Truncation | None = None) -> int:
        return self.forming_workspace(int(not (truncation is None or truncation.closed or self.contracts(truncation))))

    def relaxation_workspace(self, truncation: Truncation) -> int:
        return self.forming_workspace(0 if truncation.closed else 2)

    def reduce(self, coefficients: Array, order: int) -> Array:
        return partial_trace(coefficients, self.modes, self.order, self.order - order)

    def lowered(self, order: int) -> "Rdm":
        return Rdm(self.basis, order)

    def from_rdms(self, rdms: Sequence[Array]) -> Array:
        return rdms[-1]

    def embed(self, coefficients: Array, basis: Basis) -> Array:
        modes = basis.modes
        index = state_index(np.pad(number_states(self.modes, self.order), ((0, 0), (0, modes - self.modes))))
        return jnp.zeros((dimension(modes, self.order),) * 2).at[np.ix_(index, index)].set(coefficients)

    def rotate(self, coefficients: Array, unitary: Any) -> Array:
        return _rotate(coefficients, unitary, self.order)

    def pure(self, psi: Any) -> Any:
        return pack(psi[:, None] * psi.conj())

    def permanent(self, occupations: Any) -> Any:
        weights = scipy.special.comb(occupations, number_states(self.modes, self.order)).prod(-1)
        return np.diag(weights / weights.sum())

    def from_waves(self, rows: Any, weights: Any, whole: NumberStates) -> Array:
        return _mix(whole.pure(rows).swapaxes(0, 1), weights, whole, self.order)

    def normalise(self, coefficients: Any) -> Any:
        return coefficients / coefficients.trace()

    def check_correction(self, correction: AbstractCorrection) -> None:
        if isinstance(correction, CumulantDamping):
            raise ValueError(
                "CumulantDamping damps the cumulants of UrsellClosure. Add closure=UrsellClosure(), "
                "or use PositivityFlow() with this closure."
            )
        if self.order < 2:
            raise ValueError("A correction needs an RDM of order 2 or higher, not order 1. Leave it out.")

    def setting(self, coefficients: Array, now: Elements, particles: Array) -> Setting:
        return Setting(self.modes, self.order, particles, pack(now.h), as_matrix(interaction(now.v, 2)))

    def _above(self, top: Array, truncation: Truncation) -> Array:
        return truncation.closure.extend(top, self.modes, self.order, truncation.particles)

    def _lowest(self, top: Array, truncation: Truncation) -> tuple[Array, Array]:
        if self.order == 1:
            return top, self._above(top, truncation)
        rho2 = self.reduce(top, 2)
        return partial_trace(rho2, self.modes, 2), rho2

    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        rho1, rho2 = self._lowest(coefficients, truncation)
        return Densities(rho1, to_tensor(rho2, self.modes))

    def energy(self, coefficients: Array, h: Any, v: Any, truncation: Truncation) -> Array:
        if self.order == 1 and self.contracts(truncation):
            return first_order_energy(h, v, coefficients, truncation.particles)
        if truncation.closed and self.order == 1:  # A single particle has no ρ₂.
            return mean(pack(h), coefficients)
        (rho1, rho2), n = self._lowest(coefficients, truncation), truncation.particles
        return n * mean(pack(h), rho1) + n * (n - 1) / 2 * mean(interaction(v, 2), rho2)

    def generators(self, now: Elements, truncation: Truncation) -> Any:
        if self.contracts(truncation):
            return now.h, now.v
        return hierarchy.generators(now.h, now.v, self.order, truncation.particles, truncation.closed)

    def rate(self, coefficients: Array, generators: Any, densities: LazyDensities, truncation: Truncation) -> Array:
        if self.contracts(truncation):
            rate = first_order_rate if self.order == 1 else contracted.pair_rate
            return rate(generators[0], generators[1], coefficients, truncation.particles)
        above = None if truncation.closed else self._above(coefficients, truncation)
        return hierarchy.rdm_rate(generators, coefficients, above, self.modes, self.order)

    def relaxation_rate(
        self, coefficients: Array, now: Elements, densities: LazyDensities, truncation: Truncation
    ) -> Array:
        rdms = [coefficients]
        for j in range(0 if truncation.closed else 2):
            rdms.append(truncation.closure.extend(rdms[-1], self.modes, self.order + j, truncation.particles))
        return hierarchy.relaxation_rate(now.h, now.v, rdms, self.order, truncation.particles)
