"""The energy of a wavefunction in some orbitals: its value, its curvature, and the derivative of its minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.checks import Numbers, held
from ..base.compiling import program
from ..base.linalg import checked_solve, dagger, refuse_derivative
from ..base.split import gram, transform
from ..dynamics.bases import MovingOrbitals
from ..dynamics.equations.orbitals import pair_densities, pair_elements
from ..dynamics.representations.base import Representation
from ..fock.kernels import family, partial_trace
from ..fock.operators import change_basis
from ..fock.packing import pack, to_complex
from ..fock.sectors import Fock
from ..states.state import State
from ..systems.base import System
from ..systems.drive import value_at
from ..systems.spaces import by_species, is_grid

EMPTY = 1e-10  # Orbitals with fewer atoms than this hardly count.
_BEST_RESIDUAL = 1e-9  # Below this, rounding in a flat direction would be amplified past 1e-7.


class Point(NamedTuple):
    psi: Any
    orbitals: Any  # None where ψ is over the sites themselves.


def hermitian_power(matrix: Array, f: Callable[[Array], Array]) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * f(jnp.maximum(values, 0))) @ dagger(vectors)


class Prescribed(Fock):
    """In place of a wavefunction, an RDM of order 2 that stays as it is. Only the orbitals are varied."""

    rho: Array

    def density(self, psi: Array) -> Array:
        return self.rho

    def apply(self, hamiltonian: tuple[Array, Any], psi: Array) -> Array:
        n = self.occupations.sum()
        return n * (n - 1) / 2 * jnp.vdot(self.rho, hamiltonian[0]).real * psi


class Variational(eqx.Module):
    """The system at t = 0, among the wavefunctions of one sector."""

    system: System
    fock: Fock
    scale: Any  # The spread of the lowest levels of h, which is the unit of residuals.
    owners: Any  # For each orbital, whether it belongs to each species.
    moves: bool = eqx.field(static=True)  # Whether the orbitals are varied.
    levels: tuple[Numbers, Numbers] | None = (
        None  # If they are, on a fixed basis: the eigenvalues and eigenvectors of h.
    )

    @property
    def particles(self) -> Array:
        return self.fock.occupations[0].sum()

    def hamiltonian(self, orbitals: Any) -> tuple[Array, Any]:
        system = self.system
        if is_grid(system.space):
            return self.fock.hamiltonian(
                *MovingOrbitals(system.space, len(orbitals[0])).elements(system, 0.0, orbitals)[:2]
            )
        h, v = map(jnp.asarray, system.at(0.0))
        if orbitals is None:
            return self.fock.hamiltonian(h, v)
        rows = to_complex(orbitals)
        if v.ndim == 4:
            v = jnp.einsum("abcd,ia,jb,qc,pd->ijqp", v, rows.conj(), rows.conj(), rows, rows)
        else:
            densities = pair_densities(orbitals)
            v = pair_elements(densities, densities * v if v.ndim == 1 else densities @ v, len(rows))
        return self.fock.hamiltonian(rows.conj() @ h @ rows.T, v)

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
                rows = (to_complex(x).conj() @ vectors).conj() / (levels - levels[0] + shift) @ vectors.T
                return jnp.stack([rows.real, rows.imag])

            return solve
        # The kinetic and the potential term each get their own factor, as in Antoine, Levitt and Tang (2017).
        grid: Any = space.base
        potential = jnp.stack([jnp.ravel(value_at(part.potential, 0.0)) for part in system.components])
        if density is not None:
            potential += system.fields(0.0, density[None]).reshape(potential.shape)
        kinetic = jnp.stack([grid.kinetic_levels / part.mass for part in system.components])
        root = jnp.sqrt(shift / (potential - potential.min(1, keepdims=True) + shift))

        def apply(x: Array) -> Array:
            levels = grid.to_levels(root * by_species(space, x)) / (kinetic + shift)
            return (root * grid.to_levels(levels, True)).reshape(x.shape)

        return apply

    def shift(self, point: Point) -> Array:
        """The energy of a typical excitation: some levels, and the mean field."""
        system = self.system
        if not is_grid(system.space):
            rows = to_complex(point.orbitals)
            h = rows.conj() @ jnp.asarray(system.at(0.0)[0]) @ rows.T
        else:
            h = gram(point.orbitals, system.one_body(0.0, point.orbitals))
        one_body = jnp.trace(h @ self.one_body_density(self.fock.density(point.psi))).real
        return self.scale + 2 * jnp.abs(self.energy(point) - one_body) / self.particles

    def for_system(self, system: System) -> "Variational":
        return Variational(system, self.fock, self.scale, self.owners, self.moves, self.levels)

    def energy(self, point: Point, offset: Any = 0.0) -> Array:
        psi = point.psi
        return jnp.vdot(psi, self.fock.apply(self.hamiltonian(point.orbitals), psi) - offset * psi) / jnp.vdot(psi, psi)


class Chart(eqx.Module):
    """Coordinates about a point, of shape (2, n), in which the equation of motion is i dx/dt = ∂E/∂x*.

    They leave out the norm, the phase and rotations among the orbitals, so no gauge mode is among them.
    """

    variational: Variational
    point: Point
    energy: Array
    root: Any  # (N ρ₁)^(−1/2), without the empty orbitals.
    filled: Any  # The projector on the others.

    def __init__(self, variational: Variational, point: Point) -> None:
        self.variational, self.point, self.energy = variational, point, variational.energy(point)
        self.root = self.filled = None
        if variational.moves:
            rho1 = variational.one_body_density(variational.fock.density(point.psi))
            self.root = hermitian_power(rho1, lambda n: (n > EMPTY) / jnp.sqrt(n + 1e-100)).T
            self.filled = hermitian_power(rho1, lambda n: 1.0 * (n > EMPTY)).T

    @property
    def origin(self) -> Array:
        return jnp.zeros((2, self.point.psi.shape[1] + (self.point.orbitals[0].size if self.variational.moves else 0)))

    def _parts(self, x: Array) -> tuple[Array, Any]:
        psi, orbitals = self.point
        first = x[:, : psi.shape[1]]
        first = first - transform(gram(psi[:, None], first[:, None]), psi[:, None])[:, 0]
        if not self.variational.moves:
            return first, None
        return first, self.variational.project(
            orbitals, transform(self.filled, x[:, psi.shape[1] :].reshape(orbitals.shape))
        )

    def _joined(self, first: Array, second: Any) -> Array:
        return first if second is None else jnp.concatenate([first, second.reshape(2, -1)], axis=1)

    def project(self, x: Array) -> Array:
        return self._joined(*self._parts(x))

    def at(self, x: Array) -> Point:
        """The point with these coordinates, to second order."""
        (psi, orbitals), (first, second) = self.point, self._parts(x)
        if second is not None:
            change = transform(self.root, second)
            orbitals = orbitals + change - transform(gram(change, change).T / 2, orbitals)
        return Point(psi + first, orbitals)

    def gradient(self, x: Array, variational: Variational | None = None) -> Array:
        return jax.grad(lambda x: (variational or self.variational).energy(self.at(x), self.energy))(x)

    @property
    def residual(self) -> Array:
        """How fast the point moves, in units of the scale."""
        variational = self.variational
        return jnp.linalg.norm(self.gradient(self.origin)) / (2 * variational.scale * jnp.sqrt(variational.particles))

    def curvature(self) -> Callable[[Array], Array]:
        return jax.linearize(self.gradient, self.origin)[1]

    def preconditioner(self) -> Callable[[Array], Array]:
        variational = self.variational
        diagonal = variational.fock.diagonal(variational.hamiltonian(self.point.orbitals))
        spatial = variational.preconditioner(variational.shift(self.point)) if variational.moves else None

        def apply(x: Array) -> Array:
            first, second = self._parts(x)
            first = first / (jnp.maximum(diagonal - self.energy, 0) + variational.scale)
            return self.project(self._joined(first, spatial and spatial(second)))

        return apply


@program
def follow(variational: Variational, point: Point) -> Point:
    """The minimum `point`, with its derivative by the system: the gradient must stay zero as the system changes."""

    @eqx.filter_custom_jvp
    def moved(variational: Variational, point: Point) -> Point:
        return point

    @moved.def_jvp
    def moved_jvp(primals: Any, tangents: Any) -> Any:
        variational, point = primals
        reason = "ground_state has first derivatives only. Take differences of the gradient."
        variational = jax.tree.map(
            lambda x: refuse_derivative(x, reason) if eqx.is_inexact_array(x) else x, variational
        )
        chart = Chart(variational, point)

        def gradient(variational: Variational) -> Array:
            return chart.gradient(chart.origin, variational)

        # A broken symmetry leaves a flat direction, whose curvature is as large as the residual and of either sign.
        # Lifting it by that much costs no more than the point's own error.
        lift = 2 * variational.scale * jnp.maximum(3 * chart.residual, _BEST_RESIDUAL)
        curvature, precondition = chart.curvature(), chart.preconditioner()

        def solve(apply: Callable[[Array], Array], push: Array) -> Array:
            # The energy's own cotangent nearly vanishes in the chart, so a single projection would leave rounding.
            return checked_solve(apply, chart.project(chart.project(push)), precondition, 5000)

        push = eqx.filter_jvp(gradient, (variational,), tangents[:1])[1]
        solved = jax.lax.custom_linear_solve(lambda x: curvature(x) + lift * x, -push, solve, symmetric=True)
        return point, jax.jvp(chart.at, (chart.origin,), (solved,))[1]

    return moved(variational, held(point))


@program
def newton_step(variational: Variational, orbitals: Array) -> Array:
    """The orbitals after one step towards the least energy of a `Prescribed` RDM.

    That energy changes under rotations among them, so where a search ends would depend on its path. A step does not.
    They are NaN if the step cannot be found.
    """
    psi, still = np.eye(2, 1), held(variational)

    def moved(x: Array) -> Array:
        change = variational.project(orbitals, x)
        square = gram(change, change).T
        return transform(np.eye(len(square)) - square / 2 + 3 / 8 * square @ square, orbitals + change)

    def energy(x: Array) -> Array:
        return variational.energy(Point(psi, moved(x))) + EMPTY * variational.scale * jnp.vdot(x, x)

    spatial = still.preconditioner(still.shift(Point(psi, fixed := held(orbitals))))
    per_atom = hermitian_power(still.one_body_density(still.fock.density(psi)), lambda n: 1 / (n + EMPTY)).T

    def precondition(x: Array) -> Array:
        return still.project(fixed, transform(per_atom, spatial(still.project(fixed, x))))

    def solve(curvature: Any, push: Array) -> Array:
        return checked_solve(curvature, still.project(fixed, still.project(fixed, push)), precondition, 1000)

    gradient, curvature = jax.linearize(jax.grad(energy), jnp.zeros(orbitals.shape))
    step = jax.lax.custom_linear_solve(curvature, -gradient, solve, symmetric=True)
    orbitals = moved(step * jax.lax.rsqrt(1 + 20 * jnp.vdot(step, step)))
    return transform((3 * np.eye(len(per_atom)) - gram(orbitals, orbitals).T) / 2, orbitals)


@program
def to_state(point: Point, fock: Fock | None, count: Any, representation: Representation) -> State:
    """`fock` takes out as many particles as the representation holds. It is None for a wavefunction."""
    orbitals = point.orbitals if is_grid(representation.space) else None
    if fock is None:
        return State(point.psi / jnp.linalg.norm(point.psi), orbitals, count, representation)
    rho = fock.density(point.psi)
    if orbitals is None and point.orbitals is not None:
        onto_sites = change_basis(to_complex(point.orbitals).T, fock.order)
        rho = onto_sites @ rho @ dagger(onto_sites)
    return State(
        representation.from_rdms(family(pack(rho), representation.modes, fock.order)), orbitals, count, representation
    )
