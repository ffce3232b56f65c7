"""Wavefunctions with a fixed number of particles in each group of modes, and a cap on those outside its first mode.

A group is a species. With a cap, the size does not depend on the number of particles, so a condensate of any size fits.
The states of one group are in the order of `number_states`, so a higher cap only appends states.
"""

import itertools
import math
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.split import gram, transform
from .basis import dimension, number_states, state_index
from .kernels import lift, take
from .operators import from_tensor


def _occupations(modes: int, particles: int, cap: int) -> np.ndarray:
    return number_states(modes, cap) + (particles - cap) * np.eye(1, modes, dtype=np.int64)


def _addition(modes: int, particles: int, cap: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """As `tables.addition`, with the weight zero where the sum is beyond the cap."""
    others = _occupations(modes, particles - order, min(cap, particles - order))
    index, weight = (
        np.zeros((dimension(modes, order), len(others)), np.int32),
        np.ones((dimension(modes, order), len(others))),
    )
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

    rows: Any  # Their number states among those of all the modes.
    source: Any  # For each and each state that is left, the state that it comes from.
    weight: Any
    target: Any  # The inverse table, into the flat pieces.
    target_weight: Any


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
            row, column = np.nonzero(weight)
            target, target_weight = np.zeros((len(index), self.size), np.int32), np.zeros((len(index), self.size))
            target[row, index[row, column]], target_weight[row, index[row, column]] = (
                row * index.shape[1] + column,
                weight[row, column],
            )
            found.append(Block(state_index([np.concatenate(x) for x in taken]), index, weight, target, target_weight))
        return found


class Fock(eqx.Module):
    """A sector's tables for operators on `order` particles. They are arrays, so other counts share a program."""

    blocks: list[Block]
    occupations: Any
    order: int = eqx.field(static=True)

    def _pieces(self, psi: Array) -> list[Array]:
        return [jnp.stack([take(part, block.source) * block.weight for part in psi]) for block in self.blocks]

    def density(self, psi: Array) -> Array:
        """The complex RDM of that order, over the number states of all the modes."""
        rho = jnp.zeros((dimension(self.occupations.shape[1], self.order),) * 2, complex)
        for block, pieces in zip(self.blocks, self._pieces(psi)):
            part = gram(pieces, pieces).T
            rho = part if part.shape == rho.shape else rho.at[block.rows[:, None], block.rows].set(part)
        return rho * (1 / jnp.trace(rho).real)

    def hamiltonian(self, h: Any, v: Array) -> tuple[Array, Any]:
        """H as an operator of that order and a diagonal. `h` may be None. A dense v needs order 2, unless N = 1."""
        n = self.occupations
        h = jnp.zeros(v.shape[:1] * 2) if h is None else h
        if self.order == 2:
            return from_tensor(v) + lift(h + 0j, len(h), 1, 2) * (1 / (n[0].sum() - 1)), 0.0
        if v.ndim == 4:
            return h, 0.0
        w = jnp.diag(v) if v.ndim == 1 else v
        return h, (((n @ w) * n).sum(-1) - n @ jnp.diagonal(w)) / 2

    def _parts(self, operator: Array) -> list[Array]:
        return [operator if len(b.rows) == len(operator) else operator[b.rows[:, None], b.rows] for b in self.blocks]

    def apply(self, hamiltonian: tuple[Array, Any], psi: Array) -> Array:
        image = hamiltonian[1] * psi
        for block, operator, pieces in zip(self.blocks, self._parts(hamiltonian[0]), self._pieces(psi)):
            flat = transform(operator, pieces).reshape(2, -1)
            image += jnp.stack([(take(part, block.target) * block.target_weight).sum(0) for part in flat])
        return image

    def diagonal(self, hamiltonian: tuple[Array, Any]) -> Array:
        parts = zip(self.blocks, self._parts(hamiltonian[0]))
        return hamiltonian[1] + sum(jnp.diagonal(operator).real @ block.target_weight**2 for block, operator in parts)


@lru_cache(4)
def fock_tables(sector: Sector, order: int) -> Fock:
    return Fock(sector.blocks(order), sector.occupations(), order)
