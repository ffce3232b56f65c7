"""The energy of a wavefunction in some orbitals. The eigen-solver finds ψ, and the minimiser the orbitals."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Linear, Scalar, dagger, gram, program, transform
from ...fock.kernels import family, partial_trace
from ...fock.operators import change_basis
from ...fock.packing import pack, to_complex
from ...fock.sectors import Fock, Hamiltonian, Reduction
from ...states.abilities import Hierarchy
from ...states.bases import FixedBasis, MovingOrbitals
from ...states.state import State
from ...systems.spaces import by_species, is_grid
from .chart import Chart
from .descent import Evaluation, Objective
from .eigen import Eigenproblem, lowest_vector
from .preconditioner import inverse_of_h, kinetic_energy

ONE_STATE = np.eye(2, 1)  # ψ, where each species has one orbital.
EMPTY = 1e-10  # Orbitals with fewer atoms than this hardly count.
_WORK = 2e8  # Table entries that one iteration may touch, which takes about a second.
_INNER_STEPS = 60  # Of the eigen-solver, between two steps of the orbitals.
_LONGEST = 0.5  # The step of an orbital, whose norm is 1.


class Point(NamedTuple):
    psi: Array
    orbitals: PyTree  # None where ψ is over the sites themselves.


def hermitian_power(matrix: Array, f: Callable[[Array], Array]) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * f(jnp.maximum(values, 0))) @ dagger(vectors)


def orthonormalised(orbitals: Array) -> Array:
    """The nearest orthonormal ones."""
    return transform(hermitian_power(gram(orbitals, orbitals), jax.lax.rsqrt).T, orbitals)


class Variational(Objective):
    """The energy of the wavefunctions of one sector."""

    fock: Fock
    owners: Array  # For each orbital, whether it belongs to each species.
    memory: ClassVar[int] = 10

    def _hamiltonian(self, orbitals: Array | None) -> tuple[Hamiltonian, Array]:
        """The many-body Hamiltonian and h. Both are between the orbitals, if there are any."""
        space = self.system.space
        if orbitals is not None and is_grid(space):
            h, v = MovingOrbitals(space, orbitals.shape[1]).elements(self.system, 0.0, orbitals)[:2]
        else:
            h, v = FixedBasis(space, space.size).elements(self.system, 0.0, None)[:2]
            if orbitals is not None:
                h = to_complex(orbitals).conj() @ h @ to_complex(orbitals).T
                v = v.in_orbitals(orbitals)
        return self.fock.hamiltonian(h, v), h

    def hamiltonian(self, orbitals: Array | None) -> Hamiltonian:
        return self._hamiltonian(orbitals)[0]

    def energy(self, point: Point, offset: Scalar = 0.0) -> Array:
        psi = point.psi
        return jnp.vdot(psi, self.fock.apply(self.hamiltonian(point.orbitals), psi) - offset * psi) / jnp.vdot(psi, psi)

    def one_body_density(self, rho: Array) -> Array:
        """N ρ₁, from what `fock.density` gives."""
        return self.particles * partial_trace(rho, len(self.owners), self.fock.order, self.fock.order - 1)

    def project(self, orbitals: Array, change: Array) -> Array:
        """The part of a change that leaves the span of the orbitals, and keeps each with its species."""
        change = (by_species(self.system.space, change) * self.owners[..., None]).reshape(change.shape)
        return change - transform(gram(orbitals, change).T, orbitals)

    def step_shape(self, point: Point) -> tuple[int, ...]:
        return point.orbitals.shape if self.moves else (0,)

    def allowed(self, point: Point, step: Array) -> Array:
        step = self.project(point.orbitals, step)
        return step * jnp.minimum(1.0, _LONGEST * jax.lax.rsqrt((step**2).sum((0, 2)).max() + TINY))

    def _smoothing(self, orbitals: Array, h: Array, rho1: Array, energy: Array) -> Linear:
        one_body = jnp.trace(h @ rho1).real / self.particles
        filled = transform(hermitian_power(rho1 / self.particles, jnp.sqrt).T, orbitals)
        shift = 3 * self.scale + 6 * jnp.abs(energy / self.particles - one_body)
        # Below the zero-point energy, as for the narrow band of a deep lattice, the result would no longer be near h⁻¹.
        shift = jnp.maximum(shift, 2 * kinetic_energy(self, filled, one_body))
        density = self.particles * (filled**2).sum((0, 1))
        return inverse_of_h(self, shift, self.system.fields(0.0, density[None])[0] if self.levels is None else 0.0)

    def smoothing(self, point: Point) -> Linear:
        """Roughly the inverse of the energy of an excitation, on each orbital."""
        rho1 = self.one_body_density(self.fock.density(point.psi))
        return self._smoothing(point.orbitals, self._hamiltonian(point.orbitals)[1], rho1, self.energy(point))

    def _lowest(self, hamiltonian: Hamiltonian, last: Evaluation, goal: Array, steps: Scalar) -> tuple[Array, ...]:
        """The lowest level, its ψ and its residual. The energy so far is taken out of H, which keeps more digits."""
        offset = jnp.where(jnp.isfinite(last.energy), last.energy, 0.0)
        diagonal = self.fock.diagonal(hamiltonian) - offset
        problem = Eigenproblem(
            apply=lambda psi: self.fock.apply(hamiltonian, psi) - offset * psi,
            precondition=lambda residual, value: residual / (jnp.maximum(diagonal - value, 0) + self.scale / 2),
            project=jnp.asarray,
            tolerance=lambda _: goal * self.scale,
        )
        value, psi, error = lowest_vector(problem, last.point.psi, steps)
        return offset + value, psi, error * goal

    def evaluate(self, last: Evaluation, step: Array, goal: Array) -> tuple[Evaluation, Linear]:
        fock = self.fock
        n = self.particles
        if not self.moves:
            work = sum(block.weight.size for block in fock.blocks) + 20 * last.point.psi.size
            # The first round only finds the offset.
            steps = jnp.where(jnp.isfinite(last.energy), int(np.clip(_WORK / work, 40, 3000)), 3)
            energy, psi, residual = self._lowest(self.hamiltonian(last.point.orbitals), last, goal / 2, steps)
            return Evaluation(last.point._replace(psi=psi), energy, residual, step), jnp.asarray

        orbitals = orthonormalised(last.point.orbitals + step)
        hamiltonian, pull_back, h = jax.vjp(self._hamiltonian, orbitals, has_aux=True)
        accuracy = jnp.maximum(0.3 * jnp.minimum(last.residual, 1.0), goal / 3)  # More would be lost at the next step.
        energy, psi, residual = self._lowest(hamiltonian, last, accuracy, _INNER_STEPS)

        # By Hellmann and Feynman, the slope of the energy by the matrix elements is the RDM.
        rho = fock.density(psi)
        subsets = n * (n - 1) / 2 if fock.order == 2 else n
        gradient = self.project(orbitals, pull_back((subsets * rho.T, jnp.zeros_like(hamiltonian[1])))[0])

        rho1 = self.one_body_density(rho)
        per_atom = transform(hermitian_power(rho1, lambda x: 1 / (x + EMPTY)).T, gradient)
        force = jnp.sqrt(jnp.abs(jnp.vdot(gradient, per_atom)) / n) / (2 * self.scale)
        # An orbital moves only once its population is above the error of the others.
        least = n * jnp.minimum(force, 1.0) ** 2 * 3e-3 + 1e-3 * EMPTY
        among = hermitian_power(rho1, lambda x: 0.5 / (x + least)).T
        smooth = self._smoothing(orbitals, h, rho1, energy)
        here = Evaluation(Point(psi, orbitals), energy, jnp.maximum(force, residual), gradient)
        return here, lambda change: self.project(orbitals, transform(among, smooth(change)))

    def chart(self, point: Point) -> "WaveChart":
        root = filled = None
        if self.moves:
            rho1 = self.one_body_density(self.fock.density(point.psi))
            root = hermitian_power(rho1, lambda n: (n > EMPTY) / jnp.sqrt(n + TINY)).T
            filled = hermitian_power(rho1, lambda n: 1.0 * (n > EMPTY)).T
        return WaveChart(self, point, self.energy(point), root, filled)

    def normalised(self, point: Point) -> Point:
        return Point(point.psi / jnp.linalg.norm(point.psi), orthonormalised(point.orbitals))

    def as_wave(self, point: Point) -> Point:
        return point


class WaveChart(Chart):
    """The coordinates are the change of ψ, and then that of the orbitals."""

    objective: Variational
    energy: Array
    root: PyTree  # (N ρ₁)^(−1/2), without the empty orbitals.
    filled: PyTree  # The projector on the others.

    @property
    def size(self) -> int:
        return self.point.psi.shape[1] + (self.point.orbitals.size // 2 if self.objective.moves else 0)

    def _parts(self, z: Array) -> tuple[Array, PyTree]:
        psi, orbitals = self.point
        first = z[:, : psi.shape[1]]
        first = first - transform(gram(psi[:, None], first[:, None]), psi[:, None])[:, 0]
        if not self.objective.moves:
            return first, None
        second = transform(self.filled, z[:, psi.shape[1] :].reshape(orbitals.shape))
        return first, self.objective.project(orbitals, second)

    def _joined(self, first: Array, second: Array | None) -> Array:
        return first if second is None else jnp.concatenate([first, second.reshape(2, -1)], axis=1)

    def project(self, z: Array) -> Array:
        return self._joined(*self._parts(z))

    def at(self, z: Array) -> Point:
        psi, orbitals = self.point
        first, second = self._parts(z)
        if second is not None:  # They stay orthonormal to second order, as the curvature needs.
            change = transform(self.root, second)
            orbitals = orbitals + change - transform(gram(change, change).T / 2, orbitals)
        return Point(psi + first, orbitals)

    def _force_at(self, objective: PyTree, z: Array) -> Array:
        return jax.grad(lambda z: objective.energy(self.at(z), self.energy))(z) / 2

    def force(self, objective: Objective) -> Array:
        return self._force_at(objective, self.origin)

    def curvature(self) -> Linear:
        return jax.linearize(lambda z: self._force_at(self.objective, z), self.origin)[1]

    def preconditioner(self) -> Linear:
        objective = self.objective
        diagonal = objective.fock.diagonal(objective.hamiltonian(self.point.orbitals))
        smooth = objective.smoothing(self.point) if objective.moves else None

        def apply(z: Array) -> Array:
            first, second = self._parts(z)
            first = first / (jnp.maximum(diagonal - self.energy, 0) + objective.scale)
            return self._joined(first, smooth and smooth(second))

        return apply


@program
def to_state(
    objective: PyTree, point: PyTree, fock: Reduction | None, count: Array, representation: Hierarchy
) -> State:
    """`fock` takes out as many particles as the representation holds. It is None for a wavefunction."""
    psi, functions = objective.as_wave(point)
    orbitals = functions if representation.basis.moves else None
    if fock is None:
        return State(psi / jnp.linalg.norm(psi), orbitals, count, representation)
    rho = fock.density(psi)
    if orbitals is None and functions is not None:
        onto_sites = change_basis(to_complex(functions).T, fock.order)
        rho = onto_sites @ rho @ dagger(onto_sites)
    rdms = family(pack(rho), representation.modes, fock.order)
    return State(representation.from_rdms(rdms), orbitals, count, representation)
