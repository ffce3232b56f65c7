"""Variances, covariances and g² at the order "bogoliubov", against exact values and against each other."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbgky_jax as bb
import plain_bogoliubov as plain
from models import AXIAL, LAB, close, expects, hermitian, noise, rubidium_tube

ALL = "bogoliubov"
slow = pytest.mark.slow


def kohn(atoms, mass, omega, temperature):
    """The variance of Σx in a harmonic trap, whatever the interaction."""
    return atoms / (2 * mass * omega) / (np.tanh(omega / (2 * temperature)) if temperature else 1)


def through_the_covariance(source, values):
    weighted = values * source.space.weights
    return bb.density_covariance(source) @ weighted @ weighted


def wide_trap(g):
    return bb.GridSystem(bb.FourierGrid(96, -18, 18), lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(g))


@cache
def warm_tube():
    with pytest.warns(bb.AccuracyWarning, match="healing length"):
        return bb.thermal_state(rubidium_tube(), 1000, ALL, 5 * LAB.nK)


def test_every_way_to_write_an_operator_gives_the_one_formula():
    rng = np.random.default_rng(0)
    h, couplings, orbital = hermitian(rng, 5), 0.05 * rng.random(5), noise(rng, 5)
    system = bb.ModeSystem(h, couplings)
    state = bb.solve(system, bb.condensate(system, 100, ALL, orbital=orbital), [0, 1.0]).state
    moments = plain.run(lambda t: plain.Plain(h, np.diag(couplings), 100), plain.ideal(orbital), [0, 1.0])[-1]
    assert bb.depletion(state) > 0.005

    values, matrix = rng.normal(size=5), hermitian(rng, 5)
    fourier = np.exp(-1j * np.outer(system.space.momenta[0], np.arange(5))) / np.sqrt(5)
    of_momentum = fourier.conj().T @ np.diag(values) @ fourier
    ways = [
        (matrix, [bb.variance(state, matrix)]),
        (np.diag(values), [bb.variance(state, values), through_the_covariance(state, values)]),
        (of_momentum, [bb.variance(state, x) for x in (of_momentum, bb.OfMomentum(lambda k: values))]),
        (of_momentum, [bb.momentum_covariance(state) @ values @ values]),
    ]
    for dense, found in ways:
        assert_allclose(found, plain.variance(dense, moments, 100), 1e-7)


@slow
@pytest.mark.xdist_group("tube")
def test_a_warm_tube_obeys_kohns_theorem():
    state, x = warm_tube(), rubidium_tube().grid.x
    assert_allclose(kohn(1000, LAB.mass, AXIAL, 5 * LAB.nK), 30_384, 1e-4)
    assert_allclose(bb.variance(state, x), 30_384, 0.07)
    assert_allclose(through_the_covariance(state, x), bb.variance(state, x), 1e-9)


@pytest.mark.xdist_group("tube")
def test_g2_is_the_covariance_without_its_shot_noise():
    state, cell = warm_tube(), rubidium_tube().grid.spacing
    density, g2 = 1000 * np.asarray(state.density()), np.asarray(bb.g2(state))
    seen = np.ix_(density > 1e-6, density > 1e-6)
    connected = bb.density_covariance(state) - np.diag(density / cell)
    close((g2 - 1)[seen], (connected / np.outer(density, density))[seen], 1e-8)
    close(np.diagonal(g2)[20:35], 2, 0.01)  # The wings are a thermal gas,
    assert 0.97 < g2[80, 80] < 1  # and in the bulk the atoms avoid each other.


@slow
@pytest.mark.parametrize("temperature", [0, 0.5, 1, 1.6])
def test_kohns_theorem_at_any_temperature_and_through_quenches(temperature):
    if temperature:
        state = bb.thermal_state(wide_trap(0.1), 200, ALL, temperature)
    else:
        state = bb.ground_state(wide_trap(0.1), 200, ALL)
    assert temperature < 1.6 or 0.11 < bb.depletion(state) < 0.13
    for g in (0.05, 0.13, 0.2) if temperature < 1 else (0.09,):
        result, x = bb.solve(wide_trap(g), state, np.linspace(0, 20, 21), rtol=1e-6), wide_trap(g).grid.x
        ratios = bb.variance(result, x) / kohn(200, 1, 1 / 2.6, temperature)
        print(f"\nT = {temperature}, g = {g}: {ratios.min():.3f} to {ratios.max():.3f} of Kohn's variance")
        close(ratios, 1, 0.12)
        assert_allclose(through_the_covariance(result, x), bb.variance(result, x), 1e-5)


@slow
@pytest.mark.parametrize("nanokelvin", [0, 2, 5.8])
@expects("healing")
def test_kohns_theorem_in_the_tube(nanokelvin):
    tube, temperature = rubidium_tube(), nanokelvin * LAB.nK
    state = bb.thermal_state(tube, 1000, ALL, temperature) if temperature else bb.ground_state(tube, 1000, ALL)
    found = np.array([bb.variance(state, tube.grid.x), through_the_covariance(state, tube.grid.x)])
    print(f"\n{bb.depletion(state):.3f} depleted: {found / kohn(1000, LAB.mass, AXIAL, temperature)} of Kohn's")
    assert_allclose(found, kohn(1000, LAB.mass, AXIAL, temperature), 0.12)


def side_well(U):
    """The third mode is apart, and lies 0.1 above the condensate's chemical potential."""
    return bb.ModeSystem([[0, -5, 0], [-5, 0, 0], [0, 0, -4.9 + U * 3999 / 2]], np.full(3, U))


