"""Wavefunctions with a fixed number of particles in each group of modes, and a cap on those outside its first mode.

A group is a species. With a cap, the size does not depend on the number of particles, so a condensate of any size fits.
The states of one group are in the order of `number_states`, so a higher cap only appends states.
ψ has shape (2, states): its real and its imaginary part.
"""

import itertools
import math
from functools import lru_cache, reduce
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy

from ..base import Array, Scalar, gram, transform
from .basis import dimension, number_states, state_index
from .interactions import Interaction
from .kernels import lift, opaque, take
from .operators import from_tensor
from .tables import Table, addition

Hamiltonian = tuple[Array, Scalar]  # An operator on as many particles as the tables take out, and a diagonal.
_WRITTEN_OUT = 16  # Up to this many terms, a sum is faster as one fused loop.


def _occupations(modes: int, particles: int, cap: int) -> np.ndarray:
    return number_states(modes, cap) + (particles - cap) * np.eye(1, modes, dtype=np.int64)


def _addition(modes: int, particles: int, cap: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The tables of `tables.addition`, with the weight zero where the sum is beyond the cap."""
    if cap == particles:
        return addition(modes, order, particles - order)
    others = _occupations(modes, particles - order, min(cap, particles - order))
    shape = dimension(modes, order), len(others)
    index = np.zeros(shape, np.int32)
    weight = np.ones(shape)
    for row, added in enumerate(number_states(modes, order)):
        for mode in np.flatnonzero(added):
            for k in range(1, added[mode] + 1):
                weight[row] *= (others[:, mode] + k) / k
        total = others + added
        weight[row] *= (inside := total[:, 0] >= particles - cap)
        total[:, 0] = 0  # The place of a state does not depend on it.
        index[row] = state_index(total) * inside
    return index, np.sqrt(weight)


class Block(NamedTuple):
    """The ways to take out particles with one count in each group."""

    rows: np.ndarray  # Their number states among those of all the modes.
    source: np.ndarray  # For each and each state that is left, the state that it comes from.
    weight: np.ndarray


class Sector(NamedTuple):
    modes: tuple[int, ...]
    particles: tuple[int, ...]
    caps: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(dimension, self.modes, self.caps))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def work(self, order: int) -> int:
        """The entries of the tables that take out this many particles, roughly."""
        left = (dimension(m, min(cap, max(n - order // len(self.modes), 0))) for m, n, cap in zip(*self))
        return dimension(sum(self.modes), order) * math.prod(left)

    def occupations(self) -> np.ndarray:
        """Shape (states, all modes)."""
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        return np.hstack([_occupations(*group)[place] for *group, place in zip(*self, places)]).astype(float)

    def blocks(self, order: int) -> list[Block]:
        found = []
        for counts in itertools.product(*(range(min(order, n) + 1) for n in self.particles)):
            if sum(counts) != order:
                continue
            tables = [_addition(*group) for group in zip(*self, counts)]
            strides = [math.prod(self.shape[k + 1 :]) for k in range(len(tables))]
            index = reduce(
                lambda a, b: (a[:, None, :, None] + b[None, :, None]).reshape(len(a) * len(b), -1),
                (table[0] * stride for table, stride in zip(tables, strides)),
            )
            weight = reduce(np.kron, (table[1] for table in tables))
            taken = itertools.product(*map(number_states, self.modes, counts))
            found.append(Block(state_index([np.concatenate(x) for x in taken]), index, weight))
        return found


def _inverted(block: Block, states: int) -> Table:
    """For each way and each state, the place among the flat pieces that it is put back from."""
    ways, left = block.source.shape
    index = np.zeros((ways, states), np.int32)
    weight = np.zeros((ways, states))
    for way, (sources, weights) in enumerate(zip(block.source, block.weight)):
        used = np.flatnonzero(weights)
        index[way, sources[used]], weight[way, sources[used]] = way * left + used, weights[used]
    return Table(index, weight)


def _merged(flat: Array, table: Table) -> Array:
    index, weight = table
    if len(index) > _WRITTEN_OUT:
        return (take(flat, index) * weight).sum(0)
    return jnp.asarray(sum(take(flat, i) * w for i, w in zip(index, weight)))


class Reduction(eqx.Module):
    """A sector's tables that take out `order` particles. They are arrays, so other counts share a program."""

    blocks: list[Block]
    modes: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def split(self, psi: Array) -> list[Array]:
        """x[:, a, c] = ⟨c| Π_r a_r^{a_r} / √(a_r!) |ψ⟩: what is left of ψ when the number state a is taken out."""
        tables = opaque([(block.source, block.weight) for block in self.blocks])
        return [jnp.stack([take(part, index) * weight for part in psi]) for index, weight in tables]

    def density(self, psi: Array, pieces: list[Array] | None = None) -> Array:
        """The complex RDM. A caller that has split ψ already passes the `pieces`, as XLA does not merge two splits."""
        rho = jnp.zeros((dimension(self.modes, self.order),) * 2, complex)
        for block, x in zip(self.blocks, pieces or self.split(psi)):
            part = gram(x, x).T
            rho = jnp.asarray(part) if part.shape == rho.shape else rho.at[block.rows[:, None], block.rows].set(part)
        return rho * (1 / jnp.trace(rho).real)


class Fock(Reduction):
    """The tables that take particles out of a wavefunction and put them back, so that operators can act."""

    inverses: list[Table]
    occupations: Array

    def hamiltonian(self, h: Array | None, v: Interaction) -> Hamiltonian:
        """The order must be `v.bodies`, unless N is lower."""
        if self.order == 1:
            return jnp.zeros((self.modes,) * 2) if h is None else h, v.diagonal(opaque(self.occupations))
        if h is None:
            return from_tensor(v.tensor), 0.0
        return from_tensor(v.tensor) + lift(h, self.modes, 1, 2) * (1 / (self.occupations[0].sum() - 1)), 0.0

    def _parts(self, operator: Array) -> list[Array]:
        return [operator if len(b.rows) == len(operator) else operator[b.rows[:, None], b.rows] for b in self.blocks]

    def apply(self, hamiltonian: Hamiltonian, psi: Array, pieces: list[Array] | None = None) -> Array:
        image = hamiltonian[1] * psi
        for table, operator, x in zip(opaque(self.inverses), self._parts(hamiltonian[0]), pieces or self.split(psi)):
            image += jnp.stack([_merged(part, table) for part in transform(operator, x).reshape(2, -1)])
        return image

    def diagonal(self, hamiltonian: Hamiltonian) -> Array:
        parts = zip(self.inverses, self._parts(hamiltonian[0]))
        return jnp.add(hamiltonian[1], sum(jnp.diagonal(operator).real @ table.weight**2 for table, operator in parts))


@lru_cache(8)
def reduction_tables(sector: Sector, order: int) -> Reduction:
    return Reduction(sector.blocks(order), sum(sector.modes), order)


@lru_cache(4)
def fock_tables(sector: Sector, order: int) -> Fock:
    blocks = reduction_tables(sector, order).blocks
    inverses = [_inverted(block, sector.size) for block in blocks]
    return Fock(blocks, sum(sector.modes), order, inverses, sector.occupations())


def product_wave(orbital: Array, particles: int) -> Array:
    """All particles in one orbital, as the complex vector ψ_n = √(N! / Π n_r!) Π φ_r^{n_r}."""
    occupations = number_states(len(orbital), particles)
    log_ways = scipy.special.gammaln(particles + 1) - scipy.special.gammaln(occupations + 1).sum(-1)
    n, log_count = opaque((occupations, log_ways))
    # Logarithms avoid overflow at large N. Empty modes bypass them, which keeps the derivative right.
    empty = orbital == 0
    bypass = jnp.where(empty, jnp.where(n == 1, orbital, n == 0), 1.0).prod(-1)
    psi = bypass * jnp.exp(log_count / 2 + (n * jnp.log(jnp.where(empty, 1.0, orbital))).sum(-1))
    return psi / jnp.sqrt(jnp.vdot(psi, psi).real)
