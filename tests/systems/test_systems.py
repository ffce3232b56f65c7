import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.systems.spectrum import lowest_orbitals
from models import close, hamiltonian, trap

H, V = hamiltonian(np.random.default_rng(0), 2)


@pytest.mark.parametrize("grid", [bb.HarmonicGrid(40, length=0.8), bb.SineGrid(70, -8, 8), bb.FourierGrid(256, -8, 8)])
def test_oscillator_on_each_grid(grid):
    system = bb.GridSystem(grid, lambda x, t: x**2, bb.Contact(0.3), mass=2.0)
    close(lowest_orbitals(system, 4)[0], np.arange(4) + 0.5, 1e-9)
    state = bb.condensate(system, 5, 2, modes=2)
    close(state.density(), np.sqrt(2 / np.pi) * np.exp(-2 * grid.x**2), 1e-7)
    close(bb.energy(system, state), 5 * 0.5 + 10 * 0.3 / np.sqrt(np.pi), 1e-5)


def test_sine_grid_has_the_spectrum_of_a_box():
    system = bb.GridSystem(bb.SineGrid(9, 0, np.pi), lambda x, t: 0.0, bb.Contact(0))
    close(lowest_orbitals(system, 3)[0], [0.5, 2, 4.5])


@pytest.mark.parametrize("points", [256, 900])
def test_harmonic_weights_hold_at_the_outer_points(points):
    grid = bb.HarmonicGrid(points)
    close(grid.weights @ np.exp(-((grid.x - 0.7 * grid.x[-1]) ** 2)), np.sqrt(np.pi), 1e-9)
    assert grid.weights[-1] == pytest.approx(grid.x[-1] - grid.x[-2], rel=0.3)


@pytest.mark.parametrize(
    "sites, periodic, bonds",
    [(2, True, 1), (3, True, 3), (1, True, 0), ((2, 3), False, 7), ((3, 3), (True, False), 15)],
)
def test_each_bond_counts_once(sites, periodic, bonds):
    close(bb.bose_hubbard(sites, J=0.5, periodic=periodic).at(0)[0].sum(), -bonds)


@pytest.mark.parametrize(
    "build, words",
    [
        (lambda: bb.ModeSystem([[0, 1], [2, 0]], V), "h is not Hermitian"),
        (lambda: bb.ModeSystem(H, V + np.arange(16).reshape(V.shape)), "exchange symmetry"),
        (lambda: bb.ModeSystem(H, 1j * V), "Hermitian symmetry"),
        (lambda: bb.ModeSystem(H, np.zeros((3,) * 4)), r"v has shape \(3, 3, 3, 3\)"),
        (lambda: bb.ModeSystem(H * np.nan, V), "h is not finite"),
        (lambda: bb.ModeSystem("h", V), "h must be a number"),
        (lambda: bb.bose_hubbard(3, potential=[1, 2]), "potential has shape"),
        (lambda: bb.bose_hubbard(0), "sites"),
        (lambda: bb.bose_hubbard(10**6), "too large"),
        (lambda: bb.bose_hubbard(2, U=1j), "U must be real"),
        (lambda: bb.bose_hubbard(2, U=lambda t: np.sin(t)), "jax.numpy"),
        (lambda: bb.FourierGrid(8, 1, -1), "high must be greater"),
        (lambda: bb.GridSystem(bb.FourierGrid(8, -1, 1), lambda x, t: 1 / x, bb.Contact(1)), "potential is not finite"),
        (lambda: bb.GridSystem(bb.HarmonicGrid(8), lambda x: x, bb.Contact(1)), r"function of \(x, t\)"),
        (lambda: bb.GridSystem(bb.HarmonicGrid(8), lambda x, t: x, 0.2), "Contact"),
        (lambda: trap(np.inf), "g is not finite"),
    ],
)
def test_bad_systems(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()
