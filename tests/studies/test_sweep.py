import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_text
from bbgky_jax.storage import sweeps
from models import close, dimer, expects, solve_paper

TIMES = np.linspace(0, 40, 5)
CASE = example_text("dimer").replace("order = 4", "order = 2").replace("t_end = 50", "t_end = 2")
SWEEP = CASE + '[sweep]\nstate.particles = {from = 10, to = 1000, count = 3, log = true}\n"system.J" = [1, "1 + t"]\n'
COMMAND = [sys.executable, "-m", "bbgky_jax", "sweep", "case.toml", "-q", "--no-plot"]


@expects("condensate", "members")
def test_sweep_equals_single_runs_and_compiles_once(caplog):
    values = {"particles": [10, 1000], "coupling": np.array([0.1, 0.05, 1.5])}
    jax.config.update("jax_log_compiles", True)  # The context manager would miss the sweep's threads.
    try:
        results = bb.sweep(
            lambda particles, coupling: dimer(particles, 2, coupling),
            values,
            TIMES,
            batch=4,
            closure=bb.ClusterClosure(),
        )
    finally:
        jax.config.update("jax_log_compiles", False)
    assert caplog.text.count("Compiling jit(_mapped)") == 1
    assert results.ok[0].tolist() == [True, True, False] and "blew up" in repr(results)
    populations = results.collect(lambda result: result.natural_populations(1))
    for index in (0, 1, 3, 4):
        single = bb.solve(*dimer(order=2, **results.points[index]), TIMES, closure=bb.ClusterClosure())
        close(populations[divmod(index, 3)], single.natural_populations(1), 1e-8)


@expects("members")
def test_members_of_other_shapes_are_grouped():
    results = bb.sweep(lambda order: dimer(10, order), {"order": [2, "full"]}, TIMES)
    assert [result.state.order for result in results] == [2, "full"]


@pytest.mark.slow
@expects("members", "condensate")
def test_an_interrupted_sweep_skips_what_is_done(tmp_path):
    built, stop, path = [], [0.05], tmp_path / "sweep.h5"

    def build(coupling):
        built.append(coupling)
        if coupling in stop:
            raise KeyboardInterrupt
        return dimer(10, 2, coupling)

    values = {"coupling": [0.01, 0.02, 0.03, 0.04, 0.05, 0.06]}
    with pytest.raises(KeyboardInterrupt):
        bb.sweep(build, values, TIMES, path=path, batch=4)
    assert bb.load(path).ok.tolist() == [True] * 4 + [False] * 2
    built.clear(), stop.clear()
    finished = bb.load(path)[0].rdm(2)
    results = bb.sweep(build, values, TIMES, path=path, batch=2)
    assert results.ok.all() and built == values["coupling"]  # The finished ones are built only to be recognised.
    assert np.array_equal(results[0].rdm(2), finished)
    assert [file.name for file in tmp_path.iterdir()] == ["sweep.h5"]
    close(bb.load(path)[2].rdm(2), bb.solve(*dimer(10, 2, 0.03), TIMES).rdm(2), 1e-8)
    with pytest.raises(FileExistsError):
        bb.sweep(build, values, TIMES / 2, path=path)


@pytest.mark.parametrize(
    "line, words",
    [
        ("system.UU = [1]", "system.uu is unknown. Did you mean 'U'"),
        ("particles = [10]", "Did you mean 'state.particles'"),
        ("parameters.tilt = [1]", "sweep.parameters.tilt is unknown"),
        ("system.U = 3", "must be a list"),
        ("system.U = []", "at least one entry"),
        ("state.particles = [10, 2.5]", "at {'state.particles': 2.5}"),
    ],
)
def test_bad_sweeps(tmp_path, monkeypatch, capsys, line, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(f"{CASE}[sweep]\n{line}")
    assert main(["sweep", "case.toml"]) == 2 and words in capsys.readouterr().err
    assert not (tmp_path / "case-sweep.h5").exists()


def test_unknown_argument():
    with pytest.raises(ValueError, match="Did you mean 'particles'"):
        bb.sweep(dimer, {"particle": [10]}, TIMES)


def test_absent_device(capsys):
    if jax.default_backend() == "cpu":
        assert main(["run", "--example", "dimer", "--device", "gpu"]) == 2
        assert "gpu is not available" in capsys.readouterr().err
    assert main(["run", "--example", "dimer", "--device", "cpu:99"]) == 2


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(SWEEP)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = ["-o", "two.h5", "--coordinator", address, "--processes", "2", "--process-id"]
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [subprocess.Popen([*COMMAND, *flags, str(rank)], env=direct) for rank in (0, 1)]
    try:
        assert main(["sweep", "case.toml", "-o", "one.h5", "-q", "--device", "cpu"]) == 0
        assert [worker.wait(200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    one, two = (bb.load(name).collect(lambda result: result.rdm(2)) for name in ("one.h5", "two.h5"))
    assert one.shape == (3, 2, 21, 3, 3) and (tmp_path / "one.png").exists()
    close(two, one, 1e-12)
    close(one[1, 0], solve_paper(*dimer(100, 2), np.linspace(0, 2, 21)).rdm(2), 1e-9)


@pytest.mark.slow
def test_a_killed_sweep_keeps_its_finished_members(tmp_path):
    (tmp_path / "case.toml").write_text(CASE + "[sweep]\nsystem.U = {from = 0, to = 0.1, count = 200}")
    worker, path = subprocess.Popen([*COMMAND, "--batch", "2"], cwd=tmp_path), tmp_path / "case-sweep.h5"
    while worker.poll() is None and not (path.exists() and sweeps.locations(path)):
        time.sleep(0.02)
    worker.kill(), worker.wait()
    assert 0 < bb.load(path).ok.sum() < 200
    subprocess.run(COMMAND, cwd=tmp_path, check=True)
    assert bb.load(path).ok.all()


SHARDED = """
import jax, numpy as np, bbgky_jax as bb

def build(u):
    system = bb.bose_hubbard(2, U=u)
    return system, bb.condensate(system, 10, 2, orbital=[1, 0])

def left(u):
    return bb.solve(*build(u), [0, 5]).density()[-1, 0]

couplings = np.linspace(0.01, 0.1, 4)
gradients = bb.map_devices(jax.grad(left), couplings)
assert len(gradients.sharding.device_set) == 2 and not gradients.sharding.is_fully_replicated
np.testing.assert_allclose(gradients[3], (left(0.1 + 1e-5) - left(0.1 - 1e-5)) / 2e-5, rtol=1e-4)
swept = bb.sweep(build, {"u": couplings[:3]}, [0, 5]).collect(lambda result: result.density()[-1, 0])
np.testing.assert_allclose(swept, [left(u) for u in couplings[:3]], atol=1e-9)
"""


@pytest.mark.slow
def test_sweeps_and_gradients_shard_over_devices():
    subprocess.run(
        [sys.executable, "-c", SHARDED],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        check=True,
    )
