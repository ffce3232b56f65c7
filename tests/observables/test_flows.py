"""The structure factor, the current and L_z, against closed formulas and the continuity equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close, expects, hamiltonian

slow = pytest.mark.slow
RING = bb.GridSystem(bb.FourierGrid(64, 0, 20), lambda x, t: 0 * x, bb.Contact(0.01))
PLANE = bb.ProductGrid(bb.FourierGrid(32, -7, 7), bb.HarmonicGrid(20))


def feynman(temperature):
    """For 4000 atoms on the ring, without k = 0."""
    free = np.delete(RING.grid.k, 32) ** 2 / 2
    energy = np.sqrt(free * (free + 2 * 0.01 * 3999 / 20))
    return free / energy / (np.tanh(energy / (2 * temperature)) if temperature else 1)


@pytest.mark.parametrize("temperature", [0, pytest.param(0.5, marks=slow)])
def test_a_uniform_gas_follows_feynman(temperature):
    state = (
        bb.thermal_state(RING, 4000, "bogoliubov", temperature)
        if temperature
        else bb.ground_state(RING, 4000, "bogoliubov")
    )
    found = bb.structure_factor(state)
    np.testing.assert_allclose(np.delete(found, 32), feynman(temperature), 0.02)
    assert abs(found[32]) < 1e-8


@slow
@pytest.mark.parametrize("order, samples", [("bogoliubov", 4096), ("wigner", 32768)])
def test_samples_follow_feynman_too(order, samples):
    state = bb.ground_state(RING, 4000, order, samples=samples)
    found = bb.structure_factor(state)
    noise, truncation = 4 / np.sqrt(samples), 64 / (2 * 4000)  # The second is the vacuum's atoms over the real ones.
    known = np.abs(np.delete(np.arange(64) - 32, 32)) <= (21 if order == "wigner" else 32)  # The others are aliased.
    ours = np.delete(found, 32)
    np.testing.assert_allclose(ours, np.where(known, feynman(0), np.nan), noise, truncation)
    assert abs(np.nanmean(ours / feynman(0)) - 1) < 0.01
    if order == "wigner":
        k = RING.grid.k[33]
        close(found[33], sum(bb.variance(state, f(k * RING.grid.x)) for f in (np.cos, np.sin)) / state.atoms, 1e-9)


@slow
def test_it_is_the_variance_of_a_cosine_and_a_sine_in_a_trap_and_of_one_component():
    trap = bb.GridSystem(bb.HarmonicGrid(24), lambda x, t: x**2 / 2, bb.Contact(0.05))
    ideal = bb.structure_factor(bb.condensate(trap, 100, 2, modes=2))
    close(ideal[4:-4], 1 - np.exp(-(trap.grid.k[4:-4] ** 2) / 2), 1e-5)
    gas = bb.Mixture({"a": trap, "b": trap}, {("a", "b"): bb.Contact(0.02)})
    state, k = bb.ground_state(gas, {"a": 100, "b": 50}, "bogoliubov"), trap.grid.k[14]
    waves = (bb.OfSpin(np.diag([0, 1]), lambda x, f=f: f(k * x)) for f in (np.cos, np.sin))
    close(bb.structure_factor(state, species="b")[14], sum(bb.variance(state, x) for x in waves) / 50, 1e-8)


def rate_of_density(system, state, t):
    rate = bb.derivative(system, state, t).rate
    return jax.jvp(lambda y: state.with_vector(y).density(), (state.vector,), (rate.vector,))[1]


def test_continuity_on_a_driven_complex_lattice():
    h, v = hamiltonian(np.random.default_rng(0), 3)
    system = bb.ModeSystem(lambda t: (1 + t) * h, np.einsum("ijij->ij", v).real)
    result = bb.solve(system, bb.condensate(system, 6, 2, orbital=[1, 2j, 3]), [0, 0.3])
    close(bb.current(result, system)[-1].sum(0), rate_of_density(system, result.state, 0.3))
    with pytest.raises(ValueError, match="Pass the system"):
        bb.current(result)


def divergence(flow, grid):
    return sum(np.fft.ifftn(1j * np.fft.ifftshift(k) * np.fft.fftn(j)).real for k, j in zip(grid.momenta, flow))


@slow
@expects("condensate", "edge", "momentum")
def test_continuity_in_a_rotating_mixture_of_two_masses():
    grid = bb.ProductGrid(*[bb.FourierGrid(64, -9, 9)] * 2)
    parts = {
        name: bb.GridSystem(
            grid, lambda x, y, t: (x**2 + 2 * y**2) / 2, bb.Contact(0.02), mass=mass, rotation=lambda t: t
        )
        for name, mass in (("a", 1), ("b", 1.7))
    }
    gas = bb.Mixture(parts, {("a", "b"): bb.Contact(0.01)})
    moving = {name: lambda x, y: np.exp(-((x - 0.5) ** 2 + y**2) / 2 + 0.7j * y) for name in parts}
    result = bb.solve(gas, bb.condensate(gas, {"a": 50, "b": 30}, 1, orbital=moving), [0, 0.4], rtol=1e-8)
    flow, rates = bb.current(result, gas)[-1], rate_of_density(gas, result.state, 0.4)
    assert np.abs(rates).max() > 0.03
    close(rates, [-divergence(flow[:, k], grid) for k in (0, 1)], 1e-6)


@slow
def test_continuity_with_the_depleted_atoms():
    def trap(g):
        return bb.GridSystem(bb.FourierGrid(96, -9, 9), lambda x, t: x**2 / 2, bb.Contact(g))

    result = bb.solve(trap(0.1), bb.ground_state(trap(0.05), 200, "bogoliubov"), [0, 0.499, 0.5, 0.501])
    rate = (result.density()[3] - result.density()[1]) / 0.002
    close(rate, -divergence(bb.current(result, trap(0))[2][None], trap(0).grid), 2e-3 * np.abs(rate).max())


def test_the_current_between_walls_is_right_up_to_them():
    box = bb.GridSystem(bb.SineGrid(12, 0, np.pi), lambda x, t: 0 * x, bb.Contact(0), mass=2)
    x = box.grid.x
    state = bb.condensate(box, 5, 1, orbital=np.sin(x) + 1j * np.sin(2 * x))
    close(bb.current(state, box), (2 * np.sin(x) * np.cos(2 * x) - np.sin(2 * x) * np.cos(x)) / (2 * np.pi))


def turning(order, admixture, **how):
    system = bb.GridSystem(PLANE, lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(0))
    return bb.condensate(
        system, 1000, order, orbital=lambda x, y: (x + 1j * y + admixture) * jnp.exp(-(x**2 + y**2) / 2), **how
    )


def test_a_vortex_has_one_quantum_an_atom():
    state, (x, y) = turning(1, 0.0), PLANE.coordinates
    close(bb.expectation(state, bb.AngularMomentum()), 1000, 1e-6)
    jx, jy = bb.current(state, bb.GridSystem(PLANE, lambda x, y, t: 0 * x, bb.Contact(0)))
    close(((x * jy - y * jx) * PLANE.weights).sum(), 1, 1e-9)
    with pytest.raises(ValueError, match="2D or 3D"):
        bb.expectation(bb.condensate(RING, 5, 1), bb.AngularMomentum())


@slow
@expects("vacuum")
@pytest.mark.parametrize("order, how, tolerance", [(2, {"modes": 2}, 1e-6), ("bogoliubov", {}, 1e-6)])
def test_half_a_vortex_is_binomial(order, how, tolerance):
    def moments(admixture):
        state = turning(order, admixture, **how)
        return jnp.stack([f(state, bb.AngularMomentum()) for f in (bb.expectation, bb.variance)])

    np.testing.assert_allclose(moments(1.0), [500, 250], tolerance)
    np.testing.assert_allclose(jax.grad(lambda a: moments(a)[0])(1.0), -500, tolerance)


@slow
def test_the_vacuum_of_an_ensemble_adds_nothing_to_the_angular_momentum():
    grid = bb.ProductGrid(*[bb.HarmonicGrid(6)] * 2)
    system = bb.GridSystem(grid, lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(0))
    state = bb.condensate(
        system, 400, "wigner", orbital=lambda x, y: (x + 1j * y + 1) * np.exp(-(x**2 + y**2) / 2), samples=16384
    )
    np.testing.assert_allclose(
        [f(state, bb.AngularMomentum()) for f in (bb.expectation, bb.variance)], [200, 100], 0.08
    )


@slow
def test_they_are_stored_exported_and_drawn_from_a_case(tmp_path):
    (tmp_path / "case.toml").write_text("""
        [system]
        kind = "grid"
        grid = [{ kind = "harmonic", points = 16 }, { kind = "harmonic", points = 18 }]
        potential = "(x^2 + y^2) / 2"
        g = 0.001
        [state]
        particles = 100
        orbital = "(x + 1j * y) * exp(-(x^2 + y^2) / 2)"
        [solve]
        order = "bogoliubov"
        t_end = 0.1
        save_every = 0.1
        [output]
        observables = ["structure_factor", "current", "angular_momentum"]
    """)
    assert main(["run", str(tmp_path / "case.toml"), "-o", str(tmp_path / "run.h5")]) == 0
    result = bb.load(tmp_path / "run.h5")
    data = result.to_xarray()
    assert data.structure_factor.dims == ("time", "kx", "ky") and data.current.dims == ("time", "direction", "x", "y")
    close(data.angular_momentum, [100, 100], 1e-3)
    close(data.current, bb.current(result, bb.read_case(tmp_path / "case.toml").system))
    assert {"Structure factor", "Current at t = 0.1"} <= {axes.get_title() for axes in bb.plot(result).axes}
