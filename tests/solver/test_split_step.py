"""The split-step solver, beside Runge-Kutta steps of the whole equation and closed formulas."""

from functools import cache

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_jax.fields import schemes
from bbgky_jax.fields.kinetic import rotating_kinetic_step
from models import close, expects, hermitian

slow = pytest.mark.slow
EXACTLY = {"solver": diffrax.Dopri8(), "rtol": 1e-12}
LINE = bb.FourierGrid(192, -18, 18)
ATOMS = 1001


def line(g, omega=0.0, height=0.0, when=1.0, width=1.0):
    def potential(x, t):
        return omega**2 * x**2 / 2 + height * jnp.exp(-(((t - when) / width) ** 2)) * jnp.exp(-((x - 1) ** 2))

    return bb.GridSystem(LINE, potential, bb.Contact(g / (ATOMS - 1)))


def random_field(seed):
    """In turn: a breathing cloud, two solitons that collide, and a cloud that a short pulse hits."""
    rng, x = np.random.default_rng(seed), LINE.x
    if seed % 3 == 1:
        speed, phase = rng.uniform(2, 5), np.exp(2j * np.pi * rng.random())
        orbital = np.exp(1j * speed * x) / np.cosh(x + 8) + phase * np.exp(-1j * speed * x) / np.cosh(x - 8)
        return line(-4.0), orbital, np.array([0, 5, 14.0]) / speed
    width = 10 ** rng.uniform(-2.5, -1)
    pulse = (rng.uniform(0.2, 1) / width, rng.uniform(0.5, 3), width) if seed % 3 else ()
    orbital = np.exp(-((x - rng.normal()) ** 2) / rng.uniform(3, 8) + 0.5j * rng.normal() * x)
    return line(rng.uniform(2, 25), rng.uniform(0.5, 0.9), *pulse), orbital, np.array([0, rng.uniform(0.1, 3.5), 4])


def width(result):
    return np.asarray(result.density()) @ (LINE.weights * LINE.x**2)


@expects("edge", "momentum", "healing", "energy")
@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 30), marks=slow)])
def test_the_error_falls_with_the_tolerance(seeds):
    tolerances = np.array([1e-2, 1e-4, 1e-5, 1e-6, 1e-8])
    for seed in seeds:
        system, orbital, times = random_field(seed)
        state = bb.condensate(system, ATOMS, 1, orbital=orbital)
        exact = bb.solve(system, state, times, **EXACTLY)
        runs = [bb.solve(system, state, times, rtol=x) for x in tolerances]
        of_density = np.array([(np.abs(x.density() - exact.density()) @ LINE.weights).max() for x in runs])
        of_width = np.array([np.abs(width(x) / width(exact) - 1).max() for x in runs])
        assert all(x.ok for x in runs) and np.all(np.diff(of_density[[0, 1, 3, 4]]) < 0), seed
        assert of_width[2] < 1e-5 and np.all(of_width < 4 * tolerances) and np.all(of_density < 100 * tolerances), seed


