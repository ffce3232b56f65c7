"""The devices that this process computes on."""

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec


def local_devices() -> list[jax.Device]:
    """Those of the default platform, or the one device that was made the default."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def along_first_axis(devices: list[jax.Device]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("members",), axis_types=(AxisType.Auto,)), PartitionSpec("members"))
