"""Ground and thermal states of the order "wigner"."""

from itertools import product

import jax
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_jax.methods.wigner import thermal_state as equilibrium
from models import close, expects
from spinors import Z, in_a_trap

slow = pytest.mark.slow
WIGNER, ALL = "wigner", "bogoliubov"


def trap(g=0.01, points=32):
    return bb.GridSystem(bb.FourierGrid(points, -8, 8), lambda x, t: x**2 / 2, bb.Contact(g))


def agrees(f, state, expected, share):
    assert np.all(np.abs(f(state) - expected) < 4 * bb.sampling_error(f, state) + share * np.abs(expected))


def gibbs(h, u, particles, temperature):
    """For three sites: ρ₁, and the variance of the atoms on the first."""
    states = np.array([(a, b, particles - a - b) for a in range(particles + 1) for b in range(particles + 1 - a)])
    place = {tuple(x): k for k, x in enumerate(states)}

    def hop(i, j):
        kept = np.flatnonzero(states[:, j])
        moved = states[kept] + np.eye(3, dtype=int)[i] - np.eye(3, dtype=int)[j]
        entries = np.sqrt(states[kept, j] * moved[:, i]), ([place[tuple(x)] for x in moved], kept)
        return scipy.sparse.csr_array(entries, (len(states),) * 2)

    hops = {pair: hop(*pair) for pair in product(range(3), repeat=2)}
    whole = sum(h[pair] * x for pair, x in hops.items()).toarray() + np.diag(u / 2 * (states * (states - 1)).sum(1))
    levels, vectors = scipy.linalg.eigh(whole, driver="evd")
    weighted = vectors * np.sqrt(scipy.special.softmax(-levels / temperature))
    rho = np.array([np.vdot(weighted, x @ weighted) for x in hops.values()]).reshape(3, 3).T / particles
    chances = (np.abs(weighted) ** 2).sum(1)
    return rho, chances @ states[:, 0] ** 2 - (chances @ states[:, 0]) ** 2


@slow
def test_a_hot_chain_is_the_exact_gibbs_state():
    system, temperature = bb.bose_hubbard(3, 1.0, 0.05), 33.5
    rho, variance = gibbs(-np.eye(3, k=1) - np.eye(3, k=-1), 0.05, 100, temperature)
    state, depletion = (
        bb.thermal_state(system, 100, WIGNER, temperature=temperature, samples=2**14),
        1 - np.linalg.eigvalsh(rho)[-1],
    )
    close(depletion, 0.3, 0.03)
    np.testing.assert_allclose(bb.depletion(state), depletion, 0.05)
    np.testing.assert_allclose(state.rdm(1), rho, 0.05)
    np.testing.assert_allclose(bb.variance(state, np.diag([1, 0, 0])), variance, 0.05)


@slow
@pytest.mark.parametrize("temperature", [0.7, 8.0])
def test_a_ring_with_a_flux_is_the_exact_gibbs_state(temperature):
    """At the lower temperature, the quantum noise is most of the fluctuations."""
    h = -np.exp(0.4j) * np.roll(np.eye(3), 1, 0)
    h = h + h.conj().T + np.diag([0, 0.4, -0.3])
    rho, variance = gibbs(h, 0.08, 50, temperature)
    state = bb.thermal_state(bb.ModeSystem(h, np.full(3, 0.08)), 50, WIGNER, temperature=temperature, samples=2**14)
    close(state.rdm(1), rho, 0.005)
    agrees(bb.depletion, state, 1 - np.linalg.eigvalsh(rho)[-1], 0.05)
    agrees(lambda x: bb.variance(x, np.diag([1, 0, 0])), state, variance, 0.03)


@slow
@expects("healing")
def test_the_ground_state_has_the_fluctuations_of_the_first_order():
    state, first = bb.ground_state(trap(0.03), 500, WIGNER, samples=4096), bb.ground_state(trap(0.03), 500, ALL)
    close(state.atoms, 500, 1e-8)
    agrees(bb.depletion, state, bb.depletion(first), 0.02)
    agrees(lambda x: bb.variance(x, lambda x: x), state, 250, 0)
    agrees(lambda x: bb.energy(trap(0.03), x), state, bb.energy(trap(0.03), first), 1e-4)


