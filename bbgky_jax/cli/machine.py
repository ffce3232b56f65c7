"""Process-wide settings. A command may choose them, where an import must not."""

import contextlib
import os
from argparse import Namespace
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """Keep compiled programs on disk, unless JAX's own variables already say where or whether."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # Without a home to write to, there is no cache.
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bbgky_jax"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def device_named(name: str) -> jax.Device:
    kind, _, number = name.lower().partition(":")
    if kind not in ("cpu", "gpu", "cuda", "tpu") or not (number or "0").isdecimal():
        raise ValueError(f"--device {name} is unknown. Give cpu, gpu or tpu, or one such as gpu:1.")
    try:
        return jax.local_devices(backend=kind)[int(number or 0)]
    except (RuntimeError, IndexError):
        found = ", ".join(f"{device.platform}:{k}" for k, device in enumerate(jax.local_devices()))
        raise ValueError(
            f"--device {name} is not available: JAX finds only {found}. "
            'A GPU needs an NVIDIA driver and the cuda extra, from pip install ".[cuda]".'
        ) from None


def join_cluster(arguments: Namespace) -> None:
    """Join the other processes of a sweep, if the flags name them or SLURM or Open MPI started several."""
    flags = (arguments.coordinator, arguments.processes, arguments.process_id)
    started = max(int(os.environ.get(name, 1)) for name in ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE"))
    if flags == (None,) * 3 and started == 1:
        return
    if flags != (None,) * 3 and (None in flags or not 0 <= arguments.process_id < arguments.processes):
        raise ValueError("Give --coordinator HOST:PORT, --processes COUNT and a --process-id below COUNT together.")
    jax.config.update("jax_cpu_collectives_implementation", None)  # The processes exchange no arrays.
    jax.distributed.initialize(flags[0], flags[1], flags[2], coordinator_bind_address=flags[0])
