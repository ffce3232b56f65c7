"""Mode functions or Wigner samples, in groups that stay in a cache and that devices can share.

The mode functions do not feel each other, and the 1/N correction is a sum over them. So each group has a part of it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, Scalar, in_blocks, mesh_of, on_devices, parts_of
from .rows import Quasiparticles

# Of what all groups share, of one group, and of a number that is 1 for the first group and else 0.
OfGroup = Callable[[PyTree, Quasiparticles, Scalar], Quasiparticles]
_CACHED = 2**13  # Points of samples that stay in a CPU's cache through a step.
_FEWEST_MODES = 4  # That share one condensate, even if they then outgrow the cache.


def _grouped(quasiparticles: Quasiparticles, width: int, multiple: int) -> Quasiparticles:
    """The groups along a new first axis, whose length is such a multiple. Groups that are left over hold zeros.

    Each has one part of the 1/N correction: that of its one mode function, or else the whole in the first group.
    """
    count = -(-len(quasiparticles.u.real) // (width * multiple)) * multiple
    width = -(-len(quasiparticles.u.real) // count)

    def cut(rows: Array, each: int) -> Array:
        return jnp.pad(rows, ((0, count * each - len(rows)), (0, 0))).reshape(count, each, -1)

    return Quasiparticles(*(x.map(partial(cut, each=each)) for x, each in zip(quasiparticles, (1, width, width))))


def in_groups(f: OfGroup, shared: PyTree, quasiparticles: Quasiparticles, cached: int | None = None) -> Quasiparticles:
    """f of each group.

    The 1/N correction has one row, or one for each mode function. `cached` points fit into a CPU's cache.
    """
    pairs, points = quasiparticles.u.real.shape
    mesh = mesh_of(quasiparticles.u.real)
    own_deltas = len(quasiparticles.delta_phi.real) > 1

    def with_width(at_once: int) -> Quasiparticles:
        if at_once == pairs and mesh is None and not own_deltas:
            return f(shared, quasiparticles, 1.0)
        groups = _grouped(quasiparticles, 1 if own_deltas else at_once, parts_of(mesh))
        firsts = jnp.eye(len(groups.u.real), 1)

        def own_part(shared: PyTree, batch: tuple[Quasiparticles, Array]) -> Quasiparticles:
            def one(group: tuple[Quasiparticles, Array]) -> Quasiparticles:
                return f(shared, group[0], group[1][0])

            if own_deltas and at_once >= len(batch[1]):
                return jax.vmap(one)(batch)
            return jax.lax.map(one, batch, batch_size=at_once if own_deltas and at_once > 1 else None)

        groups = on_devices(own_part, mesh, shared, (groups, firsts))
        delta_phi, u, v = (x.map(lambda rows: rows.reshape(-1, points)[:pairs]) for x in groups)
        return Quasiparticles(delta_phi if own_deltas else groups.delta_phi.sum(0), u, v)

    return in_blocks(with_width, pairs, points, cached or pairs * points)


def through_modes(
    f: Callable[..., Quasiparticles], shared: PyTree, quasiparticles: Quasiparticles, samples: int, cached: int
) -> Quasiparticles:
    """`in_groups` for a step of a state, whose last `samples` mode functions each have their own 1/N correction.

    For those, f gets None in place of the number that marks the first group.
    """

    def of_group(leads: bool, shared: PyTree, group: Quasiparticles, first: Scalar) -> Quasiparticles:
        # Under grad, the stages of a group are computed again, and not kept for all.
        return jax.checkpoint(partial(f, shared), prevent_cse=False)(group, first if leads else None)

    cached = max(cached, _FEWEST_MODES * quasiparticles.u.real.shape[1])
    if not samples:
        return in_groups(partial(of_group, True), shared, quasiparticles, cached)
    count = len(quasiparticles.u.real) - samples
    exact = Quasiparticles(
        quasiparticles.delta_phi[:count].sum(0, keepdims=True), quasiparticles.u[:count], quasiparticles.v[:count]
    )
    exact = in_groups(partial(of_group, True), shared, exact, cached)
    exact = exact._replace(delta_phi=exact.delta_phi * np.eye(count, 1))
    random = in_groups(partial(of_group, False), shared, Quasiparticles(*(x[count:] for x in quasiparticles)), cached)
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
