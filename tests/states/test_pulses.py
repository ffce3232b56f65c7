"""Unitaries that act at once, on a state or within a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from models import brute_rotation, close, expects, hamiltonian, hermitian, noise, unitary
from spinors import X, Y, in_a_trap, random_chain

pytestmark = pytest.mark.tiny
slow = pytest.mark.slow
HALF = scipy.linalg.expm(-0.25j * np.pi * X)


@slow
@pytest.mark.parametrize("order", ["full", 3, "bogoliubov", "wigner"])
def test_a_matrix_over_the_modes_turns_every_atom(order):
    rng = np.random.default_rng(0)
    system, u = bb.ModeSystem(*hamiltonian(rng, 3, 0.02)), unitary(rng, 3)
    state = bb.solve(system, bb.condensate(system, 20, order, orbital=noise(rng, 3)), [0, 0.5], dt=0.05).state
    close(bb.pulse(state, u).rdm(2), brute_rotation(u, 2) @ state.rdm(2) @ brute_rotation(u, 2).conj().T, 1e-10)


def test_a_wavefunction_takes_a_swap_and_has_a_slope_at_no_angle():
    dimer = bb.bose_hubbard(2)
    state = bb.condensate(dimer, 7, "full", orbital=[1, 0])
    close(bb.pulse(state, X).density(), [0, 1])

    def tilted(angle):
        return bb.expectation(bb.pulse(state, jnp.cos(angle / 2) * np.eye(2) - 1j * jnp.sin(angle / 2) * Y), X)

    close([jax.grad(tilted)(angle) for angle in (0.0, 1.0)], 7 * np.cos([0, 1]), 1e-9)


@pytest.mark.parametrize("order, modes", [(1, None), (2, 2), ("bogoliubov", None)])
def test_a_kick_gives_momentum_and_a_local_matrix_a_spin_texture(order, modes):
    gas = in_a_trap(50)
    state = bb.condensate(gas, 50, order, spin=[1, 0], modes=modes)
    close(bb.expectation(bb.pulse(state, lambda x: np.exp(0.7j * x)), bb.OfMomentum(lambda p: p)), 35, 1e-6)
    twisted = bb.pulse(state, lambda x: jnp.cos(x) * np.eye(2) - 1j * jnp.sin(x) * Y)
    close(twisted.density()[1], state.density()[0] * np.sin(gas.space.base.x) ** 2)


@slow
@pytest.mark.parametrize("order", [1, "bogoliubov", "full"])
def test_pulses_in_a_run_are_those_between_runs(order):
    system, _, _, orbital = random_chain(6, sites=2, strength=0.3)
    state, other = bb.condensate(system, 6, order, orbital=orbital), unitary(np.random.default_rng(1), 4)
    pulses = {0: HALF, 0.3: other, 0.5: Y, 1: X}
    whole = bb.solve(system, state, [0, 0.5, 1], pulses=pulses)
    expected = [state.rdm(1)]
    for start, end in ((0, 0.3), (0.3, 0.5), (0.5, 1)):
        state = bb.solve(system, bb.pulse(state, pulses[start]), [start, end]).state
        expected.append(state.rdm(1))
    close(whole.rdm(1), np.stack(expected)[[0, 2, 3]], 1e-8)
    later = bb.solve(system, whole.state_at(1), [0.5, 1], pulses={0.5: Y, 1: X})
    close(later.state.rdm(1), bb.pulse(state, X).rdm(1), 1e-8)


@slow
@expects("edge")
def test_gradients_by_the_time_and_the_angle_of_a_pulse():
    gas, operator = in_a_trap(100), bb.OfSpin(hermitian(np.random.default_rng(0), 2))

    def measured(p):
        u = jnp.cos(p[1]) * np.eye(2) - 1j * jnp.sin(p[1]) * X
        result = bb.solve(gas, bb.condensate(gas, 100, 1, spin=[1, 1]), [0, 1], pulses=[(p[0], u)], rtol=1e-11)
        return bb.expectation(result, operator)[-1]

    point, f = np.array([0.4, 0.7]), jax.jit(measured)
    close(jax.grad(measured)(point), [(f(point + x) - f(point - x)) / 2e-4 for x in 1e-4 * np.eye(2)], 1e-4)


def test_what_is_no_pulse_is_refused_in_words():
    gas, part = in_a_trap(50), bb.bose_hubbard(3)
    state = bb.condensate(gas, 50, 1, spin=[1, 0])
    mixture = bb.condensate(bb.Mixture({"a": part, "b": part}), {"a": 2, "b": 2}, 1)
    for call, text in [
        (lambda: bb.pulse(state, [[1, 1], [0, 1]]), "not unitary"),
        (lambda: bb.pulse(state, lambda x: 0.3 * x), "not unitary"),
        (lambda: bb.pulse(state, np.eye(3)), "over the components"),
        (lambda: bb.pulse(state, lambda x, y: x), "one array for each coordinate"),
        (lambda: bb.pulse(mixture, X), "one species into another"),
        (lambda: bb.solve(gas, state, [0, 1], pulses=[X]), "pulses must be"),
        (lambda: bb.solve(gas, state, [0, 1], pulses={0.5: 2 * X}), "not unitary"),
    ]:
        with pytest.raises((ValueError, TypeError), match=text):
            call()
