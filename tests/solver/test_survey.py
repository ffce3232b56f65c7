"""Pulses and derivatives that a state at rest hides from the step control."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bbgky_jax as bb
from models import brute_hamiltonian, close, hamiltonian, hermitian

slow = pytest.mark.slow
LEFT = np.array([1.0, 0.0])


def final_left(potential, times, order=2, **options):
    system = bb.bose_hubbard(2, potential=lambda t: potential(t) * LEFT)
    return bb.solve(system, bb.condensate(system, 10, order, orbital=[1, 1]), times, **options).density()[-1, 0]


@slow
@pytest.mark.parametrize("mode", ["reverse", "forward"])
def test_linear_response_about_a_stationary_state(mode):
    def response(a, frequency, adjoint=None):
        return final_left(lambda t: a * jnp.sin(frequency * t), np.linspace(0, 30, 11), adjoint=adjoint)

    slope = jax.jit(
        jax.grad(response) if mode == "reverse" else jax.jacfwd(lambda *x: response(*x, diffrax.ForwardMode()))
    )
    for frequency in (1.5, 20.0):
        exact = (frequency * np.sin(60) - 2 * np.sin(30 * frequency)) / (2 * (4 - frequency**2))
        assert slope(0.0, frequency) == pytest.approx(exact, rel=1e-6)


@slow
def test_the_derivative_of_a_compiled_solve_and_by_the_state():
    def left(tilt):
        system = bb.bose_hubbard(2)
        return bb.solve(system, bb.condensate(system, 10, "full", orbital=1 + tilt * LEFT), [0, 30]).density()[-1, 0]

    assert jax.grad(jax.jit(left))(0.0) == pytest.approx(np.cos(60) / 2, rel=1e-6)


@slow
def test_linear_response_in_a_trap():
    grid = bb.FourierGrid(32, -7, 7)
    ground = bb.ground_state(bb.GridSystem(grid, lambda x, t: x**2 / 2, bb.Contact(0.2)), 10, "full", modes=2)

    def centre(a):
        system = bb.GridSystem(grid, lambda x, t: x**2 / 2 - a * x * jnp.sin(40 * t), bb.Contact(0.2))
        return bb.expectation(bb.solve(system, ground, [0, 5]), lambda x: x)[-1] / 10

    assert jax.grad(centre)(0.0) == pytest.approx((np.sin(200) - 40 * np.sin(5)) / (1 - 1600), rel=1e-4)


@pytest.mark.parametrize(
    "pulse, expected",
    [
        (lambda t: 20 * (t % 10 > 3.2) * (t % 10 < 3.25), 0.00904074),
        (lambda t: 30 * jnp.exp(-(((t - 43.8) / 0.02) ** 2)), 0.77887015),
    ],
)
@pytest.mark.parametrize("saves", [pytest.param(2, marks=slow), 101])
def test_undeclared_pulses_are_found(pulse, expected, saves):
    close(final_left(pulse, np.linspace(0, 100, saves)), expected, 1e-7)


@slow
def test_the_narrowest_pulse_is_found_anywhere():
    for start in np.random.default_rng(0).uniform(1, 99, 20):
        end = start + 100 / 8000

        def pulse(t, start=start, end=end):
            return 50.0 * (t > start) * (t < end)

        declared = bb.bose_hubbard(2, potential=bb.Drive(lambda t: pulse(t) * LEFT, [start, end]))
        exact = bb.solve(declared, bb.condensate(declared, 10, 2), [0, 100]).density()[-1, 0]
        close(final_left(pulse, [0, 100]), exact, 1e-6)


def random_drive(xp, p, t):
    """A tone, a Gaussian pulse and a square one."""
    return p[0] * xp.sin(p[1] * t + p[2]) + p[3] * xp.exp(-(((t - p[4]) / p[5]) ** 2)) + p[6] * (t > p[7]) * (t < p[8])


@slow
@pytest.mark.parametrize("seeds", [range(2), range(2, 12)])
def test_random_drives_against_scipy(seeds):
    rng = np.random.default_rng(0)
    (h, v), probe = hamiltonian(rng, 3, 0.3), hermitian(rng, 3)
    still, force = brute_hamiltonian(h, v, 2), brute_hamiltonian(probe, 0 * v, 2)
    psi = np.linalg.eigh(still)[1][:, 0]

    def ours(a, p):
        system = bb.ModeSystem(lambda t: h + a * random_drive(jnp, p, t) * probe, v)
        result = bb.solve(system, bb.from_wavefunction(system, psi, 2, 2), [0, 10], adjoint=diffrax.ForwardMode())
        return bb.expectation(result, probe)[-1]

    def theirs(a, p):
        def field(t, y):
            f = random_drive(np, p, t)
            return -1j * np.append((still + a * f * force) @ y[:6], (still + a * f * force) @ y[6:] + f * force @ y[:6])

        y, edges = np.append(psi, 0 * psi), np.sort([0, p[4] - 6 * p[5], p[4], p[4] + 6 * p[5], p[7], p[8], 10])
        for span in zip(edges, edges[1:]):
            y = solve_ivp(field, span, y, "DOP853", rtol=1e-12, atol=1e-13, max_step=np.ptp(span) / 20).y[:, -1]
        return np.vdot(y[:6], force @ y[:6]).real, 2 * np.vdot(y[:6], force @ y[6:]).real

    both = jax.jit(lambda a, p: jax.jvp(lambda a: ours(a, p), (a,), (1.0,)))
    for seed in seeds:
        rng = np.random.default_rng(seed)
        width, start = 10 ** rng.uniform(-2.5, -1), rng.uniform(1, 8)
        tone = [seed % 2 * rng.uniform(), 10 ** rng.uniform(-0.5, 1.5), rng.uniform(0, 6)]
        p = np.array([*tone, 0.3 / width, rng.uniform(1, 9), width, 0.2 / width, start, start + width])
        for a in (0.0, 1.0):
            value, slope = theirs(a, p)
            close(ours(a, p) if a else both(a, p)[0], value, 1e-6)
            assert both(a, p)[1] == pytest.approx(slope, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("breaks", [pytest.param([5.2, 5.4], marks=slow), []])
def test_hermiticity_is_watched_at_all_times(breaks):
    h = np.array([[0, -1.0], [-1, 0]])
    system = bb.ModeSystem(bb.Drive(lambda t: h * jnp.exp(0.5j * ((t > 5.2) & (t < 5.4))), breaks), np.zeros(2))
    result = bb.solve(system, bb.condensate(system, 10, 2), np.linspace(0, 10, 11))
    assert result.t_end == 5 and "not Hermitian near t = 5." in result.message


@slow
def test_symmetry_is_watched_at_all_times():
    system = bb.bose_hubbard(2, U=0.1, potential=lambda t: LEFT * (t > 5.2) * (t < 5.4))
    result = bb.solve(system, bb.condensate(system, 10, 2), [0, 5, 10], correction=bb.EomCorrection(symmetry="parity"))
    assert result.t_end == 5 and "breaks the correction's symmetry" in result.message


def _after_a_pulse(strength, **options):
    def pulse(t):
        return strength() * jnp.exp(-(((t - 13.3) / 0.05) ** 2)) * np.array([1, -1])

    state = bb.ground_state(bb.bose_hubbard(2, U=0.01), 4, "full")
    return bb.expectation(
        bb.solve(bb.bose_hubbard(2, U=0.01, potential=pulse), state, [0, 20], **options).state, [1, 0]
    )


@pytest.mark.slow
def test_a_pulse_that_only_a_second_derivative_sees():
    forward = {"adjoint": diffrax.ForwardMode()}
    close(jax.jacfwd(jax.jacfwd(lambda a: _after_a_pulse(lambda: a**2, **forward)))(0.0), -0.56435, 1e-5)
    by_first = jax.jacfwd(lambda a, b: _after_a_pulse(lambda: 2 * (a - 1) * b, **forward))
    close(jax.jacfwd(by_first, 1)(1.0, 0.0), -0.56435, 1e-5)
