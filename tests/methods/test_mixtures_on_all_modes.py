"""Mixtures at the order "bogoliubov", and the pairs beyond a 3D grid with several components."""

from functools import partial

import diffrax
import jax
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, expects, hamiltonian, hermitian, noise
from spinors import spin_one

ALL = "bogoliubov"
slow = pytest.mark.slow


def trapped(g, mass=1.0, shift=0.0, grid=bb.FourierGrid(40, -7, 7)):
    return bb.GridSystem(grid, lambda x, t: mass * (x - shift) ** 2 / 2, bb.Contact(g), mass=mass)


def unlike(g=1.0, shift=0.0, **how):
    parts = {"a": trapped(0.02 * g, 1.0, shift, **how), "b": trapped(0.03 * g, 1.7, shift, **how)}
    return bb.Mixture(parts, {("a", "b"): bb.Contact(0.012 * g)})


COUNTS = {"a": 300, "b": 150}


@slow
@expects("healing")
def test_two_like_species_are_one():
    def twice(g):
        return bb.Mixture({"a": trapped(g), "b": trapped(g)}, {("a", "b"): bb.Contact(g)})

    one = bb.solve(trapped(0.03), bb.ground_state(trapped(0.02), 450, ALL), [0, 1])
    two = bb.solve(twice(0.03), bb.ground_state(twice(0.02), COUNTS, ALL), [0, 1])
    close(two.energy, one.energy, 1e-3)
    close(two.density().sum(1), one.density(), 1e-6)
    close(bb.depletion(two) / bb.depletion(one), 1, 1e-3)
    close(bb.variance(two, lambda x: x**2) / bb.variance(one, lambda x: x**2), 1, 5e-3)


@pytest.mark.parametrize("temperature", [0.0, pytest.param(0.7, marks=slow)])
def test_a_uniform_mixture_follows_its_closed_sum(temperature):
    grid, n, masses = bb.FourierGrid(32, 0, 10), np.array([3e5, 2e5]), np.array([1.0, 2.5])
    g = np.array([[2.0, -1.2], [-1.2, 3.0]]) * 1e-5
    parts = {
        name: bb.GridSystem(grid, lambda x, t: 0 * x, bb.Contact(g[k, k]), mass=masses[k])
        for k, name in enumerate("ab")
    }
    state = bb.thermal_state(bb.Mixture(parts, {("a", "b"): bb.Contact(g[0, 1])}), dict(zip("ab", n)), ALL, temperature)
    depleted = np.zeros(2)
    for k in grid.k[grid.k != 0]:
        root = np.diag(np.sqrt(k**2 / (2 * masses)))
        squares, modes = np.linalg.eigh(root @ (root**2 + 2 * g * np.sqrt(np.outer(n, n)) / 10) @ root)
        omega = np.sqrt(squares)
        heat = 1 / np.tanh(omega / (2 * temperature)) if temperature else 1
        depleted += ((root @ modes) ** 2 / omega + (np.linalg.inv(root) @ modes) ** 2 * omega) @ (
            heat * np.ones(2)
        ) / 4 - 0.5
    close([bb.depletion(state.species(name)) for name in "ab"] * n / depleted, 1, 1e-3)


@slow
def test_kohns_theorem_holds_for_unlike_masses():
    """The centre of mass is an oscillator of the total mass, in its ground state."""
    grid = bb.FourierGrid(64, -7, 7)
    state, total = bb.ground_state(unlike(grid=grid), COUNTS, ALL), 300 + 1.7 * 150
    centre = np.outer([1, 1.7], state.space.base.x) / total
    result = bb.solve(unlike(1.3, shift=0.4, grid=grid), state, np.linspace(0, 3, 4))
    close(bb.expectation(result, centre), 0.4 * (1 - np.cos(result.times)), 1e-5)
    close(bb.variance(result, centre) * 2 * total, 1, 0.02)


