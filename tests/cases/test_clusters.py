"""File systems without locks, schedulers' variables and a torn cache, each from a stand-in."""

import errno
import fcntl
import os
import subprocess
import sys
from argparse import Namespace

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli import launchers
from bbgky_jax.base import capacity, exclusive
from bbgky_jax.cases.case import example_text
from models import close, dimer

BY_SCHEDULER = Namespace(coordinator=None, processes=None, process_id=None)
SLURM = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_LOCALID": "1"}


@pytest.fixture
def joined(monkeypatch):
    """What `jax.distributed.initialize` is told under these variables, and what follows it."""
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: calls.append(given))
    monkeypatch.setattr(launchers.multihost_utils, "sync_global_devices", calls.append)

    def join(variables, arguments=BY_SCHEDULER, **how):
        os.environ.update(variables)
        launchers.join_cluster(arguments, **how)
        return calls

    return join


@pytest.mark.parametrize(
    "host, is_bound", [("node0", False), ("10.0.0.1", False), ("127.0.0.1", True), ("[::1]", True)]
)
def test_only_a_loopback_is_bound_to(joined, host, is_bound):
    (given,) = joined({}, Namespace(coordinator=f"{host}:7700", processes=2, process_id=0))
    assert given["coordinator_bind_address"] == (f"{host}:7700" if is_bound else None)


def test_an_interactive_shell_runs_alone(joined):
    assert joined(SLURM | {"SLURM_PTY_PORT": "4711"}) == []


def test_gpus_that_slurm_has_bound_to_a_task_are_all_its_own(joined):
    assert joined(SLURM | {"SLURM_GPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "2,3"})[0]["local_device_ids"] == [0, 1]
    assert "XLA_PYTHON_CLIENT_MEM_FRACTION" not in os.environ


def test_tasks_that_share_a_gpu_share_its_memory(joined):
    assert joined(SLURM | {"CUDA_VISIBLE_DEVICES": "0"})[0]["local_device_ids"] == [0]
    assert float(os.environ["XLA_PYTHON_CLIENT_MEM_FRACTION"]) == 0.375


def test_processes_that_exchange_arrays_connect_before_they_compile(joined):
    assert joined(SLURM, exchanges=True)[1:] == ["joined"]


@pytest.mark.parametrize("name, value", [("SLURM_STEP_TASKS_PER_NODE", "4(x2),3"), ("OMPI_COMM_WORLD_LOCAL_SIZE", "4")])
def test_each_task_plans_with_its_part_of_the_memory(monkeypatch, name, value):
    whole = capacity(on_host=True)
    monkeypatch.setenv(name, value)
    assert 0 < capacity(on_host=True) <= whole / 4


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_is_written_to_and_names_a_stale_one(monkeypatch, tmp_path, number):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    result, path = bb.solve(*dimer(), np.linspace(0, 10, 11)), tmp_path / "run.h5"
    result.save(path)
    close(bb.load(path).rdm(1), result.rdm(1), 0)
    with exclusive(path), pytest.raises(BlockingIOError, match=r"delete .*\.run\.h5\.lock"):
        result.save(path, overwrite=True)


@pytest.mark.slow
def test_a_torn_entry_of_the_cache_heals(tmp_path):
    (tmp_path / "case.toml").write_text(example_text("dimer").replace("t_end = 50", "t_end = 1"))
    command = [sys.executable, "-m", "bbgky_jax", "run", "case.toml", "-q", "--no-plot"]
    how = {
        "cwd": tmp_path,
        "env": os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
        "capture_output": True,
        "check": True,
    }
    subprocess.run(command, **how)
    entry = max((tmp_path / "bbgky_jax").glob("*/*"), key=lambda x: x.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert b"warning" not in subprocess.run(command, **how).stderr
    assert entry.stat().st_size > 0.9 * size


def test_no_setting_of_jax_changes_the_samples_of_a_seed():
    system = bb.GridSystem(bb.FourierGrid(8, -3, 3), lambda x, t: x**2, bb.Contact(0.0))
    usual = bb.condensate(system, 100, "wigner", samples=8)
    with jax.threefry_partitionable(False):
        close(bb.condensate(system, 100, "wigner", samples=8).vector, usual.vector, 1e-14)
