"""The energy of a wavefunction in some orbitals."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, Scalar, dagger, gram, program, transform
from ...dynamics.bases import FixedBasis, MovingOrbitals
from ...dynamics.representations.abilities import Hierarchy
from ...fock.interactions import Interaction
from ...fock.kernels import family, partial_trace
from ...fock.operators import change_basis
from ...fock.packing import pack, to_complex, to_parts
from ...fock.sectors import Fock, Hamiltonian, Reduction
from ...states.state import State
from ...systems.base import System
from ...systems.drive import value_at
from ...systems.spaces import by_species, grid_of, is_grid, over_components

ONE_STATE = np.eye(2, 1)  # ψ, where each species has one orbital.
EMPTY = 1e-10  # Orbitals with fewer atoms than this hardly count.


class Point(NamedTuple):
    psi: Array
    orbitals: PyTree  # None where ψ is over the sites themselves.


def hermitian_power(matrix: Array, f: Callable[[Array], Array]) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * f(jnp.maximum(values, 0))) @ dagger(vectors)


def orthonormalised(orbitals: Array) -> Array:
    """The nearest orthonormal ones."""
    return transform(hermitian_power(gram(orbitals, orbitals), jax.lax.rsqrt).T, orbitals)


class Variational(eqx.Module):
    """The system at t = 0, among the wavefunctions of one sector."""

    system: System
    fock: Fock
    scale: Array  # The spread of the lowest levels of h, which is the unit of residuals.
    owners: Array  # For each orbital, whether it belongs to each species.
    moves: bool = eqx.field(static=True)  # Whether the orbitals are varied.
    levels: tuple[Array, Array] | None = None  # If they are, on a fixed basis: the eigenvalues and vectors of h.
    zero_point: Scalar = 0.0  # On a grid, how far the lowest level of h lies above the bottom of the potential.

    @property
    def particles(self) -> Array:
        return self.fock.occupations[0].sum()

    def elements(self, orbitals: Array | None) -> tuple[Array, Interaction]:
        """h and v, between the orbitals if there are any."""
        space = self.system.space
        if orbitals is not None and is_grid(space):
            return MovingOrbitals(space, orbitals.shape[1]).elements(self.system, 0.0, orbitals)[:2]
        h, v = FixedBasis(space, space.size).elements(self.system, 0.0, None)[:2]
        if orbitals is None:
            return h, v
        return to_complex(orbitals).conj() @ h @ to_complex(orbitals).T, v.in_orbitals(orbitals)

    def hamiltonian(self, orbitals: Array | None) -> Hamiltonian:
        return self.fock.hamiltonian(*self.elements(orbitals))

    def one_body_density(self, rho: Array) -> Array:
        """N ρ₁, from what `fock.density` gives."""
        return self.particles * partial_trace(rho, len(self.owners), self.fock.order, self.fock.order - 1)

    def project(self, orbitals: Array, change: Array) -> Array:
        """The part of a change that leaves the span of the orbitals, and keeps each with its species."""
        change = (by_species(self.system.space, change) * self.owners[..., None]).reshape(change.shape)
        return change - transform(gram(orbitals, change).T, orbitals)

    def preconditioner(self, shift: Array, density: Array | None = None) -> Callable[[Array], Array]:
        """Roughly (h − its minimum + shift)⁻¹ on each orbital. On a grid, h includes the field of the `density`."""
        system, space = self.system, self.system.space
        if not is_grid(space):
            assert self.levels is not None
            levels, vectors = self.levels

            def solve(x: Array) -> Array:
                return to_parts((to_complex(x).conj() @ vectors).conj() / (levels - levels[0] + shift) @ vectors.T)

            return solve
        # The kinetic and the potential term each get their own factor, as in Antoine, Levitt and Tang (2017).
        # Below the zero-point energy, as for the narrow band of a deep lattice, they would no longer be near h⁻¹.
        grid, shift = grid_of(space), jnp.maximum(shift, self.zero_point)
        potential = jnp.stack([jnp.ravel(value_at(part.potential, 0.0)) for part in system.components])
        if density is not None:
            potential += system.fields(0.0, density[None]).reshape(potential.shape)
        kinetic = jnp.stack([grid.kinetic_levels / part.mass for part in system.components])
        root = jnp.sqrt(shift / (potential - potential.min(1, keepdims=True) + shift))

        def apply(x: Array) -> Array:
            levels = grid.to_levels(root * over_components(space, x)) / (kinetic + shift)
            return (root * grid.to_levels(levels, True)).reshape(x.shape)

        return apply

    def shift(self, point: Point) -> Array:
        """The energy of a typical excitation: some levels, and the mean field."""
        h = self.elements(point.orbitals)[0]
        one_body = jnp.trace(h @ self.one_body_density(self.fock.density(point.psi))).real
        return self.scale + 2 * jnp.abs(self.energy(point) - one_body) / self.particles

    def energy(self, point: Point, offset: Scalar = 0.0) -> Array:
        psi = point.psi
        return jnp.vdot(psi, self.fock.apply(self.hamiltonian(point.orbitals), psi) - offset * psi) / jnp.vdot(psi, psi)


@program
def to_state(point: Point, fock: Reduction | None, count: Array, representation: Hierarchy) -> State:
    """`fock` takes out as many particles as the representation holds. It is None for a wavefunction."""
    orbitals = point.orbitals if representation.basis.moves else None
    if fock is None:
        return State(point.psi / jnp.linalg.norm(point.psi), orbitals, count, representation)
    rho = fock.density(point.psi)
    if orbitals is None and point.orbitals is not None:
        onto_sites = change_basis(to_complex(point.orbitals).T, fock.order)
        rho = onto_sites @ rho @ dagger(onto_sites)
    rdms = family(pack(rho), representation.modes, fock.order)
    return State(representation.from_rdms(rdms), orbitals, count, representation)
