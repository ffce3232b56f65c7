"""Joining the other processes of a sweep, or of a run."""

import atexit
import hashlib
import ipaddress
import math
import os
import socket
import time
from argparse import Namespace
from pathlib import Path

import jax
from jax.experimental import multihost_utils

from bbgky_jax.base import replacing, tasks_on_node

_PATIENCE = 300.0  # Seconds to wait for process 0.
_SILENCE = 30  # Seconds without a heartbeat, after which a process counts as dead and the others stop.
_GPU_FRACTION = 0.75  # Of a GPU's memory: what JAX takes by default.


def _number(name: str, default: int) -> int:
    return int(os.environ.get(name, default))


def _own_devices(local_rank: int, local_tasks: int) -> list[int]:
    """An equal fraction of the GPUs that this task sees. Tasks that must share one also share its memory."""
    visible = [name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    if not visible:
        return [local_rank]
    if "SLURM_GPUS_PER_TASK" in os.environ or "per_task" in os.environ.get("SLURM_TRES_BIND", ""):
        return list(range(len(visible)))  # SLURM has hidden those of the others.
    on_node = max(_number("SLURM_GPUS_ON_NODE", 0), len(visible))
    if (sharing := math.ceil(local_tasks / on_node)) > 1:
        os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", f"{_GPU_FRACTION / sharing:.3f}")
    return list(range(len(visible)))[local_rank % len(visible) :: local_tasks]


def _slurm_devices() -> list[int]:
    tasks = tasks_on_node() if "SLURM_STEP_TASKS_PER_NODE" in os.environ else _number("SLURM_STEP_NUM_TASKS", 1)
    return _own_devices(_number("SLURM_LOCALID", 0), tasks)


def _bind_address(address: str) -> str | None:
    """The address to bind to: only ever a loopback.

    A node's own name may resolve to one too, which no other reaches.
    """
    host = address.rpartition(":")[0].strip("[]")
    try:
        is_local = host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_local = False
    return address if is_local else None


def _meet(folder: Path, rank: int, one_machine: bool) -> str:
    """The coordinator's address. Open MPI 5 tells nobody where rank 0 is, so that leaves it in the shared folder."""
    job = hashlib.sha256(os.environ.get("PMIX_NAMESPACE", "").encode()).hexdigest()[:16]
    note = folder / f".bbgky-coordinator-{job}"
    if rank == 0:
        with socket.create_server(("127.0.0.1" if one_machine else "", 0)) as probe:
            address = f"{'127.0.0.1' if one_machine else socket.gethostname()}:{probe.getsockname()[1]}"
        with replacing(note) as scratch:
            scratch.write_text(address)
        atexit.register(note.unlink, missing_ok=True)
    deadline = time.monotonic() + _PATIENCE
    while not note.exists():
        if time.monotonic() > deadline:
            raise ValueError(f"Process 0 left no address in {folder}. All processes need that folder in common.")
        time.sleep(0.1)
    return note.read_text()


def is_joint(arguments: Namespace) -> bool:
    """Whether the tasks of a launch run one case together. That is on request, as each may have a case of its own."""
    return arguments.together or (arguments.coordinator, arguments.processes, arguments.process_id) != (None,) * 3


def join_cluster(arguments: Namespace, exchanges: bool = False) -> None:
    """Join the other processes, if the flags name them or SLURM or Open MPI started several."""
    address, count, rank = flags = (arguments.coordinator, arguments.processes, arguments.process_id)
    devices = None
    if flags != (None,) * 3:
        if None in flags or not 0 <= rank < count:
            raise ValueError("Give --coordinator HOST:PORT, --processes COUNT and a --process-id below COUNT together.")
        if "SLURM_LOCALID" in os.environ:
            devices = _slurm_devices()
    elif (count := _number("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        rank = _number("OMPI_COMM_WORLD_RANK", 0)
        local_tasks = _number("OMPI_COMM_WORLD_LOCAL_SIZE", 1)
        one_machine = local_tasks == count
        address = _meet(arguments.output.parent if arguments.output else Path(), rank, one_machine)
        devices = _own_devices(_number("OMPI_COMM_WORLD_LOCAL_RANK", 0), local_tasks)
    elif _number("SLURM_STEP_NUM_TASKS", 1) > 1 and "SLURM_PTY_PORT" not in os.environ:  # A shell runs alone.
        count = None
        devices = _slurm_devices()
    else:
        return
    if not exchanges:  # The processes of a sweep pass each other no arrays.
        jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address,
        count,
        rank,
        local_device_ids=devices,
        coordinator_bind_address=address and _bind_address(address),
        heartbeat_timeout_seconds=_SILENCE,
    )
    if exchanges:  # Gloo waits only 30 s to connect, and the processes finish compiling further apart than that.
        multihost_utils.sync_global_devices("joined")
