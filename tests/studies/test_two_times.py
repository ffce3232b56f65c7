"""Correlations at two times, against exact evolution, the master equation and closed formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from models import REFERENCE, close, expects, hermitian, unitary
from second_quantised import FockSpace
from spinors import LAB, X, Y, Z, in_a_trap, lossy_dimer, raman, random_chain, rubidium

slow = pytest.mark.slow
OPERATORS = [hermitian(np.random.default_rng(k), 6) for k in (7, 8)]
TIMES = [0, 0.6, 1.0]


@slow
def test_a_wavefunction_gives_them_exactly_also_through_a_pulse():
    system, h, v, orbital = random_chain(3)
    fock, generator = FockSpace(6, 3), hermitian(np.random.default_rng(1), 6)
    state, pulses = bb.condensate(system, 3, "full", orbital=orbital), {0.6: scipy.linalg.expm(-1j * generator)}
    found = bb.correlations(system, state, TIMES, OPERATORS, pulses=pulses)

    total, rho = fock.one_body(h) + fock.two_body(v), fock.condensates([orbital], [3])
    first, kick, second = (scipy.linalg.expm(-1j * x) for x in (0.6 * total, fock.one_body(generator), 0.4 * total))
    moved = np.array(
        [
            [u.conj().T @ fock.one_body(o) @ u for o in OPERATORS]
            for u in (np.eye(len(rho)), first, second @ kick @ first)
        ]
    )
    means = np.einsum("tiab,ba->ti", moved, rho).real
    close(found.means, means, 1e-8)
    close(found.values, np.einsum("tiab,sjba->tisj", moved, moved @ rho) - np.multiply.outer(means, means), 1e-8)
    close(found.covariances[1], found.values[1, :, 1].real)


@slow
@pytest.mark.filterwarnings("ignore:The fluctuations are too large")
@pytest.mark.parametrize("order", [1, "bogoliubov"])
def test_the_leading_order_misses_the_exact_ones_by_the_next(order):
    """At "bogoliubov" the start is the correlated ground state of another system."""
    errors, pulses = [], {0.3: unitary(np.random.default_rng(2), 2)}
    operators = [x[:4, :4] for x in OPERATORS]
    for n in (12, 24):
        system, _, _, orbital = random_chain(n, sites=2)

        def prepared(order, n=n, system=system, orbital=orbital, correlated=order != 1):
            if correlated:
                return bb.ground_state(random_chain(n, sites=2, strength=2.0)[0], n, order)
            return bb.condensate(system, n, order, orbital=orbital)

        ours, exact = (bb.correlations(system, prepared(x), TIMES, operators, pulses=pulses) for x in (order, "full"))
        errors.append(
            [
                np.abs(ours.values - exact.values).max() / np.abs(exact.values).max(),
                np.abs(ours.means - exact.means).max() / n,
            ]
        )
    assert np.all(np.divide(*errors) > 1.7) and max(errors[1]) < 0.04


def test_the_lossy_components_beside_their_master_equation(tmp_path):
    (system, state, losses), known = lossy_dimer(), REFERENCE["lossy_components"]
    found = bb.correlations(
        system, state, [0, 1.5, 2.5], {"N": np.eye(2), "Z": Z, "Y": bb.OfSpin(Y)}, dissipation=losses
    )
    close(found.covariances[1, 0, 0] / known["variance_of_atoms"], 1, 0.05)
    close(found.covariances[1, 1, 1] / known["variance_of_Z"], 1, 0.05)
    close(found.values[2, 2, 1, 1] / complex(*known["Y_at_2.5_with_Z_at_1.5"]), 1, 0.05)
    found.save(tmp_path / "found.h5")
    loaded = bb.load(tmp_path / "found.h5")
    assert loaded.names == ("N", "Z", "Y") and np.array_equal(loaded.values, found.values)


@slow
def test_the_loss_of_single_atoms_is_binomial_and_a_mixture_keeps_each_number():
    part = bb.GridSystem(bb.HarmonicGrid(10), lambda x, t: x**2 / 2, bb.Contact(0.002))
    system = bb.Mixture({"a": part, "b": part}, {("a", "b"): bb.Contact(0.001)})
    state, times = bb.condensate(system, {"a": 300, "b": 100}, 1), np.array([0, 1, 2])
    operators = [bb.OfSpin(np.diag(own)) for own in np.eye(2)]
    found, left = bb.correlations(system, state, times, operators, dissipation=bb.Loss({"b": 0.5})), np.exp(-times / 2)
    close(found.values[:, 1, :, 1], 100 * (np.minimum.outer(left, left) - np.outer(left, left)), 1e-4)
    close(found.values[:, 0], 0, 1e-6)


@slow
@pytest.mark.parametrize("temperature", [0.0, 1.5])
@expects("thermal")
def test_the_density_of_a_uniform_gas(temperature):
    """The field is at rest here, so only the gradients can set the steps."""
    grid, n, times = bb.FourierGrid(16, 0, 2 * np.pi), 10**5, np.array([0, 1.3, 4])
    system = bb.GridSystem(grid, lambda x, t: 0 * x, bb.Contact(2 * np.pi / (n - 1)))
    state = bb.thermal_state(system, n, "bogoliubov", temperature)
    found = bb.correlations(system, state, times, [lambda x, k=k: np.cos(k * x) for k in (1, 3)])
    for index, k in enumerate((1, 3)):
        omega = np.sqrt(k**2 / 2 * (k**2 / 2 + 2))
        heat, phase = 1 / np.tanh(omega / (2 * temperature)) if temperature else 1, omega * (times[:, None] - times)
        close(
            found.values[:, index, :, index] / n, k**2 / (4 * omega) * (heat * np.cos(phase) - 1j * np.sin(phase)), 1e-6
        )


@slow
@expects("edge", "momentum", "healing")
@pytest.mark.parametrize("rotation", [0.0, 0.3])
def test_at_equal_times_they_are_those_of_all_modes(rotation):
    """With a driven Raman beam and spin exchange, or with rotation, which takes other steps."""
    n, system, operators = (
        10**5,
        in_a_trap(10**5, 2, bb.FourierGrid(16, -5, 5), raman),
        [bb.OfSpin(Y), bb.OfMomentum(jnp.cos)],
    )
    how = {"spin": [1, 1]}
    if rotation:
        plane = bb.ProductGrid(*[bb.HarmonicGrid(6)] * 2)
        system = bb.GridSystem(plane, lambda x, y, t: (x**2 + 1.3 * y**2) / 2, bb.Contact(5 / n), rotation=rotation)
        operators, how = [lambda x, y: x * y, lambda x, y: x**2], {}
    found = bb.correlations(system, bb.condensate(system, n, 1, **how), TIMES, operators)
    result = bb.solve(system, bb.condensate(system, n, "bogoliubov", **how), TIMES)
    for index, operator in enumerate(operators):
        close(found.covariances[:, index, index] / n, bb.variance(result, operator) / n, 1e-4)


@slow
def test_a_long_leg_finds_its_fields_again():
    """It has more steps than fields are kept."""
    system, state, losses = lossy_dimer(4800)
    long, short = (
        bb.correlations(system, state, times, dissipation=losses, dt=0.01) for times in ([0, 4], [0, 1, 2, 3, 4])
    )
    close(long.values[-1, :, -1], short.values[-1, :, -1], 1e-7)


@slow
@expects("edge", "momentum")
def test_the_squeezing_of_rubidium():
    (gas, prepared), known = rubidium(90.0, coarse=False), REFERENCE["rubidium_squeezing"]
    loss = LAB.loss(7e-13 * LAB.cm**3 / LAB.s, of=("down", "up"))
    found = bb.correlations(gas, prepared(), [0, *known["times_ms"]], dissipation=loss, rtol=1e-5)
    close(bb.squeezing(found)[1:] / np.array(known["squeezing"]), 1, 0.02)
    close(found.atoms[1:] / known["atoms"], 1, 2e-3)


@slow
@expects("edge", "momentum")
def test_gradients_by_a_force_a_loss_a_time_and_a_pulse():
    def squeezing(p):
        gas = in_a_trap(1000, 2, bb.FourierGrid(8, -3, 3), strength=p[0])
        state = bb.condensate(gas, 1000, 1, spin=[1, 1], orbital=lambda x: np.exp(-(x**2) / 2))
        pulses = [(0.31, jnp.cos(p[3]) * np.eye(2) - 1j * jnp.sin(p[3]) * X)]
        how = {"dissipation": bb.Loss(p[1] / 1000, of=("a", "b")), "pulses": pulses, "dt": 0.1}
        return bb.squeezing(bb.correlations(gas, state, jnp.array([0, p[2]]), **how))[-1]

    point, f = np.array([1.0, 0.5, 0.85, 0.3]), jax.jit(squeezing)
    differences = np.array([(f(point + step) - f(point - step)) / 2e-5 for step in 1e-5 * np.eye(4)])
    close(jax.jit(jax.grad(squeezing))(point) / differences, 1, 1e-5)


@slow
def test_it_warns_once_the_phase_has_spread_and_keeps_what_a_failed_run_reached():
    dimer = bb.ModeSystem(np.zeros((2, 2)), [1.0, 1.0])
    state = bb.condensate(dimer, 400, 1, orbital=[1, 1])
    with pytest.warns(
        bb.AccuracyWarning, match="too large to be linear from t = 0.03 on, first those of the operator J_y"
    ):
        assert len(bb.correlations(dimer, state, [0, 0.005, 0.03]).warnings) == 1
    broken = bb.ModeSystem(lambda t: jnp.where(t > 0.9951, jnp.nan, 1.0) * X, [0.001, 0.001])
    with pytest.warns(bb.AccuracyWarning, match="The correlations end at t = 0.5"):
        found = bb.correlations(broken, state, [0, 0.5, 1])
    assert (
        np.isfinite(found.values[:2, :, :2]).all()
        and np.isnan(found.values[2]).all()
        and np.isnan(found.means[2]).all()
    )


def test_what_it_cannot_give_is_refused_in_words():
    chain, (gas, state, _) = bb.bose_hubbard(3, U=0.1), lossy_dimer()
    one = bb.condensate(chain, 10, 1)
    for call, text in [
        (lambda: bb.correlations(chain, one, [0, 1]), "Only two components or modes have a default"),
        (lambda: bb.correlations(chain, one, [0, 1], lambda x: x), "must be a list"),
        (lambda: bb.correlations(chain, one, [0, 1], [np.eye(3, k=1)]), "Hermitian one-body"),
        (lambda: bb.correlations(chain, bb.condensate(chain, 10, 2), [0, 1], [np.ones(3)]), "starts from a condensate"),
        (lambda: bb.correlations(chain, bb.number_state(chain, [5, 5, 0], 1), [0, 1], [np.ones(3)]), "pure condensate"),
        (lambda: bb.correlations(gas, state, [0, 1], dissipation=bb.Dephasing(0.1)), "Dephasing destroys"),
        (lambda: bb.correlations(gas, state, [0, 1], keep=1), "takes no option 'keep'"),
        (lambda: bb.correlations(gas, state, np.arange(10**5)), "fewer times or fewer operators"),
    ]:
        with pytest.raises((ValueError, TypeError), match=text):
            call()
