"""The energy of the fluctuations as a term of the field, against radial solutions and closed formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_jax.fields.energy import energy_of
from bbgky_jax.fields.lee_huang_yang import LeeHuangYang
from models import REFERENCE, close, expects

slow = pytest.mark.slow
SPHERE, DROPLET = REFERENCE["lee_huang_yang_sphere"], REFERENCE["droplet"]
PAIR = {"a": 15_000, "b": 15_000}


def cube(points, half):
    return bb.ProductGrid(*[bb.FourierGrid(points, -half, half)] * 3)


def r2(x, y, z):
    return x**2 + y**2 + z**2


def free(grid, force, **further):
    return bb.GridSystem(grid, lambda x, y, z, t: 0 * x, force, **further)


def sphere(grid, a=0.02, term=True, omega=1.0):
    def trap(x, y, z, t):
        return omega**2 * r2(x, y, z) / 2

    return bb.GridSystem(grid, trap, bb.Contact(4 * np.pi * a), lee_huang_yang=term)


def bound(grid, between=-0.024, term=True):
    part = free(grid, bb.Contact(4 * np.pi * 0.02))
    return bb.Mixture({"a": part, "b": part}, {("a", "b"): bb.Contact(4 * np.pi * between)}, lee_huang_yang=term)


def added(build, particles, **how):
    """What the term adds to the energy of a uniform gas, for each volume."""
    state = bb.condensate(build(False), particles, 1, **how)
    return (bb.energy(build(True), state) - bb.energy(build(False), state)) / state.space.base.weights.sum()


def breathing(system, state, step=0.7):
    """The frequency. After a slight kick the size goes as a sine, and sin 2a / sin a = 2 cos a."""
    after_potential_step = bb.pulse(state, lambda *x: np.exp(-1e-4j * r2(*x)))
    sizes = bb.expectation(bb.solve(system, after_potential_step, [0, step, 2 * step], rtol=1e-8), r2)
    return np.arccos((sizes[2] - sizes[0]) / (sizes[1] - sizes[0]) / 2) / step


def test_a_uniform_gas_has_the_closed_energy():
    def build(term):
        return free(cube(4, 2), bb.Contact(0.3), mass=1.7, lee_huang_yang=term)

    n, a = 500 / 64, 0.3 * 1.7 / (4 * np.pi)
    np.testing.assert_allclose(added(build, 500), 0.3 * n**2 / 2 * 128 / 15 * np.sqrt(n * a**3 / np.pi), 1e-9)


@pytest.mark.parametrize("ratio", [0.6, 1.4])
def test_dipoles_have_the_factor_of_lima_and_pelster(ratio):
    def build(term):
        return free(cube(4, 2), bb.Contact(0.3) + bb.Dipolar(0.9 * ratio, (1, 2, 2)), lee_huang_yang=term)

    factor = scipy.integrate.quad(lambda u: max(1 - ratio + 3 * ratio * u**2, 0) ** 2.5, 0, 1)[0]
    expected = 8 / (15 * np.pi**2) * (0.3 * 500 / 64) ** 2.5 * factor
    np.testing.assert_allclose(added(build, 500, orbital=np.ones((4, 4, 4))), expected, 1e-5)


@pytest.mark.parametrize("between", [0.1, -0.4])
def test_two_components_have_petrovs_energy(between):
    """At the stronger attraction, the lower branch is unstable and left out."""
    parts = {"a": free(cube(4, 2), bb.Contact(0.3)), "b": free(cube(4, 2), bb.Contact(0.2))}
    first, second, couplings = 0.3 * 900 / 64, 0.2 * 400 / 64, {("a", "b"): bb.Contact(between)}
    gap = np.sqrt((first - second) ** 2 + 4 * between**2 * 900 * 400 / 64**2)
    expected = 8 / (15 * np.pi**2) * sum(max((first + second + sign * gap) / 2, 0) ** 2.5 for sign in (1, -1))
    mixed = added(lambda term: bb.Mixture(parts, couplings, lee_huang_yang=term), {"a": 900, "b": 400})
    spinor = added(lambda term: bb.Spinor(parts, couplings, lee_huang_yang=term), 1300, spin=[3, 2j])
    np.testing.assert_allclose([mixed, spinor], expected, 1e-9)


@pytest.mark.parametrize("system", [sphere(cube(4, 2)), bound(cube(4, 2))], ids=["one", "two"])
def test_its_derivatives_are_finite_where_there_are_no_atoms(system):
    terms = energy_of(system, 0.0, np.full(len(system.components), 100.0)).terms
    (term,) = (x for x in terms if isinstance(x, LeeHuangYang))
    density = np.random.default_rng(0).uniform(size=system.space.size) * (np.arange(system.space.size) % 3 > 0)
    density[:5] = density[-64:-59] = 0

    def third(density):
        return jax.grad(lambda x: term.stiffness(x, jnp.ones((1, x.size))).sum())(density)

    assert np.isfinite(jax.jit(third)(density)).all()


def test_what_has_no_such_term_is_refused():
    grid, contact = cube(4, 2), bb.Contact(0.1)
    light, heavy = free(grid, contact), free(grid, contact, mass=2)
    line, plane = grid.axes[0], bb.ProductGrid(*grid.axes[:2])
    for build, words in [
        (lambda: bb.GridSystem(line, lambda x, t: x, contact, lee_huang_yang=True), "only on a grid in 3D"),
        (lambda: bb.GridSystem(plane, lambda x, y, t: x, contact, lee_huang_yang=True), "only on a grid in 3D"),
        (lambda: bb.Mixture({"a": light, "b": heavy}, {}, lee_huang_yang=True), "equal masses"),
        (lambda: bb.Spinor(dict.fromkeys("abc", light), {}, lee_huang_yang=True), "one or two components"),
        (lambda: bb.condensate(sphere(grid), 1000, "wigner"), "has those fluctuations already"),
        (lambda: bb.ground_state(sphere(grid), 1000, "wigner"), "has those fluctuations already"),
        (lambda: bb.solve(sphere(grid), bb.condensate(light, 1000, "wigner", samples=8), [0, 1]), "already"),
        (lambda: bb.solve(sphere(grid), bb.condensate(light, 10, 2, modes=2), [0, 1]), "a term of one field"),
        (lambda: bb.ground_state(sphere(grid), 10, 2, modes=2), "a term of one field"),
        (lambda: bb.thermal_state(sphere(grid), 1000, "bogoliubov", temperature=1), "at T = 0"),
        (lambda: bb.ground_state(bound(grid), PAIR, "bogoliubov"), "nothing fixes its place"),
    ]:
        with pytest.raises(ValueError, match=words):
            build()
    with pytest.raises(TypeError, match="True or False"):
        free(grid, contact, lee_huang_yang="yes")


@slow
def test_the_sphere():
    systems = [sphere(cube(32, 8.5), term=term) for term in (False, True)]
    states = [bb.ground_state(system, 20_000, 1) for system in systems]
    np.testing.assert_allclose([bb.energy(*x) for x in zip(systems, states)], SPHERE["energy"], 1e-4)
    np.testing.assert_allclose([bb.expectation(x, r2) / 20_000 for x in states], SPHERE["mean_r2_of_one_atom"], 1e-4)

    found = [breathing(*x) for x in zip(systems, states)]
    np.testing.assert_allclose(np.diff(found), np.diff(SPHERE["breathing_frequency"]), 0.03)


@slow
def test_the_sphere_on_all_modes_counts_nothing_twice():
    system = sphere(cube(32, 8.5))
    state = bb.ground_state(system, 20_000, "bogoliubov", samples=4)
    np.testing.assert_allclose(bb.depletion(state), SPHERE["depletion_by_local_density"], 0.15)
    np.testing.assert_allclose(bb.energy(system, state), SPHERE["energy"][1], 1e-3)
    np.testing.assert_allclose(bb.expectation(state, r2) / 20_000, SPHERE["mean_r2_of_one_atom"][1], 1e-3)


@slow
def test_a_sampled_sphere_keeps_its_amplitude():
    """Without the term, the shift would let this breathing grow sixfold."""
    grid, times = cube(20, 5.6), np.linspace(0, 60, 301)
    state = bb.ground_state(sphere(grid, 0.08), 400, "bogoliubov", samples=4)
    result = bb.solve(sphere(grid, 0.08, omega=0.95), state, times, observe={"r2": lambda x: bb.expectation(x, r2)})
    widths = np.asarray(result.observables["r2"])
    np.testing.assert_allclose(np.ptp(widths[-30:]), np.ptp(widths[:30]), 0.1)
    np.testing.assert_allclose(result.energy, result.energy[0], 1e-5)


@slow
def test_the_droplet():
    system = bound(cube(32, 24))
    state = bb.ground_state(system, PAIR, 1)
    np.testing.assert_allclose(bb.energy(system, state), DROPLET["energy"], 0.01)
    np.testing.assert_allclose(bb.expectation(state, r2) / 30_000, DROPLET["mean_r2_of_one_atom"], 0.01)


@slow
def test_the_spectrum_of_a_droplet_starts_where_an_atom_gets_free():
    """Its translations are left out."""
    system = bound(cube(20, 24))
    state, larger = (bb.ground_state(system, dict.fromkeys("ab", n), 1) for n in (15_000, 15_050))
    spectrum = bb.excitations(system, state, 1)
    np.testing.assert_allclose(spectrum.frequencies, (bb.energy(system, state) - bb.energy(system, larger)) / 100, 0.1)


@slow
def test_the_spectrum_in_a_trap_has_kohns_modes_and_the_breathing_of_a_run():
    system = sphere(bb.ProductGrid(*[bb.HarmonicGrid(12)] * 3), 0.1)
    state = bb.ground_state(system, 30, 1)
    spectrum = bb.excitations(system, state, 10)
    close(spectrum.frequencies[:3], 1, 1e-3)
    close(spectrum.frequencies[spectrum.weights(r2).argmax()], breathing(system, state), 1e-3)


@slow
def test_a_droplet_is_differentiable_and_rests():
    def energy(between):
        system = bound(cube(24, 24), between)
        return bb.energy(system, bb.ground_state(system, PAIR, 1))

    slope = (energy(-0.024 + 1e-6) - energy(-0.024 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(energy)(-0.024), slope, 1e-5)
    np.testing.assert_allclose(jax.jit(energy)(-0.024), energy(-0.024), 1e-9)
    system = bound(cube(24, 24))
    widths = bb.expectation(bb.solve(system, bb.ground_state(system, PAIR, 1), [0, 20]), r2)
    np.testing.assert_allclose(widths[1], widths[0], 1e-5)


@slow
def test_a_dipolar_droplet_holds_itself_and_obeys_the_virial_theorem():
    grid = bb.ProductGrid(bb.FourierGrid(24, -2, 2), bb.FourierGrid(24, -2, 2), bb.FourierGrid(32, -12, 12))
    g = 4 * np.pi * 0.004
    forces = bb.Contact(g) + bb.Dipolar(3 * 1.6 * g)
    system = free(grid, forces, lee_huang_yang=True)
    state = bb.ground_state(system, 5000, 1)
    kinetic, plain, whole = (bb.energy(x, state) for x in (free(grid, bb.Contact(0.0)), free(grid, forces), system))
    assert whole < 0
    close((2 * kinetic + 3 * (plain - kinetic) + 4.5 * (whole - plain)) / kinetic, 0, 0.02)


@slow
def test_too_few_atoms_and_a_collapse_are_named():
    with pytest.raises(bb.NotConverged, match="too few for a droplet"):
        bb.ground_state(bound(cube(24, 24)), {"a": 1000, "b": 1000}, 1)
    trapped = sphere(cube(16, 5), term=False)
    system = bb.Mixture({"a": trapped, "b": trapped}, {("a", "b"): bb.Contact(-4 * np.pi * 0.024)})
    with pytest.raises(bb.NotConverged, match="collapse.*lee_huang_yang=True"):
        bb.ground_state(system, PAIR, 1)


@slow
@expects("healing")
def test_correlations_oscillate_at_the_frequency_with_the_term():
    """The commutator of the centre of mass is Kohn's, and that of the size is the response to a kick."""
    system, times = sphere(cube(16, 5.2), 0.08), np.linspace(0, 1.5, 4)
    state = bb.ground_state(system, 400, 1)
    found = bb.correlations(system, state, times, [lambda x, y, z: x, r2]).values
    close(found[:, 0, 0, 0].imag / 200, -np.sin(times), 2e-3)

    def size(kick):
        return bb.expectation(bb.solve(system, bb.pulse(state, lambda *x: jnp.exp(-1j * kick * r2(*x))), times), r2)

    np.testing.assert_allclose(2 * found[1:, 1, 0, 1].imag, (size(1e-4) - size(-1e-4))[1:] / 2e-4, 5e-3)
