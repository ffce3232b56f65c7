"""The error bars of `converge`, against exact answers. benchmarks/error_bars.py has many more cases."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close, expects

pytestmark = pytest.mark.slow
HOPPINGS = jnp.array([1, 2.1487, 0.0609, 0.0288, 0.1623, 0.2351])


def squeezing(state):
    return 100 * bb.variance(state, np.array([0.5, -0.5])) / bb.expectation(state, np.array([[0, 0.5], [0.5, 0]])) ** 2


def wide_trap(g, points=64):
    return bb.GridSystem(bb.FourierGrid(points, -12, 12), lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(g))


@expects("closure", "negative")
@pytest.mark.parametrize("closure, known", [(bb.ClusterClosure(), 0.0905), (bb.UrsellClosure(), 0.0531)], ids=str)
def test_the_verdict_is_on_what_is_observed(closure, known):
    knots, times, observe = np.linspace(0, 2, 6), np.linspace(0, 2, 21), {"squeezing": squeezing}
    system = bb.bose_hubbard(2, J=bb.Drive(lambda t: jnp.interp(t, knots, HOPPINGS), tuple(knots[1:-1])), U=0.04)
    prepare = partial(bb.condensate, system, 100)
    truth = bb.solve(system, prepare(order="full"), times, observe=observe).observables["squeezing"]
    report = bb.converge(system, prepare, times, order=2, closure=closure, observe=observe, tolerance=0.05)
    found, error = report.result.observables["squeezing"], report.errors["squeezing"]
    close([truth[-1], found[-1]], [0.0664, known], 1e-4)
    assert np.all(np.abs(found - truth) <= error + 1e-9) and error[-1] < 4 * abs(found - truth)[-1]
    assert report.limit is not None and report.horizon < 2 and "good enough" not in report.advice
    assert list(report.runs) == list(report.distances) and list(report.errors) == ["depletion", "squeezing"]


@expects("modes")
def test_two_orbitals_reach_the_depletion_of_all_modes():
    prepare = partial(bb.ground_state, wide_trap(0.1), 200)
    report = bb.converge(wide_trap(0.13), prepare, [0, 4, 8], order=2, modes=2, closure=bb.UrsellClosure())
    missing = np.array([0.013596734, 0.0203616115, 0.0174685151]) - bb.depletion(report.result)
    assert np.all(missing < report.errors["depletion"]) and np.all(report.errors["depletion"] < 3 * missing)
    assert report.limit == "orbitals" and "bogoliubov" in report.runs and "bogoliubov" in report.advice


@expects("healing")
def test_a_run_on_all_modes_knows_the_error_of_its_grid_and_of_a_squeezed_variance():
    observe = {"centre": partial(bb.variance, operator=lambda x: x)}
    coarse, fine = wide_trap(0.1, 32), wide_trap(0.1, 256)
    report = bb.converge(coarse, partial(bb.ground_state, coarse, 200), [0, 0.5], order="bogoliubov", observe=observe)
    true = abs(bb.depletion(report.result)[0] - bb.depletion(bb.ground_state(fine, 200, "bogoliubov")))
    assert true < report.errors["depletion"][0] < 10 * true
    assert abs(report.result.observables["centre"][0] - 260) < report.errors["centre"][0] < 26
    assert list(report.result.observables) == ["centre"]


def test_samples_add_their_error():
    system = wide_trap(0.1)
    prepare = partial(bb.ground_state, system, 200, samples=3)
    report = bb.converge(system, prepare, [0, 0.5], order="bogoliubov", tolerance=1e-5)
    assert np.all(report.errors["depletion"] > 2 * report.result.sampling_error)
    assert abs(bb.depletion(report.result)[0] - 0.013596734) < report.errors["depletion"][0]


@pytest.mark.slow
def test_a_neighbour_that_takes_some_seconds_is_run():
    system = bb.bose_hubbard(11, np.exp(0.2j), 0.02, potential=0.4 * np.cos(np.arange(11)), periodic=True)
    prepare = partial(bb.condensate, system, 60, orbital=1 + 0.3 * np.sin(np.arange(11)))
    report = bb.converge(system, prepare, np.linspace(0, 2, 21), order=2)
    assert "order 3" in report.runs and report.horizon == 2


def test_a_dear_neighbour_is_named_and_not_run():
    system = bb.bose_hubbard(14, U=0.001)
    report = bb.converge(system, partial(bb.condensate, system, 100), [0, 2], order=2, closure=bb.UrsellClosure())
    assert (
        "order 4" not in report.runs and "Could not check against order 4, which would take too long." in report.notes
    )


def test_the_command_stores_draws_and_exports_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["converge", "--example", "josephson"]) == 0
    assert "comparing with order 4" in capsys.readouterr().err
    result, case = bb.load("josephson-convergence.h5"), bb.cases.case.read_example("josephson")
    exact = bb.solve(case.system, bb.condensate(case.system, 200, "full"), case.times)
    values, errors = result.observables["imbalance"], result.errors["imbalance"]
    true = np.abs(values - bb.variance(exact, [1, -1])).max()
    assert 0.7 * true < errors[-1] < 5 * true
    panel = next(axes for axes in bb.plot(result).axes if axes.get_title().startswith("Variance of the imbalance"))
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    close([band.min(), band.max()], [np.min(values - errors), np.max(values + errors)])
    close(result.to_xarray().imbalance_uncertainty.values, errors, 0)
