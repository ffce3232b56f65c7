"""Refuse work that cannot fit in memory, before any of it is allocated."""

import math
from pathlib import Path

import jax
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(ValueError):
    pass


def capacity() -> int:
    """Bytes on the default device: an accelerator's memory, or the machine's within any container limit."""
    chosen = jax.default_device.value
    statistics = (chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]).memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def magnitude(count: float) -> str:
    return f"{round(count):,}" if count < 1e12 else f"about 1e{math.log10(count):.0f}"


def require(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes fit."""
    if size > 2**26 and size > capacity():
        raise TooLarge(
            f"{what} is too large: it needs roughly {magnitude(size // 2**30 + 1)} GiB of memory, "
            f"and there are {capacity() / 2**30:.1f} GiB. {remedy}"
        )
