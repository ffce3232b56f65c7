"""Compiled programs on disk: JAX's persistent cache, with a default folder, a size limit, and repair.

JAX names an entry by a hash of the lowered program, its own version and the compiler's options. So a changed function
or package never gets an old program.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import stat
import warnings
from collections.abc import Callable
from pathlib import Path

import jax

LIMIT = 2**29  # Bytes, for all machines together.
_LEAST_COUNTED = 2**17  # Bytes an entry. This bounds the number of files too, on which clusters have quotas.
_BETWEEN_PRUNINGS = 1.0  # Seconds of compilation. Pruning a full folder takes a few percent of that.
PROCESSORS = Path("/proc/cpuinfo")
_TRAITS = ("model name", "flags", "Features", "CPU part")  # Its lines that matter, on x86 and on ARM.
_JAX_LEAST_SECONDS = 1.0  # By default JAX keeps only programs that took so long, but a run has many smaller ones.

# What jax.monitoring reports before it reads an entry, before it writes one, and when it has a program.
_READING = "/jax/compilation_cache/compile_requests_use_cache"
_WRITING = "/jax/compilation_cache/cache_misses"
_COMPILED = "/jax/core/compile/backend_compile_duration"
_FAILURE = re.compile(
    r"Error (?P<access>reading|writing) persistent compilation cache entry for '(?P<program>[\w.-]+)'"
)


def _machine() -> str:
    """A name for machines that can share programs. XLA compiles for one instruction set and one number of cores."""
    if PROCESSORS.exists() and hasattr(os, "sched_getaffinity"):
        with PROCESSORS.open() as lines:
            traits = sorted({line for line in lines if line.startswith(_TRAITS)}) or [platform.node()]
        cores: int | None = len(os.sched_getaffinity(0))
    else:
        traits = [platform.node()]
        cores = os.cpu_count()
    return f"{platform.machine()}-{cores}-{hashlib.sha256(str(traits).encode()).hexdigest()[:16]}"


def _is_private(folder: Path) -> bool:
    """Whoever can write to a cache can run code as its user."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def default_folder() -> Path | None:
    """The folder for this machine, or None if there is no home to write to."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "bbgky_jax"
        root.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not _is_private(root):
            return None
        folder = root / _machine()
        folder.mkdir(exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return folder


def prune(root: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit into `limit` bytes."""
    entries = {}
    for path in filter(Path.is_file, root.rglob("*")):  # On a GPU, XLA keeps files of its own here too.
        with contextlib.suppress(FileNotFoundError):  # Another process may be pruning too.
            entries[path] = path.stat()
    for path in sorted(entries, key=lambda path: -max(entries[path].st_atime, entries[path].st_mtime)):
        size = max(entries[path].st_size, _LEAST_COUNTED)
        if size > limit:
            path.unlink(missing_ok=True)
        else:
            limit -= size


class _Repairing:
    """A `warnings.showwarning` that deletes the entries which JAX cannot read, and shows all other warnings.

    JAX tells of such an entry only by a warning, which names the program. It then compiles as usual, but it would never
    replace the entry. A kill or a full disk can leave one.
    """

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, message: Warning | str, *details: object, **named: object) -> None:
        failure = _FAILURE.match(str(message))
        if failure is None:
            self.show(message, *details, **named)
        elif failure["access"] == "reading":
            folder = Path(jax.config.values["jax_compilation_cache_dir"])
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{failure['program']}-*-cache"):
                    entry.unlink(missing_ok=True)


def _before_reading(event: str, **unused: object) -> None:
    """Install the repair before each read, as the user's program may have changed how warnings are treated."""
    if event != _READING:
        return
    if not any(getattr(first[1], "pattern", "") == _FAILURE.pattern for first in warnings.filters[:1]):
        warnings.filterwarnings("always", _FAILURE.pattern)
    if not isinstance(warnings.showwarning, _Repairing):
        warnings.showwarning = _Repairing(warnings.showwarning)


class _Pruner:
    """JAX's own size limit needs file locks, which many clusters lack, and reads the whole folder at each write."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.has_written = False
        self.seconds = _BETWEEN_PRUNINGS  # Of compilation, since the last time.

    def before(self, event: str, **unused: object) -> None:
        self.has_written |= event == _WRITING

    def after(self, event: str, duration_secs: float, **unused: object) -> None:
        if event != _COMPILED or not self.has_written:
            return
        self.has_written = False
        self.seconds += duration_secs
        if self.seconds >= _BETWEEN_PRUNINGS:
            self.seconds = 0.0
            with contextlib.suppress(OSError):
                prune(self.root, LIMIT)


@functools.cache
def keep_programs() -> None:
    """From now on, keep compiled programs on disk. Whatever the user has set in JAX stays as it is."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if settings["jax_compilation_cache_dir"] is None:
        if (folder := default_folder()) is None:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        pruner = _Pruner(folder.parent)
        jax.monitoring.register_event_listener(pruner.before)
        jax.monitoring.register_event_duration_secs_listener(pruner.after)
    least = "jax_persistent_cache_min_compile_time_secs"
    if settings[least] == _JAX_LEAST_SECONDS and least.upper() not in os.environ:
        jax.config.update(least, 0)
    jax.monitoring.register_event_listener(_before_reading)
