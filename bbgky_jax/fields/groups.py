"""The columns of a cloud, or the samples of an ensemble, in groups that stay in a cache and that devices can share.

The columns do not feel each other, and the shift is a sum over them. So each group has a share of the shift.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, in_blocks, mesh_of, on_devices, parts_of
from .rows import Cloud

# Of what all groups share, of one group, and of a number that is 1 for the first group and else 0.
OfGroup = Callable[[PyTree, Cloud, Scalar], Cloud]
_CACHED = 2**13  # Points of samples that stay in a CPU's cache through a step.
_FEWEST_COLUMNS = 4  # That share one condensate, even if they then outgrow the cache.


def _grouped(cloud: Cloud, width: int, multiple: int) -> Cloud:
    """Along a new first axis, whose length is such a multiple. Groups that are left over hold zeros.

    Each has one share of the shift: that of its one column, or else the whole in the first group.
    """
    count = -(-len(cloud.u.real) // (width * multiple)) * multiple
    width = -(-len(cloud.u.real) // count)

    def cut(rows: Array, each: int) -> Array:
        return jnp.pad(rows, ((0, count * each - len(rows)), (0, 0))).reshape(count, each, -1)

    return Cloud(*(x.map(partial(cut, each=each)) for x, each in zip(cloud, (1, width, width))))


def in_groups(f: OfGroup, shared: PyTree, cloud: Cloud, cached: int | None = None) -> Cloud:
    """f of each group. The shift has one row, or one for each column. `cached` points fit into a CPU's cache."""
    columns, points = cloud.u.real.shape
    mesh = mesh_of(cloud.u.real)
    own_shares = len(cloud.shift.real) > 1

    def with_width(at_once: int) -> Cloud:
        if at_once == columns and mesh is None and not own_shares:
            return f(shared, cloud, 1.0)
        groups = _grouped(cloud, 1 if own_shares else at_once, parts_of(mesh))
        firsts = jnp.eye(len(groups.u.real), 1)

        def own_part(shared: PyTree, batch: tuple[Cloud, Array]) -> Cloud:
            def one(group: tuple[Cloud, Array]) -> Cloud:
                return f(shared, group[0], group[1][0])

            if own_shares and at_once >= len(batch[1]):
                return jax.vmap(one)(batch)
            return jax.lax.map(one, batch, batch_size=at_once if own_shares and at_once > 1 else None)

        groups = on_devices(own_part, mesh, shared, (groups, firsts))
        shift, u, v = (x.map(lambda rows: rows.reshape(-1, points)[:columns]) for x in groups)
        return Cloud(shift if own_shares else groups.shift.sum(0), u, v)

    return in_blocks(with_width, columns, points, cached or columns * points)


def through_columns(f: Callable[..., Cloud], shared: PyTree, cloud: Cloud, samples: int, cached: int) -> Cloud:
    """`in_groups` for a step of a state, whose last columns are so many random ones with shifts of their own.

    For those, f gets None in place of the number that marks the first group.
    """

    def of_group(leads: bool, shared: PyTree, group: Cloud, first: Scalar) -> Cloud:
        # Under grad, the stages of a group are computed again, and not kept for all.
        return jax.checkpoint(partial(f, shared), prevent_cse=False)(group, first if leads else None)

    cached = max(cached, _FEWEST_COLUMNS * cloud.u.real.shape[1])
    if not samples:
        return in_groups(partial(of_group, True), shared, cloud, cached)
    count = len(cloud.u.real) - samples
    exact = Cloud(cloud.shift[:count].sum(0, keepdims=True), cloud.u[:count], cloud.v[:count])
    exact = in_groups(partial(of_group, True), shared, exact, cached)
    exact = exact._replace(shift=exact.shift * np.eye(count, 1))
    random = in_groups(partial(of_group, False), shared, Cloud(*(x[count:] for x in cloud)), cached)
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), exact, random)


def each_sample(f: Callable[[PyTree, PyTree], PyTree], shared: PyTree, samples: PyTree) -> PyTree:
    """f(shared, sample) along the first axis. Under grad, each block is computed again, and not kept."""

    def own_part(shared: PyTree, samples: PyTree) -> PyTree:
        first = jax.tree.leaves(samples)[0]

        def in_blocks_of(most: int) -> PyTree:
            width = max(k for k in range(1, most + 1) if len(first) % k == 0)  # A remainder would be compiled apart.
            if width == 1:
                return jax.lax.map(jax.checkpoint(partial(f, shared), prevent_cse=False), samples)
            blocks = jax.tree.map(lambda x: x.reshape(-1, width, *x.shape[1:]), samples)
            found = jax.lax.map(jax.checkpoint(jax.vmap(partial(f, shared)), prevent_cse=False), blocks)
            return jax.tree.map(lambda x: x.reshape(len(first), *x.shape[2:]), found)

        return in_blocks(in_blocks_of, len(first), first.shape[-1] - 1 or 1, _CACHED)

    first = jax.tree.leaves(samples)[0]
    mesh = mesh_of(first) if len(first) % parts_of(mesh_of(first)) == 0 else None
    return on_devices(own_part, mesh, shared, samples, 0)
