"""The scores of closures, against errors that are measured by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.studies import scoring
from bbgky_jax.studies.standard_cases import STANDARD

slow = pytest.mark.slow


def exact_run(coupling, orbital, end):
    system = bb.bose_hubbard(len(orbital), np.exp(0.3j), 2 * coupling / 19)
    return system, bb.solve(system, bb.condensate(system, 20, "full", orbital=orbital), np.linspace(0, end, 21))


@pytest.fixture(scope="module")
def dimers():
    return {"weak": exact_run(0.2, [1, 0], 20), "strong": exact_run(8, [1, 1], 3)}


class Harmful(bb.AbstractUrsellClosure):
    """For two modes alone."""

    weight: jnp.ndarray

    def check(self, modes, order):
        if modes > 2:
            raise ValueError("It is for dimers.")

    def propose_cumulant(self, cumulants, particles):
        return self.weight * jnp.einsum("aAbx,xBcC->aAbBcC", cumulants[2], cumulants[2])


@pytest.mark.filterwarnings("ignore::bbgky_jax.AccuracyWarning")
def test_each_shipped_closure_gains_one_where_it_is_the_better(dimers):
    closures = bb.ClusterClosure(), bb.UrsellClosure()
    cluster, ursell = (bb.score_closure(closure, cases=dimers) for closure in closures)
    assert ursell.gains["strong"] == 1 > cluster.gains["strong"]
    assert max(cluster.gains["weak"], ursell.gains["weak"]) == 1 > min(cluster.gains["weak"], ursell.gains["weak"])

    system, exact = dimers["weak"]
    rho = bb.solve(system, exact.state_at(0).truncate(2), exact.times, closure=bb.ClusterClosure()).rdm(1)
    distances = np.abs(np.linalg.eigvalsh(rho - exact.rdm(1))).sum(1) / 2
    np.testing.assert_allclose(cluster.errors["weak"], distances.mean(), 1e-6)
    assert 0 < cluster.horizons["weak"] == exact.times[np.argmax(distances > 0.01) - 1] < 20

    assert f"{ursell.errors['strong']:.1e}" in repr(ursell).splitlines()[3]
    np.testing.assert_allclose(bb.plot(ursell).axes[0].lines[-1].get_xdata(), list(ursell.errors.values()))


@slow
def test_a_blow_up_gets_its_horizon_and_a_refused_case_is_named(dimers):
    cases = {"strong": dimers["strong"], "chain": exact_run(0.2, [1, 0, 0], 1), "weak": dimers["weak"]}
    scores = bb.score_closure(Harmful(jnp.array(1e3)), cases=cases)
    assert list(scores.gains) == ["strong", "weak"] and max(scores.gains.values()) < 0.5
    assert not scores.trials["strong"].finished and scores.horizons["strong"] < 3
    assert scores.refused == {"chain": "It is for dimers."}
    assert "blew up" in repr(scores) and "'chain': It is for dimers" in repr(scores)
    with pytest.raises(ValueError, match="any case. It is for dimers"):
        bb.score_closure(Harmful(jnp.array(1e3)), cases=[cases["chain"]])


def test_ctrl_c_returns_what_is_done(dimers, monkeypatch):
    def until_the_second(system, *arguments, **options):
        if system is dimers["strong"][0]:
            raise KeyboardInterrupt
        return bb.solve(system, *arguments, **options)

    monkeypatch.setattr(scoring, "solve", until_the_second)
    with pytest.warns(UserWarning, match="interrupted"):
        scores = bb.score_closure(bb.UrsellClosure(), cases=list(dimers.values()))
    assert scores.interrupted and list(scores.gains) == ["case 1"]


def test_wrong_cases_are_refused_before_any_run(dimers):
    system, exact = dimers["weak"]
    for cases, error, words in [
        ([], TypeError, "list or a dict"),
        ([exact], TypeError, "pair"),
        ({"mine": (exact, system)}, TypeError, "'mine' must be a pair"),
        (["dimer of 1000", "dimmer"], ValueError, "no standard case 'dimmer'"),
        ([(bb.bose_hubbard(3), exact)], ValueError, "^state lives on"),
    ]:
        with pytest.raises(error, match=words):
            bb.score_closure(bb.UrsellClosure(), cases=cases)


@slow
def test_the_standard_cases_are_solved_once(monkeypatch):
    first = bb.score_closure(bb.UrsellClosure())
    assert list(first.gains) == list(STANDARD) and len(STANDARD) >= 12
    assert all(trial.finished and trial.error > 1e-6 for trial in first.trials.values())
    assert first.gains["Josephson dimer"] == first.gains["dense trap"] == 1

    solved = []
    monkeypatch.setattr(scoring, "solve", lambda *x, **how: solved.append(how) or bb.solve(*x, **how))
    second = bb.score_closure(bb.ClusterClosure())
    assert len(solved) == len(STANDARD)
    assert {max(first.gains[case], second.gains[case]) for case in STANDARD} == {1}
