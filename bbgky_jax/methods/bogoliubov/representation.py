"""A condensate with its quasiparticles in all modes, to first order in 1/N."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Linear, Mesh, Scalar, Split, by_rows, everywhere, like, mesh_of
from ...fields import tangents
from ...fields.energy import Energy
from ...fields.rows import Action, Cloud, across, nothing, per_species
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

_COPIES = 14  # Of the state in a solve, whose steps take a few columns at a time.
LEAST_SAMPLED = 4  # Modes: the condensate, and room for an exact column and for random ones.
_SHARED = 2**17  # Numbers in a state, from which a step outlasts the exchange between devices.


class BogoliubovProfiles(Profiles):
    word = "bogoliubov"


@dataclasses.dataclass(frozen=True)
class Bogoliubov(Profiled, Sampled):
    """The coefficients are the real and the imaginary part of the rows φ, A, all u and all v.

    A pure state has as many columns as modes, and a thermal one twice as many. With `samples`, it has a few exact
    columns and then that many random ones, each with its own share of A. Of the exact ones, only the sum of
    the shares counts. On a 3D grid, a last row has the share of the atoms that are beyond the grid at each point.
    """

    columns: int
    samples: int = 0

    depleted_atoms_fluctuate = True  # An error bar leaves that out, to see what it adds.
    shared_axis = -1  # The points, as the rows are of several kinds. Within a step, each device takes whole columns.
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
        """With mode functions that span the modes and their adjoints too, as those of a thermal state must."""
        return dataclasses.replace(self, columns=2 * self.columns - self.samples)

    @property
    def species_count(self) -> int:
        return species_count(self.space)

    @property
    def portions(self) -> np.ndarray:
        """The share of all atoms that each species has. It broadcasts over the points."""
        counts = np.array(self.basis.particle_counts(1), float)
        return np.repeat(counts / counts.sum(), self.space.base.size) if self.basis.species else np.ones(1)

    @property
    def shifts(self) -> int:
        return self.columns if self.samples else 1

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, 1 + self.shifts + 2 * self.columns + is_three_dimensional(self.space), self.modes

    @property
    def description(self) -> str:
        return f'The order "bogoliubov" on {self.modes:,} {"points" if is_grid(self.space) else "modes"}'

    def memory_remedy(self, share: float) -> str:
        most = int(self.modes * (share if self.samples else math.sqrt(share)))
        if most < LEAST_SAMPLED:
            return "Hardly any memory is left for this process. Free some, or raise its limit."
        fewer = f"The largest that fits has about {most:,} points."
        if self.samples:
            return f"{fewer} Fewer samples need less, too." if self.samples > 2 else fewer
        return f"{fewer} With samples=8, a few columns stand for all the modes."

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
        return self.size >= _SHARED

    # The parts of a state

    def cloud(self, coefficients: Array) -> Cloud:
        """With all its shares of the shift."""
        edges = np.cumsum([1, self.shifts, self.columns, self.columns])
        return Cloud(*(Split(*coefficients[:, first:last]) for first, last in zip(edges, edges[1:])))

    def parts(self, coefficients: Array) -> tuple[Split, Cloud]:
        shift, u, v = self.cloud(coefficients)
        return everywhere(Split(*coefficients[:, 0]), mesh_of(coefficients)), Cloud(shift.sum(0, keepdims=True), u, v)

    def beyond(self, coefficients: Array) -> Array:
        """The share of the atoms that are beyond the grid, at each point."""
        return coefficients[0, -1] if is_three_dimensional(self.space) else jnp.zeros(self.modes)

    def joined(self, phi: Split, cloud: Cloud, beyond: Scalar = 0.0) -> Array:
        last = [Split.of(beyond + jnp.zeros((1, self.modes)))] * is_three_dimensional(self.space)
        rows = jax.tree.map(lambda *x: jnp.concatenate(x), phi[None], *cloud, *like(last, phi.real))
        return rows.stacked

    def turned(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The complex φ, u and v, once the shift has been taken as a turn of the whole state."""
        phi, (shift, u, v) = self.parts(coefficients)
        new, turn = tangents.turned(phi.whole, shift.whole[0], self.species_count)
        return new, turn(u.whole), turn(v.whole)

    def unshifted(self, u: Split, v: Split) -> Cloud:
        return Cloud(Split.of(jnp.zeros((self.shifts, self.modes))), u, v)

    def noise(self, seed: int, particles: Array, mesh: Mesh = None) -> tuple[Array, Array | None]:
        """The size of a column, and any random ones."""
        return particles**-0.5, self.placed(
            sampling.draws(seed, self.samples, self.modes), mesh
        ) if self.samples else None

    def vacuum(self, orbital: Array, noise: PyTree) -> Split:
        """The u of an ideal condensate. Columns that it does not need are zero."""
        size, random = noise
        if random is None:
            columns: Array = jnp.eye(self.columns, self.modes)
        else:
            columns = sampling.completed(sampling.smooth_rows(self.space, orbital), random)
        columns = jnp.pad(columns[-self.columns :], ((max(self.columns - len(columns), 0), 0), (0, 0)))
        return across(Split.of(orbital), Split.of(size * columns), self.species_count)

    def condensates(self, orbitals: Sequence[Array], noise: PyTree = None) -> Array:
        phi = np.sqrt(self.portions) * jnp.concatenate(orbitals)
        u = self.vacuum(phi, noise)
        return self.joined(Split.of(phi), self.unshifted(u, nothing(u)))

    def acted_on(self, coefficients: Array, unitary: Linear) -> Array:
        phi, cloud = self.parts(coefficients)[0], self.cloud(coefficients)
        phi, *rows = (Split.of(unitary(x.whole)) for x in (phi, *cloud))
        # The atoms beyond a grid stay at their point, and go into the components as the condensate does.
        beyond, density = (over_components(self.space, x) for x in (self.beyond(coefficients), phi.square + TINY))
        beyond = beyond if self.basis.species else beyond.sum(0) * density / density.sum(0)
        return self.placed(self.joined(phi, Cloud(*rows), beyond.ravel()), mesh_of(coefficients))

    def species(self, coefficients: Array, index: int) -> tuple[Array, Self]:
        """One species alone. It keeps all the columns, as its quasiparticles are shared with the others."""
        own = dataclasses.replace(self, basis=self.basis.of_species(index))
        share = self.portions[index * own.modes]
        rows = by_species(self.space, coefficients)[..., index, :] / np.sqrt(share)
        return rows.at[:, -1].divide(np.sqrt(share)) if is_three_dimensional(self.space) else rows, own

    # Samples

    @property
    def sets(self) -> int:
        return self.samples

    def without(self, coefficients: Array, index: Array) -> tuple[Array, Self]:
        fewer, exact = (
            dataclasses.replace(self, columns=self.columns - 1, samples=self.samples - 1),
            self.columns - self.samples,
        )
        kept = np.arange(fewer.columns) + (np.arange(fewer.columns) >= exact + index)
        weights = np.r_[np.ones(exact), np.full(fewer.samples, self.samples / fewer.samples)][:, None]
        shift, u, v = (x[kept] for x in self.cloud(coefficients))
        cloud = Cloud(shift * weights, u * np.sqrt(weights), v * np.sqrt(weights))
        return fewer.joined(Split(*coefficients[:, 0]), cloud, self.beyond(coefficients)), fewer

    @property
    def _pair_weights(self) -> np.ndarray | float:
        """Those of a sum over two columns. A random one with itself would give a bias, so the others make up for it."""
        if not self.samples:
            return 1.0
        weights = np.ones((self.columns,) * 2)
        weights[-self.samples :, -self.samples :] = (1 - np.eye(self.samples)) * self.samples / max(self.samples - 1, 1)
        return weights

    # Measurements

    def scatter(self, shares: Array) -> Array:
        """From the shares of A: rows whose Σ |row⟩⟨row| estimates what the samples' scatter adds to |A⟩⟨A|."""
        random = shares[self.shifts - self.samples :]
        return (random - random.sum(0) / max(self.samples, 1)) * np.sqrt(self.samples / max(self.samples - 1, 1))

    def shift_noise(self, coefficients: Array) -> Array:
        return self.scatter(self.cloud(coefficients).shift.whole)

    def _occupied(self, coefficients: Array) -> tuple[Array, np.ndarray]:
        """Rows and signs with ρ₁ = Σ sign |row⟩⟨row|. The last `columns` are of the depleted atoms.

        The noise of A fills the whole grid, and its square would pass for atoms. So that is taken out. In a mixture,
        the rows hold only within each species.
        """
        (phi, _, v), shift = self.turned(coefficients), self.parts(coefficients)[1].shift

        def share_of(rows: Split) -> Array:
            return per_species(rows.square.sum(0), self.species_count) / self.portions

        noise = self.shift_noise(coefficients) / jnp.sqrt(1 + share_of(shift))
        # A run that has lost its condensate must not go on to NaN.
        condensed = jnp.abs((1 - share_of(Split.of(v))) / (1 - share_of(Split.of(noise))))
        rows = jnp.concatenate([jnp.sqrt(condensed) * jnp.concatenate([phi[None], noise]), v])
        return rows, np.repeat([1.0, -1.0, 1.0], [1, self.samples, self.columns])[:, None]

    def factors(self, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array]:
        rows, signs = self._occupied(coefficients)
        if self.basis.species:  # Each species keeps its atoms, so there is no coherence between two.
            rows = (rows[:, None] * self.basis.owners).reshape(-1, self.modes)
            signs = np.repeat(signs, self.species_count, 0)
        return rows, signs * rows

    def depletion(self, coefficients: Array) -> Array:
        return self.cloud(coefficients).v.square.sum() + self.beyond(coefficients).sum()

    def condensate(self, coefficients: Array) -> Array:
        return self.turned(coefficients)[0]

    def _distributions(self, coefficients: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Those of the condensed and of the depleted atoms: over the points, and over the momenta."""
        rows, signs = self._occupied(coefficients)

        def summed(rows: Array) -> tuple[Array, Array]:
            each = signs * Split.of(rows).square
            return each[: -self.columns].sum(0), each[-self.columns :].sum(0)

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

    def shares(self, coefficients: Array, orbitals: Array | None) -> Array:
        return jnp.stack([condensed + depleted for condensed, depleted in self._distributions(coefficients)])

    def _beyond_over_condensed(self, coefficients: Array) -> Array:
        """For each species. It broadcasts over the points."""
        rows, signs = self._occupied(coefficients)
        condensed = (signs * Split.of(rows).square)[: -self.columns].sum(0)
        return per_species(self.beyond(coefficients), self.species_count) / per_species(condensed, self.species_count)

    def slow_factors(self, coefficients: Array, orbitals: Array | None) -> tuple[Array, Array]:
        left, right = self.factors(coefficients, orbitals)
        is_condensed = np.repeat(np.arange(1 + self.samples + self.columns) <= self.samples, self.species_count)
        return left, right * (1 - is_condensed[:, None] * self._beyond_over_condensed(coefficients))

    def edge_shares(self, coefficients: Array, orbitals: Array | None) -> Array:
        """Without the shift, whose noise or growth would reach any edge, and has a warning of its own.

        Depleted atoms reach every momentum of any grid, so only the condensate's momenta count.
        """
        phi, cloud = self.parts(coefficients)
        depleted = cloud.v.square.sum(0)
        in_momentum = Split.of(self.space.to_momentum(phi.whole)).square
        return jnp.abs(1 - depleted.sum()) * jnp.stack([phi.square, in_momentum]) + depleted * np.array([[1], [0]])

    def reduce(self, coefficients: Array, order: int) -> Array:
        if order < 2:
            left, right = self.factors(coefficients, None)
            return pack(left.T @ right.conj()) if order else jnp.ones((1, 1))
        phi, (shift, u, v) = self.parts(coefficients)
        return from_tensor(pack(tangents.pair_tensor(phi.whole, shift.whole[0], u.whole, v.whole)))

    def fluctuations(self, coefficients: Array, particles: Array) -> Fluctuations:
        (phi, cloud), factors = self.parts(coefficients), self.factors(coefficients, None)
        how = self.samples > 0, self._pair_weights, self.depleted_atoms_fluctuate
        return Fluctuations(phi, cloud, factors, particles, self.space, *how)

    def interaction(self, fields: Potentials, orbitals: Array | None) -> Interaction:
        return Applied(fields)

    def mean(self, coefficients: Array, h: Array | Action, v: Interaction, particles: Array) -> Array:
        return particles * tangents.mean(
            Energy.of(h, v, self.basis.particle_counts(particles)), *self.parts(coefficients)
        )

    def pair_mean(self, coefficients: Array, v: Interaction, particles: Array) -> Array:
        return self.mean(coefficients, nothing, v, particles)

    def column_size(self, coefficients: Array) -> Array:
        """The root mean square of their norms, which is about 1/√N."""
        return jnp.sqrt(self.parts(coefficients)[1].u.square.sum() / self.columns + TINY)
