"""Derivatives at degenerate levels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, hermitian

pytestmark = pytest.mark.tiny


def differences(f, step=1e-5):
    return (f(step) - f(-step)) / (2 * step)


def test_the_thermal_state_of_a_ring():
    def density(potential):
        return bb.thermal_state(bb.bose_hubbard(3, J=-1, potential=potential, periodic=True), 4, 2, 1.0).density()

    close(np.diagonal(jax.jit(jax.jacrev(density))(np.zeros(3))), -0.290596, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("splitting", [0, 1e-11, 1e-7, 0.1])
def test_thermal_correlations_under_a_complex_change(splitting):
    rng = np.random.default_rng(0)
    h = bb.bose_hubbard(4, periodic=True).h + splitting * hermitian(rng, 4)
    change = hermitian(rng, 4)

    @jax.jit
    def rdm(x):
        return bb.thermal_state(bb.ModeSystem(h + x * change, np.zeros(4)), 7, 3, 1.5 + x).rdm(3)

    close(jax.jacfwd(rdm)(0.0), differences(rdm), 1e-6)


@pytest.mark.slow
def test_states_and_observables_on_a_ring_of_points():
    grid = bb.FourierGrid(16, 0, 2 * np.pi)

    @jax.jit
    def measure(a):
        system = bb.GridSystem(grid, lambda x, t: a * (jnp.cos(2 * x + 1) + jnp.sin(x)), bb.Contact(0.0))
        warm, cold = bb.thermal_state(system, 5, 2, 1.0 + a, modes=3), bb.condensate(system, 5, 2, modes=3)
        values = [warm.density(), bb.g2(warm, at=2), bb.entropy(warm, 2), bb.depletion(warm), cold.density()]
        values += [bb.trace_distance(warm, cold), bb.cluster_norms(warm), bb.condition_spectrum(warm, "K").sum()]
        return jnp.concatenate([jnp.ravel(x) for x in values])

    close(jax.jacfwd(measure)(0.0), differences(measure), 1e-5)
