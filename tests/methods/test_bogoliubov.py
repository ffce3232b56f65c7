"""Runs at the order "bogoliubov", against its equations for moments, exact solutions and closed formulas."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
import plain_bogoliubov as plain
from models import REFERENCE, close, expects, hamiltonian, hermitian, noise, unitary

slow = pytest.mark.slow
ALL = "bogoliubov"
TIMES = np.linspace(0, 2, 5)


def five_modes():
    """A complex h, a non-local V and a complex orbital."""
    rng = np.random.default_rng(0)
    V = rng.uniform(0, 0.02, (5, 5))
    return hermitian(rng, 5), V + V.T + 0.03 * np.eye(5), noise(rng, 5)


def compare(result, plain_at, start, tolerance=1e-9):
    states = plain.run(plain_at, start, result.times)
    close(result.rdm(1), [plain_at(0).rho1(x) for x in states], tolerance)
    energies = [plain_at(t).energy(x) for t, x in zip(result.times, states)]
    np.testing.assert_allclose(result.energy, energies, rtol=tolerance)
    return states


def test_it_equals_the_equations_for_moments():
    h, V, orbital = five_modes()
    system = bb.ModeSystem(h, V)
    result = bb.solve(system, bb.condensate(system, 60, ALL, orbital=orbital), TIMES, rtol=1e-12)
    last = compare(result, lambda t: plain.Plain(h, V, 60), plain.ideal(orbital))[-1]
    assert bb.depletion(result)[-1] > 1e-3 and np.min(result.natural_populations(1)) > -1e-15
    close(result.energy, result.energy[0], 1e-9)

    kernel = np.cos(np.subtract.outer(np.arange(5), np.arange(5)))
    mean = plain.Plain(0 * h, kernel, 60).energy(last)
    np.testing.assert_allclose(bb.expectation(result.state, bb.OfPairs(lambda a, b: np.cos(a - b))), mean, 1e-9)

    step = 1e-5
    above, below = (plain.run(lambda t: plain.Plain(h, V, 60), last, [0, x])[-1] for x in (step, -step))
    slope = (plain.Plain(h, V, 60).rho1(above) - plain.Plain(h, V, 60).rho1(below)) / (2 * step)
    close(bb.derivative(system, result.state).rdm(1), slope, 1e-8)


@slow
def test_a_general_interaction_is_a_local_one_in_another_basis():
    h, V, orbital = five_modes()
    u = unitary(np.random.default_rng(1), 5)
    v = np.einsum("ab,ia,jb,qa,pb->ijqp", V, u, u, u.conj(), u.conj())
    local, general = bb.ModeSystem(h, V), bb.ModeSystem(u @ h @ u.conj().T, v)
    for prepare in (
        lambda system, basis: bb.condensate(system, 60, ALL, orbital=basis @ orbital),
        lambda system, basis: bb.thermal_state(system, 60, ALL, 0.7),
    ):
        ours, turned = (bb.solve(x, prepare(x, b), TIMES, rtol=1e-12) for x, b in ((local, np.eye(5)), (general, u)))
        close(turned.rdm(1), u @ ours.rdm(1) @ u.conj().T, 1e-9)
        close(turned.energy, ours.energy, 1e-8)


def dense(system, particles):
    return lambda t: plain.Plain(*map(np.asarray, at(system, t)), particles)


at = jax.jit(lambda system, t: system.at(t))
PLANE = bb.ProductGrid(bb.FourierGrid(6, -3, 3), bb.HarmonicGrid(5))


def pulsed(x, y, t):
    return (x**2 + 1.3 * y**2) / 2 + 0.3 * x * jnp.sin(2 * t)


GRIDS = {
    "fourier": lambda: bb.GridSystem(
        bb.FourierGrid(16, -5, 5), lambda x, t: pulsed(x, 0, t), bb.Contact(lambda t: 0.02 + 0.01 * t)
    ),
    "sine": lambda: bb.GridSystem(
        bb.SineGrid(14, -5, 5),
        lambda x, t: x**2,
        bb.Contact(0.01) + bb.PairPotential(lambda r, t: 0.03 / (1 + r**2 + t)),
        mass=0.7,
    ),
    "plane": lambda: bb.GridSystem(PLANE, pulsed, bb.Contact(0.05)),
    "rotating": lambda: bb.GridSystem(PLANE, pulsed, bb.Contact(0.05), rotation=lambda t: 0.3 * t),
}


@slow
@expects("edge", "momentum", "healing")
@pytest.mark.parametrize("name", ["fourier", "sine", "plane", "rotating"])
def test_on_grids_with_drives_rotation_and_non_local_forces(name):
    system = GRIDS[name]()
    grid = system.grid
    orbital = np.exp(-sum((x - 0.3) ** 2 / 2 - 0.4j * x for x in grid.coordinates))
    result = bb.solve(system, bb.condensate(system, 100, ALL, orbital=orbital), TIMES, rtol=1e-11)
    compare(result, dense(system, 100), plain.ideal((orbital * np.sqrt(grid.weights)).ravel()))


@slow
@expects("edge", "momentum", "healing")
@pytest.mark.parametrize("grid", [bb.FourierGrid(256, -40, 40), bb.SineGrid(210, -40, 40)], ids=["fourier", "sine"])
def test_long_axes_take_the_steps_that_diffrax_would(grid):
    system = bb.GridSystem(grid, lambda x, t: (x / 20) ** 2, bb.Contact(0.05))
    state = bb.condensate(system, 500, ALL, orbital=lambda x: np.exp(-((x / 6) ** 2) + 0.3j * x))
    ours, plainly = (bb.solve(system, state, [0, 1], rtol=1e-10, solver=x) for x in (None, diffrax.Dopri8()))
    close(ours.rdm(1), plainly.rdm(1), 1e-10)


@slow
@pytest.mark.parametrize("driven", [False, True])
def test_a_long_chain_goes_by_blocks_of_columns(driven):
    sites, rng = 70, np.random.default_rng(2)
    hopping = (lambda t: jnp.exp(0.4j * t)) if driven else np.exp(0.4j)
    system = bb.bose_hubbard(sites, hopping, 0.03, potential=rng.normal(size=sites), V=0.01, periodic=True)
    orbital = 1 + 0.3 * noise(rng, sites)
    result = bb.solve(system, bb.condensate(system, 2000, ALL, orbital=orbital), [0, 0.5, 1], rtol=1e-11)
    compare(result, dense(system, 2000), plain.ideal(orbital))


@slow
def test_its_error_falls_as_the_inverse_square_of_the_atoms():
    def errors(particles):
        system = bb.bose_hubbard(3, np.exp(0.3j), 2 / (particles - 1), potential=[0.4, 0, -0.1])
        runs = [bb.solve(system, bb.condensate(system, particles, x), [0, 1.5], rtol=1e-12) for x in (ALL, "full")]
        ours, exact = (x.state for x in runs)
        variances = [bb.variance(x, [1, 0, -1]) / particles for x in (ours, exact)]
        # A variance over N is of order 1, and its correction of order 1/N is one order beyond this theory.
        return np.abs(
            [bb.trace_distance(ours, exact), bb.trace_distance(ours, exact, 2), np.ptp(variances) / particles]
        )

    np.testing.assert_allclose(np.log2(errors(60) / errors(120)), 2, atol=0.1)


def ring_depletion(sites, U, particles, times):
    """From an ideal condensate, the closed sum over the momenta."""
    kinetic = 2 - 2 * np.cos(2 * np.pi * np.arange(1, sites) / sites)
    pairing = U * (particles - 1) / sites
    energy = np.sqrt(kinetic * (kinetic + 2 * pairing))
    return ((pairing * np.sin(np.outer(times, energy)) / energy) ** 2).sum(1)


@slow
def test_a_quench_on_a_ring():
    reference, system = REFERENCE["ring_quench"], bb.bose_hubbard(10, U=0.05, periodic=True)
    result = bb.solve(system, bb.condensate(system, 100, ALL), [0, *reference["times"]])
    np.testing.assert_allclose(100 * bb.depletion(result)[1:], reference["depleted_atoms"], rtol=0.05)
    close(100 * bb.depletion(result), ring_depletion(10, 0.05, 100, result.times), 1e-8)


@slow
def test_the_quench_of_the_wide_trap():
    def trap(g):
        return bb.GridSystem(bb.FourierGrid(64, -12, 12), lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(g))

    reference, ground = REFERENCE["wide_trap_all_modes"], bb.ground_state(trap(0.1), 200, ALL)
    result = bb.solve(trap(0.13), ground, reference["times"])
    np.testing.assert_allclose(bb.energy(trap(0.1), ground), reference["energy"], 1e-9)
    np.testing.assert_allclose(
        bb.variance(ground, lambda x: x), reference["variance_of_sum_x"], 0.015
    )  # It is 1.4% low.
    np.testing.assert_allclose(bb.depletion(result), reference["depletion"], 1e-5)
    np.testing.assert_allclose(bb.expectation(result, lambda x: x**2) / 200, reference["mean_x2"], 1e-5)
    energy = bb.solve(trap(0.13), ground, reference["times"], rtol=1e-7).energy
    np.testing.assert_allclose(energy, energy[0], 1e-7)
    # The centre of mass knows nothing of the interaction.
    np.testing.assert_allclose(bb.variance(result, lambda x: x), reference["variance_of_sum_x"], 0.05)


def final_values(system, state, **options):
    last = bb.solve(system, state, [0, 1.0], **options).state
    weights = np.cos(np.arange(last.modes))
    return jnp.stack([100 * bb.depletion(last), bb.expectation(last, weights), bb.variance(last, weights)])


def on_a_lattice(x, sites=4, **options):
    system = bb.bose_hubbard(sites, jnp.exp(1j * x), 0.1 * x, potential=lambda t: x * t * np.cos(np.arange(sites)))
    return final_values(system, bb.condensate(system, 100, ALL, orbital=1 + x * np.sin(np.arange(sites))), **options)


def on_a_long_lattice(x, **options):
    return on_a_lattice(x, 66, **options)


def on_a_grid(x, **options):
    system = bb.GridSystem(bb.HarmonicGrid(20), lambda y, t: y**2 / 2 + x * y * t, bb.Contact(0.05 * x))
    return final_values(system, bb.condensate(system, 100, ALL), **options)


def from_rest(x, **options):
    """At x = 0.3 the gas is ideal and stands still, so only the derivative moves."""
    system = bb.GridSystem(bb.HarmonicGrid(20), lambda y, t: y**2 / 2 + (x - 0.3) * y**2, bb.Contact(0.05 * (x - 0.3)))
    return final_values(system, bb.condensate(system, 100, ALL, orbital=lambda y: np.exp(-(y**2) / 2)), **options)


@slow
@pytest.mark.parametrize("f", [on_a_lattice, on_a_long_lattice, on_a_grid, from_rest])
def test_gradients(f):
    step = 1e-4
    differences = (f(0.3 + step, rtol=1e-12) - f(0.3 - step, rtol=1e-12)) / (2 * step)
    weights = np.array([1.0, 0.3, -0.7])
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: weights @ f(x)))(0.3), weights @ differences, 1e-5)
    forward = jax.jacfwd(lambda x: f(x, rtol=1e-7, adjoint=diffrax.ForwardMode()))(0.3)
    np.testing.assert_allclose(forward, differences, 1e-5, 1e-6)


@slow
@pytest.mark.parametrize("f", [on_a_lattice, on_a_long_lattice, on_a_grid])
def test_it_lowers_for_cuda(f):
    for g in (f, jax.grad(lambda x: f(x)[0])):
        program = jax.export.export(jax.jit(g), platforms=["cuda"])(0.3).mlir_module()
        assert "stablehlo.while" in program and not re.search(r"custom_call @\w*callback", program)


@slow
@pytest.mark.parametrize("on_grid", [False, True])
def test_a_sweep_gives_the_runs_one_by_one(on_grid, tmp_path):
    def build(g):
        trap = bb.GridSystem(bb.HarmonicGrid(20), lambda x, t: x**2 / 2, bb.Contact(g))
        system = trap if on_grid else bb.bose_hubbard(4, U=g)
        return system, bb.condensate(system, 100, ALL)

    bb.sweep(build, {"g": [0.005, 0.01, 0.02]}, TIMES, path=tmp_path / "sweep.h5")
    found = bb.load(tmp_path / "sweep.h5").collect(bb.depletion)
    close(found, [bb.depletion(bb.solve(*build(g), TIMES)) for g in (0.005, 0.01, 0.02)], 1e-9)


@slow
def test_a_long_run_keeps_the_distributions_and_the_last_state(tmp_path):
    system = bb.bose_hubbard(100, U=0.02, periodic=True)
    state, times = bb.condensate(system, 5000, ALL), np.linspace(0, 2, 301)
    bb.solve(system, state, times).save(tmp_path / "long.h5")
    result, whole = bb.load(tmp_path / "long.h5"), bb.solve(system, state, times[::100])
    assert (tmp_path / "long.h5").stat().st_size < 2**22
    close(5000 * bb.depletion(result), ring_depletion(100, 0.02, 5000, times), 1e-8)
    close(bb.momentum_distribution(result)[::100], bb.momentum_distribution(whole), 1e-10)
    close(bb.expectation(result, lambda x: x)[::100], bb.expectation(whole, lambda x: x), 1e-6)
    close(bb.g2(result.state), bb.g2(whole.state), 1e-9)
    for measure in (bb.g2, lambda x: x.rdm(1), lambda x: bb.variance(x, lambda x: x)):
        with pytest.raises(ValueError, match="kept only the depletion and the distributions"):
            measure(result)


@slow
def test_a_run_that_loses_its_condensate_says_from_when():
    system = bb.bose_hubbard(2, U=-0.06)
    state, times = bb.condensate(system, 100, ALL), np.linspace(0, 1.2, 13)
    with pytest.warns(bb.AccuracyWarning, match="passes 15%") as caught:
        result = bb.solve(system, state, times)
    onset = times[np.argmax(bb.depletion(result) > 0.15)]
    assert result.ok and 0 < onset < 1.2 and f"from t = {onset:g}:" in str(caught[0].message)
    with pytest.warns(bb.AccuracyWarning, match="passes 15%"):
        longer = bb.solve(system, state, np.linspace(0, 12, 121))
    assert not longer.ok and "condensate is unstable" in longer.message
    close(bb.depletion(longer)[:13], bb.depletion(result), 1e-8)


def test_what_does_not_go_with_it_is_refused():
    system, grid = bb.bose_hubbard(3, U=0.01), bb.GridSystem(bb.HarmonicGrid(8), lambda x, t: x**2, bb.Contact(0.1))
    state, mixture = bb.condensate(system, 100, ALL), bb.Mixture({"a": system, "b": system}, {("a", "b"): 0.1})
    general = bb.ModeSystem(*hamiltonian(np.random.default_rng(0), 3))
    for words, call in {
        "gives ρ₂ of one species": lambda: bb.condensate(mixture, {"a": 9, "b": 9}, ALL).rdm(2),
        "dissipation": lambda: bb.solve(system, state, [0, 1], dissipation=bb.Loss(0.1)),
        "Giving modes does not work": lambda: bb.condensate(grid, 100, ALL, modes=2),
        "modes does not work": lambda: bb.ground_state(grid, 100, ALL, modes=2),
        "Leave modes out": lambda: bb.thermal_state(general, 100, ALL, 1.0, modes=2),
        "takes no closure.": lambda: bb.solve(system, state, [0, 1], closure=bb.UrsellClosure()),
        "takes no closure,": lambda: bb.ground_state(system, 100, ALL, closure=bb.UrsellClosure()),
        "takes no correction": lambda: bb.solve(system, state, [0, 1], correction=bb.PositivityFlow()),
        "number_state does not work": lambda: bb.number_state(system, [5, 5, 5], ALL),
        "the highest is 2": lambda: state.rdm(3),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_a_size_past_the_memory_is_refused_with_the_largest_that_fits():
    axis = bb.FourierGrid(700, -8, 8)
    system = bb.GridSystem(bb.ProductGrid(axis, axis), lambda x, y, t: x**2 + y**2, bb.Contact(0.1))
    for prepare in (bb.condensate, bb.ground_state):
        with pytest.raises(ValueError, match=r"490,000 points is too large.*largest that fits has about [\d,]+"):
            prepare(system, 1000, ALL)
