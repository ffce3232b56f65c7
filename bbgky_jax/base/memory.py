"""Refuse work that cannot fit in memory, before any of it is allocated."""

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

from .devices import gpu_room

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
_ALIGNMENT = 64  # Bytes, as XLA wants them.
_SURELY_FITS = 2**26  # Bytes. Asking for the limits would take longer than such work.


class TooLarge(ValueError):
    pass


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of this process's control group and of every one above it, in either version of cgroups."""
    places = [(CGROUPS, "/", "memory.max"), (CGROUPS / "memory", "/", "memory.limit_in_bytes")]
    for line in OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.exists() else ():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            root, _, name = places[bool(controllers)]
            places.append((root, group, name))
    for root, group, name in places:
        for level in (PurePosixPath(group), *PurePosixPath(group).parents):
            with contextlib.suppress(OSError, ValueError):  # There is no such file, or it says "max".
                yield int((root / level.relative_to("/") / name).read_text())


def tasks_on_node() -> int:
    """How many Open MPI or SLURM has started here. Of a list such as 4(x2),3 the largest count is taken."""
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in os.environ:
        return int(os.environ["OMPI_COMM_WORLD_LOCAL_SIZE"])
    if "SLURM_PTY_PORT" in os.environ:  # It is an interactive shell, whose other tasks do nothing.
        return 1
    counts = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return max(map(int, counts), default=1)


def _host_room() -> int:
    process = psutil.Process()
    used = process.memory_info()
    shared = min([psutil.virtual_memory().total, *_cgroup_limits()])
    rooms = [shared // tasks_on_node() - used.rss]
    for kind, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", used.rss))):  # ulimit -v and -d
        if hasattr(psutil, kind) and (limit := process.rlimit(getattr(psutil, kind))[0]) != psutil.RLIM_INFINITY:
            rooms.append(limit - taken)
    return max(min(rooms), 0)


def capacity(on_host: bool = False) -> int:
    """The bytes that this process may still take on the default device, and with `on_host` on the host as well."""
    gpu = gpu_room()
    if gpu is None:
        return _host_room()
    return min(gpu, _host_room()) if on_host else gpu


@contextlib.contextmanager
def allocating() -> Iterator[None]:
    """Turn a failed allocation into words."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        signs = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc", "Cannot allocate memory")
        if not isinstance(error, MemoryError) and not any(sign in str(error) for sign in signs):
            raise
        raise TooLarge("The memory ran out. Lower the order, the modes or the number of saves.") from None


def magnitude(count: float) -> str:
    return f"{round(count):,}" if count < 1e12 else f"about 1e{math.log10(count):.0f}"


def require(size: float, what: str, remedy: str | Callable[[float], str], *, on_host: bool = True) -> None:
    """Raise unless `size` bytes fit. Tables and results pass through the host, and a program's workspace does not.

    The remedy may be a function of the share that would fit.
    """
    if size <= _SURELY_FITS or size <= (room := capacity(on_host)):
        return
    needed = f"{size / 2**30:.1f}" if size < 2**37 else magnitude(size // 2**30)
    where = ""
    if gpu_room() is not None:
        where = " on the host" if room < capacity() else " on the GPU"
    raise TooLarge(
        f"{what} is too large: it needs roughly {needed} GiB of memory, and {room / 2**30:.1f} GiB are left{where}. "
        + (remedy if isinstance(remedy, str) else remedy(room / size))
    )


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, at an address at which a program on a CPU reads it without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)
