"""What a case file gets that names no closure, and what its run says and stores."""

import h5py
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.base import progress
from bbgky_jax.cases.case import example_text
from models import close

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("always::bbgky_jax.AccuracyWarning")  # The command prints them.
NAMED = example_text("josephson").replace("order = 3", "order = 2").replace("0.01", "0.2")
OPEN = NAMED.replace('[closure]\nkind = "ursell"', "")
TRAP = """
[system]
kind = "grid"
grid = { kind = "harmonic", points = 12 }
potential = "x^2 / 8"
g = 0.01
[state]
kind = "ground"
particles = 100
modes = 2
[solve]
order = 2
t_end = 1
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(text):
    with open("case.toml", "w", encoding="utf-8") as file:
        file.write(text)
    return "case.toml"


def run(text, command="run"):
    assert main([command, write(text), "-o", "out.h5", "--overwrite", "-q", "--no-plot"]) == 0
    return bb.load("out.h5")


def test_a_case_that_names_no_closure_runs_with_ursells(capsys):
    named, chosen = run(NAMED), run(OPEN)
    assert capsys.readouterr().err == ""
    close(chosen.rdm(2), named.rdm(2), 1e-11)
    assert chosen.closure == "UrsellClosure" and not chosen.warnings
    with h5py.File("out.h5") as file:
        assert file.attrs["closure"] == "UrsellClosure"
    assert main(["resume", "out.h5", "--t-end", "2.4", "-q", "--no-plot"]) == 0
    case = bb.read_case("case.toml")
    close(
        bb.load("out.h5").state.rdm(2), bb.solve(case.system, case.state, [0, 2.4], **case.options).state.rdm(2), 1e-8
    )


def test_the_cluster_closure_is_taken_by_name_and_warns_once(capsys):
    result = run(NAMED.replace("ursell", "cluster"))
    printed = capsys.readouterr()
    assert result.closure == "ClusterClosure" and len(result.warnings) == 1
    assert (printed.out + printed.err).count(result.warnings[0]) == 1


@slow
def test_with_a_correction_it_is_the_default_and_stops_where_it_is_unstable():
    text = OPEN + '[correction]\nkind = "flow"'
    assert main(["run", write(text), "-o", "out.h5", "-q", "--no-plot"]) == 3
    result = bb.load("out.h5")
    assert result.closure == "ClusterClosure" and "spuriously unstable" in result.message
    assert run(text.replace("Lambda = 10", "Lambda = 0.1")).ok


@slow
def test_a_ground_state_and_a_sweep_are_those_of_python(capsys):
    result, system = run(OPEN.replace('"condensate"', '"ground"')), bb.read_case("case.toml").system
    close(
        result.rdm(2), bb.solve(system, bb.ground_state(system, result.state.particles, 2), result.times).rdm(2), 1e-9
    )
    members = run(OPEN + "[sweep]\nparameters.Lambda = [0.1, 5, 10]", "sweep")
    assert [members[k].closure for k in range(3)] == ["UrsellClosure"] * 3
    assert main(["converge", write(OPEN), "-q", "--no-plot"]) == 0 and "spuriously" not in capsys.readouterr().out


@slow
def test_the_doubts_about_a_ground_state_are_stored_and_told_once(capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    result, printed = run(TRAP), capsys.readouterr()
    assert sum("edge of the grid in position" in text for text in result.warnings) == 1
    assert (printed.out + printed.err).count("edge of the grid in position") == 1
    assert "Ground state" not in printed.err
    assert main(["run", "case.toml", "--no-plot"]) == 0 and "Ground state" in capsys.readouterr().err
    assert main(["resume", "out.h5", "--t-end", "2", "-q", "--no-plot"]) == 0
    assert bb.load("out.h5").warnings[0] == result.warnings[0]


@slow
@pytest.mark.parametrize("closure", ["cluster", "ursell"])
def test_a_sweep_from_ground_states_is_recognised(closure):
    text = TRAP.replace("/ 8", "/ 2") + f'[closure]\nkind = "{closure}"\n[sweep]\nsystem.g = [0.005, 0.01]'
    first = run(text, "sweep").collect(bb.depletion)
    assert main(["sweep", "case.toml", "-o", "out.h5", "-q", "--no-plot"]) == 0
    np.testing.assert_array_equal(bb.load("out.h5").collect(bb.depletion), first)
