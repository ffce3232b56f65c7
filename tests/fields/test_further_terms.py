"""A three-body force that only gives its energy, against exact diagonalisation on three points."""

import itertools

import diffrax
import jax
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, expects
from three_body import WithThreeBody

pytestmark = expects("edge", "momentum", "healing")  # The grid is tiny.
GRID, ORBITAL, TIMES = bb.FourierGrid(3, -1.5, 1.5), np.array([1, 0.7 + 0.4j, 0.5]), [0, 0.8]
ALL, slow = "bogoliubov", pytest.mark.slow


def system(n, g3=12.0):
    return WithThreeBody(GRID, lambda x, t: x**2 + 0.3 * x, bb.Contact(1 / (n - 1)), g3=g3 / (n - 1) / (n - 2))


def exact(n):
    """The lowest energy, and the densities of that state and of the run. The spacing is 1."""
    states = np.array([(a, b, n - a - b) for a in range(n + 1) for b in range(n + 1 - a)])
    h, place = GRID.kinetic_matrix + np.diag(GRID.x**2 + 0.3 * GRID.x), {tuple(x): k for k, x in enumerate(states)}
    pairs = states * (states - 1) / (n - 1)
    whole = np.diag((pairs / 2 + 2 * pairs * (states - 2) / (n - 2)).sum(1) + states @ h.diagonal())
    for (k, x), (i, j) in itertools.product(enumerate(states), itertools.permutations(range(3), 2)):
        if x[j]:
            whole[place[tuple(x + np.eye(3)[i] - np.eye(3)[j])], k] = h[i, j] * np.sqrt((x[i] + 1) * x[j])
    levels, vectors = np.linalg.eigh(whole)
    start = (ORBITAL**states / np.sqrt(np.cumprod(np.r_[1.0, 1 : n + 1]))[states]).prod(1)
    end = vectors @ (np.exp(-1j * TIMES[1] * levels) * (start @ vectors)) / np.linalg.norm(start)
    return levels[0] / n, vectors[:, 0] ** 2 @ states / n, np.abs(end) ** 2 @ states / n


def ours(n, order):
    ground = bb.ground_state(system(n), n, order)
    run = bb.solve(system(n), bb.condensate(system(n), n, order, orbital=ORBITAL), TIMES)
    return bb.energy(system(n), ground) / n, ground.density(), run.state.density()


@pytest.mark.slow
@pytest.mark.parametrize("order, power", [(1, 1), (ALL, 2)])
def test_the_error_is_of_the_next_order(order, power):
    few, many = ([np.abs(a - b).max() for a, b in zip(ours(n, order), exact(n))] for n in (25, 50))
    close(np.log2(np.divide(few, many)), power, 0.2)


@slow
def test_the_kicks_are_the_flow_of_the_rate():
    state = bb.condensate(system(20), 20, ALL, orbital=ORBITAL)
    split, explicit = (bb.solve(system(20), state, TIMES, rtol=1e-11, solver=x) for x in (None, diffrax.Dopri8()))
    close(split.rdm(2), explicit.rdm(2), 1e-9)


@slow
def test_its_ground_state_has_a_gradient_and_a_spectrum():
    def density(g3):
        return bb.ground_state(system(50, g3), 50, 1).density()[0]

    np.testing.assert_allclose(jax.grad(density)(12.0), (density(12.01) - density(11.99)) / 0.02, 1e-5)
    ring = WithThreeBody(bb.FourierGrid(8, 0, 2 * np.pi), lambda x, t: 0 * x, bb.Contact(0), g3=0.1)
    found = bb.excitations(ring, bb.ground_state(ring, 50, 1), 1).frequencies
    close(found, np.sqrt(0.5 * (0.5 + 2 * 0.1 * 49 * 48 / (2 * np.pi) ** 2)), 1e-7)


def test_a_method_that_would_lose_it_refuses():
    with pytest.raises(ValueError, match="only a field carries"):
        bb.ground_state(system(9), 9, 2, modes=2)
    with pytest.raises(ValueError, match="only a field carries"):
        bb.solve(system(9), bb.condensate(system(9), 9, 1, modes=2), TIMES)
