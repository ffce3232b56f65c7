"""The N-body wavefunction: exact on a fixed basis, MCTDHB on moving orbitals."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import Array, array_module, dagger, gram, magnitude, require, times_minus_i
from ...fock.basis import dimension, places_among, state_index
from ...fock.interactions import Interaction
from ...fock.kernels import opaque, partial_trace
from ...fock.operators import to_tensor
from ...fock.packing import pack, to_complex, to_parts
from ...fock.sectors import Fock, Hamiltonian, Sector, fock_tables, reduction_tables
from ...fock.tables import addition
from ...states.abilities import Densities, Hierarchy, NumberStates, Pure, Truncation
from ...states.bases import Basis, Elements
from ..hierarchy.closing import rdms_of
from ..hierarchy.rdm import Rdm

_TERMS = 18  # Of a Taylor series of norm at most 1: 1/18! is below rounding.
_TILT = 0.37  # In radians. Any angle serves that is no simple fraction of π.
_TABLE_BYTES = 80  # For each state and each way to take particles out of it: the tables, and the pieces of ψ.
_SMALL = 2**18  # Entries of the tables up to which one species of a mixture is given with its RDMs above order 2.


def _logarithm(unitary: Array) -> Array:
    """The logarithm, from the eigenvectors of a Hermitian part.

    That is tilted, so no symmetry makes its levels meet.
    """
    tilted = unitary * np.exp(-1j * _TILT)
    basis = jnp.linalg.eigh(tilted + dagger(tilted))[1]
    angles = jnp.angle(jnp.diagonal(dagger(basis) @ tilted @ basis)) + _TILT
    return (basis * 1j * angles) @ dagger(basis)


@eqx.filter_jit
def _rotated(fock: Fock, unitary: Array, psi: Array, particles: int) -> Array:
    """Rotate ψ by exp(Σ log(u)[i, j] a_i† a_j), as Taylor series on slices of norm at most 1."""

    def exponential(generator: Array, psi: Array, terms: int) -> Array:
        return jax.lax.fori_loop(
            0, terms, lambda k, total: psi + fock.apply((generator, 0.0), total) / (terms - k), psi
        )

    # A logarithm has no slope where two levels meet. So the derivatives come from a second factor, whose value is 1.
    constant = jax.lax.stop_gradient(unitary)
    change = dagger(constant) @ (unitary - constant)
    psi = exponential(change - change @ change / 2, psi, 2)
    slices = int((np.pi + _TILT) * particles) + 1  # No particle turns by more than that.
    one_slice = jax.checkpoint(partial(exponential, _logarithm(constant) / slices, terms=_TERMS))
    return jax.lax.fori_loop(0, slices, lambda _, psi: one_slice(psi), psi)


class _Generators(eqx.Module):
    hamiltonian: Hamiltonian
    bodies: int = eqx.field(static=True)  # The order of the tables that apply it.


class Wavefunction(Pure):
    """The coefficients are the real and the imaginary part of ψ, and the order is the number of particles.

    Its entries are the products of each species' number states, with the last species varying fastest.
    """

    word = "full"
    remark = "That is one wavefunction, which is never mixed. "
    order_remedy = "That is the number of particles."

    def memory_remedy(self, fraction: float) -> str:
        return 'Lower particles or modes, or use a low order in place of "full".'

    @property
    def sector(self) -> Sector:
        particles = self.basis.particle_counts(self.order)
        return Sector(self.basis.mode_counts, particles, particles)

    @property
    def states(self) -> int:
        return self.sector.size

    @property
    def shape(self) -> tuple[int, int]:
        return 2, self.states

    @property
    def description(self) -> str:
        size = f"{magnitude(self.states)} number states"
        return f"The wavefunction of {self.order} particles in {self.modes} modes ({size})"

    def workspace(self, truncation: Truncation | None = None) -> int:
        return super().workspace() + _TABLE_BYTES * self.states * dimension(self.modes, 2 if self.basis.moves else 1)

    def reduction_bytes(self, order: int) -> int:
        return super().reduction_bytes(order) + 48 * self.sector.work(order)

    def reduce(self, coefficients: Array, order: int) -> Array:
        return pack(reduction_tables(self.sector, order).density(coefficients))

    def amplitudes(self, coefficients: Array) -> Array:
        return to_complex(jnp.moveaxis(coefficients, -2, 0)).reshape(*coefficients.shape[:-2], *self.sector.shape)

    def species(self, coefficients: Array, index: int) -> tuple[Array, Rdm]:
        """One species alone is mixed. Its RDM is given at order 2, and up to order 4 where that is small."""
        modes, particles = self.basis.species[index]
        order = min(particles, max(k for k in (2, 3, 4) if k == 2 or self.sector.work(k) < _SMALL))
        psi = jnp.moveaxis(coefficients.reshape(2, *self.sector.shape), index + 1, 1)
        table, weight = opaque(addition(modes, order, particles - order))
        pieces = (psi.reshape(*psi.shape[:2], -1)[:, table] * weight[..., None]).reshape(2, len(table), -1)
        rho = pack(gram(pieces, pieces).T)
        return rho / jnp.trace(rho), Rdm(self.basis.of_species(index), order)

    def lowered(self, order: int) -> Hierarchy:
        return rdms_of(self, order)

    def embed(self, coefficients: Array, basis: Basis) -> Array:
        psi = coefficients.reshape(2, *self.sector.shape)
        places = map(places_among, self.sector.modes, basis.mode_counts, self.sector.particles)
        larger = jnp.zeros((2, *Wavefunction(basis, self.order).sector.shape))
        return larger.at[:, *np.ix_(*places)].set(psi).reshape(2, -1)

    def rotate(self, coefficients: Array, unitary: Array) -> Array:
        return _rotated(fock_tables(self.sector, 1), unitary + 0j, coefficients, self.order)

    def pure(self, psi: Array) -> Array:
        return to_parts(psi)

    def permanent(self, occupations: np.ndarray) -> Array:
        return self.pure(1.0 * (np.arange(self.states) == state_index(occupations)))

    def from_waves(self, rows: Array, weights: Array, whole: NumberStates) -> Array:
        if len(rows) > 1:
            raise ValueError('A mixture has no wavefunction, so its order cannot be "full". Use order=particles.')
        return self.pure(rows[0])

    def normalise(self, coefficients: Array) -> Array:
        return coefficients / array_module(coefficients).linalg.norm(coefficients)

    def is_closed(self, particles: Array) -> bool:
        return True

    def densities(self, coefficients: Array, truncation: Truncation) -> Densities:
        if self.order == 1:
            return Densities(self.reduce(coefficients, 1), jnp.zeros((self.modes,) * 4))
        tables = reduction_tables(self.sector, 2)
        pieces = tables.split(coefficients)
        rho2 = pack(tables.density(coefficients, pieces))
        return Densities(partial_trace(rho2, self.modes, 2), to_tensor(rho2, self.modes), pieces)

    def generators(self, elements: Elements, truncation: Truncation | None = None) -> _Generators:
        bodies = min(elements.v.bodies, self.order)
        require(_TABLE_BYTES * self.states * dimension(self.modes, bodies), self.description, self.memory_remedy)
        return _Generators(fock_tables(self.sector, bodies).hamiltonian(elements.h, elements.v), bodies)

    def _applied(self, psi: Array, generators: _Generators, pieces: list[Array] | None = None) -> tuple[Array, Array]:
        """⟨H⟩ and (H − ⟨H⟩)ψ. The shift removes a fast phase in real time, and keeps the norm in imaginary time."""
        image = fock_tables(self.sector, generators.bodies).apply(generators.hamiltonian, psi, pieces)
        mean = jnp.vdot(psi, image) / jnp.vdot(psi, psi)
        return mean, image - mean * psi

    def mean(self, coefficients: Array, h: Array, v: Interaction, particles: Array) -> Array:
        return self._applied(coefficients, self.generators(Elements(h, v)))[0]

    def rate(self, coefficients: Array, generators: _Generators, truncation: Truncation) -> Array:
        return times_minus_i(self._applied(coefficients, generators)[1])

    def rate_beside(self, coefficients: Array, generators: PyTree, truncation: Truncation, known: Densities) -> Array:
        return times_minus_i(self._applied(coefficients, generators, known.pieces)[1])

    def relaxation_rate(self, coefficients: Array, elements: Elements, truncation: Truncation) -> Array:
        return -self._applied(coefficients, self.generators(elements))[1]
