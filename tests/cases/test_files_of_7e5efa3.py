"""Files written by the release 7e5efa3 open, and its runs resume. Never regenerate them.

expected.npz holds what that release itself computed for each.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.api.problem import make_problem
from bbgky_jax.studies.identity import Recogniser
from models import DATA, close

EXPECTED = np.load(DATA / "7e5efa3/expected.npz")


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(DATA / "7e5efa3", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def agrees(result, name, tolerance):
    assert result.ok
    close(result.density(), EXPECTED[f"{name}-density"], tolerance)
    close(bb.depletion(result), EXPECTED[f"{name}-depletion"], tolerance)
    for key, values in result.observables.items():
        close(values, EXPECTED[f"{name}-{key}"], 1000 * tolerance)


def test_a_lossy_spinor_opens():
    result = bb.load("spinor.h5")
    agrees(result, "spinor", 1e-13)
    close(result.atoms, EXPECTED["spinor-atoms"], 1e-10)
    close(result.energy, EXPECTED["spinor-energy"], 0)


def test_correlations_open():
    found = bb.load("correlations.h5")
    for name in ("atoms", "means", "covariances", "values"):
        close(getattr(found, name), EXPECTED[f"correlations-{name}"], 0)


@pytest.mark.slow
def test_a_lossy_spinor_goes_on_with_its_stored_table():
    Path("ramp.csv").unlink()
    assert main(["resume", "spinor.h5", "--t-end", "2", "-q", "--no-plot"]) == 0
    agrees(bb.load("spinor.h5"), "spinor-extended", 1e-7)


@pytest.mark.parametrize(
    "name, closure",
    [
        ("interrupted-unnamed", "ClusterClosure"),
        pytest.param("interrupted-switched", "UrsellClosure", marks=pytest.mark.slow),
        pytest.param("interrupted-wigner", "", marks=pytest.mark.slow),
    ],
)
def test_an_interrupted_run_resumes_under_the_closure_that_it_had(name, closure):
    assert not bb.load(f"{name}.h5").ok
    assert main(["resume", f"{name}.h5", "-q", "--no-plot"]) == 0
    result = bb.load(f"{name}.h5")
    agrees(result, name, 1e-5 if "wigner" in name else 1e-9)  # The ensemble goes on in other steps.
    assert result.closure == closure


@pytest.mark.slow
def test_a_sweep_that_named_no_closure_is_recognised():
    assert main(["sweep", "sweep.toml", "-o", "sweep.h5", "-q", "--no-plot"]) == 0
    close(bb.load("sweep.h5").collect(bb.depletion), EXPECTED["sweep"], 1e-14)


@pytest.mark.slow
def test_an_ensemble_of_unit_vectors_resumes_as_samples():
    before, expected = bb.load("interrupted-ensemble.h5"), np.load("interrupted-ensemble.npy")
    assert not before.ok and before.state.order == "wigner"
    assert main(["resume", "interrupted-ensemble.h5", "-q", "--no-plot"]) == 0
    after = bb.load("interrupted-ensemble.h5")
    close(after.rdm(2)[before.reached], expected[before.reached], 1e-14)
    close(after.rdm(2), expected, after.sampling_error[-1] / 2)
    assert main(["resume", "interrupted-ensemble.h5", "--t-end", "3", "-q", "--no-plot"]) == 0


@pytest.mark.slow
def test_a_sweep_of_such_ensembles_is_recognised_and_a_changed_one_is_not():
    command = ["sweep", "ensemble-sweep.toml", "-o", "ensemble-sweep.h5", "-q", "--no-plot"]
    assert main(command) == 0
    system = bb.bose_hubbard(3, J=1.1, U=0.01)
    state = bb.condensate(system, 60, "wigner", orbital=[1, 0.5, 0], samples=64)
    problem = make_problem(system, state, [0, 0.5, 1])
    assert not Recogniser().recognises(problem, None, lambda: bb.load("ensemble-sweep.h5")[0])
