"""Files written by the release 3479468 open, and its runs resume. Never regenerate them.

expected.npz holds what that release itself computed for each.
"""

import shutil

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import DATA, close

EXPECTED = np.load(DATA / "3479468/expected.npz")
KINDS = ["rdm", "wavefunction", "cumulants", "lossy", "mixed-cumulants", "mixed-wavefunction", "wigner", "grid"]


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(DATA / "3479468", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_of_each_representation_opens(kind):
    result = bb.load(f"{kind}.h5")
    assert result.ok
    close(result.rdm(2), EXPECTED[kind], 1e-14)
    # The unit vectors of an ensemble become samples, whose norms are spread. That moves ρ₂ by less than its noise.
    close(result.state.rdm(2), EXPECTED[kind][-1], result.sampling_error[-1] / 5 if kind == "wigner" else 1e-14)
    close(result.state.rdm(1), result.rdm(1)[-1], 1e-7)  # The stored norms had drifted by 1e-8.


def test_an_interrupted_run_resumes():
    assert bb.load("interrupted.h5").t_end == 0.5
    assert main(["resume", "interrupted.h5", "-q", "--no-plot"]) == 0
    close(bb.load("interrupted.h5").density(), EXPECTED["interrupted"], 1e-9)


def test_a_sweep_opens_and_is_recognised():
    assert main(["sweep", "sweep.toml", "-o", "sweep.h5", "-q", "--no-plot"]) == 0
    close(bb.load("sweep.h5").collect(lambda result: result.rdm(2)), EXPECTED["sweep"], 1e-14)


def test_a_spectrum_opens():
    spectrum = bb.load("spectrum.h5")
    close(spectrum.frequencies, EXPECTED["frequencies"], 1e-14)
    close(spectrum.energies, EXPECTED["frequencies"], 1e-14)
    close(spectrum.weights([1.0, 0, 0]), EXPECTED["weights"])


@pytest.mark.parametrize(
    "name, energies",
    [
        ("current-lattice", [0.2309003, -0.3847988, 1.6152012]),  # These two follow from Bogoliubov's formula,
        ("current-grid", [0.1531333, -0.3604722, 1.6395278]),
        ("excited-full", [1.3975336, -2.2902138, 2.4965169]),  # and this one from exact diagonalisation.
    ],
)
def test_the_signs_that_a_spectrum_did_not_store_follow_from_its_modes(name, energies):
    close(bb.load(f"{name}.h5").energies, energies, 1e-7)
