"""Batches over all the devices of this process."""

from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import PyTree

from ..base import along_first_axis, array_module, devices_taken, is_traced, local_devices, mesh_of, on_host, program


@program
def _mapped(
    f: Callable[..., PyTree], batch: PyTree, shared: tuple[PyTree, ...], sharding: NamedSharding | None
) -> PyTree:
    if sharding is not None:
        batch = eqx.filter_shard(batch, sharding)
    with devices_taken():
        return eqx.filter_vmap(lambda member: f(member, *shared))(batch)


def map_devices(f: Callable[..., PyTree], batch: PyTree, *shared: PyTree) -> PyTree:
    """Map a function over a batch, which is split over the local devices.

    It is compiled, and `f` may hold gradients of solves. A gradient of the whole map is sharded too.

    Args:
        f: It is called as f(member, *shared).
        batch: A pytree with the members along its first axis.
        *shared: Arguments that all members have in common.

    Returns:
        The values of `f`, stacked along a first axis.

    Examples:
        >>> print(bb.map_devices(lambda x, factor: factor * x, np.arange(3.0), 2.0))
        [0. 2. 4.]
    """
    lengths = {np.shape(x)[:1] for x in jax.tree.leaves(batch) if eqx.is_array(x)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"The arrays of batch must share a first axis that counts the members, not {sorted(lengths)}.")
    devices = local_devices()
    (count,) = lengths.pop()
    if len(devices) == 1:
        return _mapped(f, batch, shared, None)
    shared = jax.tree.map(lambda x: x if is_traced(x) or mesh_of(x) is None else on_host(x), shared)
    index = np.minimum(np.arange(count + -count % len(devices)), count - 1)
    padded = jax.tree.map(lambda x: array_module(x).asarray(x)[index] if eqx.is_array(x) else x, batch)
    out = _mapped(f, padded, shared, along_first_axis(devices))
    return out if len(index) == count else jax.tree.map(lambda x: x[:count] if eqx.is_array(x) else x, out)


def stack(trees: list[PyTree]) -> PyTree:
    """Pytrees of one structure as one, with a new first axis on every array."""
    return jax.tree.map(lambda *x: np.stack(x) if eqx.is_array(x[0]) else x[0], *trees)


def signature(tree: PyTree) -> Hashable:
    """Equal for pytrees that can be stacked, and that share one compilation."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(x.shape if eqx.is_array(x) else x for x in leaves)
