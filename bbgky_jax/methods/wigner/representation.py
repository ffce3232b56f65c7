"""A truncated Wigner ensemble of whole fields, on any space and with any number of atoms.

Each sample is ψ / √N, with half a quantum of noise in each mode. Means over the samples are those of symmetrically
ordered operators, so each measurement takes that noise out again.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, PyTree

from ...base import (
    TINY,
    Array,
    Cause,
    Diagnostic,
    Linear,
    Mesh,
    Scalar,
    Split,
    at_optimum,
    by_rows,
    checked_solve,
    mesh_of,
    stop_gradient,
)
from ...fields.draws import Stored, gaussian, keys_from, sobol_gaussian
from ...fields.energy import Energy, as_action
from ...fields.groups import each_sample
from ...fields.rows import Action, across_complex, nothing
from ...fock.basis import dimension
from ...fock.decomposition import with_trace
from ...fock.interactions import Applied, General, Interaction
from ...fock.kernels import lift, partial_trace
from ...fock.packing import pack
from ...states.abilities import Ensemble, Hierarchy
from ...states.bases import Potentials
from ...states.profiles import Profiled, Profiles
from ...systems.spaces import Space, by_species, is_grid, species_count
from ..hierarchy.closing import rdms_of
from .ordering import Offset, norm_of_pairs, ordered_terms

Rows = Complex[Array, "samples points"]
_Search = tuple[Array, Array, Array, Array]  # The powers so far, the orbital, its value, and whether that moves.
SETS = 8  # Of samples. Their scatter is the sampling error.
_COPIES = 12  # Of the state in a solve, whose steps take a few samples at a time.
_SHARDED_FROM = 2**15  # Numbers in a state, from which a step outlasts the exchange between devices.
# Of the search for the condensate. So many leave 0.2% between any two populations.
_SETTLED = 1e-10
_MOST_POWERS = 100
CLEAR_OF_NOISE = 4  # Standard errors, by which a signal stands clear of the noise.
_EDGE = 1 / 20  # The least fraction of a grid that counts as its edge.
_UNALIASED = 2 / 3  # Of the largest momentum (Orszag's rule).
_FAST = 0.1  # The atoms that each of the highest momenta may hold. Depleted ones reach all of any grid.


@jax.custom_jvp
def _leading(rows: Rows) -> Array:
    """The most occupied natural orbital, by powers of ρ₁."""

    def power(carry: _Search) -> _Search:
        count, orbital, value, _ = carry
        image = (rows @ orbital.conj()).conj() @ rows
        norm = jnp.linalg.norm(image) + TINY
        return count + 1, image / norm, norm, jnp.abs(norm - value) > _SETTLED * norm

    start: _Search = jnp.zeros(()), rows[0] / (jnp.linalg.norm(rows[0]) + TINY), jnp.zeros(()), jnp.asarray(True)
    return jax.lax.while_loop(lambda carry: carry[3] & (carry[0] < _MOST_POWERS), power, start)[1]


@_leading.defjvp
def _leading_jvp(primals: tuple[Rows], tangents: tuple[Rows]) -> tuple[Array, Array]:
    """The tangent by perturbation theory: (λ − ρ₁) δφ = Q δρ₁ φ."""
    (rows,) = primals
    orbital = _leading(*primals)

    def rho1(rows: Rows, x: Array) -> Array:
        return (rows @ x.conj()).conj() @ rows

    def outside(x: Array) -> Array:
        return x - orbital * jnp.vdot(orbital, x)

    image, push = jax.jvp(lambda rows: rho1(rows, orbital), primals, tangents)
    largest = jnp.vdot(orbital, image).real

    def gap(parts: Array) -> Array:
        x = Split(*parts).whole
        return Split.of(largest * x - outside(rho1(rows, outside(x)))).stacked

    def solve(apply: Linear, wanted: Array) -> Array:
        return checked_solve(apply, wanted, lambda x: x, 10 * _MOST_POWERS)

    change = jax.lax.custom_linear_solve(gap, Split.of(outside(push)).stacked, solve, symmetric=True)
    return orbital, Split(*change).whole


def _populations(parts: Array, orbitals: Array) -> Array:
    return Split.of(jnp.einsum("ksx,sx->ks", parts, orbitals.conj())).square


def _is_aliased(space: Space) -> np.ndarray:
    """At which momenta of a grid the product of two noisy fields folds back from beyond its edge."""
    found = np.zeros(space.base.shape, bool)
    for k in space.base.momenta if is_grid(space) else ():
        found |= np.abs(k) > _UNALIASED * np.abs(k).max()
    return found.ravel()


class Spread(NamedTuple):
    """The fluctuations of an ensemble, whose `rows` count atoms."""

    rows: Rows
    space: Space

    def variance(self, apply: Linear) -> Array:
        """The variance of the samples. It still has that of the vacuum, which is tr A² / 4."""
        return (self.rows.conj() * by_rows(apply, self.rows)).real.sum(1).var(ddof=1)

    def connected(self, second: np.ndarray, in_momentum: bool = False) -> Float[Array, "points second"]:
        """The covariance of the numbers of atoms, without the shot noise."""
        counts = Split.of(by_rows(self.space.to_momentum, self.rows) if in_momentum else self.rows).square
        mean = counts.mean(0)
        covariance = (counts - mean).T @ (counts - mean)[:, second] / (len(counts) - 1)
        return covariance - (np.arange(len(mean))[:, None] == second) * (mean - 1 / 4)[:, None]

    def structure(self, waves: Linear, counted: Array) -> Array:
        counts = Split.of(self.rows).square
        mean = counts.mean(0)
        spread = Split.of(by_rows(waves, counts - mean)).square.sum(0) / (len(counts) - 1)
        return jnp.where(_is_aliased(self.space), jnp.nan, spread - (mean - 1 / 4) @ counted)


@dataclasses.dataclass(frozen=True)
class Means(Profiles):
    """The `profiles` of an ensemble, which a run on many modes keeps. Their sum is the share that is left."""

    lossy: bool = False

    word = "wigner"

    def survival(self, coefficients: Array, order: int) -> Scalar:
        return coefficients[:, 0].sum()

    def distributions(self, coefficients: Array, orbitals: Array | None) -> Array:
        return coefficients.sum(0) / self.survival(coefficients, 1)

    def depletion(self, coefficients: Array) -> Array:
        return coefficients[1, 0].sum() / self.survival(coefficients, 1)


@dataclasses.dataclass(frozen=True)
class Samples(Profiled, Ensemble):
    """The coefficients have shape (samples, 2, modes + 1): the parts of each field, and last its random key."""

    samples: int
    particles: int
    lossy: bool = False
    sobol: bool = False  # Whether each set was drawn from Sobol points, so that only the sets are independent.

    word = "wigner"
    remark = "That is an ensemble of mean fields, which starts from condensate, ground_state or thermal_state. "
    sharded_axis = 0
    order_remedy = "A Wigner ensemble gives ρ₁ and ρ₂."

    @property
    def summary(self) -> Profiles:
        return Means(self.basis, 0, self.lossy)

    def lowered(self, order: int) -> Hierarchy:
        return rdms_of(self, order)

    @property
    def error_is_of_depletion(self) -> bool:
        """Whether it is. On a closed lattice the error is that of ρ₁, if there are enough samples for that matrix."""
        return not (self.is_closed_lattice and self.samples >= self.modes)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        fewest = min(self.basis.particle_counts(self.particles))
        modes = self.basis.mode_counts[0]
        if fewest >= modes:
            return []
        text = (
            f"The Wigner ensemble does not hold for {fewest:,} atoms on {modes:,} modes, as the half quantum in each "
            'then rivals them. Use fewer points, or the order "bogoliubov", which has no such noise.'
        )
        return [Diagnostic(Cause.VACUUM, text)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples, 2, self.modes + 1

    @property
    def description(self) -> str:
        return f"A Wigner ensemble of {self.samples:,} samples on {self.modes:,} modes"

    @property
    def half(self) -> float:
        """Half a quantum, as a fraction of the atoms."""
        return 1 / (2 * self.particles)

    @property
    def portions(self) -> np.ndarray:
        """The fraction of the atoms that each species has at the start."""
        return np.array(self.basis.particle_counts(self.particles)) / self.particles

    @property
    def is_closed_lattice(self) -> bool:
        """Whether it is a condensate on sites that keeps its atoms, which is judged by its ρ₁."""
        return self.sobol and not self.lossy and not self.space.names

    def memory_remedy(self, fraction: float) -> str:
        most = int(fraction * self.samples)
        fewer = f"About {most:,} samples would fit." if most >= SETS else "Not even a few samples would fit."
        return f"{fewer} Lower samples, or the number of points."

    def workspace(
        self,
    ) -> int:
        return 8 * _COPIES * self.size

    def reduction_bytes(self, order: int) -> int:
        if order and self.samples < self.modes:
            raise ValueError(
                f"{self.samples} samples give no RDM over {self.modes:,} modes, and no natural populations past the "
                "first: they would be noise. Use depletion, density, g1, g2, expectation or variance."
            )
        return super().reduction_bytes(order) + 64 * dimension(self.modes, order) * self.samples

    def gains_from(self, devices: int) -> bool:
        return self.samples % devices == 0 and self.size >= _SHARDED_FROM

    # The parts of a state

    def rows(self, coefficients: Array) -> Rows:
        return jax.lax.complex(coefficients[:, 0, :-1], coefficients[:, 1, :-1])

    def fields(self, coefficients: Array) -> Rows:
        return np.sqrt(self.particles) * self.rows(coefficients)

    def keys(self, coefficients: Array) -> Stored:
        return coefficients[:, :, -1]

    def joined(self, rows: Rows, keys: Stored) -> Array:
        whole = jnp.concatenate([jnp.stack([rows.real, rows.imag], 1), keys[..., None]], -1)
        return self.placed(whole, mesh_of(rows))

    def noise(self, seed: int, particles: Array, mesh: Mesh = None) -> tuple[Stored, Rows | None]:
        """The keys, and a vacuum unless those are to draw it."""
        keys = self.placed(keys_from(seed, self.samples), mesh)
        if not self.sobol:
            return keys, None
        vacuum = np.sqrt(self.half) * sobol_gaussian(seed, SETS, self.samples // SETS, self.modes)
        return keys, self.placed(vacuum, mesh)

    def vacuum(self, keys: Stored, size: int) -> tuple[Stored, Rows]:
        """The next keys, and the vacuum noise of so many modes."""
        keys, noise = gaussian(keys, size)
        return keys, np.sqrt(self.half) * noise

    def at_fixed_number(self, rows: Rows, orbital: Array, keys: Stored) -> Array:
        """The coefficients, once each species has a random phase, and the norm that an exact number of atoms has.

        That norm is not fixed: it varies as the vacuum's does. It follows the noise of the empty modes, which leaves
        the population of the condensate's `orbital` its own variance.
        """
        parts = by_species(self.space, rows)
        orbitals = by_species(self.space, orbital)
        modes = parts.shape[-1]
        units = parts * jax.lax.rsqrt(Split.of(parts).square.sum(-1, keepdims=True))
        mean = self.portions + modes * self.half
        condensed = mean * Split.of((units * orbitals.conj()).sum(-1)).square / Split.of(orbitals).square.sum(-1)
        of_empty = (modes - 1) * self.half**2
        scatter = condensed.var(0, ddof=1) + self.half**4
        slope = jnp.minimum(of_empty / scatter, np.sqrt(of_empty) / jnp.sqrt(scatter))

        keys, draws = gaussian(keys, 2 * len(mean))
        sizes = np.sqrt(2) * draws[:, 0::2].real
        phases = draws[:, 1::2] / jnp.abs(draws[:, 1::2])
        change = jnp.sqrt(modes * self.half**2 - slope**2 * scatter) * sizes - slope * condensed
        factors = jnp.sqrt(jnp.abs(mean + change - change.mean(0))) * phases
        return self.joined((units * factors[..., None]).reshape(rows.shape), keys)

    def _on_sites(self, orbital: Array, vacuum: Rows, keys: Stored) -> Array:
        """A condensate whose ρ₁ and ρ₂ are exact, as `reduce` takes them.

        For that, the noise of its empty modes is divided by a number with the distribution Γ(2N + 2). Sobol points are
        most even along their own axes, so the first mode stands for the orbital until a reflection.
        """
        normal = vacuum[:, :1] * np.sqrt(2 / self.half)
        shape = 2 * self.particles + 2
        gamma = shape * jnp.abs(1 - 1 / (9 * shape) + normal.real / np.sqrt(9 * shape)) ** 3  # Wilson and Hilferty's.
        empty = vacuum * (np.arange(self.modes) > 0) / jnp.sqrt(gamma * self.half)

        orbital = jnp.where(orbital[0].real < -0.5, -orbital, orbital)  # The reflection has a pole at −1.
        mirror = (orbital + np.eye(1, self.modes)) / (1 + orbital[0].conj())
        rows = orbital + empty - (empty @ orbital.conj())[:, None] * mirror

        keys, draws = gaussian(keys, 1)
        rows *= jnp.sqrt(jnp.abs(1 + self.half + self.half * normal.imag)) * draws / jnp.abs(draws)
        return self.joined(rows * jnp.sqrt((1 + self.modes * self.half) / Split.of(rows).square.sum(1).mean()), keys)

    def condensates(self, orbitals: Sequence[Array], noise: PyTree = None) -> Array:
        keys, vacuum = self.vacuum(noise[0], self.modes) if noise[1] is None else noise
        if self.is_closed_lattice:
            return self._on_sites(orbitals[0], vacuum, keys)
        phi = jnp.concatenate([np.sqrt(fraction + self.half) * x for fraction, x in zip(self.portions, orbitals)])
        each = zip(orbitals, jnp.split(vacuum, len(orbitals), -1))
        return self.at_fixed_number(phi + jnp.concatenate([across_complex(*pair) for pair in each], -1), phi, keys)

    def acted_on(self, coefficients: Array, unitary: Linear) -> Array:
        return self.joined(unitary(self.rows(coefficients)), self.keys(coefficients))

    def species(self, coefficients: Array, index: int) -> tuple[Array, Self]:
        count = self.basis.species[index].particles
        own = dataclasses.replace(self, basis=self.basis.of_species(index), particles=count, order=min(count, 2))
        rows = by_species(self.space, self.rows(coefficients))[:, index] / np.sqrt(self.portions[index])
        return own.joined(rows, self.keys(coefficients)), own

    @property
    def sets(self) -> int:
        return SETS

    def without(self, coefficients: Array, index: Array) -> tuple[Array, Self]:
        each = self.samples // SETS
        return jnp.roll(coefficients, -each * index, 0)[each:], dataclasses.replace(self, samples=self.samples - each)

    # Measurements

    def survival(self, coefficients: Array, order: int) -> Array:
        left = (coefficients[..., :-1] ** 2).sum((1, 2)) - self.modes * self.half
        if order < 2:
            return left.mean() ** order
        pairs = (left**2).mean() - self.modes * self.half**2 - left.mean() / self.particles
        return pairs / (1 - 1 / self.particles)

    def floor(self, coefficients: Array) -> Array:
        return self.half / self.survival(coefficients, 1)

    def factors(self, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array]:
        rows = self.rows(coefficients) * jax.lax.rsqrt(self.samples * self.survival(coefficients, 1))
        if self.basis.species:  # Each species keeps its atoms, so any coherence between two is noise.
            rows = (rows[:, None] * self.basis.owners).reshape(-1, self.modes)
        return rows, rows

    def _both_ways(self, rows: Rows) -> tuple[Rows, Rows]:
        return rows, by_rows(self.space.to_momentum, rows)

    def distributions(self, coefficients: Array, orbitals: Array | None) -> Array:
        filled = (Split.of(x).square.mean(0) for x in self._both_ways(self.rows(coefficients)))
        left = self.survival(coefficients, 1)
        return jnp.stack([(x - self.half) / left for x in filled])

    def edge_distributions(self, coefficients: Array, orbitals: Array | None) -> Array:
        noise = CLEAR_OF_NOISE * self.half / np.sqrt(self.samples * _EDGE * self.modes)
        allowed = noise + np.array([[0.0], [_FAST / self.particles]])
        return self.distributions(coefficients, orbitals) - allowed / self.survival(coefficients, 1)

    def _condensed(self, coefficients: Array) -> tuple[Array, Array]:
        """The orbital of each species, and each sample's fraction in it. Their sum is stationary in the orbitals."""
        parts = by_species(self.space, self.rows(coefficients))
        leading = jax.vmap(_leading, 1)
        return leading(stop_gradient(parts)), at_optimum(_populations, leading, parts)

    def _depleted(self, outside: Array, modes: Scalar) -> Array:
        """The depletion, from what samples have outside orbitals that fit the noise of one sample too."""
        return outside * self.samples / (self.samples - 1) - modes * self.half

    def depletion_by_sample(self, coefficients: Array) -> Array:
        outside = (coefficients[..., :-1] ** 2).sum((1, 2)) - self._condensed(coefficients)[1].sum(1)
        return self._depleted(outside, self.modes - species_count(self.space)) / self.survival(coefficients, 1)

    def depletion(self, coefficients: Array) -> Array:
        return self.depletion_by_sample(coefficients).mean()

    def profiles(self, coefficients: Array) -> Array:
        orbitals, populations = self._condensed(coefficients)
        shapes = jnp.stack([Split.of(x).square for x in (orbitals.ravel(), self.space.to_momentum(orbitals.ravel()))])
        total = self.distributions(coefficients, None) * self.survival(coefficients, 1)
        outside = total + self.half - shapes * jnp.repeat(populations.mean(0), orbitals.shape[-1])
        depleted = self._depleted(outside, 1 - shapes)
        return jnp.stack([total - depleted, depleted])

    def condensate(self, coefficients: Array) -> Array:
        return self._condensed(coefficients)[0].ravel()

    def reduce(self, coefficients: Array, order: int) -> Array:
        if order == 0:
            return jnp.ones((1, 1))
        rows = self.rows(coefficients)
        modes = self.modes
        first = pack(self.basis.alike * (rows.T @ rows.conj())) / self.samples
        if order == 1:
            return (first - self.half * np.eye(modes)) / self.survival(coefficients, 1)
        i, j = np.triu_indices(modes)
        species = self.basis.owners.argmax(0)
        pairs = rows[:, i] * rows[:, j] * np.where(i == j, 1, np.sqrt(2))
        kinds = species[i] * modes + species[j]
        if self.is_closed_lattice:  # As in their motion, two atoms meet as if each field had one fixed norm.
            pairs *= jnp.sqrt(norm_of_pairs(self.particles, modes) / Split.of(rows).square.sum(1, keepdims=True))
        second = pack((kinds[:, None] == kinds) * (pairs.T @ pairs.conj())) / self.samples
        ordered = second - 2 * self.half * lift(first, modes, 1, 2) + 2 * self.half**2 * np.eye(len(i))
        ordered /= jnp.trace(ordered)
        if self.lossy or self.basis.species:
            return ordered
        # At a fixed N, ρ₁ is the partial trace. The samples miss that at the order 1/N², and give ρ₁ better by itself.
        return ordered + with_trace(self.reduce(coefficients, 1) - partial_trace(ordered, modes, 2), modes, 2)

    def rdms(self, coefficients: Array, order: int) -> list[Array]:
        """The RDMs one by one, as under loss none is a partial trace of the next."""
        return [self.reduce(coefficients, k) for k in range(order + 1)]

    def fluctuations(self, coefficients: Array, particles: Array) -> Spread | None:
        if self.is_closed_lattice:  # The scatter of the fields would count that of their norms, which nothing feels.
            return None
        return Spread(self.fields(coefficients), self.space)

    def interaction(self, fields: Potentials, orbitals: Array | None) -> Interaction:
        return Applied(fields, jnp.diagonal(fields(jnp.eye(self.modes))) if self.is_closed_lattice else None)

    def _keeping_species(self, v: Interaction) -> Interaction:
        """What turns one species into another has the mean zero, and would only add noise."""
        if not self.basis.species or not isinstance(v, General):
            return v
        direct = np.einsum("iq,jp->ijqp", self.basis.alike, self.basis.alike)
        return General(v.values * np.maximum(direct, direct.swapaxes(2, 3)))

    def mean(self, coefficients: Array, h: Array, v: Interaction, particles: Array) -> Array:
        return self.mean_of(coefficients, self.weyl_symbol(h, self._keeping_species(v), jnp.trace(h).real))

    def pair_mean(self, coefficients: Array, v: Interaction, particles: Array) -> Array:
        return self.mean_of(coefficients, self.weyl_symbol(nothing, self._keeping_species(v)))

    def weyl_symbol(self, h: Array | Action, v: Interaction, trace: Scalar | None = None) -> Energy:
        """The energy of a sample, whose mean is that of the Hamiltonian. `trace` is that of h, unless h is zero."""
        terms = ordered_terms(v, 1.0 * self.particles, self.modes, self.is_closed_lattice)
        offset = () if trace is None else (Offset(0.0, -self.half * trace),)
        return Energy(as_action(h), (*terms, *offset), species=species_count(self.space))

    def mean_of(self, coefficients: Array, energy: Energy) -> Array:
        return self.particles * each_sample(_energy, energy, coefficients).mean()


def field_of(sample: Array) -> Split:
    return Split(*sample[:, :-1])


def sample_of(phi: Split, key: Stored) -> Array:
    return jnp.concatenate([phi.stacked, key[:, None]], -1)


def _energy(energy: Energy, sample: Array) -> Array:
    return energy(field_of(sample))