def test_the_pairs_of_depleted_atoms_count():
    assert_allclose(bb.variance(bb.thermal_state(side_well(0), 4000, ALL, 4.0), [0, 1, 2]), 4767, 1e-3)


@slow
def test_the_error_bar_counts_that_depleted_atoms_repel_each_other():
    def judged(U):
        prepare = partial(bb.thermal_state, side_well(U), 4000, temperature=4.0)
        observe = {"variance": partial(bb.variance, operator=[0, 1, 2])}
        report = bb.converge(side_well(U), prepare, [0, 0.01], order=ALL, observe=observe)
        return report.result.observables["variance"][0], report.errors["variance"][0]

    value, error = judged(5e-4)
    assert abs(value - 2546) < error < 3 * abs(value - 2546)
    value, error = judged(1e-6)
    assert error < 0.05 * value


@slow
@expects("edge", "momentum", "thermal")
def test_an_ideal_gas_in_a_round_trap():
    axis = bb.HarmonicGrid(18)
    system = bb.GridSystem(bb.ProductGrid(axis, axis), lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(0))
    assert_allclose(bb.variance(bb.thermal_state(system, 2000, ALL, 2.0), lambda x, y: x**2), 2242.1, 1e-3)


@slow
def test_the_atoms_at_rest_on_a_chain():
    system = bb.bose_hubbard(3, U=5 / 150)
    state, at_rest = bb.ground_state(system, 150, ALL), bb.OfMomentum(lambda k: 1.0 * (k == 0))
    assert_allclose(bb.variance(state, at_rest), bb.variance(state, np.ones((3, 3)) / 3), 1e-10)
    assert_allclose(bb.variance(state, at_rest), 0.887, 0.01)


@slow
def test_g2_has_no_terms_in_the_square_of_the_shift():
    U = np.repeat([0.02, 0.005], 32)
    ground = bb.ground_state(bb.bose_hubbard(64, 0.5, 0.02, periodic=True), 3200, ALL)
    quenched = bb.bose_hubbard(64, 0.5, U, periodic=True, potential=(0.02 - U) * 3199 / 64)
    close(bb.g2(bb.solve(quenched, ground, [0, 24]).state)[12:20, 44:52].mean() - 1, -1.1e-4, 0.15e-4)


def random_chain(rng):
    hopping = rng.uniform(0.3, 1.5, 2) * np.exp(2j * np.pi * rng.random(2))
    h = np.diag(rng.normal(size=3)) - np.diag(hopping, 1) - np.diag(hopping.conj(), -1)
    return bb.ModeSystem(h, np.full(3, rng.uniform(0, 40) / 50))


@slow
def test_random_chains_against_exact_diagonalisation():
    rng, cases = np.random.default_rng(29), []
    while len(cases) < 100:
        system, operators = random_chain(rng), [hermitian(rng, 3), hermitian(rng, 3), np.diag(rng.normal(size=3)) + 0j]
        ours = bb.ground_state(system, 50, ALL)
        if bb.depletion(ours) < 0.05:
            exact = bb.ground_state(system, 50, "full")
            cases.append([(float(bb.variance(ours, o) / bb.variance(exact, o)), system, o) for o in operators])
    errors = np.array([[abs(ratio - 1) for ratio, _, _ in case] for case in cases])
    assert min(ratio for case in cases for ratio, _, _ in case) > 0
    assert np.mean(errors.max(1) < 0.15) >= 0.95

    chain, which = np.unravel_index(errors.argmax(), errors.shape)
    ratio, system, operator = cases[chain][which]
    observe = {"variance": partial(bb.variance, operator=operator)}
    report = bb.converge(system, partial(bb.ground_state, system, 50), [0, 0.1], order=ALL, observe=observe)
    value, bar = report.result.observables["variance"][0], report.errors["variance"][0]
    print(f"\nWithin 15%: {np.mean(errors.max(1) < 0.15):.0%}.")
    print(f"The worst: {value:.4g} ± {bar:.2g}, for {value / ratio:.4g}")
    assert abs(value - value / ratio) < bar


@slow
@expects("healing")
def test_samples_screen_as_all_columns_do():
    tube, x = rubidium_tube(), rubidium_tube().grid.x
    sampled = bb.thermal_state(tube, 1000, ALL, 5 * LAB.nK, samples=16)
    for operator in (x, x**2, np.sign(x)):
        assert_allclose(bb.variance(sampled, operator), bb.variance(warm_tube(), operator), 0.1)


@slow
def test_a_sampled_covariance_keeps_the_number_and_the_long_waves():
    ring, wave = bb.bose_hubbard(64, 0.5, 0.02, periodic=True), np.cos(2 * np.pi * np.arange(64) / 64)
    sampled = bb.ground_state(ring, 3200, ALL, samples=64)
    kinetic = 1 - np.cos(2 * np.pi / 64)
    feynman = 1600 * np.sqrt(kinetic / (kinetic + 2 * 0.02 * 3199 / 64))
    assert_allclose([bb.variance(sampled, wave), through_the_covariance(sampled, wave)], feynman, 0.03)
    close(bb.density_covariance(sampled).sum(0), 0, 1e-8)


@slow
def test_the_slope_is_finite_where_the_condensate_is_empty():
    def measure(U):
        system = bb.bose_hubbard(4, U=U)
        state = bb.solve(system, bb.condensate(system, 100, ALL, orbital=[1, 1, 0, 0]), [0, 0.4], rtol=1e-12)
        return bb.variance(state, jnp.arange(4.0)).sum() + bb.momentum_covariance(state)[:, 1, 2].sum()

    assert_allclose(jax.grad(measure)(0.02), (measure(0.02001) - measure(0.01999)) / 2e-5, 1e-5)
