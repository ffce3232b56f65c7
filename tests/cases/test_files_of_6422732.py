"""Files written by the release 6422732 open, and its runs resume. Never regenerate them.

expected.npz holds what that release itself computed for each.
"""

import shutil

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import DATA, close, expects

EXPECTED = np.load(DATA / "6422732/expected.npz")


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(DATA / "6422732", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["all-modes", "sampled", "mean-field", "laboratory"])
def test_a_result_opens(name):
    result = bb.load(f"{name}.h5")
    assert result.ok and not result.warnings
    close(result.density(), EXPECTED[f"{name}-density"], 1e-13)
    close(result.state.density(), EXPECTED[f"{name}-density"][-1], 1e-13)
    close(bb.depletion(result), EXPECTED[f"{name}-depletion"], 1e-13)
    close(result.energy, EXPECTED[f"{name}-energy"], 0)


def test_what_only_some_results_hold_is_there():
    sampled, laboratory = bb.load("sampled.h5"), bb.load("laboratory.h5")
    close(bb.sampling_error(bb.depletion, sampled), EXPECTED["sampled-error"], 1e-13)
    close(sampled.beyond_grid, EXPECTED["sampled-beyond"], 0)
    close(bb.load("mean-field.h5").orbitals, EXPECTED["mean-field-orbitals"], 1e-13)
    close(laboratory.observables["width"], EXPECTED["laboratory-width"], 0)
    close(laboratory.errors["width"], EXPECTED["laboratory-error"], 0)
    assert laboratory.in_laboratory and laboratory.labels == {"width": "Width"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["interrupted", "interrupted-sampled"])
def test_an_interrupted_run_resumes(name):
    assert not bb.load(f"{name}.h5").ok
    assert main(["resume", f"{name}.h5", "-q", "--no-plot"]) == 0
    result = bb.load(f"{name}.h5")
    allowed = 1e-4 if "sampled" in name else 1e-8  # The errors of that release's own steps.
    close(result.density(), EXPECTED[f"{name}-density"], allowed)
    close(bb.depletion(result), EXPECTED[f"{name}-depletion"], allowed)
    close(result.observables["centre"], EXPECTED[f"{name}-centre"], 100 * allowed)
    assert not result.warnings


def test_a_sweep_opens_and_is_recognised():
    assert main(["sweep", "sweep.toml", "-o", "sweep.h5", "-q", "--no-plot"]) == 0
    close(bb.load("sweep.h5").collect(bb.depletion), EXPECTED["sweep"], 1e-14)


@expects("negative")  # The weights are random.
def test_the_weights_of_an_ursell_closure_open():
    system = bb.bose_hubbard(3, J=np.exp(0.3j), U=0.1)
    state = bb.condensate(system, 20, 2, orbital=[1, 0.5j, 0.2])
    result = bb.solve(system, state, [0, 0.5, 1], closure=bb.LearnedUrsellClosure.load("ursell-weights.npz"))
    close(result.rdm(2), EXPECTED["ursell-weights"], 1e-9)
