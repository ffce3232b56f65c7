"""Loss on grids and between components, and forces that depend on the place."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from models import REFERENCE, close, expects, noise
from second_quantised import Exact, FockSpace, evolve
from spinors import LAB, in_a_trap, lossy_dimer, raman, random_chain, rubidium, rubidium_losses

slow = pytest.mark.slow
RING = bb.FourierGrid(8, 0, 2)
TIMES = np.linspace(0, 2, 3)


def flat(g=0.01, grid=RING, **how):
    return bb.GridSystem(grid, lambda *x: 0 * x[0], bb.Contact(g), **how)


@pytest.mark.parametrize("bodies", [1, 2, 3])
@pytest.mark.parametrize("on_grid", [True, pytest.param(False, marks=slow)])
def test_a_uniform_gas_decays_as_its_rate_equation_says(bodies, on_grid):
    system, n = flat() if on_grid else bb.bose_hubbard(2, U=0.01), 100
    rate, partners = 0.4 / 50 ** (bodies - 1), np.prod(n - np.arange(1, bodies)) / 2 ** (bodies - 1)
    left = bb.solve(system, bb.condensate(system, n, 1), TIMES, dissipation=bb.Loss(rate, bodies), rtol=1e-8).atoms / n
    speed = bodies * rate * partners * TIMES
    close(left, np.exp(-speed) if bodies == 1 else (1 + (bodies - 1) * speed) ** (-1 / (bodies - 1)), 1e-6)


@slow
@pytest.mark.parametrize("on_grid", [True, False])
def test_two_species_lose_each_other(on_grid):
    part, a, b, rate = flat() if on_grid else bb.bose_hubbard(2, U=0.01), 100, 60, 0.02
    mixture = bb.Mixture({"a": part, "b": part})
    state = bb.condensate(mixture, {"a": a, "b": b}, 1)
    result = bb.solve(mixture, state, TIMES, dissipation=bb.Loss(rate, of=("a", "b")), rtol=1e-8)
    close(result.species("a").atoms, (a - b) / (1 - b / a * np.exp(-(a - b) * rate / 2 * TIMES)), 1e-4)
    close(result.species("a").atoms - result.species("b").atoms, a - b, 1e-6)


@slow
@expects("edge", "momentum")
def test_all_solvers_agree_and_a_run_goes_on(tmp_path):
    gas = in_a_trap(100, 2, bb.HarmonicGrid(12), raman)
    losses = [bb.Loss(lambda x, t: 0.1 * x**2 * (1 + t)), bb.Loss(0.01, of=("a", "b")), bb.Loss(1e-4, 3, of="b")]
    state, how = bb.condensate(gas, 100, 1, spin=[1, 1j]), {"dissipation": losses, "rtol": 1e-10}
    ours, plain = (bb.solve(gas, state, [0, 0.5, 1], solver=x, **how) for x in (None, diffrax.Dopri8()))
    close(ours.state.vector, plain.state.vector, 1e-7)
    ours.save(tmp_path / "run.h5")
    middle = bb.load(tmp_path / "run.h5").state_at(1)
    close(bb.solve(gas, middle, [0.5, 1], **how).state.vector, ours.state.vector, 1e-7)
    closed = bb.solve(in_a_trap(100, 2, bb.HarmonicGrid(12)), middle, [0, 1])
    close(closed.atoms, ours.atoms[1], 1e-8)
    close(closed.energy[1], closed.energy[0], 1e-5)


@slow
@pytest.mark.parametrize("points", [96, 512])
def test_an_absorbing_edge_reflects_next_to_nothing(points):
    """The finer grid takes Lawson's steps."""
    system = flat(0.0, bb.SineGrid(points, -30, 30) if points > 200 else bb.FourierGrid(2 * points, -30, 30))
    state = bb.condensate(system, 1000, 1, orbital=lambda x: np.exp(-(x**2) / 25 + 3j * x))
    edge = bb.Loss(lambda x, t: 12 * np.clip((np.abs(x) - 18) / 12, 0, None) ** 2)
    result = bb.solve(system, state, [0, 2, 18], dissipation=edge, rtol=1e-6, observe={"atoms": lambda s: s.atoms})
    assert result.ok and result.atoms[1] > 999 and result.atoms[2] < 0.1


