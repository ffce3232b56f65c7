"""Wigner ensembles of whole fields, against the master equation, closed formulas and the other methods."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.observables.shots import fringes
from models import REFERENCE, close, expects
from spinors import X, Y, Z, in_a_trap, lossy_dimer, raman, rubidium, rubidium_losses

slow = pytest.mark.slow
WIGNER, ALL = "wigner", "bogoliubov"


def uniform(grid, g, **further):
    return bb.GridSystem(grid, lambda *x: 0 * x[0], bb.Contact(g), **further)


def trap(g=0.004, grid=None, shift=0.0):
    return bb.GridSystem(grid or bb.FourierGrid(24, -6, 6), lambda x, t: (x - shift) ** 2 / 2, bb.Contact(g))


def agrees(f, state, expected, share=0.0, errors=4):
    """Within so many sampling errors, and this share of the value."""
    distance, noise = np.abs(f(state) - np.asarray(expected)), np.asarray(bb.sampling_error(f, state))
    assert np.all(distance <= errors * noise + share * np.abs(expected) + 1e-10), (f(state), expected, noise)


def atoms_of(component):
    return lambda state: bb.expectation(state, bb.OfSpin(np.diag(np.eye(2)[component])))


@slow
def test_loss_of_one_two_and_three_atoms_follows_the_master_equation():
    (system, _, losses), known = lossy_dimer(), REFERENCE["lossy_components"]
    start = bb.condensate(system, 48, WIGNER, spin=[0.8, 0.6j], samples=2**15)
    state = bb.solve(system, start, [0, 1.5], dissipation=losses).state
    agrees(lambda x: x.atoms, state, known["atoms"], 0.003, 3)
    agrees(lambda x: bb.expectation(x, bb.OfSpin(Z)), state, known["mean_Z"], 0.03, 2)
    agrees(lambda x: bb.variance(x, bb.OfSpin(np.eye(2))), state, known["variance_of_atoms"], 0.03, 2)
    agrees(lambda x: bb.variance(x, bb.OfSpin(Z)), state, known["variance_of_Z"], 0.03, 2)


@slow
@pytest.mark.parametrize("grid", [bb.SineGrid(12, -4.5, 4.5), bb.HarmonicGrid(12)], ids=["sine", "harmonic"])
def test_the_vacuum_is_taken_out_of_every_observable(grid):
    """So few atoms that half a quantum in each mode would show."""
    system, target = trap(0.0, grid), bb.FourierGrid(48, -12, 12)
    how = {"orbital": lambda x: np.exp(-((x - 0.3) ** 2) / 2 + 0.4j * x)}
    state, exact = bb.condensate(system, 30, WIGNER, samples=2**15, **how), bb.condensate(system, 30, ALL, **how)
    matrix = np.diag(np.arange(12.0)) + np.eye(12, k=1) * 1j - np.eye(12, k=-1) * 1j
    for f in [
        lambda x: x.density(),
        bb.momentum_distribution,
        bb.depletion,
        lambda x: bb.energy(trap(0.1, grid), x),
        lambda x: bb.g1(x)[4:8, 4:8].real,
        lambda x: bb.g2(x)[5:8, 5:8],
        bb.density_covariance,
        lambda x: bb.expectation(x, matrix).real,
        lambda x: bb.variance(x, matrix),
        lambda x: bb.variance(x, lambda x: x**2),
        lambda x: bb.variance(x, bb.OfMomentum(lambda k: k)),
        lambda x: bb.expectation(x, bb.OfPairs(lambda x, y: jnp.exp(-((x - y) ** 2)))),
        lambda x: bb.time_of_flight(system, x, 1.0, target),
    ]:
        agrees(f, state, f(exact), errors=7)  # The errors come from 8 sets, and the entries are hundreds.


@slow
@pytest.mark.parametrize(
    "axes, particles, g, samples",
    [([bb.FourierGrid(32, 0, 16)], 3200, 0.01, 4096), ([bb.FourierGrid(6, 0, 4)] * 3, 40_000, 0.004, 1024)],
    ids=["1D", "3D"],
)
@expects("healing")
def test_a_short_quench_of_a_uniform_gas_is_that_of_the_first_order(axes, particles, g, samples):
    grid, times = bb.ProductGrid(*axes), [0, 0.3]
    before, after = uniform(grid, g), uniform(grid, 2 * g)
    ensemble = bb.solve(after, bb.ground_state(before, particles, WIGNER, samples=samples), times).state
    first = bb.solve(after, bb.ground_state(before, particles, ALL), times).state

    def moving(state):
        """On the grid. An ensemble has no atoms beyond it."""
        return bb.expectation(state, bb.OfMomentum(lambda *k: 1.0 * (sum(x**2 for x in k) > 0)))

    def sound(state):
        return bb.variance(state, lambda x, *_: jnp.cos(2 * np.pi * x / axes[0].high))

    agrees(moving, ensemble, moving(first), 0.02, 3)
    agrees(sound, ensemble, sound(first), 0.02, 3)


@slow
def test_the_default_steps_err_far_less_than_the_samples():
    """Their errors in the fast waves have one sign, so they add up over a 3D grid, while the noise does not."""
    grid, kinetic = bb.ProductGrid(*[bb.FourierGrid(6, 0, 4)] * 3), bb.OfMomentum(lambda *k: sum(x**2 for x in k))
    state = bb.ground_state(uniform(grid, 0.004), 40_000, WIGNER, samples=1024)
    default, exact = (bb.solve(uniform(grid, 0.008), state, [0, 0.3], rtol=x).state for x in (None, 1e-6))
    agrees(lambda x: bb.expectation(x, kinetic), default, bb.expectation(exact, kinetic), errors=0.2)


@slow
def test_in_3d_a_coupling_means_the_scattering_length():
    """The energy is Lee, Huang and Yang's. With the coupling as it is given, it would be 4% lower."""
    grid, a, n = bb.ProductGrid(*[bb.FourierGrid(12, 0, 6)] * 3), 0.008, 60
    system = uniform(grid, 4 * np.pi * a)
    found = bb.energy(system, bb.ground_state(system, n * 216, WIGNER, samples=512)) / (n * 216)
    close(found / (2 * np.pi * a * n), 1 + 128 / 15 * np.sqrt(n * a**3 / np.pi), 0.008)


