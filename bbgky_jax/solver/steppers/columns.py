"""Steps of the order "bogoliubov", a few columns at a time.

The condensate does not feel the columns, and those do not feel each other. So a step first takes φ through all its
stages. Then each block of columns goes through them while it is in the cache, and no stage of the whole state is ever
held. The columns all obey one linear equation, so the error of a mixture of them, the probe, is that of all.
"""

import abc
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import (
    DOUBLE,
    TINY,
    Array,
    Scalar,
    Split,
    full_products,
    held,
    like,
    mesh_of,
    on_each,
    rounded,
    shared_out,
)
from ...dynamics.representations.bogoliubov import Bogoliubov
from ...dynamics.right_hand_side import Equation
from ...fields.groups import in_groups
from ...fields.rows import Cloud
from ..probe import probe_tolerance
from ..schedule import Span
from ..term import Segment
from .base import AbstractOneStep

_FEWEST_COLUMNS = 3  # That carry one shift, even if they then outgrow the cache.


class Probe(NamedTuple):
    phi: Split
    cloud: Cloud  # Of one column, and no shift.


def _probe(phi: Split, cloud: Cloud) -> Probe:
    """The signs are arbitrary, but fixed."""
    count = len(cloud.u.real)
    weights = np.random.default_rng(0).choice([-1.0, 1.0], (1, count)) / np.sqrt(count)

    def mixed(rows: Array) -> Array:
        return shared_out(like(weights, rows) @ rows, mesh_of(rows))  # Else the devices would gather all the rows.

    return held(Probe(phi, Cloud(cloud.shift[:0], cloud.u.map(mixed), cloud.v.map(mixed))))


def size_of(rows: Split) -> Array:
    return jnp.sqrt(rounded(rows, DOUBLE).square.sum())


class ByColumns(AbstractOneStep):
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
        self, equation: Equation, span: Span, stages: PyTree, before: Probe, after: Probe, weight: Array
    ) -> tuple[Array, Array]:
        """The sizes of the errors of φ and of the probe. An error in u counts with at least this `weight`."""

    def _follow_all(self, equation: Equation, stages: PyTree, cloud: Cloud) -> Cloud:
        def follow_group(leads: float, shared: tuple[Equation, PyTree], group: Cloud, first: Scalar) -> Cloud:
            # Under grad, the stages of a group are computed again, and not kept for all.
            return jax.checkpoint(partial(self.follow, *shared), prevent_cse=False)(group, leads * first)

        def follow(leads: float, cloud: Cloud, cached: int) -> Cloud:
            return in_groups(partial(follow_group, leads), (equation, stages), cloud, cached)

        kind = cast(Bogoliubov, equation.representation)
        cached = max(self.block_points, _FEWEST_COLUMNS * kind.modes)
        if not kind.samples:
            return follow(1.0, cloud, cached)
        count = kind.columns - kind.samples
        exact = Cloud(cloud.shift[:count].sum(0, keepdims=True), cloud.u[:count], cloud.v[:count])
        exact = follow(1.0, exact, cached)
        exact = exact._replace(shift=exact.shift * np.eye(count, 1))
        random = follow(0.0, Cloud(*(x[count:] for x in cloud)), self.block_points)
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), exact, random)

    def advance(self, terms: object, t0: Scalar, t1: Scalar, y0: Array, args: Segment) -> tuple[Array, Array]:
        equation, span = args.equation, Span(args.clock, t0, t1)
        kind = cast(Bogoliubov, equation.representation)
        coefficients = equation.placed(y0)
        start, cloud = rounded((kind.parts(coefficients)[0], kind.cloud(coefficients)), equation.precision)
        with full_products(equation.precision):
            phi, stages = on_each(equation.mesh, self.lead, equation, span, start)
            moved = self._follow_all(equation, stages, cloud)
            before, after = _probe(start, cloud), _probe(phi, moved)
            # The columns are tangents, so under a derivative they stand in for the probe of other methods.
            weight = args.limits.differentiated * args.limits.atol / probe_tolerance(equation, args.limits.atol)
            errors = on_each(equation.mesh, self.errors, *held((equation, span, stages, before, after, weight)))
        y1 = equation.placed(kind.joined(*rounded((phi, moved), DOUBLE), kind.beyond(coefficients)))

        # No entry errs by more than the norm of its row's error. The columns err in proportion to their size.
        of_phi, of_probe = errors
        relative = of_probe / (size_of(before.cloud.u) + TINY)
        by_row = jnp.concatenate([of_phi[None], jnp.full(kind.shape[1] - 1, relative)])
        return y1, jnp.broadcast_to(kind.magnitudes(held(coefficients)) * by_row[:, None], kind.shape)
