"""The mean field's search finds the lowest minimum, the same one each time, or says that it may not have."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_jax.fock.sectors import fock_tables
from bbgky_jax.stationary.condensed import mean_field
from bbgky_jax.stationary.condensed.survey import Survey
from bbgky_jax.stationary.search.chart import least_curvature
from bbgky_jax.stationary.search.landscape import Landscape
from bbgky_jax.stationary.search.variational import Variational
from gases import Gas
from models import close, expects

slow = pytest.mark.slow


def energy(system, particles=1000, order=1, **how):
    return bb.energy(system, bb.ground_state(system, particles, order, **how))


def plaquettes(u, flux=2.4):
    across = [(3 * x + y, 3 * x + y + 3) for x in range(2) for y in range(3)]
    along = [(3 * x + y, 3 * x + y + 1) for x in range(3) for y in range(2)]
    return bb.bose_hubbard(
        9, J=np.append(np.ones(6), np.exp(1j * flux * (np.arange(6) // 2))), U=u, bonds=across + along
    )


def random_lattice(seed, sites=None):
    """Chains, rings and random graphs, with fluxes, disorder, either sign of U, and neighbour interactions."""
    rng = np.random.default_rng(seed)
    m = sites or int(rng.integers(3, 17))
    bonds = {(i, i + 1) for i in range(m - 1)} | ({(0, m - 1)} if rng.random() < 0.7 else set())
    bonds = sorted(bonds | {tuple(sorted(rng.choice(m, 2, replace=False))) for _ in range(rng.integers(0, m))})
    hopping = rng.uniform(0.5, 1.5, len(bonds)) * np.exp(1j * rng.uniform(-np.pi, np.pi, len(bonds)) * rng.integers(2))
    u = rng.choice([-1, 1]) * 10 ** rng.uniform(-0.3, 2) / 1000
    neighbours = abs(u) * rng.uniform(-1, 1.5) * rng.integers(2)
    potential = rng.normal(size=m) * rng.choice([0, 0.1, 1])
    return bb.bose_hubbard(m, J=hopping, U=u, V=neighbours, potential=potential, bonds=bonds)


def best_of_scipy(system, seed, starts=50, n=1000):
    h, w = system.h, (n - 1) * system.v

    def per_atom(x):
        size = np.linalg.norm(x)
        phi = x.view(complex) / size
        field = w @ abs(phi) ** 2
        force = h @ phi + field * phi
        slope = 2 * (force - np.vdot(phi, force).real * phi) / size
        return np.vdot(phi, force - field * phi / 2).real, slope.view(float)

    points = np.random.default_rng(seed).normal(size=(starts, 2 * len(h)))
    options = {"ftol": 1e-14, "gtol": 1e-9}
    return n * min(
        scipy.optimize.minimize(per_atom, x, jac=True, method="L-BFGS-B", options=options).fun for x in points
    )


@slow
@pytest.mark.parametrize("seeds, sites", [(range(12), 9), (range(200), None)])
def test_none_lies_above_the_best_of_scipy(seeds, sites):
    above, warned = [], []
    for seed in seeds:
        system = random_lattice(seed, sites)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ours = energy(system)
        best = best_of_scipy(system, seed)
        above += [seed] * bool(ours > best + 1e-9 * abs(best))
        warned += [seed] * bool(caught)
    print(f"above: {above}; warned: {warned}")
    assert set(above) <= set(warned) and len(warned) <= len(seeds) // 20


@slow
def test_a_long_chain_is_proved_at_its_first_start(monkeypatch):
    monkeypatch.delattr(mean_field, "further_descents")
    close(bb.ground_state(bb.bose_hubbard(600, U=0.05), 10_001, 1).density()[300] * 600, 1, 0.01)


def test_a_real_hamiltonian_may_have_a_complex_minimum():
    close(energy(bb.bose_hubbard(3, J=-1, U=0.003, periodic=True)), -500.5, 1e-8)


@slow
def test_so_does_a_ring_of_five():
    close(energy(bb.bose_hubbard(5, J=-1, U=0.003, periodic=True)), -2000 * np.cos(np.pi / 5) + 0.3 * 999, 1e-8)


@slow
@pytest.mark.parametrize("order", [1, 2])
def test_an_attractive_gas_finds_the_best_site(order):
    assert -10439.19 < energy(bb.bose_hubbard(4, U=-0.02, potential=[-0.4, 0, 0, 0]), order=order) <= -10439.18


@slow
@expects("orbitals")
@pytest.mark.parametrize("particles, order, modes", [(1000, 1, 1), (20, "full", 2)])
def test_and_the_best_well(particles, order, modes):
    """The wide well holds the lowest level of h, but a soliton fits better into the narrow one."""

    def wells(x, t):
        return jnp.minimum(0.1 * (x + 4) ** 2, 3 * (x - 4) ** 2 - 0.7)

    system = bb.GridSystem(bb.SineGrid(96, -10, 8), wells, bb.Contact(-5 / (particles - 1)))
    assert bb.expectation(bb.condensate(system, 1, 1, modes=1), lambda x: x) < 0
    assert bb.expectation(bb.ground_state(system, particles, order, modes=modes), lambda x: x) > 3.9 * particles


@slow
def test_a_mixture_that_separates():
    ring = bb.bose_hubbard(4, U=0.01, periodic=True)
    state = bb.ground_state(bb.Mixture({"a": ring, "b": ring}, {("a", "b"): 0.2}), {"a": 1000, "b": 1000}, 1)
    a, b = np.sort(state.density(), axis=1)[:, ::-1], np.argsort(state.density(), axis=1)[:, ::-1]
    assert a[0, 0] == pytest.approx(a[0, 1]) and abs(b[0, 0] - b[0, 1]) % 2 == 1  # Each takes two neighbouring sites.


@slow
def test_it_is_the_same_state_under_jit_and_vmap():
    def rho(u):
        return bb.ground_state(plaquettes(u), 100, 1).rdm(1)

    close(energy(plaquettes(0.2), 100), -79.823, 1e-3)
    couplings = np.array([0.2, 0.01, -0.1])
    plain = [rho(u) for u in couplings]
    close([jax.jit(rho)(u) for u in couplings], plain, 1e-7)
    close(jax.vmap(rho)(couplings), plain, 1e-7)


@slow
def test_so_is_one_of_several_that_are_equally_low():
    def rho(hopping):
        return bb.ground_state(bb.bose_hubbard(6, J=hopping, U=-0.01, periodic=True), 1000, 1).rdm(1)

    close(jax.jit(rho)(1.0), rho(1.0), 1e-7)


@slow
@pytest.mark.parametrize("closure", [None, bb.UrsellClosure()], ids=["default", "ursell"])
def test_the_clock_does_not_matter(closure, monkeypatch):
    system = bb.GridSystem(bb.HarmonicGrid(24), lambda x, t: x**2 / 2, bb.Contact(0.01))
    first = bb.ground_state(system, 200, 2, modes=2, closure=closure)
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0 * next(ticks))
    np.testing.assert_array_equal(bb.ground_state(system, 200, 2, modes=2, closure=closure).vector, first.vector)


def test_a_saddle_is_pushed_off_unless_a_guess_asks_for_it(monkeypatch):
    ring = bb.bose_hubbard(3, J=-1, U=0.003, periodic=True)
    with pytest.warns(bb.AccuracyWarning, match="no minimum. For the lowest, leave guess out"):
        saddle = bb.ground_state(ring, 1000, 1, guess=bb.condensate(ring, 1000, 1, orbital=[1, -1, 0]))
    close(bb.energy(ring, saddle), -1000 + 0.003 * 999_000 / 4, 1e-8)
    ends = np.array([[[1, -1, 0], [0, 0, 0]]]) / np.sqrt(2)
    survey = Survey(np.asarray(100), ends, np.zeros(1), np.ones(1, bool), np.ones(()))
    monkeypatch.setattr(mean_field, "further_descents", lambda *unused: survey)
    close(energy(ring), -500.5, 1e-8)
    monkeypatch.setattr(mean_field, "_PUSHES", 0)
    with pytest.warns(bb.AccuracyWarning, match="kept ending in saddles"):
        assert energy(ring) > -300


@slow
def test_a_glass_says_that_it_may_have_a_lower_minimum():
    plane = bb.bose_hubbard((10, 10))
    phases = np.triu(np.exp(2j * np.pi * np.random.default_rng(0).random((100, 100))), 1)
    with pytest.warns(bb.AccuracyWarning, match="many minima"):
        bb.ground_state(bb.ModeSystem(plane.h * (phases + phases.conj().T), np.ones(100)), 1000, 1)


def test_numbers_of_the_si_get_the_hint_and_no_other():
    mass, omega = 1.44e-25, 2 * np.pi * 20
    system = bb.GridSystem(
        bb.SineGrid(32, -2e-5, 2e-5), lambda x, t: mass * (omega * x) ** 2 / 2, bb.Contact(1e-38), mass=mass
    )
    with pytest.warns(bb.AccuracyWarning, match="ħ = 1") as caught:
        bb.ground_state(system, 1000, 1, modes=1)
    assert len(caught) == 1
    with pytest.warns(bb.AccuracyWarning, match="ħ = 1"):
        bb.thermal_state(system, 1, 1, 1e-30, modes=1)


@slow
def test_so_do_they_at_order_2_while_a_lattice_has_no_scale():
    system = bb.GridSystem(bb.SineGrid(32, -2e-5, 2e-5), lambda x, t: 1e-21 * x**2, bb.Contact(1e-38), mass=1.44e-25)
    with pytest.warns(bb.AccuracyWarning, match="ħ = 1") as caught:
        bb.ground_state(system, 1000, 2, modes=2)
    assert len(caught) == 1
    joules, plain = (bb.ground_state(bb.bose_hubbard(3, J=unit, U=0.01 * unit), 1000, 2) for unit in (1e-31, 1.0))
    close(joules.rdm(2), plain.rdm(2), 1e-9)


@slow
def test_a_guess_and_a_fixed_system_work_under_jit():
    ring = bb.bose_hubbard(3, J=-1, U=0.003, periodic=True)
    guess = bb.condensate(ring, 1000, 1, orbital=[1, 1j, -1])
    close(jax.jit(lambda: energy(ring, guess=guess))(), -500.5, 1e-8)
    close(jax.jit(lambda: energy(ring))(), -500.5, 1e-8)


@slow
@pytest.mark.parametrize("grid", [False, True])
def test_the_curvature_of_a_mixture_is_that_of_its_energy(grid):
    gas = Gas((30, 20), grid=grid)
    representation = gas.state(0.0, 1).representation
    landscape = Landscape(gas.system(0.0), representation, sum(gas.counts), None, None)
    found = mean_field.lowest_mean_field(landscape)
    of_number_states = Variational(*landscape.setting(True), fock_tables(landscape.condensed, 2), np.eye(2))
    ours = least_curvature(found.objective.chart(found.point))
    close(ours[0], least_curvature(of_number_states.chart(found.objective.as_wave(found.point)))[0], 1e-6)
    assert ours[0] > 0.01


@expects("edge")  # The ring is physical.
@pytest.mark.slow
@pytest.mark.parametrize("depth, wells, g", [(7.5, 8, 1e-4), (15.0, 5, 0.0)])
def test_a_deep_lattice_follows_mathieu(depth, wells, g):
    grid = bb.FourierGrid(96, 0, wells * np.pi)
    system = bb.GridSystem(grid, lambda x, t: depth * jnp.sin(x) ** 2, bb.Contact(g))
    state = bb.ground_state(system, 800, 1, modes=1)
    ideal = (scipy.special.mathieu_a(0, depth / 2) + depth) / 2
    wave = scipy.special.mathieu_cem(0, -depth / 2, np.degrees(grid.x))[0] ** 2
    first_order = g * 799 / 2 * (wave @ wave) / wave.sum() ** 2 / grid.spacing
    close(bb.energy(system, state) / 800, ideal + first_order, 1e-6 + 2e-3 * first_order)


@pytest.mark.slow
@pytest.mark.parametrize("order, modes", [(1, 1), ("bogoliubov", None)])
def test_a_traced_potential_on_a_product_grid(order, modes):
    def energy(omega):
        grid = bb.ProductGrid(bb.HarmonicGrid(9), bb.HarmonicGrid(10))
        system = bb.GridSystem(grid, lambda x, y, t: (omega**2 * x**2 + y**2) / 2, bb.Contact(0.01))
        return bb.energy(system, bb.ground_state(system, 50, order, modes=modes))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.AccuracyWarning)  # The grid is small.
        value, slope = jax.jit(jax.value_and_grad(energy))(1.1)
        close(value, energy(1.1), 1e-8)
        close(slope, (energy(1.1001) - energy(1.0999)) / 2e-4, 1e-5)