@slow
def test_the_error_is_of_the_next_order_with_any_forces():
    errors = []
    for n in (20, 40):
        rng = np.random.default_rng(0)
        parts = {name: bb.ModeSystem(*hamiltonian(rng, 2, 0.3 / n)) for name in "ab"}
        system = bb.Mixture(parts, {("a", "b"): hermitian(rng, 4).reshape((2,) * 4) * 0.3 / n})
        orbitals, counts = dict(zip("ab", noise(rng, 2, 2))), {"a": n, "b": n // 2}
        ours, exact = (
            bb.solve(system, bb.condensate(system, counts, x, orbital=orbitals), [0, 1]) for x in (ALL, "full")
        )
        grounds = (bb.ground_state(system, counts, x).rdm(1) for x in (ALL, "full"))
        for f in (partial(bb.variance, operator=[1, 0, 0, 2]), partial(bb.density_covariance, species=("a", "b"))):
            close(f(ours), f(exact), 0.3)  # These grow as N, and their error does not.
        errors.append([np.abs(ours.rdm(1) - exact.rdm(1)).max(), np.abs(np.subtract(*grounds)).max()])
    assert np.all(np.divide(*errors) > 3.3) and max(errors[1]) < 3e-4


@slow
@expects("thermal", "healing")
def test_samples_stand_for_all_modes():
    starts = (bb.thermal_state(unlike(), COUNTS, ALL, 1.0, samples=x) for x in (None, 16))
    exact, sampled = (bb.solve(unlike(1.3), state, [0, 1]) for state in starts)
    for f in (lambda s: bb.depletion(s.species("a")), lambda s: bb.expectation(s.species("b"), lambda x: x**2)):
        assert np.all(np.abs(f(sampled) - f(exact)) < 4 * bb.sampling_error(f, sampled) + 1e-3 * f(exact))
    close(bb.variance(sampled, lambda x: x) / bb.variance(exact, lambda x: x), 1, 0.02)


@slow
@expects("healing")
def test_the_splitting_is_the_plain_solver_and_a_finer_grid_the_same_gas():
    state = bb.ground_state(unlike(), COUNTS, ALL)
    ours, plain = (bb.solve(unlike(1.3), state, [0, 0.5], solver=x, rtol=1e-8) for x in (None, diffrax.Dopri8()))
    close(ours.rdm(1), plain.rdm(1), 1e-7)
    finer = bb.FourierGrid(48, -7, 7)
    moved = bb.solve(unlike(1.3, grid=finer), bb.regrid(state, finer), [0, 0.5], keep=0)
    close(bb.depletion(moved.species("b")) / bb.depletion(ours.species("b")), 1, 0.01)
    drawn = {axes.get_title(): axes for axes in bb.plot(moved).axes}
    close(drawn["b: Depletion"].lines[0].get_ydata(), moved.species("b").series["depletion"])
    close(bb.depletion(moved.species("b").state), bb.depletion(moved.species("b"))[-1])


@slow
def test_the_gradient_of_a_ground_state_and_its_run():
    def depleted(g):
        grid = bb.HarmonicGrid(12)
        return bb.depletion(
            bb.solve(unlike(1.0, grid=grid), bb.ground_state(unlike(g, grid=grid), COUNTS, ALL), [0, 0.5], dt=0.05)
        )[-1]

    f = jax.jit(depleted)
    close(jax.jit(jax.grad(depleted))(0.5) / ((f(0.5001) - f(0.4999)) / 2e-4), 1, 1e-5)


BOX = bb.ProductGrid(*[bb.FourierGrid(6, 0, 6)] * 3)


def _beside_one_component(state, system, couplings, n):
    """A uniform gas has one branch for each eigenvalue of its pairing, and each is that of a single component."""
    each = [bb.GridSystem(BOX, lambda x, y, z, t: 0 * x, bb.Contact(g)) for g in couplings]
    alone = [bb.ground_state(part, n, ALL) for part in each]
    extra = [bb.energy(part, x) - bb.energy(part, bb.condensate(part, n, 1)) for part, x in zip(each, alone)]
    close(bb.depletion(state) / sum(map(bb.depletion, alone)), 1, 1e-3)
    return bb.energy(system, state), sum(extra)


@slow
@expects("healing")
def test_the_continuum_of_a_mixture():
    n, g, between = 2 * 10**5, 1e-3, 6e-4
    part = bb.GridSystem(BOX, lambda x, y, z, t: 0 * x, bb.Contact(g))
    system, counts = bb.Mixture({"a": part, "b": part}, {("a", "b"): bb.Contact(between)}), dict.fromkeys("ab", n // 2)
    state = bb.ground_state(system, counts, ALL)
    energy, extra = _beside_one_component(state, system, [(g + between) / 2, (g - between) / 2], n)
    close((energy - bb.energy(system, bb.ground_state(system, counts, 1))) / extra, 1, 1e-3)


@slow
@expects("healing")
def test_the_continuum_of_a_polar_gas():
    """The two waves of the spin each have their uniform mode too, which a scalar gas lacks."""
    n, c0, c2, q = 2 * 10**5, 8e-4, 4e-4, 1e-3
    system = spin_one(BOX, c0, c2, q)
    state = bb.ground_state(system, n, ALL)
    parts = [bb.GridSystem(BOX, lambda x, y, z, t: 0 * x, bb.Contact(g)) for g in (c0, c2, c2)]
    alone = [bb.ground_state(part, n, ALL) for part in parts]
    beyond = [bb.solve(x, y, [0, 0.05]).beyond_grid for x, y in zip([system, *parts], [state, *alone])]
    close(beyond[0] / sum(beyond[1:]), 1, 1e-3)
    extra = sum(bb.energy(part, x) - bb.energy(part, bb.condensate(part, n, 1)) for part, x in zip(parts, alone))
    pairing = c2 * n / 6**3
    uniform = np.sqrt(q * (q + 2 * pairing)) - q - pairing
    close((bb.energy(system, state) - bb.energy(system, bb.condensate(system, n, 1)) - uniform) / extra, 1, 5e-3)


@slow
@expects("healing", "edge", "momentum")
def test_a_spinor_in_three_dimensions_keeps_its_energy():
    grid = bb.ProductGrid(*[bb.FourierGrid(4, -2.5, 2.5)] * 3)
    system = spin_one(grid, 0.02, -0.008, 0.3, lambda x, y, z, t: (x**2 + y**2 + z**2) / 2)
    result = bb.solve(system, bb.condensate(system, 500, ALL, spin=[0.5, 1, 0.3j]), [0, 0.3], rtol=1e-9)
    close(result.energy[1], result.energy[0], 1e-5)


def test_unlike_masses_are_refused_in_three_dimensions():
    parts = {
        name: bb.GridSystem(BOX, lambda x, y, z, t: 0 * x, bb.Contact(0.1), mass=m) for m, name in enumerate("ab", 1)
    }
    with pytest.raises(ValueError, match="only for equal masses"):
        bb.ground_state(bb.Mixture(parts), COUNTS, ALL, samples=2)
