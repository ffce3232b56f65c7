"""Ground states where they are hard: excited symmetry sectors, strong coupling, many atoms, and their gradients."""

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.stationary.search import descent
from models import (
    REFERENCE,
    close,
    depleted,
    expects,
    hamiltonian,
    harmonic_interaction,
    josephson,
    small_trap,
    trap,
    wide_trap,
)

slow = pytest.mark.slow
URSELL = bb.UrsellClosure()
CONDENSATES = {
    "dimer, N=200, Lambda=10": (josephson(2)[0], 200),
    "dimer, N=200, Lambda=50": (josephson(2, 50)[0], 200),
    "ring of 3, N=60, U=1/3": (bb.bose_hubbard(3, U=1 / 3, periodic=True), 60),
}


@pytest.mark.slow
def test_the_lowest_level_is_found_unless_a_guess_asks_for_a_sector():
    ring = bb.bose_hubbard(3, J=np.exp(0.9j), U=-3, periodic=True)
    close(bb.energy(ring, bb.ground_state(ring, 3, "full")), -10.008157, 1e-6)
    close(bb.energy(ring, bb.ground_state(ring, 3, 3)), -10.008157, 1e-6)
    close(bb.energy(ring, bb.ground_state(ring, 3, "full", guess=bb.condensate(ring, 3, "full"))), -9.765036, 1e-6)


@slow
def test_seven_orbitals():
    system = harmonic_interaction(0.5)
    for order in ("full", 3):
        close(
            bb.energy(system, bb.ground_state(system, 10, order, modes=7)), REFERENCE["seven_orbitals"]["energy"], 1e-9
        )


@slow
@pytest.mark.parametrize("order, limit", [(2, 1e-2), (3, 1e-3), (4, 1e-3)])
def test_depleted_atoms_at_strong_coupling(order, limit):
    for name, (system, particles) in list(CONDENSATES.items())[: 2 if order == 2 else 3]:
        expected = REFERENCE["depleted_atoms"][name]
        close(depleted(bb.ground_state(system, particles, order)), expected, 1e-7)
        state = bb.ground_state(system, particles, order, closure=URSELL)
        close(depleted(state) / expected, 1, limit)
        later = depleted(bb.solve(system, state, np.linspace(0, 10, 101)))
        assert np.ptp(later) < 0.01 * later[0]


@slow
def test_the_wide_trap():
    fine = bb.GridSystem(bb.FourierGrid(128, -16, 16), lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(0.1))
    exact = bb.ground_state(fine, 200, "full", modes=2)
    close(bb.energy(fine, exact), REFERENCE["wide_trap"]["energy"], 1e-6)
    close(depleted(bb.ground_state(fine, 200, 3, modes=2)), depleted(exact), 1e-6)
    for order in (2, 3):
        state = bb.ground_state(wide_trap(0.1), 200, order, modes=2, closure=URSELL)
        later = depleted(bb.solve(wide_trap(0.1), state, np.linspace(0, 20 * np.pi * 2.6, 101)))
        assert np.ptp(later) < 0.01 * later[0]
    close(later[0] / depleted(exact), 1, 0.01)


def test_a_million_atoms_follow_bogoliubov():
    close(depleted(bb.ground_state(josephson(2, 50, 10**6)[0], 10**6, 3)), (52 / np.sqrt(204) - 1) / 2, 1e-4)


@slow
@pytest.mark.parametrize("sites, particles, u", [(6, 30, 0.1), (8, 40, 0.05), (16, 10**6, 1e-5)])
def test_rings(sites, particles, u):
    ring, gaps = bb.bose_hubbard(sites, U=u, periodic=True), 2 - 2 * np.cos(2 * np.pi * np.arange(1, sites) / sites)
    field = u * (particles - 1) / sites
    bogoliubov = ((gaps + field) / np.sqrt(gaps * (gaps + 2 * field)) - 1).sum() / 2
    close(depleted(bb.ground_state(ring, particles, 3 if sites < 16 else 2)) / bogoliubov, 1, 2 / particles + 2e-3)