@slow
def test_more_modes_than_samples_are_drawn_by_their_series():
    system = bb.GridSystem(bb.FourierGrid(320, 0, 160), lambda x, t: 0 * x, bb.Contact(0.02))
    state, first = bb.ground_state(system, 16_000, WIGNER, samples=128), bb.ground_state(system, 16_000, ALL)

    def sound(state):
        """The atoms that pair up lower it to a third of the shot noise."""
        return sum(bb.variance(state, lambda x, k=k: np.cos(np.pi * k * x / 80)) for k in range(20, 30))

    agrees(bb.depletion, state, bb.depletion(first), 0.02)
    agrees(sound, state, sound(first), 0.01)


@slow
@expects("healing")
def test_a_warm_trap_obeys_kohns_theorem_and_rests():
    state = bb.thermal_state(trap(0.03), 500, WIGNER, temperature=2.0, samples=2048)
    close(state.atoms, 500, 1e-8)
    first = bb.thermal_state(trap(0.03), 500, ALL, temperature=2.0)
    for x in (state, bb.solve(trap(0.03), state, [0, 1.3]).state):
        agrees(lambda x: bb.variance(x, lambda x: x), x, 250 / np.tanh(1 / 4), 0.01)
        agrees(bb.depletion, x, bb.depletion(first), 0.05)


@slow
@pytest.mark.parametrize("kind", ["mixture", "spinor"])
@expects("healing")
def test_warm_components(kind):
    if kind == "mixture":
        system = bb.Mixture({"a": trap(0.02), "b": trap(0.03)}, {("a", "b"): bb.Contact(0.01)})
        particles, f = {"a": 500, "b": 300}, lambda x: bb.variance(x.species("b"), lambda x: x)
    else:
        system = in_a_trap(800, rabi=np.array([[0, 1j], [-1j, 0.3]]))
        particles, f = 800, lambda x: bb.variance(x, bb.OfSpin(Z))
    state = bb.thermal_state(system, particles, WIGNER, temperature=1.5, samples=1024)
    first = bb.thermal_state(system, particles, ALL, temperature=1.5)
    agrees(f, state, f(first), 0.03)
    agrees(bb.depletion, state, bb.depletion(first), 0.05)


@slow
@expects("edge", "momentum", "thermal", "healing")
def test_a_warm_gas_in_3d_in_single_precision():
    grid = bb.ProductGrid(*[bb.FourierGrid(8, 0, 6)] * 3)
    system = bb.GridSystem(grid, lambda x, y, z, t: 0 * x, bb.Contact(0.01))
    state = bb.thermal_state(system, 20_000, WIGNER, temperature=5, samples=64, precision="single")
    agrees(bb.depletion, state, bb.depletion(bb.thermal_state(system, 20_000, ALL, temperature=5)), 0.03)


@slow
@pytest.mark.parametrize("thermal", [False, True])
def test_gradients_at_a_fixed_seed(thermal):
    def spread(p):
        system = bb.bose_hubbard(3, np.exp(0.3j), 0.05 * p[0], potential=p[1] * np.arange(3.0) / 5, periodic=True)
        if thermal:
            state = bb.thermal_state(system, 100, WIGNER, temperature=5 * p[1], samples=64)
        else:
            state = bb.ground_state(system, 100, WIGNER, samples=64)
        return bb.variance(state, np.diag([1, 0, -1]))

    differences = [(spread(1 + x) - spread(1 - x)) / 2e-5 for x in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(spread)(np.ones(2)), differences, 1e-3)


@slow
def test_it_says_when_it_has_not_equilibrated_or_is_too_hot(monkeypatch):
    with pytest.warns(bb.AccuracyWarning) as caught:
        bb.thermal_state(trap(0.03), 500, WIGNER, temperature=12, samples=64)
    assert any("does not fit the momenta" in str(x.message) for x in caught)
    monkeypatch.setattr(equilibrium, "_ROUND", 0.01)
    monkeypatch.setattr(equilibrium, "_MOST_DOUBLINGS", 0)
    ring = bb.GridSystem(bb.FourierGrid(256, -50, 50), lambda x, t: 0 * x, bb.Contact(0.09))
    with pytest.warns(bb.AccuracyWarning, match="has not equilibrated"):
        bb.thermal_state(ring, 6790, WIGNER, temperature=6.5, samples=64)


def test_what_cannot_be_drawn_is_refused_in_words():
    with pytest.raises(ValueError, match="takes no closure"):
        bb.ground_state(trap(), 500, WIGNER, closure=bb.UrsellClosure())
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda t: bb.thermal_state(trap(), 500, WIGNER, temperature=t))(1.0)
