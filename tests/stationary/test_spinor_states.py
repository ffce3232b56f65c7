"""Ground states and spectra of spinors."""

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, expects
from second_quantised import FockSpace
from spinors import SPIN_ONE, X, in_a_trap, random_chain, spin_one

slow = pytest.mark.slow
RING, N = bb.FourierGrid(12, 0, 6), 1001
PER_ATOM = (N - 1) / 6  # The density of the other atoms.


def populations(state):
    return state.density().sum(1) * RING.spacing


@pytest.mark.parametrize("q", [0.3, *(pytest.param(x, marks=slow) for x in (-0.2, 1.5))])
def test_the_phases_of_a_ferromagnet(q):
    """Between an easy axis and the polar phase, the share in m = 0 is (1 + q / 2|c|n) / 2."""
    state = bb.ground_state(spin_one(RING, 2 / PER_ATOM, -0.5 / PER_ATOM, q), N, 1)
    close(populations(state)[1], 0 if q < 0 else min((1 + q) / 2, 1), 1e-7)


@pytest.mark.parametrize("m", [0.4, *(pytest.param(x, marks=slow) for x in (0.0, -1.0))])
def test_an_antiferromagnet_at_a_fixed_magnetisation(m):
    system = spin_one(RING, 2 / PER_ATOM, 0.5 / PER_ATOM, 0.01)
    state = bb.ground_state(system, N, 1, magnetisation=m)
    close(populations(state), [(1 + m) / 2, 0, (1 - m) / 2] if m else [0, 1, 0], 1e-8)
    close(bb.energy(system, state) / N, 1 + m**2 / 4 + 0.01 * (m != 0), 1e-8)


@slow
def test_a_ferromagnet_is_held_where_its_energy_is_concave_and_has_gradients():
    def energy(c2, q, m):
        system = spin_one(bb.HarmonicGrid(16), 0.01, c2, q, lambda x, t: x**2 / 2)
        state = bb.ground_state(system, N, 1, magnetisation=m)
        return bb.energy(system, state) / N + bb.expectation(state, bb.OfSpin(np.diag([0, 1, 0]))) / N

    point = np.array([-1e-3, 0.1, 0.3])
    steps = 1e-3 * np.diag(np.abs(point))
    differences = [(energy(*point + step) - energy(*point - step)) / (2 * step.sum()) for step in steps]
    value, slopes = jax.jit(jax.value_and_grad(energy, (0, 1, 2)))(*point)
    close(value, energy(*point), 1e-8)
    close(np.array(slopes) / np.array(differences), 1, 1e-4)


@pytest.mark.parametrize("m", [pytest.param(None, marks=slow), 0.5])
def test_the_lowest_level_of_each_magnetisation_on_sites(m):
    part, fock = bb.bose_hubbard(2, J=np.exp(0.3j), U=0.4, potential=[0, 0.3]), FockSpace(6, 4)
    system = bb.Spinor(dict.fromkeys("abc", part), rabi=np.diag([0.7, 0, -0.3]), exchange=bb.Contact(0.5))
    h, v = system.at(0.0)
    spin = np.diagonal(fock.one_body(np.kron(SPIN_ONE[2], np.eye(2)))).real
    sector = np.flatnonzero((fock.atoms == 4) & (m is None or np.isclose(spin, 4 * m)))
    levels = np.linalg.eigvalsh((fock.one_body(np.asarray(h)) + fock.two_body(np.asarray(v)))[np.ix_(sector, sector)])
    close(bb.energy(system, bb.ground_state(system, 4, "full", magnetisation=m)), levels[0], 1e-8)


