import numpy as np
import pytest
import scipy.linalg

import bbgky_jax as bb
from models import brute_hamiltonian, brute_trace, close, hamiltonian, noise, small_trap

RNG = np.random.default_rng(0)
H, V = hamiltonian(RNG, 3, 0.3)
SYSTEM, IDEAL = bb.ModeSystem(H, V), bb.ModeSystem(H, 0 * V)


def boltzmann(particles, temperature):
    rho = scipy.linalg.expm(-brute_hamiltonian(H, 0 * V, particles) / temperature)
    return rho / np.trace(rho)


@pytest.mark.parametrize("order", [1, 3, 5])
def test_thermal_state_equals_the_boltzmann_sum(order):
    close(bb.thermal_state(IDEAL, 5, order, 1.7).rdm(order), brute_trace(boltzmann(5, 1.7), 3, 5, 5 - order))


def test_thermal_state_at_its_extremes():
    close(bb.thermal_state(IDEAL, 7, 2, 0).rdm(2), bb.condensate(SYSTEM, 7, 2).rdm(2))
    close(bb.thermal_state(IDEAL, 10**6, 2, 1e18).rdm(2), np.eye(6) / 6, 1e-9)
    # With a large condensate as their reservoir, the excited levels follow Bose-Einstein statistics.
    state = bb.thermal_state(small_trap(0.0), 10**9, 2, 3.0, modes=6)
    close(10**9 * state.natural_populations(1)[1:], 1 / np.expm1(np.arange(1, 6) / 3), 1e-6)


def test_a_mixed_state_at_order_n_follows_von_neumann():
    u = scipy.linalg.expm(-1.5j * brute_hamiltonian(H, V, 4))
    result = bb.solve(SYSTEM, bb.thermal_state(IDEAL, 4, 4, 2.0), [0, 1.5])
    close(result.rdm(4)[1], u @ boltzmann(4, 2.0) @ u.conj().T, 1e-8)


def test_number_state():
    index = bb.fock.state_index([3, 0, 2])
    expected = brute_trace(np.diag(np.arange(21) == index) * 1.0, 3, 5, 3)
    for order in (2, 4, "full"):
        close(bb.number_state(SYSTEM, [3, 0, 2], order).truncate(2).rdm(2), expected)
    close(bb.energy(small_trap(0), bb.number_state(small_trap(0), [3, 0, 2], 2)), 3 * 0.5 + 2 * 2.5)


def test_wavefunctions_and_mixtures():
    psi = np.linalg.qr(noise(RNG, 15, 2))[0].T
    pure = [brute_trace(np.outer(x, x.conj()), 3, 4, 2) for x in psi]
    close(bb.from_wavefunction(SYSTEM, psi[0], 4, "full").rdm(2), pure[0])
    close(bb.from_wavefunction(SYSTEM, psi, 4, 2, weights=[0.3, 0.7]).rdm(2), 0.3 * pure[0] + 0.7 * pure[1])


@pytest.mark.parametrize("order", [2, "full"])
def test_embedding_changes_nothing(order):
    system = small_trap()
    orbitals = np.linalg.qr(noise(RNG, 24, 2))[0] / np.sqrt(system.grid.weights)[:, None]
    state = bb.from_wavefunction(system, np.linalg.qr(noise(RNG, 5, 1))[0][:, 0], 4, order, orbitals=orbitals)
    wider = bb.embed(system, state, 4)
    close(bb.trace_distance(state, wider, 2), 0)
    close(wider.orbitals.conj().T * system.grid.weights @ wider.orbitals, np.eye(4))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: bb.thermal_state(SYSTEM, 5, 2, -1), "temperature must not be negative"),
        (lambda: bb.thermal_state(SYSTEM, 5, "full", 1), "mixed"),
        (lambda: bb.number_state(SYSTEM, [1, 2], 2), "has 3 modes"),
        (lambda: bb.number_state(SYSTEM, [1, -2, 4], 2), "whole number"),
        (lambda: bb.from_wavefunction(SYSTEM, np.ones(6), 2, 2), "norm"),
        (lambda: bb.from_wavefunction(SYSTEM, np.ones(5), 2, 2), "psi has shape"),
        (lambda: bb.embed(bb.bose_hubbard(2), bb.condensate(SYSTEM, 3, 2)), "cannot be embedded"),
        (lambda: bb.ground_state(SYSTEM, 5, 1, method="imaginary-time"), "order 2 or more"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
