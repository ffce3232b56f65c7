"""Schedulers and other systems, from what their manuals say that they do."""

import os
import signal
import subprocess
import sys
import time
from argparse import Namespace

import h5py
import jax
import numpy as np
import psutil
import pytest

import bbgky_jax as bb
from bbgky_cli.launchers import join_cluster
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_text
from bbgky_jax.storage import sweeps
from models import close, dimer

CASE = example_text("dimer").replace("t_end = 50", "t_end = 1")
COMMAND = [sys.executable, "-m", "bbgky_jax", "sweep", "case.toml", "-q", "--no-plot"]


@pytest.mark.parametrize("visible, ordinals", [("3", [0]), ("0,1,2,3", [3]), ("", [3]), ("0,1,2,3,4,5,6,7", [3, 7])])
def test_a_slurm_task_takes_its_share_of_the_gpus_that_it_can_see(monkeypatch, visible, ordinals):
    calls = []
    monkeypatch.setattr(
        jax.distributed, "initialize", lambda *_, local_device_ids, **__: calls.append(local_device_ids)
    )
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    for name, value in {"SLURM_STEP_NUM_TASKS": "4", "SLURM_LOCALID": "3", "CUDA_VISIBLE_DEVICES": visible}.items():
        monkeypatch.setenv(name, value)
    join_cluster(Namespace(coordinator=None, processes=None, process_id=None))
    assert calls == [ordinals]


def mpirun(folder, *flags):
    """Two processes, as Open MPI starts them."""
    shared = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    shared |= {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2", "PMIX_NAMESPACE": "prterun-node-7@1"}
    ranks = [{"OMPI_COMM_WORLD_RANK": rank, "OMPI_COMM_WORLD_LOCAL_RANK": rank} for rank in "01"]
    how = {"cwd": folder, "stderr": subprocess.PIPE, "text": True}
    return [subprocess.Popen([*COMMAND, *flags], env=shared | rank, **how) for rank in ranks]


def ends(workers):
    """Their statuses, and all that they said. Without help, a process would wait 300 s for one that has failed."""
    try:
        said = "".join(worker.communicate(timeout=150)[1] for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    return [worker.returncode for worker in workers], said


def forget(path, members):
    with h5py.File(path, "r+") as file:
        for index in members:
            del file[f"members/{index}"]


@pytest.mark.slow
def test_a_sweep_resumes_on_other_devices_and_with_more_processes(tmp_path):
    (tmp_path / "case.toml").write_text(CASE + "[sweep]\nsystem.U = [0.01, 0.02, 0.03, 0.04]")
    subprocess.run(COMMAND, cwd=tmp_path, check=True)
    path = tmp_path / "case-sweep.h5"
    whole = bb.load(path).collect(bb.depletion)

    forget(path, [1, 2])
    two = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([*COMMAND, "--device", "cpu:1"], cwd=tmp_path, env=two, check=True)
    close(bb.load(path).collect(bb.depletion), whole, 1e-12)

    forget(path, [0, 3])
    assert ends(mpirun(tmp_path))[0] == [0, 0]
    close(bb.load(path).collect(bb.depletion), whole, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("changed", [0, 1])
def test_all_processes_stop_when_one_fails(tmp_path, monkeypatch, changed):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE + '[sweep]\nstate.orbital = ["0.npy", "1.npy"]')
    for index in (0, 1):
        np.save(f"{index}.npy", [1, index])
    assert main(["sweep", "case.toml", "-q", "--no-plot"]) == 0
    np.save(f"{changed}.npy", [1, 0.5])
    statuses, said = ends(mpirun(tmp_path))
    assert statuses == [2, 2] and f"Process {changed} has failed, so all stop" in said, said
    assert "Traceback" not in said and "overwrite" not in said and bb.load("case-sweep.h5").ok.all()


@pytest.mark.slow
def test_open_mpi_5_processes_share_a_sweep_and_obey_sigterm(tmp_path):
    (tmp_path / "case.toml").write_text(CASE + "[sweep]\nsystem.U = {from = 0, to = 0.1, count = 600}")
    workers = mpirun(tmp_path, "--batch", "2")
    path, deadline = tmp_path / "case-sweep.h5", time.monotonic() + 120
    try:
        while not (path.exists() and {index % 2 for index in sweeps.locations(path)} == {0, 1}):
            assert time.monotonic() < deadline and all(worker.poll() is None for worker in workers)
            time.sleep(0.05)
        for worker in workers:
            worker.send_signal(signal.SIGTERM)
        assert [worker.wait(10) for worker in workers] == [3, 3]
    finally:
        for worker in workers:
            worker.kill()
    assert 1 < bb.load(path).ok.sum() < 600


@pytest.mark.slow
def test_a_numbered_device_is_the_only_one_used():
    script = """
import jax, numpy as np, bbgky_jax as bb
from bbgky_cli.machine import device_named
for name, wanted in (("cpu:1", {1}), ("cpu", {0, 1})):
    with jax.default_device(device_named(name)):
        assert {d.id for d in bb.map_devices(jax.numpy.sin, np.zeros(4)).devices()} == wanted
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)


def test_no_open_file_is_replaced_as_windows_forbids(tmp_path, monkeypatch):
    def replace(source, target, replace=os.replace):
        if {str(source), str(target)} & {file.path for file in psutil.Process().open_files()}:
            raise PermissionError(13, "The file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace)
    (tmp_path / "case.toml").write_text(CASE)
    path = str(tmp_path / "out.h5")
    assert main(["run", str(tmp_path / "case.toml"), "-o", path, "-q", "--no-plot"]) == 0
    assert main(["resume", path, "--t-end", "2", "-q", "--no-plot"]) == 0 and bb.load(path).t_end == 2


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_result_loads_while_h5py_holds_it_open(tmp_path, mode):
    result = bb.solve(*dimer(), np.linspace(0, 10, 11))
    result.save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5", mode):
        close(bb.load(tmp_path / "result.h5").rdm(2), result.rdm(2), 0)
