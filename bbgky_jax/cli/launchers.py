"""Joining the other processes of a sweep, or of a run."""

import atexit
import hashlib
import os
import socket
import time
from argparse import Namespace
from pathlib import Path

import jax

from ..base import replacing

_PATIENCE = 300.0  # Seconds to wait for process 0.


def _number(name: str, default: int) -> int:
    return int(os.environ.get(name, default))


def _own_devices(local_rank: int) -> list[int]:
    """JAX takes the local rank as the ordinal. That fails where a task sees only the GPUs that were bound to it."""
    visible = [name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    return [local_rank % len(visible) if visible else local_rank]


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
    """Only on request, as the tasks of one launch may each run a case of their own."""
    return arguments.together or (arguments.coordinator, arguments.processes, arguments.process_id) != (None,) * 3


def join_cluster(arguments: Namespace, exchanges: bool = False) -> None:
    """Join the other processes, if the flags name them or SLURM or Open MPI started several."""
    address, count, rank = flags = (arguments.coordinator, arguments.processes, arguments.process_id)
    devices, bind = None, address
    if flags != (None,) * 3:
        if None in flags or not 0 <= rank < count:
            raise ValueError("Give --coordinator HOST:PORT, --processes COUNT and a --process-id below COUNT together.")
        if "SLURM_LOCALID" in os.environ:
            devices = _own_devices(_number("SLURM_LOCALID", 0))
    elif (count := _number("OMPI_COMM_WORLD_SIZE", 1)) > 1:
        rank, one_machine = _number("OMPI_COMM_WORLD_RANK", 0), _number("OMPI_COMM_WORLD_LOCAL_SIZE", 0) == count
        address = _meet(arguments.output.parent if arguments.output else Path(), rank, one_machine)
        devices, bind = _own_devices(_number("OMPI_COMM_WORLD_LOCAL_RANK", 0)), address if one_machine else None
    elif _number("SLURM_STEP_NUM_TASKS", 1) > 1:
        count, devices = None, _own_devices(_number("SLURM_LOCALID", 0))
    else:
        return
    if not exchanges:  # The processes of a sweep pass each other no arrays.
        jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(address, count, rank, local_device_ids=devices, coordinator_bind_address=bind)
