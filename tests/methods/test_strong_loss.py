"""Loss that is fast, that acts on empty modes, or that is slower than rounding."""

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from models import close

slow = pytest.mark.slow
GRID = bb.FourierGrid(32, -8, 8)
FREE = bb.GridSystem(GRID, lambda x, t: 0 * x, bb.Contact(0.0))
SPINOR = bb.Spinor({"a": FREE, "b": FREE})


def atoms_of(name):
    return lambda state: bb.expectation(state, bb.OfSpin(np.diag(np.eye(2)["ab".index(name)])))


def difference(state):
    return bb.expectation(state, bb.OfSpin(np.diag([1, -1])))


@slow
@pytest.mark.parametrize("saves, rate", [(2, 0.1), (51, 0.1), (2, 0.003), (6, 0.5)])
def test_unlike_loss_keeps_the_difference_of_the_numbers(saves, rate):
    state = bb.condensate(SPINOR, 10_000, "wigner", orbital=np.ones(32), spin=np.sqrt([0.9, 0.1]), samples=128)
    losses = bb.Loss(rate, of=("a", "b"))
    result = bb.solve(SPINOR, state, np.linspace(0, 5, saves), dissipation=losses, observe={"gap": difference})
    error = bb.sampling_error(difference, result.state)
    close(result.observables["gap"], result.observables["gap"][0], min(80, 4 * error))
    close(result.observables["gap"], 8000, 80)
    close(result.atoms[-1], 8000, 80)


@slow
def test_so_it_does_in_a_mixture_on_sites():
    part = bb.bose_hubbard(3, J=np.exp(0.3j), U=0.001, periodic=True)
    mixture = bb.Mixture({"a": part, "b": part})
    state = bb.condensate(mixture, {"a": 900, "b": 300}, "wigner", samples=256)
    result = bb.solve(mixture, state, [0, 4], dissipation=bb.Loss(0.2, of=("a", "b")))
    close(result.state.species("a").atoms - result.state.species("b").atoms, 600, 6)


@pytest.mark.parametrize("bodies", [3, pytest.param(2, marks=slow)])
def test_the_loss_of_like_atoms_from_an_empty_component_stops_the_run(bodies):
    state = bb.condensate(SPINOR, 1000, "wigner", orbital=np.ones(32), spin=[1, 0], samples=256)
    times = np.append(np.linspace(0, 0.01, 3), 5)
    result = bb.solve(SPINOR, state, times, dissipation=bb.Loss(1.0, bodies, of="b"), observe={"b": atoms_of("b")})
    assert not result.ok and "fewer atoms than modes" in result.message
    close(result.observables["b"][np.asarray(result.reached)], 0, 0.6)


@slow
@pytest.mark.filterwarnings("ignore:Single precision is not enough")
@pytest.mark.parametrize("order, options", [(1, {}), ("wigner", {"samples": 16})])
def test_a_slow_loss_is_not_lost_in_the_rounding_of_single_precision(order, options):
    system = bb.GridSystem(bb.FourierGrid(48, -8, 8), lambda x, t: x**2 / 2, bb.Contact(1e-4))
    state = bb.condensate(system, 10_000, order, **options)
    single, double = (
        bb.solve(system, state, [0, 300], dissipation=bb.Loss(1e-6), precision=x, **({"dt": 0.2} if options else {}))
        for x in ("single", "double")
    )
    lost = single.atoms[0] - single.atoms[-1]
    close(lost, double.atoms[0] - double.atoms[-1], 0.01)
    close(lost, 3.0, 1.5 if options else 0.01)


@pytest.mark.parametrize("rate", [3.0, pytest.param(0.8, marks=slow)])
def test_correlations_under_strong_loss_are_binomial(rate):
    state = bb.condensate(FREE, 10_000, 1, orbital=np.ones(32))
    found = bb.correlations(FREE, state, [0, 2], [lambda x: 1 + 0 * x], dissipation=bb.Loss(rate))
    left = np.exp(-2 * rate)
    assert found.covariances[-1, 0, 0] == pytest.approx(10_000 * left * (1 - left), rel=1e-4)


@slow
def test_an_ensemble_has_no_slope_by_a_rate_of_zero():
    state = bb.condensate(FREE, 1000, "wigner", orbital=np.ones(32), samples=8)
    with pytest.raises(ValueError, match="no slope by a rate of 0"):
        jax.grad(lambda rate: bb.solve(FREE, state, [0, 0.1], dissipation=bb.Loss(rate)).atoms[-1])(0.0)
