"""Gases in 3D, with the momenta beyond their grids: against closed formulas and partial waves."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_jax.base import Split
from bbgky_jax.systems.continuum import continuum_of
from models import REFERENCE, close, expects

slow = pytest.mark.slow
ALL = "bogoliubov"
G = 4 * np.pi * 0.005


def box(axes, interaction, mass=1.0):
    return bb.GridSystem(bb.ProductGrid(*axes), lambda x, y, z, t: 0, interaction, mass=mass)


def beyond_a_box(sides, pairing, mass):
    """The atoms and the energy in a unit volume, by brute-force quadrature. `pairing` depends on the direction."""
    cosines, weights = np.polynomial.legendre.leggauss(300)
    turns = 2 * np.pi * (np.arange(600) + 0.5) / 600
    n = np.stack(np.broadcast_arrays(*(np.sqrt(1 - cosines**2) * f(turns)[:, None] for f in (np.cos, np.sin)), cosines))
    edge, nu = 1 / (np.abs(n) / np.reshape(sides, (3, 1, 1))).max(0), pairing(n)
    angles = weights * 2 * np.pi / 600 / (2 * np.pi) ** 3

    def integrands(x):
        """At k = edge / x."""
        kinetic = (edge / x) ** 2 / (2 * mass)
        energy = np.sqrt(kinetic * (kinetic + 2 * nu))
        gap = nu**2 / (kinetic + nu + energy)
        values = np.stack([gap / (2 * energy), nu**2 / (4 * kinetic) - gap / 2])
        return (values * edge**3 / x**4 * angles).sum((1, 2))

    atoms, energy = scipy.integrate.fixed_quad(lambda xs: np.array([integrands(x) for x in xs]).T, 0, 1, n=12)[0]
    return atoms, energy + (angles * mass * edge * nu**2 / 2).sum()


@slow
@pytest.mark.parametrize("dipolar", [0.0, 0.03])
def test_the_part_beyond_a_grid_with_unequal_spacings(dipolar):
    axes, tilt = [bb.FourierGrid(4, 0, 2), bb.SineGrid(4, 0, 4), bb.FourierGrid(4, 0, 1)], np.array([0.6, 0, 0.8])
    system = box(axes, bb.Contact(0.05) + bb.Dipolar(dipolar, tilt) if dipolar else bb.Contact(0.05), 0.7)
    v, volume = continuum_of(system, 0.0, [641]), 0.5 * 0.8 * 0.25
    phi = Split.of(jnp.full(64, np.exp(0.3j) / 8))  # An atom has ten others at each point.

    def pairing(n):
        return 10 / volume * (0.05 + dipolar * (np.tensordot(tilt, n, 1) ** 2 - 1 / 3))

    atoms, energy = beyond_a_box(np.pi / np.array([0.5, 0.8, 0.25]), pairing, 0.7)
    np.testing.assert_allclose([v.atoms(phi)[0] / volume, v.energy(phi) / 64 / volume], [atoms, energy], 2e-4)
    close(v.force(phi).whole, jax.grad(lambda phi: v.energy(phi))(phi).whole / (2 * 641), 1e-14)


@slow
def test_a_uniform_gas_equals_its_closed_sums():
    system, particles, volume = box([bb.FourierGrid(8, 0, 4)] * 3, bb.Contact(0.05)), 2000, 64
    state = bb.ground_state(system, particles, ALL)
    result, pairing = bb.solve(system, state, [0, 0.05], rtol=1e-10), 0.05 * (particles - 1) / volume
    kinetic = np.sort(sum(k**2 for k in system.grid.momenta).ravel())[1:] / 2
    energy = np.sqrt(kinetic * (kinetic + 2 * pairing))
    on_grid = particles * (bb.depletion(result) - result.beyond_grid)
    np.testing.assert_allclose(on_grid, ((kinetic + pairing - energy) / (2 * energy)).sum(), 1e-8)
    atoms, rest = beyond_a_box([2 * np.pi] * 3, lambda n: pairing, 1.0)
    np.testing.assert_allclose(particles * result.beyond_grid, volume * atoms, 1e-4)
    above = result.energy - particles * pairing / 2 - (energy - kinetic - pairing).sum() / 2
    np.testing.assert_allclose(above, volume * rest, 1e-4)
    close(
        bb.momentum_distribution(state).sum() * system.grid.momentum_weights[0, 0, 0], 1 - result.beyond_grid[0], 1e-12
    )


@slow
def test_a_large_box_has_the_depletion_and_the_energy_of_lee_huang_and_yang():
    system, particles, volume = box([bb.FourierGrid(40, 0, 48)] * 3, bb.Contact(0.05)), 2_211_841, 48**3
    state = bb.ground_state(system, particles, ALL, samples=4)  # The pairing energy is 1.
    ratios = (
        particles * bb.depletion(state) / (volume / (3 * np.pi**2)),
        (bb.energy(system, state) - particles / 2) / (volume * 8 / (15 * np.pi**2)),
    )
    print(f"\nOver those of Lee, Huang and Yang: the depletion {ratios[0]:.4f}, and the energy {ratios[1]:.4f}")
    close(ratios, 1, 0.03)


def sphere(axis, g=G):
    return bb.GridSystem(bb.ProductGrid(axis, axis, axis), lambda x, y, z, t: (x**2 + y**2 + z**2) / 2, bb.Contact(g))


def ramp(t):
    return G * (1 + 0.5 * jnp.sin(np.pi / 2 * jnp.minimum(t, 1)) ** 2)


@slow
def test_the_spherical_trap_in_double_and_single_precision():
    reference, axis = REFERENCE["spherical_trap"], bb.FourierGrid(32, -6.5, 6.5)
    state, mean_field = (
        bb.ground_state(sphere(axis), 10_000, ALL, samples=8),
        bb.ground_state(sphere(axis), 10_000, 1, modes=1),
    )
    result = bb.solve(sphere(axis, ramp), state, reference["times"])
    above = bb.energy(sphere(axis), state) - bb.energy(sphere(axis), mean_field)
    shift = np.subtract(*(bb.expectation(x, lambda x, y, z: x**2 + y**2 + z**2) for x in (state, mean_field)))
    variances = bb.variance(result, lambda x, y, z: x)
    print(f"\nDepleted atoms {1e4 * bb.depletion(result)} ± {1e4 * result.sampling_error}, variances {variances}")
    print(f"Energy above mean field {above:.1f}, shift of Σr² {shift:.1f}, energies {result.energy}")
    np.testing.assert_allclose(10_000 * bb.depletion(result), reference["depleted_atoms"], 0.04)
    np.testing.assert_allclose(above, reference["lee_huang_yang_energy_by_local_density"], 0.05)
    np.testing.assert_allclose(variances, 10_000 / 2, 0.01)
    np.testing.assert_allclose(shift, 9 / 5 * above, 0.1)  # That of Thomas and Fermi.
    close(result.energy[1:], result.energy[1], 0.05 * above)

    state = bb.ground_state(sphere(axis), 10_000, ALL, samples=8, precision="single")
    single = bb.solve(sphere(axis, ramp), state, reference["times"], precision="single")
    assert 1e-7 < np.abs(bb.depletion(single) / bb.depletion(result) - 1).max() < 3e-3


@slow
@pytest.mark.parametrize(
    "axis",
    [bb.FourierGrid(24, -6.5, 6.5), bb.FourierGrid(48, -6.5, 6.5), bb.SineGrid(24, -6, 6), bb.HarmonicGrid(24)],
    ids=["24", "48", "sine", "harmonic"],
)
def test_the_ground_state_is_that_of_the_continuum_on_every_grid(axis):
    reference, state = REFERENCE["spherical_trap"], bb.ground_state(sphere(axis), 10_000, ALL, samples=8)
    above = bb.energy(sphere(axis), state) - bb.energy(sphere(axis), bb.ground_state(sphere(axis), 10_000, 1, modes=1))
    print(f"\n{axis}: {1e4 * bb.depletion(state):.2f} depleted atoms, and {above:.1f} above the mean field")
    np.testing.assert_allclose(10_000 * bb.depletion(state), reference["depleted_atoms"][0], 0.025)
    np.testing.assert_allclose(above, reference["lee_huang_yang_energy_by_local_density"], 0.05)


SMALL = bb.FourierGrid(12, -4, 4)


@slow
@expects("edge", "momentum")
def test_the_gradient_of_the_final_depletion():
    def depletion(g):
        state = bb.ground_state(sphere(SMALL, g), 500, ALL, samples=2)
        return bb.depletion(bb.solve(sphere(SMALL, lambda t: g * (1 + t)), state, [0, 0.3]))[-1]

    np.testing.assert_allclose(jax.grad(depletion)(0.05), (depletion(0.05001) - depletion(0.04999)) / 2e-5, 1e-4)


@slow
@expects("edge", "momentum", "healing")
def test_a_rotating_dipolar_gas_is_the_same_under_every_solver_and_conserves_its_energy():
    def system(g):
        grid, forces = bb.ProductGrid(*[bb.FourierGrid(6, -3, 3)] * 3), bb.Contact(g) + bb.Dipolar(0.04)
        return bb.GridSystem(grid, lambda x, y, z, t: (x**2 + 1.2 * y**2 + z**2) / 2, forces, rotation=0.3)

    def without_its_phase(state):
        """Of the exact columns' shares of the shift, only the sum has a meaning."""
        rows = state.coefficients[0, :-1] + 1j * state.coefficients[1, :-1]
        phi, shares, others = np.split(rows, [1, 1 + state.representation.mode_pairs - state.representation.samples])
        return np.vstack([phi, shares.sum(0), others]) * phi[0, 129].conj()

    state = bb.ground_state(system(0.06), 300, ALL, samples=2)
    ours, plainly = (bb.solve(system(0.08), state, [0, 0.2], rtol=1e-9, solver=x) for x in (None, diffrax.Tsit5()))
    close(without_its_phase(ours.state), without_its_phase(plainly.state), 1e-7)
    assert ours.beyond_grid[1] > 1.3 * ours.beyond_grid[0] > 0
    exact = bb.solve(system(0.08), bb.ground_state(system(0.06), 300, ALL), [0, 0.2])
    close(exact.energy[1], exact.energy[0], 1e-4)  # Samples conserve it only in the mean.


def test_a_grid_too_large_without_samples_names_them():
    with pytest.raises(ValueError, match="262,144 points is too large.*samples=8"):
        bb.ground_state(sphere(bb.FourierGrid(64, -8, 8)), 10_000, ALL)


@slow
def test_a_grid_too_coarse_or_too_small_gets_its_remedy():
    with pytest.warns(bb.AccuracyWarning) as caught:
        bb.thermal_state(sphere(bb.FourierGrid(6, -3, 3)), 2000, ALL, 2.0)
    texts = " ".join(str(x.message) for x in caught)
    assert "does not fit its box" in texts and "Widen the grid" in texts and "does not fit the momenta" in texts
    with pytest.warns(bb.AccuracyWarning, match="over half of the depletion beyond it.*Use more points"):
        bb.ground_state(box([bb.FourierGrid(6, 0, 18)] * 3, bb.Contact(0.05)), 200_000, ALL)
