"""Runs that are killed, interrupted or starved of disk."""

import errno
import shutil
import signal
import subprocess
import sys
import time

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.base.files import exclusive
from bbgky_jax.cases import running
from bbgky_jax.storage import journal
from models import DATA, close, dimer, expects

# Few saves and many steps, so that most kills fall between two save times.
CASE = """
[system]
kind = "bose-hubbard"
sites = 3
U = 0.05
potential = "x * sin(t) * (t < 170.5)"
[state]
particles = 4
[solve]
order = "full"
t_end = 400
save_every = 10
max_step = 0.002
"""
SHORT = CASE.replace("max_step = 0.002", "")
QUIET = ["-q", "--no-plot"]
# The command, made to write all the time. Kills then hit writes, and come long before the end on any machine.
RESTLESS = """
import sys
from bbgky_jax.solver import running as streaming
from bbgky_cli.main import main
from bbgky_jax.cases import running
streaming._PIECE_SECONDS, running._COMMIT_SECONDS = 0.002, 0
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "case.toml"
    path.write_text(SHORT)
    case = bb.read_case(path)
    return bb.solve(case.system, case.state, case.times, rtol=1e-13)


def assert_saved_part_is_right(undisturbed):
    result = bb.load("case.h5")
    close(result.rdm(2)[result.reached], undisturbed.rdm(2)[result.reached], 1e-7)
    assert np.isnan(result.energy[~result.reached]).all()
    return result


@pytest.mark.slow
def test_killed_runs_resume(tmp_path, undisturbed):
    (tmp_path / "case.toml").write_text(CASE)
    rng, reached, path = np.random.default_rng(0), [], tmp_path / "case.h5"
    for kill in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGTERM):
        before = path.stat().st_mtime_ns if reached else None
        command = ["resume", "case.h5"] if reached else ["run", "case.toml"]
        process = subprocess.Popen([sys.executable, "-c", RESTLESS, *command, *QUIET], stdout=subprocess.DEVNULL)
        while process.poll() is None and not (path.exists() and path.stat().st_mtime_ns != before):
            time.sleep(0.01)
        assert main(["resume", "case.h5"]) == 2  # It is being written.
        time.sleep(rng.uniform(0.2, 0.6))
        process.send_signal(kill)
        assert process.wait(60) == (-kill if kill == signal.SIGKILL else 3)
        result = assert_saved_part_is_right(undisturbed)
        assert not result.ok and "bbgky resume" in result.message
        reached.append(float(result.cursor.t))
    assert reached == sorted(set(reached))
    assert main(["resume", "case.h5", *QUIET]) == 0
    assert assert_saved_part_is_right(undisturbed).ok


@pytest.mark.slow
def test_a_failing_write_at_any_point_loses_nothing(tmp_path, monkeypatch, undisturbed, capsys):
    (tmp_path / "case.toml").write_text(SHORT.replace("[solve]", "[solve]\nrtol = 1e-12"))
    monkeypatch.setattr(running, "_COMMIT_SECONDS", 0)
    monkeypatch.setattr(running, "_COMMIT_FRACTION", np.inf)  # Else a slow disk would leave too few writes to fail.
    put, budget = journal._put, [0]

    def tearing(file, place, first, rows):
        if not file.name.endswith("partial"):
            budget[0] -= 1
        if budget[0] == -1:
            data = np.array(rows, place.dtype)
            data.reshape(-1)[data.size // 2 :] = 7
            put(file, place, first, data)
            file.flush()
            raise OSError(errno.ENOSPC, "No space left on device")
        put(file, place, first, rows)

    monkeypatch.setattr(journal, "_put", tearing)
    for writes in range(1, 24):
        budget[0] = writes
        assert main(["run", "case.toml", "-o", "case.h5", "--overwrite", *QUIET]) == 3
        assert "case.h5 cannot be written: no space left on device. Free some" in capsys.readouterr().err
        assert_saved_part_is_right(undisturbed)
        budget[0] = 10**9
        assert main(["resume", "case.h5", *QUIET]) == 0 and assert_saved_part_is_right(undisturbed).ok


def test_a_disk_too_full_to_start_keeps_the_old_result(tmp_path, monkeypatch, capsys):
    (tmp_path / "case.toml").write_text(SHORT)
    (tmp_path / "case.h5").write_text("old")
    monkeypatch.setattr(shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=1000))
    assert main(["run", "case.toml", "-o", "case.h5", "--overwrite", *QUIET]) == 2
    assert "Free some space" in capsys.readouterr().err and (tmp_path / "case.h5").read_text() == "old"


def test_a_finished_run_is_extended(tmp_path, undisturbed):
    (tmp_path / "case.toml").write_text(SHORT.replace("t_end = 400", "t_end = 100\nrtol = 1e-12"))
    assert main(["run", "case.toml", *QUIET]) == 0 and main(["resume", "case.h5", *QUIET]) == 0
    assert main(["resume", "case.h5", "--t-end", "50", *QUIET]) == 2
    assert main(["resume", "case.h5", "--t-end", "400", *QUIET]) == 0
    assert assert_saved_part_is_right(undisturbed).ok


@expects("condensate")
def test_save_and_load_give_back_the_whole_result(tmp_path):
    result = bb.solve(*dimer(10, 6), np.linspace(0, 100, 201), closure=bb.ClusterClosure())
    result.save("result.h5")
    loaded = bb.load("result.h5")
    assert jax.tree.structure(loaded) == jax.tree.structure(result) and repr(loaded) == repr(result)
    assert eqx.tree_equal(jax.device_get(result.state), loaded.state)
    np.testing.assert_array_equal(loaded.rdm(6), result.rdm(6))
    with pytest.raises(FileExistsError):
        result.save("result.h5")
    with exclusive(tmp_path / "result.h5"), pytest.raises(OSError, match="Another run is writing"):
        result.save("result.h5", overwrite=True)


def test_files_that_are_no_results(tmp_path, capsys):
    (tmp_path / "cut.h5").write_bytes((DATA / "result-v1.h5").read_bytes()[:9000])
    shutil.copy(DATA / "result-v1.h5", "future.h5")
    with h5py.File("future.h5", "r+") as future, h5py.File("foreign.h5", "w"):
        future.attrs["format_version"] = 99
    for name, words in (("cut", "damaged"), ("future", "Upgrade"), ("foreign", "not a result"), ("absent", "no file")):
        for command in ("plot", "resume"):
            assert main([command, f"{name}.h5"]) == 2 and words in capsys.readouterr().err


@pytest.mark.slow
@expects("edge", "momentum")
def test_format_1_opens_and_resumes(tmp_path):
    """The files were written by the release that introduced format 1. Never regenerate them."""
    shutil.copy(DATA / "result-v1.h5", "old.h5")
    old = bb.load("old.h5")
    assert not old.ok and 0 < old.t_end < 1 and old.space == bb.HarmonicGrid(12)
    assert main(["resume", "old.h5", *QUIET]) == 0
    (tmp_path / "case.toml").write_text(old.case)
    case = bb.read_case("case.toml")
    fresh, resumed = bb.solve(case.system, case.state, case.times, **case.options), bb.load("old.h5")
    close(bb.trace_distance(resumed, fresh, 2), 0, 1e-6)
    close(resumed.observables["width"], fresh.observables["width"], 1e-5)
    members = bb.load(DATA / "sweep-v1.h5")
    assert members.points == [{"state.particles": 10}, {"state.particles": 100}]
    close(members[1].rdm(2), bb.solve(*dimer(100, 2), members[1].times).rdm(2), 1e-8)
