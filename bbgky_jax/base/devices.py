"""The devices that this process computes on."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


def local_devices() -> list[jax.Device]:
    """Those of the default platform, or the one device that was made the default."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def card_room() -> int | None:
    """The bytes that are free on the default device. None if it has no memory of its own."""
    statistics = local_devices()[0].memory_stats() or {}
    if "bytes_limit" not in statistics:
        return None
    return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)


def along_first_axis(devices: Sequence[jax.Device]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("members",), axis_types=(AxisType.Auto,)), PartitionSpec("members"))


def on_devices(f: Callable[..., PyTree], devices: Sequence[jax.Device], shared: PyTree, *batches: PyTree) -> PyTree:
    """f(shared, *batches), with each device taking an equal part of their first axis. Each gets the whole value."""
    if len(devices) == 1:
        return f(shared, *batches)
    sharding, (arrays, rest) = along_first_axis(devices), eqx.partition(shared, eqx.is_array)
    split, whole = sharding.spec, PartitionSpec()

    def part(arrays: PyTree, batches: tuple[PyTree, ...]) -> PyTree:
        return f(eqx.combine(arrays, rest), *batches)

    mapped = jax.shard_map(part, mesh=sharding.mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    return jax.lax.with_sharding_constraint(mapped(arrays, batches), NamedSharding(sharding.mesh, whole))
