"""Steps of the order "bogoliubov", a few columns at a time.

The condensate does not feel the columns, and those do not feel each other. So a step first takes φ through all its
stages. Then each block of columns goes through them while it is in the cache, and no stage of the whole state is ever
held. The columns all obey one linear equation, so the error of a mixture of them, the probe, is that of all.
"""

import abc
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, Scalar, Split, held, in_blocks, on_devices
from ...dynamics.representations.bogoliubov import Bogoliubov
from ...dynamics.right_hand_side import Equation
from ...fields.rows import Cloud
from ..schedule import Span
from ..term import Segment
from .base import AbstractOneStep


class Probe(NamedTuple):
    phi: Split
    cloud: Cloud  # Of one column, and no shift.


def _probe(phi: Split, cloud: Cloud) -> Probe:
    """The signs are arbitrary, but fixed."""
    count = len(cloud.u.real)
    weights = np.random.default_rng(0).choice([-1.0, 1.0], (1, count)) / np.sqrt(count)
    return held(Probe(phi, Cloud(cloud.shift[:0], *(x.map(lambda rows: weights @ rows) for x in cloud[1:]))))


def _blocks(cloud: Cloud, width: int, multiple: int) -> Cloud:
    """Along a new first axis, whose length is such a multiple. Blocks that are left over hold zeros.

    Each has one share of the shift: that of its one column, or else the whole in the first block.
    """
    count = -(-len(cloud.u.real) // (width * multiple)) * multiple
    width = -(-len(cloud.u.real) // count)

    def cut(rows: Array, each: int) -> Array:
        return jnp.pad(rows, ((0, count * each - len(rows)), (0, 0))).reshape(count, each, -1)

    return Cloud(*(x.map(partial(cut, each=each)) for x, each in zip(cloud, (1, width, width))))


def _whole(blocks: Cloud, kind: Bogoliubov) -> Cloud:
    shift, u, v = (x.map(lambda rows: rows.reshape(-1, kind.modes)[: kind.columns]) for x in blocks)
    return Cloud(shift if kind.samples else blocks.shift.sum(0), u, v)


def size_of(rows: Split) -> Array:
    return jnp.sqrt(rows.square.sum())


class ByColumns(AbstractOneStep):
    devices: tuple[jax.Device, ...] = eqx.field(static=True)  # That share the blocks.

    @property
    @abc.abstractmethod
    def block_points(self) -> int:
        """Columns times points in a block that stays in a CPU's cache."""

    @abc.abstractmethod
    def lead(self, equation: Equation, span: Span, phi: Split) -> tuple[Split, PyTree]:
        """φ after the step, and what the columns need to know of its stages."""

    @abc.abstractmethod
    def follow(self, equation: Equation, stages: PyTree, cloud: Cloud, first: Scalar = 0.0) -> Cloud:
        """`first` is 1 for the block whose shift feels the momenta beyond the grid."""

    @abc.abstractmethod
    def errors(
        self, equation: Equation, span: Span, stages: PyTree, before: Probe, after: Probe
    ) -> tuple[Array, Array]:
        """The sizes of the errors of φ and of the probe."""

    def _follow_all(self, equation: Equation, stages: PyTree, cloud: Cloud, at_once: int) -> Cloud:
        kind = cast(Bogoliubov, equation.representation)
        blocks = _blocks(cloud, 1 if kind.samples else at_once, len(self.devices))
        firsts, together = jnp.eye(1, len(blocks.u.real))[0], at_once if kind.samples and at_once > 1 else None

        def own_part(shared: tuple[Equation, PyTree], blocks: Cloud, firsts: Array) -> Cloud:
            # Under grad, the stages of a block are computed again, and not kept for all.
            follow = jax.checkpoint(lambda both: self.follow(*shared, *both), prevent_cse=False)
            return jax.lax.map(follow, (blocks, firsts), batch_size=together)

        return _whole(on_devices(own_part, self.devices, (equation, stages), blocks, firsts), kind)

    def advance(self, terms: object, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> tuple[Array, Array]:
        equation, span = args.equation, Span(args.clock, t0, t1)
        kind = cast(Bogoliubov, equation.representation)
        coefficients = kind.unflatten(y0)[0]
        start, cloud = kind.parts(coefficients)[0], kind.cloud(coefficients)
        phi, stages = self.lead(equation, span, start)
        follow_all = partial(self._follow_all, equation, stages, cloud)
        moved = in_blocks(follow_all, kind.columns, kind.modes, self.block_points)
        y1 = jnp.concatenate([kind.joined(phi, moved, kind.beyond(coefficients)).ravel(), y0[kind.size :]])

        before, after = _probe(start, cloud), _probe(phi, moved)
        of_phi, of_probe = self.errors(held(equation), held(span), held(stages), before, after)
        # No entry errs by more than the norm of its row's error. The columns err in proportion to their size.
        relative = of_probe / (size_of(before.cloud.u) + TINY)
        by_row = jnp.concatenate([of_phi[None], jnp.full(kind.shape[1] - 1, relative)])
        error = kind.magnitudes(held(coefficients)).reshape(kind.shape) * by_row[:, None]
        return y1, jnp.pad(error.ravel(), (0, len(y0) - kind.size))