@slow
def test_the_pairs_of_a_spin_one_gas_saturate_as_the_exact_ones_do():
    """They peak at t = 3, and are gone by t = 6.5. Their next rise comes early, and is 5.5% of N too high at t = 8."""
    parts = {name: bb.ModeSystem([[q]], [0.0]) for name, q in (("+1", 1.0), ("0", 0.0), ("-1", 1.0))}
    system, times = bb.Spinor(parts, {}, exchange=bb.Contact(-1 / 100)), np.linspace(0, 7, 15)
    exact, ensemble = (
        bb.expectation(
            bb.solve(system, bb.condensate(system, 100, x, spin=[0, 1, 0]), times), bb.OfSpin(np.diag([1, 0, 1]))
        )
        for x in ("full", WIGNER)
    )
    assert exact.max() > 35 and exact[-1] < 0.8 * exact.max()
    close(ensemble, exact, 5)


@slow
def test_a_split_gas_loses_its_coherence_in_a_light_cone():
    known, ring = REFERENCE["split_quasi_condensate"], uniform(bb.FourierGrid(256, -50, 50), 0.09, mass=1.3685)
    state = bb.thermal_state(ring, 6790, WIGNER, temperature=6.5, samples=256)
    steps, coherence = [8, 16, 32, 64], np.asarray(bb.g1(state)).real
    close([np.roll(coherence, step, 0).diagonal().mean() for step in steps], known["g1"], 0.03)
    halves = bb.Spinor({"a": ring, "b": ring}, {})
    later = bb.solve(halves, bb.embed(halves, state, spin=[1, 1]), [0, 3]).state
    close(fringes(later)[np.array(steps)], known["fringes"], 0.05)


@slow
@expects("edge", "momentum", "beyond")
def test_the_loss_in_ramseys_fringes_is_that_of_the_mean_field():
    gas, known = rubidium()[0], REFERENCE["rubidium_ramsey"]["coarse"]
    state = bb.embed(gas, bb.ground_state(gas.components[0], 55_000, WIGNER, samples=8), spin=[1, 1])
    result = bb.solve(gas, state, [0, 650], dissipation=rubidium_losses())
    np.testing.assert_allclose(atoms_of(1)(result.state), known["atoms_2"][2], 0.03)


@slow
def test_a_driven_lossy_spinor_has_the_fluctuations_of_correlations():
    system, times = in_a_trap(2000, rabi=raman, grid=bb.FourierGrid(20, -6, 6)), [0, 1.0]
    losses = [bb.Loss(lambda x, t: 0.1 * x**2 * t, of="a"), bb.Loss(6e-4, of=("a", "b")), bb.Loss(4e-7, 3, of="b")]
    how, options = {"spin": [1, 1j]}, {"dissipation": losses, "pulses": {0.4: (X + Z) / np.sqrt(2)}}
    operators = [bb.OfSpin(np.eye(2)), bb.OfSpin(Y), bb.OfSpin(Z, lambda x: x)]
    leading = bb.correlations(system, bb.condensate(system, 2000, 1, **how), times, operators, **options)
    state = bb.solve(system, bb.condensate(system, 2000, WIGNER, samples=2048, **how), times, **options).state
    assert state.atoms < 1700
    for k, operator in enumerate(operators):
        agrees(lambda x, o=operator: bb.expectation(x, o), state, leading.means[-1, k], 0.003)
        agrees(lambda x, o=operator: bb.variance(x, o), state, leading.covariances[-1, k, k], 0.01)


