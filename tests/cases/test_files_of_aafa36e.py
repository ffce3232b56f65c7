"""Files written by the release aafa36e open, and its runs resume. Never regenerate them.

expected.npz holds what that release itself computed for each.
"""

import shutil

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import DATA, close, expects

EXPECTED = np.load(DATA / "aafa36e/expected.npz")


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(DATA / "aafa36e", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def ring(U):
    return bb.bose_hubbard(3, J=np.exp(0.3j), U=U, periodic=True)


def test_a_result_opens_and_continues():
    result = bb.load("result.h5")
    assert result.ok and result.state.order == "full"
    close(result.rdm(2), EXPECTED["result"], 1e-14)
    close(result.observables["depletion"], bb.depletion(result))
    close(bb.solve(ring(0.3), result.state_at(1), [0.5, 1]).state.rdm(2), EXPECTED["result"][2], 1e-9)


@pytest.mark.slow
def test_an_interrupted_run_resumes():
    assert bb.load("interrupted.h5").t_end == 0.5
    assert main(["resume", "interrupted.h5", "-q"]) == 0
    close(bb.load("interrupted.h5").density(), EXPECTED["interrupted"], 1e-7)


@pytest.mark.slow
def test_its_case_file_gives_the_same_run(tmp_path):
    """With its method for the ground state. The default one finds the state of "full", which that only approached."""

    def density(line):
        (tmp_path / "case.toml").write_text(
            (tmp_path / "interrupted.toml").read_text().replace("[state]", f"[state]\n{line}")
        )
        case = bb.read_case("case.toml")
        return bb.solve(case.system, case.state, case.times, **case.options).density()

    close(density('method = "imaginary-time"'), EXPECTED["interrupted"], 1e-6)
    close(density(""), density('order = "full"'), 1e-7)


@expects("members")
def test_sweeps_open_and_finish():
    def build(U):
        return ring(U), bb.condensate(ring(U), 5, 2, orbital=[1, 0.5, 0])

    assert main(["sweep", "sweep.toml", "-o", "sweep.h5", "-q", "--no-plot"]) == 0
    close(bb.load("sweep.h5").collect(lambda result: result.rdm(2)), EXPECTED["sweep"], 1e-14)
    assert list(bb.load("unfinished-sweep.h5").ok) == [True, False]
    finished = bb.sweep(build, {"U": [0.1, 0.3]}, [0, 0.5, 1], path="unfinished-sweep.h5")
    close(finished.collect(lambda result: result.rdm(2)), EXPECTED["sweep"], 1e-9)


def test_weights_open():
    close(bb.apply_closure(bb.LearnedClosure.load("weights.npz"), bb.load("result.h5").state, 2), EXPECTED["weights"])
