"""Reverse gradients from the tape, against forward ones, which keep nothing."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.solver.reverse import adjoint, tape
from models import close, dimer, hamiltonian, hermitian, imbalance, noise

pytestmark = pytest.mark.tiny

RNG = np.random.default_rng(3)
(H, V), PROBE, ORBITAL = hamiltonian(RNG, 3, 0.1), hermitian(RNG, 3), noise(RNG, 3)
FORWARD = diffrax.ForwardMode()


def response(p, order=1, **options):
    """By a coupling, a drive and the length of the run, whose last segment is short."""
    system = bb.ModeSystem(bb.Drive(lambda t: H + PROBE * p[1] * jnp.sin(2 * t)), p[0] * V)
    times = p[2] * jnp.array([0, 0.1, 0.98, 1])
    result = bb.solve(system, bb.condensate(system, 20, order, orbital=ORBITAL), times, **options)
    return jnp.nansum(bb.expectation(result, PROBE)), result.steps


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"dt": 0.1}, {"max_steps": 150}])
def test_steps_that_left_the_tape_are_taken_again_for_each_member(monkeypatch, options):
    """The first run fits on the tape. The last outgrows the bisection, and with adaptive steps it stops early."""
    monkeypatch.setattr(adjoint, "_MOST_ROWS", 5)
    monkeypatch.setattr(tape, "_DEPTH", 3)
    points = np.array([[0.2, 0.4, 0.1], [0.2, 0.3, 1.5], [0.1, 0.5, 20.0]])

    def derivatives(mode, **more):
        return jax.jit(jax.vmap(mode(lambda p: response(p, **options, **more), has_aux=True)))(points)

    (reverse, steps), (forward, same) = derivatives(jax.grad), derivatives(jax.jacfwd, adjoint=FORWARD)
    assert steps[2] >= 150 > steps[1] > 4
    np.testing.assert_array_equal(steps, same)
    np.testing.assert_allclose(reverse, forward, rtol=1e-8)


@pytest.mark.slow
def test_second_derivatives_see_the_tape_move():
    def loss(u, **options):
        return response(jnp.array([u, 0.4, 1.0]), 2, dt=0.02, **options)[0]

    twice_forward = jax.jacfwd(jax.jacfwd(lambda u: loss(u, adjoint=FORWARD)))
    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(0.2), jax.jit(twice_forward)(0.2), rtol=1e-8)


@pytest.mark.slow
def test_a_closure_may_close_over_what_is_differentiated():
    def loss(weight, **options):
        class Scaled(bb.AbstractClosure):
            def propose(self, *arguments):
                return weight * bb.ClusterClosure().propose(*arguments)

        return imbalance(bb.solve(*dimer(10, 2), [0, 1.0], closure=Scaled(), dt=0.1, **options))[-1]

    forward = jax.jacfwd(lambda weight: loss(weight, adjoint=FORWARD))(0.9)
    assert abs(forward) > 1e-6
    close(jax.grad(jax.jit(loss))(0.9), forward, 1e-12)


@pytest.mark.slow
def test_columns_go_back_under_a_drive_and_by_the_time():
    sites, random = 64, np.random.default_rng(0)
    hopping = np.roll(np.eye(sites), 1, 0) * np.exp(0.3j)
    tilt, orbital = np.diag(random.normal(size=sites)), 1 + 0.2 * noise(random, sites)

    def loss(p, **options):
        h = bb.Drive(lambda t: -hopping - hopping.conj().T + p[1] * jnp.cos(t) * tilt)
        system = bb.ModeSystem(h, p[0] * np.ones(sites))
        state = bb.condensate(system, 6400, "bogoliubov", orbital=orbital)
        return bb.depletion(bb.solve(system, state, p[2] * jnp.arange(3), dt=0.07, **options))[-1]

    point = np.array([0.01, 0.4, 0.25])
    forward = jax.jit(jax.jacfwd(lambda p: loss(p, adjoint=FORWARD)))(point)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), forward, rtol=1e-8)