@slow
@pytest.mark.parametrize("mixture", [False, True])
@expects("condensate")
def test_loss_between_components_is_exact_at_the_order_n(mixture):
    fock, rates, rng = FockSpace(4, 3), np.array([0.5, 0.9]), np.random.default_rng(0)
    system, h, v, orbital = random_chain(3, sites=2)
    state, start = bb.condensate(system, 3, 3, orbital=orbital), fock.condensates([orbital], [3])
    if mixture:
        system, (a, b) = bb.Mixture(dict(zip("ab", system.components)), {("a", "b"): 0.3}), noise(rng, 2, 2)
        h, couplings = system.at(0.0)
        v = np.einsum("ij,iq,jp->ijqp", couplings, np.eye(4), np.eye(4))
        state = bb.condensate(system, {"a": 2, "b": 1}, 3, orbital={"a": a, "b": b})
        start = fock.condensates([np.r_[a, 0, 0], np.r_[0, 0, b]], [2, 1])
    jumps = [np.sqrt(rate) * fock.b[site] @ fock.b[2 + site] for site, rate in enumerate(rates)]
    exact = Exact(fock, evolve(start, fock.one_body(np.asarray(h)) + fock.two_body(v), jumps, 0.8))
    result = bb.solve(system, state, [0, 0.8], dissipation=bb.Loss(rates, of=("a", "b")))
    close(result.atoms[-1] * result.rdm(1)[-1], exact.first, 1e-8)
    close(
        bb.density_covariance(result, species=("a", "b"))[-1],
        (exact.pair_counts - np.outer(exact.counts, exact.counts))[:2, 2:],
        1e-8,
    )


def test_the_mean_field_of_the_lossy_components():
    (system, state, losses), known = lossy_dimer(), REFERENCE["lossy_components"]
    close(bb.solve(system, state, [0, 1.5], dissipation=losses).atoms[-1] / known["atoms"], 1, 3e-3)


@pytest.mark.parametrize(
    "of, factor", [("aa", 1), ("aaa", 1), ("ab", 2**0.5 / 2 * (4 / 3) ** 0.5 * 2**0.5 * (4 / 3) ** 0.5)]
)
def test_a_measured_constant_takes_the_frozen_axes(of, factor):
    """The second species is twice as heavy, so its frozen axes are narrower."""
    omega, n, bodies, constant = 2 * np.pi * LAB.kHz, 1000, len(of), 1e-5
    parts = {
        name: bb.GridSystem(RING, lambda x, t: 0 * x, LAB.contact(0.0, [omega] * 2), mass=k * LAB.mass)
        for k, name in enumerate("ab", 1)
    }
    system = bb.Mixture(parts)
    state = bb.condensate(system, {"a": n, "b": n}, 1)
    rate = bb.derivative(system, state, dissipation=LAB.loss(constant, of=tuple(of))).rate.coefficients[0]
    peak = (
        LAB.mass * omega / np.pi
    )  # That of the density across the tube, whose power b has the integral peak^(b − 1) / b.
    partners = n if of == "ab" else np.prod(n - np.arange(1, bodies))
    close(rate / (-constant * partners * (peak / 2) ** (bodies - 1) / bodies * factor), 1, 1e-10)


@slow
@expects("edge", "momentum")
def test_ramseys_fringes_in_rubidium():
    (gas, prepared), known = rubidium(coarse=False), REFERENCE["rubidium_ramsey"]
    result = bb.solve(gas, prepared(), [0, *known["times_ms"]], dissipation=rubidium_losses(), rtol=1e-4)
    close(2 * np.abs(bb.expectation(result, bb.OfSpin([[0, 1], [0, 0]])) / result.atoms)[1:], known["visibility"], 2e-3)
    for own, name in zip(np.eye(2), ("atoms_1", "atoms_2")):
        close(bb.expectation(result, bb.OfSpin(np.diag(own)))[1:] / np.array(known[name]), 1, 2e-3)