def _mixture():
    grid = bb.FourierGrid(24, -6, 6)

    def build(between):
        heavy = bb.GridSystem(grid, lambda x, t: x**2, bb.Contact(0.02), mass=2)
        return bb.Mixture({"a": trap(0.01), "b": heavy}, {("a", "b"): bb.Contact(between)})

    return build(0.002), build(0.012), {"a": 600, "b": 300}, lambda x: bb.variance(x.species("b"), lambda x: x)


def _rotating():
    grid = bb.ProductGrid(*[bb.HarmonicGrid(8)] * 2)

    def build(rotation):
        return bb.GridSystem(grid, lambda x, y, t: (x**2 + 1.3 * y**2) / 2, bb.Contact(1e-3), rotation=rotation)

    return build(0.3), build(lambda t: 0.3 + 0.2 * t), 2000, lambda x: bb.variance(x, lambda x, y: x * y + x)


def _dipolar():
    grid = bb.ProductGrid(*[bb.FourierGrid(8, -3.6, 3.6)] * 3)

    def build(axis):
        force = bb.Contact(2e-3) + bb.Dipolar(5e-3, axis)
        return bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + z**2) / 2, force)

    return build((0, 0, 1)), build((1, 0, 0)), 10_000, lambda x: bb.variance(x, lambda x, y, z: x**2 - z**2)


@slow
@expects("edge", "momentum", "healing")
@pytest.mark.parametrize("case", [_mixture, _rotating, _dipolar])
def test_quenches_in_traps_agree_with_the_first_order(case):
    before, after, particles, f = case()
    first = bb.solve(after, bb.ground_state(before, particles, ALL), [0, 0.8]).state
    result = bb.solve(after, bb.ground_state(before, particles, WIGNER, samples=1024), [0, 0.8])
    agrees(f, result.state, f(first), 0.01)
    agrees(lambda x: x.density(), result.state, first.density(), 0.003, 7)


@slow
def test_loss_and_dephasing_on_a_lattice_agree_with_the_hierarchy():
    system = bb.bose_hubbard(3, np.exp(0.4j), 0.02, potential=[0, 0.3, -0.2], periodic=True)
    options = {"dissipation": [bb.Loss([0.2, 0, 0.1]), bb.Loss(2e-3, 2), bb.Dephasing([0.004, 0.008, 0])]}
    starts = (bb.condensate(system, 100, order, orbital=[1, 0.5j, 0.7]) for order in (WIGNER, 4))
    ensemble, closed = (bb.solve(system, x, [0, 1], **options) for x in starts)
    for f in (lambda x: bb.expectation(x, [1, 0, 0]), lambda x: bb.variance(x, np.diag([1, -1, 0])), bb.depletion):
        agrees(f, ensemble.state, f(closed.state), 0.005)
        # The kept RDMs lack Bessel's correction: one part in the 4096 samples, of the value and of its vacuum.
        np.testing.assert_allclose(f(ensemble)[-1], f(ensemble.state), 2 / 4096, 0.02 / 4096)


@slow
def test_an_absorbing_edge_leaves_the_vacuum_as_it_is():
    system, edge = trap(0.0), bb.Loss(lambda x, t: 30 * (np.abs(x) > 4))
    state = bb.solve(system, bb.condensate(system, 100, WIGNER, samples=4096), [0, 2], dissipation=edge).state
    agrees(lambda x: x.atoms, state, 100)


def lossy_run(seed=0, times=(0, 0.5), g=0.004, rate=1e-3, precision="double", **options):
    state = bb.condensate(trap(), 500, WIGNER, samples=16, seed=seed)
    return bb.solve(trap(g, shift=0.5), state, times, dissipation=bb.Loss(rate, 2), precision=precision, **options)


def test_a_seed_gives_one_run_that_is_stored_and_goes_on(tmp_path):
    whole, first = lossy_run(times=(0, 0.5, 1), dt=0.25), lossy_run(times=(0, 0.25, 0.5), dt=0.25)
    first.save(tmp_path / "run.h5")
    loaded = bb.load(tmp_path / "run.h5")
    close(loaded.density(), first.density(), 0)
    rest = bb.solve(trap(shift=0.5), loaded.state, (0.5, 0.75, 1), dissipation=bb.Loss(1e-3, 2), dt=0.25)
    close(rest.state.coefficients, whole.state.coefficients)
    assert np.abs(lossy_run(1, (0, 0.5, 1), dt=0.25).atoms - whole.atoms)[-1] > 0.01
    assert whole.states.coefficients.size == 3 * 4 * 24  # No sample is kept on the way.


