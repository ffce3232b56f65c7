"""Steps of the order "bogoliubov", a few columns at a time.

The condensate does not feel the columns, and those do not feel each other. So a step first takes φ through all its
stages. Then each block of columns goes through them while it is in the cache, and no stage of the whole state is ever
held. The columns all obey one linear equation, so the error of a mixture of them, the probe, is that of all.
"""

import abc
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import TINY, Array, Scalar, Split, held
from ..dynamics.equations.bogoliubov import Cloud
from ..dynamics.representations.bogoliubov import Bogoliubov
from ..dynamics.right_hand_side import Equation
from .schedule import Clock
from .wrapped import AbstractOneStep


def _probe(cloud: Cloud) -> Cloud:
    """The signs are arbitrary, but fixed."""
    count = len(cloud.u.real)
    weights = np.random.default_rng(0).choice([-1.0, 1.0], (1, count)) / np.sqrt(count)
    return Cloud(cloud.shift * 0.0, *(x.map(lambda rows: weights @ rows) for x in cloud[1:]))


def _blocks(cloud: Cloud, width: int) -> Cloud:
    """Along a new first axis. The first block has the shift, and the last is filled up with columns of zeros."""
    count = -(-len(cloud.u.real) // width)
    width = -(-len(cloud.u.real) // count)

    def cut(rows: Array, each: int) -> Array:
        return jnp.pad(rows, ((0, count * each - len(rows)), (0, 0))).reshape(count, each, -1)

    return Cloud(*(x.map(lambda rows, each=each: cut(rows, each)) for x, each in zip(cloud, (1, width, width))))


def _whole(blocks: Cloud, columns: int) -> Cloud:
    u, v = (x.map(lambda rows: rows.reshape(-1, rows.shape[-1])[:columns]) for x in blocks[1:])
    return Cloud(blocks.shift.sum(0), u, v)


def size_of(rows: Split) -> Array:
    return jnp.sqrt(rows.square.sum())


class ByColumns(AbstractOneStep):
    """The solve's `args` are the equation and the clock."""

    @property
    @abc.abstractmethod
    def block_points(self) -> int:
        """Columns times points in a block."""

    @abc.abstractmethod
    def lead(self, equation: Equation, clock: Clock, s0: Scalar, s1: Scalar, phi: Split) -> tuple[Split, PyTree]:
        """φ after the step, and what the columns need to know of its stages."""

    @abc.abstractmethod
    def follow(self, equation: Equation, stages: PyTree, cloud: Cloud) -> Cloud: ...

    @abc.abstractmethod
    def errors(
        self, equation: Equation, clock: Clock, s0: Scalar, s1: Scalar, phi: Split, stages: PyTree, probe: Cloud
    ) -> tuple[Array, Array]:
        """The sizes of the errors of φ and of the probe."""

    def advance(
        self, terms: object, t0: Scalar, t1: Scalar, y0: Array, args: tuple[Equation, Clock]
    ) -> tuple[Array, Array]:
        equation, clock = args
        kind = cast(Bogoliubov, equation.representation)
        coefficients = kind.unflatten(y0)[0]
        start, cloud = kind.parts(coefficients)
        phi, stages = self.lead(equation, clock, t0, t1, start)
        # Under grad, the stages of a block are computed again, and not kept for all.
        follow = jax.checkpoint(lambda block: self.follow(equation, stages, block), prevent_cse=False)
        blocks = jax.lax.map(follow, _blocks(cloud, max(self.block_points // kind.modes, 1)))
        y1 = jnp.concatenate([kind.joined(phi, _whole(blocks, kind.columns)).ravel(), y0[kind.size :]])
        probe = _probe(held(cloud))
        of_phi, of_probe = self.errors(*held((equation, clock, t0, t1, start, stages)), probe)
        error = jnp.maximum(of_phi, of_probe / (size_of(probe.u) + TINY))
        return y1, jnp.where(jnp.arange(len(y0)) == 0, error, 0.0)  # The first entry is of φ, and so has the unit 1.
