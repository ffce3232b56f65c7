"""A condensate with its quasiparticles in all modes, to first order in 1/N."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ...base import TINY, Array, Linear, Mesh, Scalar, Split, by_rows, everywhere, like, mesh_of
from ...fields import tangents
from ...fields.energy import Energy
from ...fields.rows import Action, Quasiparticles, across, nothing, per_species
from ...fock.interactions import Applied, Interaction
from ...fock.operators import from_tensor
from ...fock.packing import pack
from ...states.abilities import Hierarchy, Sampled
from ...states.bases import Potentials
from ...states.profiles import Profiled, Profiles
from ...systems.continuum import is_three_dimensional
from ...systems.spaces import by_species, is_grid, over_components, species_count
from ..hierarchy.closing import rdms_of
from . import sampling
from .fluctuations import Fluctuations

_COPIES = 14  # Of the state in a solve, whose steps take a few mode functions at a time.
LEAST_SAMPLED = 4  # Modes: the condensate, and room for an exact mode function and for random ones.
_SHARDED_FROM = 2**17  # Numbers in a state, from which a step outlasts the exchange between devices.


class BogoliubovProfiles(Profiles):
    word = "bogoliubov"


@dataclasses.dataclass(frozen=True)
class Bogoliubov(Profiled, Sampled):
    """The coefficients are the real and the imaginary part of the rows φ, A, all u and all v.

    A pure state has as many mode functions as modes, and a thermal one twice as many. With `samples`, it has a few
    exact mode functions and then that many random ones, each with its own part of A. Of the exact ones, only the
    sum of the fractions counts. On a 3D grid, a last row has the fraction of the atoms that are beyond the grid at each
    point.
    """

    mode_pairs: int = dataclasses.field(metadata={"stored_as": "columns"})  # The number of pairs (u, v).
    samples: int = 0

    depleted_atoms_fluctuate = True  # An error bar leaves that out, to see what it adds.
    # The points, as the rows are of several kinds. Within a step, each device takes whole mode functions.
    sharded_axis = -1
    word = "bogoliubov"
    remark = "That is a gas that keeps its atoms, to first order in 1/N and on all modes. "
    order_remedy = 'The order "bogoliubov" gives ρ₁ and ρ₂.'

    @property
    def unstable_remedy(self) -> str:
        return "The condensate is unstable, or has gone, so that its quasiparticles grow without end."

    @property
    def summary(self) -> Profiles:
        return BogoliubovProfiles(self.basis, 0)

    def lowered(self, order: int) -> Hierarchy:
        return rdms_of(self, order)

    def paired(self) -> Self:
        """The representation whose mode functions span the modes and their adjoints too, as in a thermal state."""
        return dataclasses.replace(self, mode_pairs=2 * self.mode_pairs - self.samples)

    @property
    def species_count(self) -> int:
        return species_count(self.space)

    @property
    def portions(self) -> np.ndarray:
        """The fraction of all atoms that each species has. It broadcasts over the points."""
        counts = np.array(self.basis.particle_counts(1), float)
        return np.repeat(counts / counts.sum(), self.space.base.size) if self.basis.species else np.ones(1)

    @property
    def delta_rows(self) -> int:
        return self.mode_pairs if self.samples else 1

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, 1 + self.delta_rows + 2 * self.mode_pairs + is_three_dimensional(self.space), self.modes

    @property
    def description(self) -> str:
        return f'The order "bogoliubov" on {self.modes:,} {"points" if is_grid(self.space) else "modes"}'

    def memory_remedy(self, fraction: float) -> str:
        most = int(self.modes * (fraction if self.samples else math.sqrt(fraction)))
        if most < LEAST_SAMPLED:
            return "Hardly any memory is left for this process. Free some, or raise its limit."
        fewer = f"The largest that fits has about {most:,} points."
        if self.samples:
            return f"{fewer} Fewer samples need less, too." if self.samples > 2 else fewer
        return f"{fewer} With samples=8, a few mode functions stand for all the modes."

    def workspace(
        self,
    ) -> int:
        return 8 * _COPIES * self.size

    def reduction_bytes(self, order: int) -> int:
        if self.samples and order > 0:
            raise ValueError(
                "A sampled state gives no RDM as a matrix, and no natural populations past the first: they would be "
                "noise. Use depletion, density, g1, g2, expectation or variance, or leave samples out."
            )
        if self.basis.species and order > 1:
            raise ValueError('At the order "bogoliubov", a mixture gives ρ₂ of one species. Use .species(name), or g2.')
        return 128 * self.modes ** (2 * order)

    def gains_from(self, devices: int) -> bool:
        return self.size >= _SHARDED_FROM

    # The parts of a state

    def quasiparticles(self, coefficients: Array) -> Quasiparticles:
        """The mode functions u and v, with all rows of the 1/N correction."""
        edges = np.cumsum([1, self.delta_rows, self.mode_pairs, self.mode_pairs])
        return Quasiparticles(*(Split(*coefficients[:, first:last]) for first, last in zip(edges, edges[1:])))

    def parts(self, coefficients: Array) -> tuple[Split, Quasiparticles]:
        delta_phi, u, v = self.quasiparticles(coefficients)
        phi = everywhere(Split(*coefficients[:, 0]), mesh_of(coefficients))
        return phi, Quasiparticles(delta_phi.sum(0, keepdims=True), u, v)

    def beyond(self, coefficients: Array) -> Array:
        """The fraction of the atoms that are beyond the grid, at each point."""
        return coefficients[0, -1] if is_three_dimensional(self.space) else jnp.zeros(self.modes)

    def joined(self, phi: Split, quasiparticles: Quasiparticles, beyond: Scalar = 0.0) -> Array:
        last = [Split.of(beyond + jnp.zeros((1, self.modes)))] if is_three_dimensional(self.space) else []
        rows = jax.tree.map(lambda *x: jnp.concatenate(x), phi[None], *quasiparticles, *like(last, phi.real))
        return rows.stacked

    def turned(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The complex φ, u and v, once the 1/N correction has been taken as a turn of the whole state."""
        phi, (delta_phi, u, v) = self.parts(coefficients)
        new, turn = tangents.turned(phi.whole, delta_phi.whole[0], self.species_count)
        return new, turn(u.whole), turn(v.whole)

    def without_delta(self, u: Split, v: Split) -> Quasiparticles:
        return Quasiparticles(Split.of(jnp.zeros((self.delta_rows, self.modes))), u, v)

    def noise(self, seed: int, particles: Array, mesh: Mesh = None) -> tuple[Array, Array | None]:
        """The size of a mode function, and any random ones."""
        random = self.placed(sampling.draws(seed, self.samples, self.modes), mesh) if self.samples else None
        return particles**-0.5, random

    def vacuum(self, orbital: Array, noise: PyTree) -> Split:
        """The u of an ideal condensate. Mode functions that it does not need are zero."""
        size, random = noise
        if random is None:
            columns: Array = jnp.eye(self.mode_pairs, self.modes)
        else:
            columns = sampling.completed(sampling.smooth_rows(self.space, orbital), random)
        columns = jnp.pad(columns[-self.mode_pairs :], ((max(self.mode_pairs - len(columns), 0), 0), (0, 0)))
        return across(Split.of(orbital), Split.of(size * columns), self.species_count)

    def condensates(self, orbitals: Sequence[Array], noise: PyTree = None) -> Array:
        phi = np.sqrt(self.portions) * jnp.concatenate(orbitals)
        u = self.vacuum(phi, noise)
        return self.joined(Split.of(phi), self.without_delta(u, nothing(u)))

    def acted_on(self, coefficients: Array, unitary: Linear) -> Array:
        phi = self.parts(coefficients)[0]
        quasiparticles = self.quasiparticles(coefficients)
        phi, *rows = (Split.of(unitary(x.whole)) for x in (phi, *quasiparticles))
        # The atoms beyond a grid stay at their point, and go into the components as the condensate does.
        beyond, density = (over_components(self.space, x) for x in (self.beyond(coefficients), phi.square + TINY))
        beyond = beyond if self.basis.species else beyond.sum(0) * density / density.sum(0)
        return self.placed(self.joined(phi, Quasiparticles(*rows), beyond.ravel()), mesh_of(coefficients))

    def species(self, coefficients: Array, index: int) -> tuple[Array, Self]:
        """One species alone. It keeps all the mode functions, as its quasiparticles are shared with the others."""
        own = dataclasses.replace(self, basis=self.basis.of_species(index))
        fraction = self.portions[index * own.modes]
        rows = by_species(self.space, coefficients)[..., index, :] / np.sqrt(fraction)
        return rows.at[:, -1].divide(np.sqrt(fraction)) if is_three_dimensional(self.space) else rows, own

    # Samples

    @property
    def sets(self) -> int:
        return self.samples

    def without(self, coefficients: Array, index: Array) -> tuple[Array, Self]:
        fewer = dataclasses.replace(self, mode_pairs=self.mode_pairs - 1, samples=self.samples - 1)
        exact = self.mode_pairs - self.samples
        kept = np.arange(fewer.mode_pairs) + (np.arange(fewer.mode_pairs) >= exact + index)
        weights = np.r_[np.ones(exact), np.full(fewer.samples, self.samples / fewer.samples)][:, None]
        delta_phi, u, v = (x[kept] for x in self.quasiparticles(coefficients))
        quasiparticles = Quasiparticles(delta_phi * weights, u * np.sqrt(weights), v * np.sqrt(weights))
        return fewer.joined(Split(*coefficients[:, 0]), quasiparticles, self.beyond(coefficients)), fewer

    @property
    def _pair_weights(self) -> np.ndarray | float:
        """The weights of a sum over two mode functions.

        A random one with itself would give a bias, so the others make up for it.
        """
        if not self.samples:
            return 1.0
        weights = np.ones((self.mode_pairs,) * 2)
        weights[-self.samples :, -self.samples :] = (1 - np.eye(self.samples)) * self.samples / max(self.samples - 1, 1)
        return weights

    # Measurements

    def scatter(self, fractions: Array) -> Array:
        """Rows whose Σ |row⟩⟨row| estimates what the samples' scatter adds to |A⟩⟨A|, from the rows of A."""
        random = fractions[self.delta_rows - self.samples :]
        return (random - random.sum(0) / max(self.samples, 1)) * np.sqrt(self.samples / max(self.samples - 1, 1))

    def delta_noise(self, coefficients: Array) -> Array:
        return self.scatter(self.quasiparticles(coefficients).delta_phi.whole)

    def _occupied(self, coefficients: Array) -> tuple[Array, np.ndarray]:
        """Rows and signs with ρ₁ = Σ sign |row⟩⟨row|. The last `mode functions` are of the depleted atoms.

        The noise of A fills the whole grid, and its square would pass for atoms. So that is taken out. In a mixture,
        the rows hold only within each species.
        """
        phi, _, v = self.turned(coefficients)
        delta_phi = self.parts(coefficients)[1].delta_phi

        def fraction_of(rows: Split) -> Array:
            return per_species(rows.square.sum(0), self.species_count) / self.portions

        noise = self.delta_noise(coefficients) / jnp.sqrt(1 + fraction_of(delta_phi))
        # A run that has lost its condensate must not go on to NaN.
        condensed = jnp.abs((1 - fraction_of(Split.of(v))) / (1 - fraction_of(Split.of(noise))))
        rows = jnp.concatenate([jnp.sqrt(condensed) * jnp.concatenate([phi[None], noise]), v])
        return rows, np.repeat([1.0, -1.0, 1.0], [1, self.samples, self.mode_pairs])[:, None]

    def factors(self, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array]:
        rows, signs = self._occupied(coefficients)
        if self.basis.species:  # Each species keeps its atoms, so there is no coherence between two.
            rows = (rows[:, None] * self.basis.owners).reshape(-1, self.modes)
            signs = np.repeat(signs, self.species_count, 0)
        return rows, signs * rows

    def depletion(self, coefficients: Array) -> Array:
        return self.quasiparticles(coefficients).v.square.sum() + self.beyond(coefficients).sum()

    def condensate(self, coefficients: Array) -> Array:
        return self.turned(coefficients)[0]

    def _distributions(self, coefficients: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The distributions of the condensed and of the depleted atoms: over the points, and over the momenta."""
        rows, signs = self._occupied(coefficients)

        def summed(rows: Array) -> tuple[Array, Array]:
            each = signs * Split.of(rows).square
            return each[: -self.mode_pairs].sum(0), each[-self.mode_pairs :].sum(0)

        condensed, depleted = summed(rows)
        condensed_waves, depleted_waves = summed(by_rows(self.space.to_momentum, rows))
        if is_three_dimensional(self.space):
            # The rows count the atoms beyond the grid with the condensate. They have its places, but not its momenta.
            condensed -= self.beyond(coefficients)
            depleted += self.beyond(coefficients)
            condensed_waves *= 1 - self._beyond_over_condensed(coefficients)
        return (condensed, depleted), (condensed_waves, depleted_waves)

    def profiles(self, coefficients: Array) -> Array:
        return jnp.stack([jnp.stack(x) for x in zip(*self._distributions(coefficients))])

    def distributions(self, coefficients: Array, orbitals: Array | None) -> Float[Array, "2 points"]:
        return jnp.stack([condensed + depleted for condensed, depleted in self._distributions(coefficients)])

    def _beyond_over_condensed(self, coefficients: Array) -> Array:
        """The atoms beyond the grid over the condensed ones, for each species. It broadcasts over the points."""
        rows, signs = self._occupied(coefficients)
        condensed = (signs * Split.of(rows).square)[: -self.mode_pairs].sum(0)
        return per_species(self.beyond(coefficients), self.species_count) / per_species(condensed, self.species_count)

    def slow_factors(self, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array]:
        left, right = self.factors(coefficients, orbitals)
        is_condensed = np.repeat(np.arange(1 + self.samples + self.mode_pairs) <= self.samples, self.species_count)
        return left, right * (1 - is_condensed[:, None] * self._beyond_over_condensed(coefficients))

    def edge_distributions(self, coefficients: Array, orbitals: Array | None) -> Array:
        """The distributions without the 1/N correction, whose noise or growth has a warning of its own.

        Depleted atoms reach every momentum of any grid, so only the condensate's momenta count.
        """
        phi, quasiparticles = self.parts(coefficients)
        depleted = quasiparticles.v.square.sum(0)
        in_momentum = Split.of(self.space.to_momentum(phi.whole)).square
        return jnp.abs(1 - depleted.sum()) * jnp.stack([phi.square, in_momentum]) + depleted * np.array([[1], [0]])

    def reduce(self, coefficients: Array, order: int) -> Array:
        if order < 2:
            left, right = self.factors(coefficients, None)
            return pack(left.T @ right.conj()) if order else jnp.ones((1, 1))
        phi, (delta_phi, u, v) = self.parts(coefficients)
        return from_tensor(pack(tangents.pair_tensor(phi.whole, delta_phi.whole[0], u.whole, v.whole)))

    def fluctuations(self, coefficients: Array, particles: Array) -> Fluctuations:
        phi, quasiparticles = self.parts(coefficients)
        factors = self.factors(coefficients, None)
        how = self.samples > 0, self._pair_weights, self.depleted_atoms_fluctuate
        return Fluctuations(phi, quasiparticles, factors, particles, self.space, *how)

    def interaction(self, fields: Potentials, orbitals: Array | None) -> Interaction:
        return Applied(fields)

    def mean(self, coefficients: Array, h: Array | Action, v: Interaction, particles: Array) -> Array:
        return particles * tangents.mean(
            Energy.of(h, v, self.basis.particle_counts(particles)), *self.parts(coefficients)
        )

    def pair_mean(self, coefficients: Array, v: Interaction, particles: Array) -> Array:
        return self.mean(coefficients, nothing, v, particles)

    def mode_size(self, coefficients: Array) -> Array:
        """The root mean square of their norms, which is about 1/√N."""
        return jnp.sqrt(self.parts(coefficients)[1].u.square.sum() / self.mode_pairs + TINY)