@slow
def test_single_shots():
    state, grid = bb.condensate(trap(), 500, WIGNER, samples=16), trap().space
    densities = bb.shots(lambda psi: jnp.abs(psi) ** 2 - 1 / (2 * grid.weights), state)
    assert densities.shape == (16, 24) and densities.std(0).min() > 0.1
    close(densities.mean(0), 500 * state.density(), 1e-9)
    kinetic_steps = np.array([bb.time_of_flight(trap(), state, 0.0, grid, shot=k) for k in range(16)])
    close(500 * kinetic_steps, densities, 1e-8)

    def slope(psi):
        return jnp.angle(psi[13] / psi[12])

    after_potential_step = bb.pulse(state, lambda x: np.exp(1j * x))
    close(bb.shots(slope, after_potential_step) - bb.shots(slope, state), grid.spacing)


@slow
def test_shots_at_each_time():
    observed = lossy_run(observe={"phases": lambda x: bb.shots(jnp.angle, x)}).observables["phases"]
    close(bb.shots(jnp.angle, lossy_run(keep=2)), observed)
    assert observed.shape == (2, 16, 24)
    with pytest.raises(ValueError, match="kept its samples only at the last time"):
        bb.shots(jnp.angle, lossy_run())


@slow
@pytest.mark.parametrize("options", [{"dt": 0.125}, {}], ids=["fixed", "adaptive"])
def test_gradients_at_a_fixed_seed(options):
    """Adaptive steps move with the parameters, and their noise with them, which only differences see."""

    def spread(p, **options):
        return bb.variance(lossy_run(g=0.004 * p[0], rate=1e-3 * p[1], **options).state, jnp.tanh)

    def differences(**options):
        return np.array([(spread(1 + x, **options) - spread(1 - x, **options)) / 2e-5 for x in 1e-5 * np.eye(2)])

    found = jax.jit(jax.grad(lambda p: spread(p, **options)))(np.ones(2))
    np.testing.assert_allclose(found, differences(**options), 1e-5 if options else 0.02)
    if options:
        np.testing.assert_allclose(
            jax.jacfwd(lambda p: spread(p, **options, adjoint=diffrax.ForwardMode()))(np.ones(2)), found, 1e-8
        )


@slow
def test_single_precision_follows_the_same_noise():
    single, double = (lossy_run(precision=x, dt=0.125).state for x in ("single", "double"))
    assert 1e-9 < np.abs(single.coefficients - double.coefficients).max() < 1e-5


@slow
def test_a_sweep_has_the_runs_of_its_members():
    def build(g, seed):
        return trap(g, shift=0.5), bb.condensate(trap(), 500, WIGNER, samples=16, seed=seed)

    members = bb.sweep(build, {"g": [0.004, 0.008], "seed": [0, 1]}, [0, 0.5], dissipation=bb.Loss(1e-3, 2))
    close(members[3].density(), lossy_run(1, g=0.008).density(), 1e-9)


@slow
@expects("healing")
def test_a_vacuum_that_heats_the_gas_is_named():
    grid = bb.ProductGrid(*[bb.FourierGrid(12, 0, 6)] * 2)
    system = uniform(grid, 1.0)
    state = bb.ground_state(system, 200, WIGNER, samples=64)
    with pytest.warns(bb.AccuracyWarning, match="vacuum of the ensemble heats"):
        bb.solve(system, state, [0, 30, 60])


def test_what_cannot_work_is_refused_in_words():
    state, loss = bb.condensate(trap(), 500, WIGNER, samples=16), bb.Loss(0.1)
    for build, words in [
        (lambda: bb.condensate(trap(), 500, WIGNER, samples=4), "too few"),
        (lambda: bb.condensate(trap(), 500, WIGNER, modes=2), "modes"),
        (lambda: state.rdm(1), "would be noise"),
        (lambda: bb.regrid(state, bb.FourierGrid(32, -6, 6)), "whose vacuum is that of its grid"),
        (lambda: bb.derivative(trap(), state, dissipation=loss), "has no rate"),
        (lambda: bb.solve(trap(), state, [0, 1], closure=bb.UrsellClosure()), "no closure"),
        (lambda: bb.shots(jnp.abs, bb.condensate(trap(), 500, 1)), "Only the order"),
        (lambda: bb.time_of_flight(trap(), state, 1, trap().space, shot=16), "numbered from 0 to 15"),
        (lambda: bb.excitations(trap(), state, 2), "wigner"),
        (lambda: bb.correlations(trap(), state, [0, 1], [lambda x: x]), "order"),
    ]:
        with pytest.raises(ValueError, match=words):
            build()
    with pytest.warns(bb.AccuracyWarning, match="does not hold for 10 atoms on 24 modes"):
        bb.condensate(trap(), 10, WIGNER, samples=16)
