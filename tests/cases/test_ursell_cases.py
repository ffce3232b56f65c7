import re

import h5py
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import example_text, read_example
from models import close, josephson, wide_trap

DAMPED = example_text("josephson") + '[correction]\nkind = "damping"\n'


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_a_case_runs_and_resumes(tmp_path):
    (tmp_path / "case.toml").write_text(DAMPED.replace("t_end = 2", "t_end = 1"))
    assert main(["run", "case.toml", "-q"]) == 0 and main(["resume", "case.h5", "--t-end", "2", "-q", "--no-plot"]) == 0
    result = bb.load("case.h5")
    assert bb.trace_distance(result, bb.solve(*josephson("full"), result.times)).max() < 2e-4
    with h5py.File("case.h5") as file:
        assert file.attrs["format_version"] == 2


@pytest.mark.slow
def test_sweeps_and_convergence(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(DAMPED + "[sweep]\nparameters.Lambda = [5, 10]\n")
    assert main(["sweep", "case.toml", "-q"]) == 0
    member = bb.load("case-sweep.h5")[1]
    single = bb.solve(*josephson(3), member.times, closure=bb.UrsellClosure(), correction=bb.CumulantDamping())
    close(member.rdm(3), single.rdm(3), 1e-9)
    assert main(["converge", "case.toml", "-q"]) == 0
    said = capsys.readouterr().out
    value, bar = map(float, re.search(r"At t = 2: depletion = (\S+) ± ([^,]+),", said).groups())
    exact = bb.depletion(bb.solve(*josephson("full"), member.times))
    assert abs(value - exact[-1]) < bar < 0.1 * value
    assert np.abs(bb.depletion(single) - exact).max() > 0.01 * exact.max() and "The order limits it" in said


@pytest.mark.slow
def test_the_condensate_quench(tmp_path):
    assert main(["run", "--example", "condensate-quench", "-q"]) == 0 and (tmp_path / "condensate-quench.png").exists()
    ground = bb.ground_state(wide_trap(0.1), 200, "full", modes=2)
    exact = bb.solve(wide_trap(0.13), ground, read_example("condensate-quench").times)
    assert np.max(bb.trace_distance(bb.load("condensate-quench.h5"), exact)) < 7e-4


@pytest.mark.slow
def test_a_lossy_mixture_is_run_resumed_and_swept(tmp_path):
    (tmp_path / "case.toml").write_text("""
[system]
kind = "mixture"
sites = 2
species.a = { U = "1 / N_a" }
species.b = { J = 0.5 }
couplings.a.b = "0.02 * (1 + t)"
[state]
particles = { a = 50, b = 1 }
orbital.b = [1, 0]
[dissipation]
loss = { a = "0.3 * t" }
dephasing = "0.01 * x"
[solve]
order = 2
t_end = 1
[output]
observables = ["atoms"]
[sweep]
dissipation.loss.a = [0.1, 0.2]
""")
    assert main(["run", "case.toml", "-q"]) == 0 and main(["resume", "case.h5", "--t-end", "2", "-q"]) == 0
    result = bb.load("case.h5")
    close(result.observables["atoms_a"], 50 * np.exp(-0.15 * result.times**2), 1e-7)
    close(result.species("b").atoms, 1, 1e-9)
    assert main(["sweep", "case.toml", "-q"]) == 0
    close(bb.load("case-sweep.h5").collect(lambda x: x.atoms[-1]), 1 + 50 * np.exp([-0.1, -0.2]), 1e-7)
