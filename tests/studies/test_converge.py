from functools import partial

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.base.memory import TooLarge
from models import dimer, expects, josephson, small_trap


@expects("condensate")
@pytest.mark.slow
def test_horizon_of_the_dimer():
    (system, state), times = dimer(10, "full"), np.linspace(0, 60, 61)
    report = bb.converge(system, state, times, order=2, closure=bb.ClusterClosure(), tolerance=1e-2)
    error = np.asarray(bb.trace_distance(report.result, bb.solve(system, state, times)))
    assert report.limit == "order" and list(report.distances) == ["order 3", "order 4"]
    assert error[times <= report.horizon].max() < 3e-2 and report.horizon > times[np.argmax(error > 1e-2)] / 2
    assert bb.converge(system, state, times[:11], order=2).limit is None
    assert bb.converge(system, state, times, order="full").horizon == 60


@expects("negative")
def test_lost_positivity_is_named():
    system = bb.bose_hubbard(2, U=0.1)
    report = bb.converge(system, bb.from_rdm(system, np.diag([0.6, -0.1, 0.5]), 2), [0, 1], order=2)
    assert report.limit == "positivity" and np.isnan(report.horizon) and "not even at the start" in repr(report)


@expects("momentum", "orbitals")
@pytest.mark.slow
def test_too_few_orbitals_are_named():
    system, times = small_trap(0.5), np.append(0, np.geomspace(1e-3, 2, 20))  # The missing modes fill at once.
    report = bb.converge(system, partial(bb.condensate, system, 4), times, order=3, modes=2, tolerance=2e-3)
    assert report.limit == "orbitals" and 0 < report.horizon < 1


def test_a_state_without_the_higher_orders_is_refused():
    with pytest.raises(ValueError, match="needs the state at order 3"):
        bb.converge(*dimer(10, 2), [0, 1], order=2)


@expects("condensate", "negative")
@pytest.mark.slow
def test_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["converge", "--example", "dimer", "-q", "--tolerance", "1e-3"]) == 0
    assert "holds to 0.001 up to t = " in capsys.readouterr().out and (tmp_path / "dimer-convergence.png").exists()


@expects("closure")
@pytest.mark.slow
def test_the_estimate_brackets_the_error_and_the_advice_names_the_closure():
    system, times = josephson(2)[0], np.linspace(0, 2, 21)
    prepare = partial(bb.condensate, system, 200)
    report = bb.converge(system, prepare, times, order=2, closure=bb.UrsellClosure())
    true = np.maximum.accumulate(bb.trace_distance(report.result, bb.solve(system, prepare(order="full"), times)))
    assert np.all(true[2:] / 3 < report.error[2:]) and np.all(report.error[2:] < 10 * true[2:])
    assert report.witness is not None and report.advice.startswith("Keep order 2")
    report = bb.converge(system, prepare, times, order=2, closure=bb.ClusterClosure())
    assert (
        report.error[-1] == 1 and "UrsellClosure" in report.advice and "Could not check against order 3" in repr(report)
    )


def test_lack_of_evidence_is_no_small_error():
    system = dimer()[0]

    def prepare(order, modes):
        if order > 2:
            raise TooLarge("It is too large.")
        return dimer()[1]

    report = bb.converge(system, prepare, np.linspace(0, 10, 11), order=2)
    assert np.all(report.error == 1) and "Could not check against order 4. It is too large." in report.notes