@slow
@expects("edge", "momentum")
def test_gradients_by_a_scattering_length_and_by_a_constant_of_loss():
    state = rubidium()[1]()

    def visibility(p):
        result = bb.solve(rubidium(98 * p[0])[0], state, [0, 20], dissipation=rubidium_losses(8.1e-14 * p[1]), dt=0.5)
        return 2 * jnp.abs(bb.expectation(result, bb.OfSpin([[0, 1], [0, 0]]))[-1]) / result.atoms[-1]

    f = jax.jit(visibility)
    differences = np.array([(f(1 + step) - f(1 - step)) / 2e-5 for step in 1e-5 * np.eye(2)])
    close(jax.jit(jax.grad(visibility))(np.ones(2)) / differences, 1, 1e-5)


def test_what_cannot_lose_atoms_is_refused_in_words():
    system, chain, gas = flat(), bb.bose_hubbard(3), in_a_trap(10)

    def run(system, order, jump, **how):
        bb.solve(system, bb.condensate(system, 10, order, **how), [0, 1], dissipation=jump)

    for call, text in [
        (lambda: run(system, "bogoliubov", bb.Loss(0.1)), 'Use "wigner", or order 1'),
        (lambda: run(system, 2, bb.Loss(0.1), modes=2), "loss works only at order 1"),
        (lambda: run(system, "full", bb.Loss(0.1), modes=2), "loss works only at order 1"),
        (lambda: run(chain, 2, bb.Loss(0.1, 3)), "only at order 1"),
        (lambda: run(system, 1, bb.Dephasing(0.1)), "fixed basis"),
        (lambda: run(system, 1, bb.Loss(lambda x, t: x - 1)), "must not be negative"),
        (lambda: run(system, 1, bb.Loss(lambda x, t: x - 9 * t)), "must not be negative"),
        (lambda: run(gas, 1, bb.Loss(0.1, of=("a", "c")), spin=[1, 1]), "'c' is unknown"),
        (lambda: run(system, 1, bb.Loss(0.1, of="a")), "no Mixture or Spinor"),
        (lambda: run(system, 1, LAB.loss(1.0, 2)), "needs 2 trap frequencies"),
        (lambda: run(chain, 1, LAB.loss(1.0, 2)), "densities of a grid"),
        (lambda: bb.Loss(0.1, 3, of=("a", "b")), "Leave bodies out"),
        (lambda: LAB.loss(-1.0, 2), "must not be negative"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()


@slow
@expects("edge", "momentum", "orbitals", "healing")
@pytest.mark.parametrize("order, modes", [(1, 1), (2, 5), ("full", 5), ("bogoliubov", None)])
def test_a_contact_that_depends_on_the_place_is_that_of_the_same_sites(order, modes):
    grid = bb.FourierGrid(5, -2, 2)

    def g(x, t):
        return 0.05 * (1 + jnp.sin(x + 2 * t))

    trap = bb.GridSystem(grid, lambda x, t: x**2 / 2, bb.Contact(g))
    sites = bb.ModeSystem(grid.kinetic_matrix + np.diag(grid.x**2 / 2), lambda t: g(grid.x, t) / grid.spacing)
    ours = bb.solve(trap, bb.condensate(trap, 8, order, modes=modes), [0, 1], rtol=1e-10)
    theirs = bb.solve(sites, bb.condensate(sites, 8, order), [0, 1])
    close(ours.density() * grid.spacing, theirs.density(), 1e-7)
    close(ours.energy, theirs.energy, 1e-6)


@slow
def test_a_lossy_mean_field_gets_the_errors_of_the_gas_without_loss():
    system = bb.GridSystem(bb.HarmonicGrid(24), lambda x, t: x**2 / 2, bb.Contact(0.01))
    state, observe = bb.condensate(system, 100, 1), {"width": lambda s: bb.expectation(s, lambda x: x**2)}
    prepare = partial(bb.condensate, system, 100)
    closed, lossy = (
        bb.converge(system, prepare, TIMES, order=1, observe=observe, dissipation=x) for x in (None, bb.Loss(0.2))
    )
    better = bb.solve(system, prepare(2, modes=5), TIMES, observe=observe, closure=bb.UrsellClosure())
    missed = np.abs(better.observables["width"] - closed.result.observables["width"]).max()
    assert 0.7 * missed < closed.errors["width"][-1] < 2 * missed
    close(lossy.errors["width"], closed.errors["width"])
    close(lossy.result.atoms, bb.solve(system, state, TIMES, dissipation=bb.Loss(0.2)).atoms)
    assert "without its loss" in lossy.notes[0]
