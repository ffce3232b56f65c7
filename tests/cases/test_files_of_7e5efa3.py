"""Files written by the release 7e5efa3 open, and its runs resume. Never regenerate them.

expected.npz holds what that release itself computed for each.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.cli.main import main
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
    agrees(result, name, 1e-9)
    assert result.closure == closure


@pytest.mark.slow
def test_a_sweep_that_named_no_closure_is_recognised():
    assert main(["sweep", "sweep.toml", "-o", "sweep.h5", "-q", "--no-plot"]) == 0
    close(bb.load("sweep.h5").collect(bb.depletion), EXPECTED["sweep"], 1e-14)