@expects("drift")
@slow
def test_the_slow_oscillations_of_the_closure_are_averaged_away():
    wells = {"a": bb.bose_hubbard(2, U=0.2), "b": bb.bose_hubbard(2, J=0.7, U=0.25)}
    for system, particles in [
        (bb.bose_hubbard(6, U=0.1, periodic=True), 30),
        (bb.Mixture(wells, {("a", "b"): 0.05}), {"a": 20, "b": 20}),
    ]:
        for order in (2, 3) if isinstance(particles, dict) else (2,):
            state = bb.ground_state(system, particles, order, closure=URSELL)
            later = bb.depletion(bb.solve(system, state, np.linspace(0, 45, 101)))
            assert np.ptp(later) < 0.01 * later[0]
            close(later[0] / bb.depletion(bb.ground_state(system, particles, 2)), 1, 0.05)


@slow
def test_a_state_that_the_closure_does_not_keep_still_is_flagged():
    with pytest.warns(bb.AccuracyWarning, match="drifts under the Ursell closure"):
        bb.ground_state(bb.bose_hubbard(6, U=1 / 3, periodic=True), 30, 2, closure=URSELL)


@expects("orbitals")
@slow
def test_a_double_well():
    system = bb.GridSystem(bb.FourierGrid(64, -8, 8), lambda x, t: x**2 / 2 + 8 * np.exp(-(x**2) / 2), bb.Contact(0.01))
    exact, state = (bb.ground_state(system, 100, order, modes=2) for order in ("full", 3))
    assert bb.depletion(exact) > 0.02 and bb.trace_distance(exact, state, 3) < 1e-5


@pytest.mark.parametrize("order", ["full", pytest.param(2, marks=slow)])
@pytest.mark.slow
def test_gradients_on_a_lattice(order):
    (h, v), n = hamiltonian(np.random.default_rng(0), 3, 1.0), 6 if order == "full" else 5000

    def measure(g):
        system = bb.ModeSystem(h, g * v / n)
        state = bb.ground_state(system, n, order)
        return jax.numpy.stack([bb.energy(system, state), n * bb.depletion(state), bb.expectation(state, v / n)])

    slopes = jax.jacrev(measure)(0.3)
    assert float(slopes[0]) == pytest.approx(float(measure(0.3)[2]), rel=1e-7)
    assert float(slopes[1]) == pytest.approx(float(measure(0.3001)[1] - measure(0.2999)[1]) / 2e-4, rel=1e-4)


@slow
@pytest.mark.parametrize("order, closure", [("full", None), (2, URSELL)])
def test_gradients_on_a_grid(order, closure):
    def measure(g):
        state = bb.ground_state(small_trap(g), 20, order, modes=3, closure=closure)
        return jax.numpy.stack(
            [bb.energy(small_trap(g), state), bb.depletion(state), bb.expectation(state, bb.Contact(1.0))]
        )

    slopes = (jax.jacrev(measure) if closure else jax.jit(jax.jacfwd(measure)))(0.1)
    assert float(slopes[0]) == pytest.approx(float(measure(0.1)[2]), rel=1e-3 if closure else 1e-7)
    assert float(slopes[1]) == pytest.approx(float(measure(0.101)[1] - measure(0.099)[1]) / 2e-3, rel=1e-4)


@slow
def test_failures_name_their_cause(monkeypatch):
    plane = bb.ProductGrid(*[bb.FourierGrid(24, -6, 6)] * 2)
    with pytest.raises(bb.NotConverged, match="collapse"):
        bb.ground_state(bb.GridSystem(plane, lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(-0.2)), 100, 2, modes=1)
    with pytest.raises(bb.NotConverged, match="too small to follow"):
        bb.ground_state(bb.bose_hubbard(2, J=1e-9, U=1.0), 100, 3, closure=URSELL)
    monkeypatch.setattr(descent, "MOST_ITERATIONS", 3)
    with pytest.raises(bb.NotConverged, match="stalled") as caught:
        bb.ground_state(trap(), 3, "full", modes=5)
    assert caught.value.state.modes == 5


@slow
@pytest.mark.parametrize("height", [1e6, 1e10])
def test_a_hard_wall_gives_the_state_of_a_box(height):
    def energy(height):
        box = bb.GridSystem(bb.FourierGrid(64, -2, 2), lambda x, t: height * (abs(x) > 1), bb.Contact(0.1))
        return bb.energy(box, bb.ground_state(box, 10, "full", modes=2))

    close(energy(height) / energy(1e8), 1, 1e-3)
