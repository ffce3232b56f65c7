"""Spinors in motion, against operators that are built by hand, the plain solvers and closed formulas."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from models import close, expects, hermitian
from spinors import SPIN_ONE, X, Y, Z, in_a_trap, raman, random_chain, spin_one

ALL = "bogoliubov"
slow = pytest.mark.slow


@pytest.mark.parametrize("components", [2, 3])
def test_its_operators_on_sites(components):
    system, h, v, _ = random_chain(20, components, sites=2)
    ours = jax.jit(lambda: system.at(0.0))()
    close(ours[0], h)
    close(ours[1], v)


@pytest.mark.parametrize("order", [ALL, *(pytest.param(x, marks=slow) for x in (1, 2, "wigner"))])
def test_it_moves_as_the_same_operators_without_components(order):
    system, h, v, orbital = random_chain(300, sites=5 if order == 1 else 3)
    plain = bb.ModeSystem(h, v)
    how = {"closure": bb.UrsellClosure()} if order == 2 else {"dt": 0.02} if order == "wigner" else {}
    starts = [bb.condensate(x, 300, order, orbital=orbital) for x in (system, plain)]
    if order == "wigner":  # The same samples, and the ordering of random ones: Sobol points on sites have their own.
        random = dataclasses.replace(starts[1].representation, sobol=False)
        starts[1] = dataclasses.replace(starts[1], coefficients=starts[0].coefficients, representation=random)
    ours, theirs = (bb.solve(*x, [0, 1], **how) for x in zip((system, plain), starts))
    close(ours.rdm(1), theirs.rdm(1), 1e-8)
    close(ours.energy / 300, theirs.energy / 300, 1e-8)


@slow
def test_first_order_misses_the_exact_run_by_the_next():
    operator, errors = hermitian(np.random.default_rng(7), 6), []
    for n in (12, 24):
        system, _, _, orbital = random_chain(n)
        ours, exact = (bb.solve(system, bb.condensate(system, n, x, orbital=orbital), [0, 1]) for x in (ALL, "full"))
        errors.append(np.abs(ours.rdm(1)[-1] - exact.rdm(1)[-1]).max())
        close(bb.variance(ours, operator)[-1] / bb.variance(exact, operator)[-1], 1, 0.5 / n)
    assert errors[1] < errors[0] / 3.3 and errors[1] < 3e-4


@slow
@expects("edge", "momentum")
@pytest.mark.parametrize("components, order", [(2, 1), (3, 1), (2, ALL)])
def test_the_splitting_is_the_plain_solver(components, order):
    """With a driven Raman beam, or a constant coupling of three components, and spin exchange."""
    rabi = raman if components == 2 else hermitian(np.random.default_rng(0), 3)
    system = in_a_trap(200, components, bb.FourierGrid(16, -5, 5), rabi)
    state = bb.condensate(system, 200, order, spin=[1, 0.5j, 0.3][:components])
    ours, plain = (bb.solve(system, state, [0, 1], rtol=3e-10, solver=x) for x in (None, diffrax.Dopri8()))
    close(bb.trace_distance(ours, plain), 0, 1e-8)
    assert ours.steps < 60


@slow
@expects("edge", "momentum")
def test_the_splitting_keeps_its_sixth_order():
    system = in_a_trap(200, 2, bb.FourierGrid(16, -5, 5), raman)
    state = bb.condensate(system, 200, 1, spin=[1, 0.5j])
    rough, fine, exact = (bb.solve(system, state, [0, 1], dt=dt).state.vector for dt in (1 / 8, 1 / 16, 1 / 64))
    assert np.abs(fine - exact).max() < np.abs(rough - exact).max() / 50


def test_rabis_oscillation():
    trap = bb.GridSystem(bb.HarmonicGrid(16), lambda x, t: x**2 / 2, bb.Contact(0.02))
    gas = bb.Spinor({"a": trap, "b": trap}, {("a", "b"): bb.Contact(0.02)}, rabi=(1.2 * X + 0.5 * Z) / 2)
    times = np.linspace(0, 3, 4)
    result = bb.solve(gas, bb.condensate(gas, 100, 1, spin=[1, 0]), times, rtol=1e-8)
    close(bb.expectation(result, bb.OfSpin(np.diag([0, 1]))), 100 * (1.2 / 1.3 * np.sin(1.3 * times / 2)) ** 2, 1e-6)


@slow
@pytest.mark.parametrize("samples", [None, 64])
def test_pairs_from_a_polar_gas_follow_their_closed_sum(samples):
    """In m = ±1 each wave has the energy ε + q + c n and the pairing c n. One of them is unstable here."""
    grid, n, c2, q, times = bb.FourierGrid(16, 0, 12), 10**6, -6e-6, 0.9, np.linspace(0, 2, 3)
    gas = spin_one(grid, 0.0, c2, q)
    result = bb.solve(gas, bb.condensate(gas, n, ALL, spin=[0, 1, 0], samples=samples), times)
    pairing, free = c2 * n / 12, grid.k**2 / 2 + q
    frequency = np.sqrt(free * (free + 2 * pairing) + 0j)
    expected = (np.abs(pairing * np.sin(np.outer(times, frequency)) / frequency) ** 2).sum(1)
    close(
        bb.expectation(result, bb.OfSpin(np.diag([1, 0, 0]))) / expected[-1],
        expected / expected[-1],
        1e-3 if samples is None else 5e-3,
    )
    if samples is None:  # They come in pairs, so their difference is sharp.
        close(bb.variance(result, bb.OfSpin(SPIN_ONE[2])), 0, 1e-4)


@slow
@expects("orbitals", "variance")
def test_the_hierarchy_on_moving_spinors_converges_to_the_wavefunction():
    system = in_a_trap(12, 2, bb.HarmonicGrid(12), raman, strength=0.7)
    exact = bb.ground_state(in_a_trap(12, 2, bb.HarmonicGrid(12), X, strength=0.7), 12, "full", modes=3)
    times, how = [0, 1], {"closure": bb.UrsellClosure()}
    full = bb.solve(system, exact, times)
    errors = [bb.trace_distance(bb.solve(system, exact.truncate(k), times, **how), full)[-1] for k in (2, 3, 4)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2] and errors[2] < 1e-4


@slow
@expects("orbitals", "edge", "momentum", "healing")
def test_a_few_moving_spinors_keep_the_energy_and_follow_all_modes():
    system = in_a_trap(100, 2, bb.HarmonicGrid(6), 0.4 * Y)
    few, every = (bb.condensate(system, 100, order, spin=[1, 1], modes=m) for order, m in ((2, 7), (ALL, None)))
    few, every = bb.solve(system, few, [0, 0.7], closure=bb.UrsellClosure()), bb.solve(system, every, [0, 0.7])
    close(few.energy[1], few.energy[0], 1e-4)
    close(bb.depletion(few)[1] / bb.depletion(every)[1], 1, 0.1)
    close(bb.squeezing(few), bb.squeezing(every), 0.01)


@pytest.mark.parametrize("order", ["full", *(pytest.param(x, marks=slow) for x in (2, ALL))])
@pytest.mark.parametrize("on_grid", [False, pytest.param(True, marks=slow)])
@expects("orbitals", "edge", "momentum", "healing")
def test_embedding_keeps_the_correlations_and_adds_uncorrelated_spins(order, on_grid):
    n, spin = 8, np.array([0.6, 0.8j])
    part = bb.GridSystem(bb.HarmonicGrid(10), lambda x, t: x**2 / 2, bb.Contact(0.1))
    part = part if on_grid else bb.bose_hubbard(3, J=np.exp(0.4j), U=0.15)
    gas = bb.Spinor({"a": part, "b": part}, {("a", "b"): bb.Contact(0.1) if on_grid else 0.15})
    alone = bb.ground_state(part, n, order, modes=3 if on_grid and order != ALL else None)
    state = bb.embed(gas, alone, spin=5 * spin)
    close(bb.energy(gas, state), bb.energy(part, alone), 1e-8)
    close(bb.variance(state, lambda x: x), bb.variance(alone, lambda x: x), 1e-7)
    close(bb.expectation(state, bb.OfSpin(Y)), n * np.vdot(spin, Y @ spin).real)
    close(bb.squeezing(state), 1, 0.02 if order == ALL else 1e-9)


@slow
def test_embedding_a_sampled_state():
    part = bb.GridSystem(bb.FourierGrid(48, -8, 8), lambda x, t: x**2 / 2, bb.Contact(0.01))
    gas = bb.Spinor({"a": part, "b": part}, {("a", "b"): bb.Contact(0.008)})
    states = (bb.embed(gas, bb.ground_state(part, 500, ALL, samples=x), spin=[1, 1j]) for x in (None, 16))
    exact, sampled = (bb.solve(gas, state, [0, 1, 2]) for state in states)
    close(bb.depletion(sampled) / bb.depletion(exact), 1, 0.02)
    close(bb.squeezing(sampled), bb.squeezing(exact), 0.01)
    assert bb.squeezing(exact)[-1] < 0.7


def test_one_axis_twisting_squeezes_as_kitagawa_and_ueda_say():
    n, times = 30, np.array([0, 0.03, 0.08])
    dimer = bb.ModeSystem(np.zeros((2, 2)), [1.0, 1.0])  # It is J_z², and a constant.
    result = bb.solve(dimer, bb.condensate(dimer, n, "full", orbital=[1, 1]), times)
    a, b = 1 - np.cos(2 * times) ** (n - 2), 4 * np.sin(times) * np.cos(times) ** (n - 2)
    close(bb.squeezing(result), (1 + (n - 1) / 4 * (a - np.hypot(a, b))) / np.cos(times) ** (2 * n - 2), 1e-7)


@slow
@expects("edge", "momentum")
@pytest.mark.parametrize("order", [1, ALL])
def test_gradients_by_the_spin_the_coupling_and_the_exchange(order):
    def measured(p):
        system = in_a_trap(200, 2, bb.FourierGrid(12, -4, 4), p[0] * X + p[1] * Z, strength=p[2])
        state = bb.condensate(system, 200, order, spin=jnp.array([1, p[3]]), orbital=lambda x: np.exp(-(x**2) / 2))
        return bb.expectation(bb.solve(system, state, [0, 0.5], dt=0.05), bb.OfSpin(Y, lambda x: 1 + x))[-1]

    point, f = np.array([0.0, 0.3, 1.0, 0.5]), jax.jit(measured)
    differences = [(f(point + step) - f(point - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    close(jax.jit(jax.grad(measured))(point), differences, 1e-5)


@slow
@expects("edge", "momentum")
@pytest.mark.parametrize("order", [1, ALL])
def test_in_single_precision(order):
    system = in_a_trap(200, 2, bb.FourierGrid(16, -5, 5), raman)
    state = bb.condensate(system, 200, order, spin=[1, 0.5j])
    single, double = (bb.solve(system, state, [0, 1], precision=x).density() for x in ("single", "double"))
    assert 1e-10 < np.abs(single - double).max() < 1e-4


def test_the_levels_of_a_plane_with_a_raman_beam():
    axis = bb.HarmonicGrid(8)
    part = bb.GridSystem(bb.ProductGrid(axis, axis), lambda x, y, t: (x**2 + 2 * y**2) / 2, bb.Contact(0))
    gas = bb.Spinor({"a": part, "b": part}, rabi=lambda x, y, t: [[0.2, np.exp(1j * x)], [np.exp(-1j * x), 0.1 * y]])
    lowest = scipy.linalg.eigvalsh(jax.jit(lambda: gas.at(0.0))()[0])[0]
    close(bb.energy(gas, bb.condensate(gas, 1, 1)), lowest, 1e-9)


def test_what_cannot_work_is_refused_in_words():
    part = bb.bose_hubbard(2, U=0.1)
    parts = {"a": part, "b": part}
    gas = bb.Spinor(parts)
    state = bb.condensate(gas, 5, 1, spin=[1, 1])
    for call, text in [
        (lambda: bb.Spinor(parts, rabi=[[0, 1], [0, 0]]), "rabi is not Hermitian"),
        (lambda: bb.Spinor(parts, rabi=lambda x, t: 1j * x * X), "rabi is not Hermitian"),
        (lambda: bb.solve(bb.Spinor(parts, rabi=lambda t: 1j * t * X), state, [0, 1]), "rabi at t = .* not Hermitian"),
        (lambda: bb.Spinor(parts, rabi=np.eye(3)), "one row and one column a component"),
        (lambda: bb.Spinor(parts, {("a", "c"): 1.0}), "component = 'c' is unknown"),
        (lambda: bb.Spinor({"a": part}), "two or more components"),
        (lambda: bb.condensate(gas, 5, 1, spin=[1, 0, 0]), "one amplitude for each of a, b"),
        (lambda: bb.condensate(gas, 5, 1, spin=[0, 0]), "spin is zero"),
        (lambda: bb.condensate(gas, {"a": 2, "b": 3}, 1), "one number of particles"),
        (lambda: bb.condensate(part, 5, 1, spin=[1, 0]), "this system is none"),
        (lambda: bb.embed(gas, bb.condensate(part, 5, 1)), "give spin"),
        (lambda: bb.embed(gas, state, spin=[1, 0]), "use pulse"),
        (lambda: state.species("a"), "no state of its own"),
        (lambda: bb.g2(bb.condensate(gas, 5, 2, spin=[1, 1]), species=("a", "c")), "'c' is unknown"),
        (lambda: bb.squeezing(state), "squeezing.correlations"),
        (lambda: bb.expectation(state, bb.OfSpin(np.eye(3))), "one row and one column a component"),
    ]:
        with pytest.raises((ValueError, TypeError), match=text):
            call()
