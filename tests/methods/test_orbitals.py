import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bbgky_jax as bb
import literal
from models import REFERENCE, close, derivative_paper, expects, mean_x2, mixed_rdm, noise, small_trap, solve_paper, trap


def test_orbital_equation_equals_its_literal_form():
    rng, grid, n, m = np.random.default_rng(0), bb.HarmonicGrid(12), 9, 3
    system, rho = trap(0.7, grid), mixed_rdm(rng, m, 2)
    phi = np.linalg.qr(noise(rng, 12, m))[0]
    values = phi / np.sqrt(grid.weights)[:, None]
    rate = derivative_paper(system, bb.from_rdm(system, rho, n, orbitals=values))
    fields = 0.7 * np.einsum("xs,xp->spx", values.conj(), values)
    inverse = np.linalg.inv(literal.trace1(rho, m, 2))
    force = (n - 1) * np.einsum("rl,qprs,spx,xq->xl", inverse, literal.product_basis(rho, m), fields, phi)
    expected = (grid.kinetic_matrix + np.diag(grid.x**2 / 2)) @ phi + force - phi @ phi.conj().T @ force
    close(rate.orbitals * np.sqrt(grid.weights)[:, None], -1j * expected)
    v = np.einsum("xi,jpx,xq->ijqp", phi.conj(), fields, phi)
    close(rate.rdm(2), literal.rdm_rate(literal.family(rho, m, 2), np.zeros((m, m)), v, n, m, 2))


@pytest.mark.parametrize("order", [1, 2, "full"])
def test_one_orbital_is_gross_pitaevskii(order):
    grid = bb.FourierGrid(48, -7, 7)
    x, k = grid.x, 2 * np.pi * np.fft.fftfreq(48, 14 / 48)
    start = np.exp(-((x - 1) ** 2) / 2 + 0.5j * x) / np.pi**0.25

    def rate(t, psi):
        return -1j * (np.fft.ifft(k**2 / 2 * np.fft.fft(psi)) + (x**2 / 2 + 0.2 * 9 * abs(psi) ** 2) * psi)

    expected = solve_ivp(rate, (0, 2), start, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    system = trap(0.2, grid)
    result = solve_paper(system, bb.condensate(system, 10, order, orbital=start, modes=1), [0, 2], rtol=1e-8)
    close(result.density()[1], abs(expected) ** 2, 1e-7)


@pytest.mark.parametrize("particles", [10, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_breathing_agrees_with_the_heidelberg_program(particles):
    reference, system = REFERENCE[f"breathing_N{particles}"], trap()
    result = solve_paper(system, bb.condensate(system, particles, "full", modes=4), [0, *reference["times"]])
    close(result.energy, reference["energy"], 1e-5)
    close(result.natural_populations(1)[1:], reference["natural_populations"], reference["tolerance"])
    close(mean_x2(result)[1:] / np.array(reference["mean_x2"]), 1, 0.02)


def test_order_n_is_mctdhb():
    system, times = small_trap(0.5), np.linspace(0, 2, 3)
    full, top = (solve_paper(system, bb.condensate(system, 3, order, modes=3), times) for order in ("full", 3))
    close(bb.trace_distance(full, top, 2), 0, 1e-6)


@expects("negative")
@pytest.mark.slow
def test_distance_to_mctdhb_falls_with_the_order():
    system, times = trap(0.2, bb.HarmonicGrid(256)), np.linspace(0, 10, 11)
    full, *truncated = (solve_paper(system, bb.condensate(system, 10, o, modes=4), times) for o in ("full", 2, 3, 4))
    distances = [float(bb.trace_distance(result, full)[-1]) for result in truncated]
    print("distances at t = 10:", distances)
    assert 1e-2 > distances[0] > 2 * distances[1] > 4 * distances[2]
    for result in truncated:
        close(result.energy, result.energy[0], 1e-6)
        close(result.density(), result.density()[:, ::-1], 1e-6)
