"""Momenta between hard walls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bbgky_jax as bb
from models import expects

BOX = bb.SineGrid(63, 0, 16)
KINETIC = bb.OfMomentum(lambda k: k**2 / 2)


def box(g, grid=BOX):
    return bb.GridSystem(grid, lambda *points: 0 * points[0], bb.Contact(g))


def test_the_kinetic_energy_of_a_gas_that_fills_its_box():
    state = bb.ground_state(box(0.05), 1000, 1, modes=1)
    assert_allclose(bb.expectation(state, KINETIC), 81.86, 1e-4)
    with pytest.warns(bb.AccuracyWarning, match="touches the walls"):
        bb.momentum_distribution(state)


@pytest.mark.parametrize("points", [40, 63])
def test_functions_of_the_momentum_in_a_moving_level(points):
    grid = bb.SineGrid(points, 0, 16)
    state = bb.condensate(box(0, grid), 10, 2, modes=1, orbital=lambda x: np.sin(np.pi * x / 8) * np.exp(0.5j * x))

    def distribution(k):
        return np.pi / 128 * (np.sin(8 * (k - 0.5)) / ((k - 0.5) ** 2 - (np.pi / 8) ** 2)) ** 2 / 2

    for f in (lambda k: k, lambda k: np.exp(-(k**2))):
        exact = quad(lambda k, f=f: f(k) * distribution(k), -39.5, 40.5, limit=1000)[0]
        assert_allclose(bb.expectation(state, bb.OfMomentum(f)), 10 * exact, 1e-3)
    assert_allclose(bb.expectation(state, KINETIC), 5 * (0.25 + (np.pi / 8) ** 2), 1e-3)
    assert_allclose(bb.variance(state, KINETIC), bb.variance(state, grid.kinetic_matrix), 1e-6)


@pytest.mark.slow
@expects("momentum")
def test_walls_beside_a_ring_and_in_a_mixture():
    plane = bb.ProductGrid(bb.FourierGrid(8, 0, 2 * np.pi), bb.SineGrid(9, 0, 3))
    mixture = bb.Mixture({"a": box(0, plane), "b": box(0, plane)})
    orbitals = {"a": lambda x, y: np.exp(2j * x) * np.sin(np.pi * y / 3), "b": lambda x, y: np.sin(np.pi * y) + 0 * x}
    state = bb.condensate(mixture, {"a": 3, "b": 2}, 1, modes=1, orbital=orbitals)
    found = bb.expectation(state, bb.OfMomentum(lambda kx, ky: (1 + kx) * ky**2))
    assert_allclose(found, 9 * (np.pi / 3) ** 2 + 2 * np.pi**2, 1e-6)


@pytest.mark.slow
@expects("momentum", "healing")
def test_a_run_that_kept_only_its_distributions_says_when_they_mislead():
    touching = bb.solve(box(0.01), bb.ground_state(box(0.01), 1000, "bogoliubov"), [0, 0.01], keep=0)
    with pytest.warns(bb.AccuracyWarning, match="touches the walls"):
        bb.expectation(touching, KINETIC)
    trap = bb.GridSystem(BOX, lambda x, t: (x - 8) ** 2 / 2, bb.Contact(0.001))
    inside = bb.solve(trap, bb.ground_state(trap, 1000, "bogoliubov"), [0, 0.01], keep=0)
    assert_allclose(bb.expectation(inside, KINETIC)[-1], bb.expectation(inside.state, KINETIC), 1e-4)