@slow
@expects("drift")
def test_ground_states_of_every_order_beside_the_exact_one():
    system, h, v, _ = random_chain(24, sites=2)
    exact = bb.ground_state(system, 24, "full")
    for order, tolerance in ((1, 5e-3), ("bogoliubov", 1e-4), (2, 1e-8)):
        close(bb.ground_state(system, 24, order).rdm(1), exact.rdm(1), tolerance)
    switched = (bb.ground_state(x, 24, 2, closure=bb.UrsellClosure()).rdm(1) for x in (system, bb.ModeSystem(h, v)))
    close(*switched, 1e-7)
    gaps = bb.excitations(system, exact, 2).frequencies
    close(bb.excitations(system, bb.ground_state(system, 24, 1), 2).frequencies / gaps, 1, 0.03)


@slow
@pytest.mark.parametrize("m", [None, 0.0])
def test_the_spectrum_and_the_depletion_of_a_polar_gas(m):
    q, system = 0.2, spin_one(RING, 0.6 / PER_ATOM, 0.3 / PER_ATOM, 0.2)
    state, free = bb.ground_state(system, N, "bogoliubov", magnetisation=m), RING.k**2 / 2
    branches = [(free[free > 0], 0.6), (free + q, 0.3), (free + q, 0.3)]
    frequencies = [np.sqrt(x * (x + 2 * pairing)) for x, pairing in branches]
    close(bb.excitations(system, state, 6).frequencies, np.sort(np.concatenate(frequencies))[:6], 1e-6)
    depleted = sum(((x + pairing) / omega - 1).sum() / 2 for (x, pairing), omega in zip(branches, frequencies))
    close(N * bb.depletion(state), depleted, 1e-6)


@slow
def test_the_spectrum_at_a_fixed_magnetisation_is_that_of_a_mixture():
    part = bb.GridSystem(RING, lambda x, t: 0 * x, bb.Contact(1 / PER_ATOM))
    system = bb.Spinor({"a": part, "b": part}, {("a", "b"): bb.Contact(0.5 / PER_ATOM)})
    state, free = bb.ground_state(system, N, 1, magnetisation=0.2), (2 * np.pi / 6) ** 2 / 2
    pairings = np.linalg.eigvalsh(np.array([[1, 0.5], [0.5, 1]]) * np.sqrt(np.outer([0.7, 0.3], [0.7, 0.3])))
    close(bb.excitations(system, state, 4).frequencies, np.repeat(np.sqrt(free * (free + 2 * pairings)), 2), 1e-6)


@slow
@expects("thermal")
def test_samples_in_a_trap_with_a_complex_coupling():
    system = in_a_trap(400, 2, bb.FourierGrid(40, -7, 7), np.array([[0, 0.4j], [-0.4j, 0.1]]))
    exact, sampled = (bb.thermal_state(system, 400, "bogoliubov", 0.8, samples=x) for x in (None, 16))
    close(bb.depletion(sampled) / bb.depletion(exact), 1, 0.01)
    close(bb.squeezing(sampled) / bb.squeezing(exact), 1, 0.02)


@slow
@pytest.mark.parametrize("q, m", [(0.3, None), (0.0, None), (0.3, 0.4)])
def test_a_mode_without_a_gap_is_named(q, m):
    with pytest.raises(bb.NotConverged, match="The mode that changes the direction of the spin.* has no gap"):
        bb.ground_state(spin_one(RING, 2 / PER_ATOM, -0.5 / PER_ATOM, q), N, "bogoliubov", magnetisation=m)


def test_a_magnetisation_that_cannot_be_held_is_refused():
    part = bb.bose_hubbard(2, U=0.1)
    gas = bb.Spinor({"a": part, "b": part})
    for system, order, m, text in [
        (part, 1, 0.0, "this system is none"),
        (bb.Spinor({"a": part, "b": part}, rabi=X), 1, 0.0, "not conserved"),
        (gas, 1, 0.6, "at most 0.5"),
        (gas, "full", 0.0, "no state with F_z = 0"),
        (gas, 2, 0.1, "works at order 1"),
    ]:
        with pytest.raises(ValueError, match=text):
            bb.ground_state(system, 5, order, magnetisation=m)
