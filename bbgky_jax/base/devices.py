"""The devices that this process computes on."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec


def local_devices() -> list[jax.Device]:
    """The devices of the default platform, or the one device that was made the default."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def gpu_room() -> int | None:
    """The bytes that are free on the default device. None if it has no memory of its own."""
    statistics = local_devices()[0].memory_stats() or {}
    if "bytes_limit" not in statistics:
        return None
    return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)


def along_first_axis(devices: Sequence[jax.Device]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("members",), axis_types=(AxisType.Auto,)), PartitionSpec("members"))
