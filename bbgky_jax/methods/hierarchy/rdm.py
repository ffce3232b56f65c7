"""The top RDM over number states, under a closure that proposes the one above."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PyTree

from ...base import Array, array_module, dagger, is_traced, magnitude
from ...closures.base import AbstractClosure
from ...corrections.base import Setting
from ...fock.basis import dimension, number_states, places_among
from ...fock.interactions import Interaction
from ...fock.kernels import partial_trace
from ...fock.operators import Operator, change_basis, to_tensor
from ...fock.packing import pack, unpack
from ...states.abilities import Densities, Hierarchy, NumberStates, Truncation
from ...states.bases import Basis, Elements
from .equations import contracted, hierarchy
from .equations.first_order import first_order_energy, first_order_rate

CONTRACT_FROM = 9  # Modes from which the contracted path beats forming the RDM above the top.


@partial(jax.jit, static_argnums=2)
def _rotate(top: Array, unitary: Array, order: int) -> Array:
    u = change_basis(unitary, order)
    return pack(u @ unpack(top) @ dagger(u))


@eqx.filter_jit
def _mix(waves: Array, weights: Array, whole: NumberStates, order: int) -> Array:
    return jnp.tensordot(weights, jax.lax.map(lambda psi: whole.reduce(psi, order), waves), 1)


def _closure(truncation: Truncation) -> AbstractClosure:
    return cast(AbstractClosure, truncation.closure)  # The table of methods admits no other.


class Rdm(Hierarchy, NumberStates):
    """The coefficients are the packed ρ_o."""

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
        plain = not truncation.closed and _closure(truncation).is_cluster_expansion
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

    truncate = reduce

    def average(self, coefficients: Array, weights: Array) -> Array:
        return array_module(coefficients).tensordot(weights, coefficients, 1)

    def is_closed(self, particles: Array) -> bool:
        return not is_traced(particles) and bool(particles == self.order)

    def from_rdms(self, rdms: Sequence[Array]) -> Array:
        return rdms[-1]

    def embed(self, coefficients: Array, basis: Basis) -> Array:
        index = places_among(self.modes, basis.modes, self.order)
        size = dimension(basis.modes, self.order)
        return jnp.zeros((size, size)).at[np.ix_(index, index)].set(coefficients)

    def rotate(self, coefficients: Array, unitary: Array) -> Array:
        return _rotate(coefficients, unitary, self.order)

    def pure(self, psi: Array) -> Array:
        return pack(psi[:, None] * psi.conj())

    def permanent(self, occupations: np.ndarray) -> Array:
        weights = scipy.special.comb(occupations, number_states(self.modes, self.order)).prod(-1)
        return np.diag(weights / weights.sum())

    def from_waves(self, rows: Array, weights: Array, whole: NumberStates) -> Array:
        return _mix(whole.pure(rows).swapaxes(0, 1), weights, whole, self.order)

    def normalise(self, coefficients: Array) -> Array:
        return coefficients / coefficients.trace()

    def setting(self, coefficients: Array, elements: Elements, particles: Array) -> Setting:
        return Setting(self.modes, self.order, particles, pack(elements.h), elements.v.among(2).matrix)

    def _above(self, top: Array, truncation: Truncation, beyond: int = 0) -> Array:
        """The RDM that follows one whose order is so far `beyond` this state's."""
        order = self.order + beyond
        return _closure(truncation).extend(top, self.modes, order, truncation.particles, **truncation.given)

    def _lowest(self, top: Array, truncation: Truncation) -> tuple[Array, Array]:
        if self.order == 1:
            return top, self._above(top, truncation)
        rho2 = self.reduce(top, 2)
        return partial_trace(rho2, self.modes, 2), rho2

    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        rho1, rho2 = self._lowest(coefficients, truncation)
        return Densities(rho1, to_tensor(rho2, self.modes))

    def _mean_of(self, rho1: Array, rho2: Array, h: Array, v: Interaction, n: Array) -> Array:
        return n * Operator(pack(h)).mean(rho1) + n * (n - 1) / 2 * v.among(2).mean(rho2)

    def mean(self, coefficients: Array, h: Array, v: Interaction, particles: Array) -> Array:
        rho2 = self.reduce(coefficients, 2)
        return self._mean_of(partial_trace(rho2, self.modes, 2), rho2, h, v, particles)

    def energy(self, coefficients: Array, elements: Elements, truncation: Truncation) -> Array:
        h = elements.h
        v = elements.v
        if self.order == 1 and self.contracts(truncation):
            return first_order_energy(h, v, coefficients, truncation.particles)
        if truncation.closed and self.order == 1:  # A single particle has no ρ₂.
            return Operator(pack(h)).mean(coefficients)
        return self._mean_of(*self._lowest(coefficients, truncation), h, v, truncation.particles)

    def generators(self, elements: Elements, truncation: Truncation) -> PyTree:
        if self.contracts(truncation):
            return elements.h, elements.v
        return hierarchy.generators(elements.h, elements.v, self.order, truncation.particles, truncation.closed)

    def rate(self, coefficients: Array, generators: PyTree, truncation: Truncation) -> Array:
        if self.contracts(truncation):
            rate = first_order_rate if self.order == 1 else contracted.pair_rate
            return rate(generators[0], generators[1], coefficients, truncation.particles)
        above = None if truncation.closed else self._above(coefficients, truncation)
        return hierarchy.rdm_rate(generators, coefficients, above, self.modes, self.order)

    def relaxation_rate(self, coefficients: Array, elements: Elements, truncation: Truncation) -> Array:
        rdms = [coefficients]
        for j in range(0 if truncation.closed else 2):
            rdms.append(self._above(rdms[-1], truncation, j))
        return hierarchy.relaxation_rate(elements.h, elements.v, rdms, self.order, truncation.particles)