@pytest.mark.parametrize("name", ["STRANG", "FOURTH_ORDER", "GENERAL_SIXTH_ORDER", "LOBATTO"])
def test_each_scheme_has_its_order_with_a_third_flow_around_the_kicks(name):
    rng, scheme = np.random.default_rng(0), getattr(schemes, name)
    a, b, c = (hermitian(rng, 4) for _ in range(3))
    stages = scheme.stages(schemes.MOST_KINETIC_STEPS // len(scheme.kinetic_steps))

    def error(duration):
        found = np.eye(4)
        for _, kick, earlier, flight in stages:
            for h, share in ((c, earlier), (a, kick), (c, kick - earlier), (b, flight)):
                found = scipy.linalg.expm(-1j * duration * share * h) @ found
        return np.abs(found - scipy.linalg.expm(-1j * duration * (a + b + c))).max()

    assert np.log2(error(0.1) / error(0.05)) == pytest.approx(scheme.order + 1, abs=0.2)


def test_the_sixth_order_holds_for_a_driven_field():
    """The grid must resolve the field, as the scheme leans on [V, [V, [V, p²]]] = 0."""
    grid = bb.FourierGrid(64, -8, 8)
    system = bb.GridSystem(grid, lambda x, t: (1 + jnp.sin(5 * t) / 2) * x**2 / 2, bb.Contact(0.02))
    state = bb.condensate(system, 100, 1, orbital=np.exp(-((grid.x - 0.5) ** 2) / 2))
    runs = [bb.solve(system, state, [0, 1], dt=dt).state.density() for dt in (1 / 8, 1 / 16, 1 / 256)]
    assert np.log2(np.abs(runs[0] - runs[2]).max() / np.abs(runs[1] - runs[2]).max()) > 5.5


@cache
def ring():
    """A uniform gas with a ripple, whose fast waves resonate everywhere at once."""
    grid = bb.FourierGrid(128, 0, 16)
    system = bb.GridSystem(grid, lambda x, t: 0 * x, bb.Contact(0.08))
    return system, bb.condensate(system, ATOMS, 1, orbital=1 + 0.3 * np.cos(np.pi * grid.x / 8))


@expects("energy")
def test_a_loose_tolerance_lets_no_resonance_grow():
    result = bb.solve(*ring(), np.linspace(0, 100, 5), rtol=3e-2)
    assert result.ok and np.abs(result.energy / result.energy[0] - 1).max() < 1e-2


@expects("energy")
def test_a_fixed_step_beyond_the_resonance_stops_and_names_one_that_does():
    stopped = bb.solve(*ring(), np.linspace(0, 60, 61), dt=0.2)
    assert not stopped.ok and "beyond the resonance" in stopped.message
    assert np.nanmax(np.abs(stopped.energy / stopped.energy[0] - 1)) < 1e-3
    result = bb.solve(*ring(), np.linspace(0, 60, 61), dt=float(stopped.message.split("dt = ")[1].split()[0]))
    assert result.ok and np.abs(result.energy / result.energy[0] - 1).max() < 1e-6


def test_a_fixed_step_stops_at_once_where_the_fast_waves_are_filled():
    state = bb.condensate(ring()[0], 10_000, "wigner", samples=8)
    result = bb.solve(ring()[0], state, [0, 1], dt=0.2)
    assert result.steps == 1 and "beyond the resonance" in result.message


def test_many_save_times_take_one_step_each_and_a_jump_may_fall_on_one():
    system = bb.GridSystem(LINE, lambda x, t: jnp.where(t < 1, 0.5, 0.125) * x**2, bb.Contact(0.0))
    times = np.linspace(0, 2, 1001)
    result = bb.solve(system, bb.condensate(system, 10, 1, orbital=np.exp(-(LINE.x**2) / 2)), times)
    phase = np.maximum(times - 1, 0) / 2
    close(width(result), (np.cos(phase) ** 2 + 4 * np.sin(phase) ** 2) / 2, 1e-5)
    assert result.steps <= 1005


def test_a_fast_packet_is_not_carried_past_a_thin_barrier():
    grid = bb.FourierGrid(1024, -40, 40)
    system = bb.GridSystem(grid, lambda x, t: 32 * np.exp(-(np.abs(x) ** 2) * 25), bb.Contact(0.0))
    state = bb.condensate(system, 10, 1, orbital=np.exp(-((grid.x + 22) ** 2) / 8 + 8j * grid.x))
    levels, vectors = np.linalg.eigh(grid.kinetic_matrix + np.diag(np.asarray(system.potential)))
    exact = vectors * np.exp(-5j * levels) @ vectors.T @ np.asarray(state.mode_functions[0])
    reflected = bb.solve(system, state, [0, 5]).density()[-1] * grid.weights @ (grid.x < 0)
    assert 0.1 < reflected < 0.9
    close(reflected, np.abs(exact) ** 2 @ (grid.x < 0), 1e-5)


@pytest.mark.parametrize("depth", [0, 1])
def test_a_rotating_flight_is_the_exponential_of_its_hamiltonian(depth):
    grid = bb.ProductGrid(bb.FourierGrid(40, -8, 8), bb.FourierGrid(45, -9, 9), *[bb.FourierGrid(6, 0, 9)] * depth)
    x, y, *z = grid.coordinates
    start = (np.exp(-((x - 1) ** 2) / 2 - y**2 / 3 + 1j * y) * (2 + np.cos(2 * np.pi * sum(z) / 9))).ravel()
    system = bb.GridSystem(grid, lambda *point: 0 * point[0], bb.Contact(0.0), mass=1.5, rotation=0.7)
    h = jax.jit(lambda f: jax.lax.complex(*system.one_body(0.0, jnp.stack([f.real, f.imag]))))
    exact = term = start
    for n in range(1, 70):
        term = -0.2j * np.asarray(h(term)) / n
        exact = exact + term
    fly = rotating_kinetic_step(grid, np.array([1.5]), 0.2, 1e9, np.dtype(float), np.array([0.14]))
    close(fly(jnp.asarray(start)), exact, 1e-7)


def stirred(rotation, g=0.02):
    grid = bb.ProductGrid(*[bb.FourierGrid(32, -7, 7)] * 2)
    return bb.GridSystem(grid, lambda x, y, t: 0.6 * x**2 + 0.4 * y**2, bb.Contact(g), rotation=rotation)


def test_a_driven_rotation_equals_runge_kutta_steps():
    system = stirred(lambda t: 0.6 * jnp.sin(2 * t))
    state = bb.condensate(system, 200, 1, orbital=lambda x, y: np.exp(-((x - 0.5) ** 2) / 2 - y**2 / 3))
    ours, exact = (bb.solve(system, state, [0, 1, 2], **x) for x in ({"rtol": 1e-7}, EXACTLY))
    close(ours.density(), exact.density(), 1e-6)
    assert ours.steps < exact.steps / 3


@slow
@expects("edge", "momentum", "healing")
@pytest.mark.parametrize("order, tolerance", [("bogoliubov", 2e-2), ("wigner", 2e-2)])
def test_fluctuations_rotate_too(order, tolerance):
    system = stirred(0.5, 0.002)
    state = bb.condensate(system, 5000, order, samples=8, orbital=lambda x, y: np.exp(-(x**2 + y**2) / 3))
    ours, exact = (bb.solve(system, state, [0, 1], **x) for x in ({}, EXACTLY | {"rtol": 1e-9}))
    assert bb.depletion(ours)[-1] == pytest.approx(bb.depletion(exact)[-1], rel=tolerance)


@slow
def test_the_gradients_by_a_rotation_and_a_mass():
    def moment(p, **options):
        grid = stirred(0.0).grid
        system = bb.GridSystem(
            grid, lambda x, y, t: 0.6 * x**2 + 0.4 * y**2, bb.Contact(0.02), rotation=p[0], mass=p[1]
        )
        state = bb.condensate(system, 200, 1, orbital=lambda x, y: np.exp(-((x - 0.5) ** 2) / 2 - y**2 / 3))
        return bb.expectation(bb.solve(system, state, [0, 1.5], **options), lambda x, y: x * y)[-1] / 200

    point, value = np.array([0.5, 1.1]), jax.jit(lambda p: moment(p, **EXACTLY))
    differences = [(value(point + d) - value(point - d)) / 2e-4 for d in 1e-4 * np.eye(2)]
    close(jax.grad(moment)(point), differences, 1e-4)
    close(jax.jacfwd(lambda p: moment(p, adjoint=diffrax.ForwardMode()))(point), differences, 1e-4)


def test_a_thousand_pulses_are_data():
    rng, system = np.random.default_rng(0), bb.bose_hubbard(2, J=0.7, U=0.0)
    turns = [scipy.linalg.expm(1j * hermitian(rng, 2)) for _ in range(1000)]
    pulses = [(0.01 * k, u if k % 100 else lambda site: np.exp(1j * site)) for k, u in enumerate(turns)]
    result = bb.solve(system, bb.condensate(system, 10, 1, orbital=[1, 0]), [0, 10], pulses=pulses)
    orbital, between = np.array([1, 0]), scipy.linalg.expm(0.007j * np.array([[0, 1], [1, 0]]))
    for _, u in pulses:
        orbital = between @ (u(np.arange(2)) * orbital if callable(u) else u @ orbital)
    close(result.rdm(1)[-1], np.outer(orbital, orbital.conj()), 1e-8)


@pytest.mark.parametrize("kind", [bb.FourierGrid, pytest.param(bb.SineGrid, marks=slow)])
def test_a_long_line_forms_no_matrix(kind, monkeypatch):
    monkeypatch.setattr(kind, "require_matrices", lambda self: pytest.fail("A dense matrix was formed."))
    grid = kind(4096, -100, 100)
    trap, free = (bb.GridSystem(grid, lambda x, t, k=k: k * x**2 / 2, bb.Contact(0.0)) for k in (1, 0))
    times = np.array([0, 3, 10])
    result = bb.solve(free, bb.condensate(trap, 10, 1), times)
    close(bb.expectation(result, lambda x: x**2), 10 * (1 + times**2) / 2, 1e-5)
    close(result.energy, 2.5, 1e-7)
    if kind is bb.FourierGrid:  # The velocity of a spreading Gaussian is x t / (1 + t²).
        flow = bb.current(result, system=free)[1].ravel()
        close(flow, result.density()[1] * grid.x * 0.3, 1e-6)


def test_a_short_pulse_on_a_large_grid_is_found_by_its_envelope():
    grid = bb.ProductGrid(*[bb.FourierGrid(24, -6, 6)] * 2)

    def potential(x, y, t):
        return (x**2 + y**2) / 2 - x * jnp.exp(-(((t - 2) / 2e-3) ** 2)) * 0.5 / (2e-3 * np.sqrt(np.pi))

    system = bb.GridSystem(grid, potential, bb.Contact(0.0))
    assert system.potential.f.program.factors
    result = bb.solve(system, bb.condensate(system, 10, 1), [0, 3])
    close(bb.expectation(result, lambda x, y: x)[-1] / 10, 0.5 * np.sin(1), 2e-5)


@slow
@expects("edge", "momentum", "healing", "shift")
def test_weak_resonances_add_no_atoms_to_the_depletion():
    """A 3D grid has so many fast waves that they gain atoms together, long before any one of them has grown."""
    grid = bb.ProductGrid(*[bb.FourierGrid(16, -4.5, 4.5)] * 3)

    def trap(omega):
        return bb.GridSystem(grid, lambda x, y, z, t: omega**2 * (x**2 + y**2 + z**2) / 2, bb.Contact(0.8))

    state, times = bb.ground_state(trap(1.0), 400, "bogoliubov", samples=2), np.linspace(0, 6, 31)
    default, exact = (bb.depletion(bb.solve(trap(0.95), state, times, rtol=x)) for x in (None, 1e-4))
    np.testing.assert_allclose(default, exact, 3e-3)
