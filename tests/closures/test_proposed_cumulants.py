"""Ursell closures that propose a cumulant, against first-quantised matrices and exact dynamics."""

from itertools import combinations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close, expects, first_quantised, hamiltonian, noise, small_trap

pytestmark = pytest.mark.tiny
slow = pytest.mark.slow
URSELL = bb.UrsellClosure()
TIMES = np.linspace(0, 0.5, 3)


class Given(bb.AbstractUrsellClosure):
    tensor: jax.Array

    def propose_cumulant(self, cumulants, particles):
        return self.tensor


def zero(modes, order):
    return Given(jnp.zeros((modes,) * 2 * (order + 1)))


def learned(order=2, size=0.3):
    weights = size * np.random.default_rng(order).normal(size=(4, 8))
    return eqx.tree_at(lambda c: c.weights, bb.LearnedUrsellClosure(order), jnp.asarray(weights))


def gas(modes, particles, order, strength=0.05):
    rng = np.random.default_rng(modes)
    system = bb.ModeSystem(*hamiltonian(rng, modes, strength))
    return system, bb.condensate(system, particles, order, orbital=noise(rng, modes))


def moment(state, k):
    x = first_quantised(np.asarray(state.rdm(k)), state.modes, k).reshape((state.modes,) * 2 * k)
    return x.transpose([axis for particle in range(k) for axis in (particle, k + particle)])


def cumulant(state, k):
    """The moment, less each way in which the first particle is in a smaller cumulant."""
    total = moment(state, k)
    for size in range(k - 1):
        for partners in combinations(range(1, k), size):
            placed = [0, *partners, *(p for p in range(1, k) if p not in partners)]
            product = np.tensordot(cumulant(state, size + 1), moment(state, k - size - 1), 0)
            total = total - product.transpose([2 * p + side for p in np.argsort(placed) for side in (0, 1)])
    return total


@slow
@expects("negative", "condensate")
@pytest.mark.parametrize(
    "modes, order",
    [(3, 2), (3, 1), (3, 3), (2, 5)],
)
def test_the_exact_next_cumulant_gives_the_exact_rate(modes, order):
    system, start = gas(modes, 8, "full", 0.3)
    state, step = bb.solve(system, start, [0, 0.7]).state, 1e-6
    closure = Given(cumulant(state, order + 1))

    def change(state, **options):
        return bb.solve(system, state, [0, step], dt=step, **options).state.rdm(order) / step

    exact, lower = change(state), state.truncate(order)
    close(change(lower, closure=closure), exact, 2e-4)
    assert np.abs(change(lower, closure=zero(modes, order)) - exact).max() > 2e-3
    assert bb.closure_error(closure, state, order) < 1e-12
    whole = cumulant(state, order + 1).transpose(*range(0, 2 * order + 2, 2), *range(1, 2 * order + 2, 2))
    close(
        bb.closure_error(URSELL, state, order),
        np.abs(np.linalg.eigvalsh(whole.reshape(modes ** (order + 1), -1))).sum() / 2,
    )


@slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_exact_next_cumulant_moves_the_orbitals_exactly(order):
    system, step = small_trap(0.6), 1e-6
    state = bb.solve(system, bb.condensate(system, 5, "full", modes=3), [0, 0.7]).state
    exact = bb.solve(system, state, [0, step], dt=step)
    ours = bb.solve(system, state.truncate(order), [0, step], dt=step, closure=Given(cumulant(state, order + 1)))
    close(ours.state.natural_populations() / step, exact.state.natural_populations() / step, 1e-4)
    close(ours.state.packed_orbitals / step, exact.state.packed_orbitals / step, 1e-3)
    close(ours.energy[0], exact.energy[0], 1e-10)


@slow
def test_the_cumulants_are_handed_over_with_a_row_and_a_column_for_each_particle():
    system, start = gas(3, 8, "full", 0.3)
    state = bb.solve(system, start, [0, 0.7]).state
    first, second, third = (cumulant(state, k) for k in (1, 2, 3))

    class Compares(bb.AbstractUrsellClosure):
        def propose_cumulant(self, cumulants, particles):
            off = jnp.abs(cumulants[2] - second).max() + jnp.abs(cumulants[1] - first).max()
            return third * (1 + off) * particles / 8

    assert bb.closure_error(Compares(), state, 2) < 1e-12


@slow
@expects("negative")
@pytest.mark.parametrize("case", ["modes", "orbitals", "loss"])
def test_proposing_zero_is_the_ursell_closure(case):
    system, state = gas(3, 40, 2)
    more = {"dissipation": bb.Loss([0, 0.01, 0.02], 2)} if case == "loss" else {}
    if case == "orbitals":
        system = small_trap(0.4)
        state = bb.solve(system, bb.condensate(system, 6, "full", modes=3), [0, 0.5]).state.truncate(2)
    plain = bb.solve(system, state, TIMES, closure=URSELL, dt=0.002, **more)
    for closure in (zero(3, 2), bb.LearnedUrsellClosure(2)):
        close(bb.solve(system, state, TIMES, closure=closure, dt=0.002, **more).rdm(2), plain.rdm(2), 1e-10)


@slow
@expects("negative", "condensate")
@pytest.mark.parametrize("on_grid", [False, True])
def test_trace_and_energy_are_conserved_whatever_is_proposed(on_grid):
    system, state = gas(3, 20, 2)
    if on_grid:
        system = small_trap(0.4)
        state = bb.solve(system, bb.condensate(system, 6, "full", modes=3), [0, 0.5]).state.truncate(2)
    junk = Given(1e-3 * noise(np.random.default_rng(1), *(3,) * 6))
    result = bb.solve(system, state, TIMES, closure=junk, rtol=1e-11)
    assert result.ok and np.ptp(result.energy) < 1e-8
    close(np.trace(result.rdm(1), axis1=1, axis2=2), 1.0)
    assert bb.trace_distance(result, bb.solve(system, state, TIMES, closure=URSELL))[-1] > 1e-6


@slow
@pytest.mark.parametrize("order", [2, 3])
def test_the_learned_family_is_covariant_and_exact_on_a_condensate(order):
    defects = bb.check_closure(learned(order), 3, order)
    assert max(defects.compatibility, defects.covariance, defects.condensate) < 1e-12
    junk = bb.check_closure(Given(noise(np.random.default_rng(1), *(3,) * 2 * (order + 1))), 3, order)
    assert junk.compatibility < 1e-12 and min(junk._replace(compatibility=1.0)) > 1e-3


@slow
def test_gradients_by_the_weights_agree_with_central_differences():
    system, state = gas(3, 50, 2)
    direction = np.random.default_rng(0).normal(size=(4, 8))

    @jax.jit
    def depleted(x):
        closure = eqx.tree_at(lambda c: c.weights, learned(), learned().weights + x * direction)
        return bb.depletion(bb.solve(system, state, TIMES, closure=closure, dt=0.005))[-1]

    slope = jax.grad(depleted)(0.0)
    assert abs(slope) > 1e-6 and abs((depleted(1e-3) - depleted(-1e-3)) / 2e-3 / slope - 1) < 1e-5


def test_what_cannot_work_is_refused_in_words(tmp_path):
    system, state = gas(3, 20, 2)
    with pytest.raises(ValueError, match=r"Given.propose_cumulant returned shape \(3, 3, 3, 3\).*order 3 on 3 modes"):
        bb.solve(system, state, TIMES, closure=zero(3, 1))
    with pytest.raises(ValueError, match="returned a NoneType"):
        bb.check_closure(Given(None), 3, 2)
    with pytest.raises(ValueError, match=r"made for order 3.*LearnedUrsellClosure\(2\)"):
        bb.solve(system, state, TIMES, closure=learned(3))
    mixture = bb.Mixture({"a": bb.bose_hubbard(2, U=0.1), "b": bb.bose_hubbard(2, U=0.1)}, {("a", "b"): 0.1})
    with pytest.raises(ValueError, match="A mixture works under UrsellClosure"):
        bb.solve(mixture, bb.condensate(mixture, {"a": 9, "b": 9}, 2), TIMES, closure=learned())
    learned().save(tmp_path / "w.npz")
    with pytest.raises(ValueError, match="it is for a LearnedUrsellClosure"):
        bb.LearnedClosure.load(tmp_path / "w.npz")


@slow
def test_a_case_names_the_weights_and_its_ground_state_is_at_rest_under_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    learned().save("w.npz")
    case = """
        system = { kind = "bose_hubbard", sites = 2, U = 0.2, potential = [0, 3] }
        state = { kind = "ground", particles = 100 }
        solve = { order = 2, t_end = 1 }
        closure = { kind = "learned-ursell", weights = "w.npz" }
    """
    (tmp_path / "case.toml").write_text(case)
    assert main(["run", "case.toml", "-q"]) == 0
    stored, system = bb.load("case.h5"), bb.bose_hubbard(2, U=0.2, potential=[0, 3])
    start = bb.ground_state(system, 100, 2, closure=learned())
    close(stored.rdm(2)[-1], bb.solve(system, start, [0, 1], closure=learned()).rdm(2)[-1], 1e-8)
    other = bb.solve(system, start, stored.times, closure=URSELL)
    assert stored.closure == "LearnedUrsellClosure"
    assert np.ptp(bb.depletion(stored)) < 0.1 * np.ptp(bb.depletion(other))


@slow
def test_fitting_and_training_improve_it_and_a_run_that_blows_up_is_skipped(tmp_path):
    system, times = bb.bose_hubbard(2, U=0.2), np.linspace(0, 1, 6)
    exact = bb.solve(system, bb.condensate(system, 60, "full", orbital=[1, 0.9]), times)
    fitted = bb.fit_closure(bb.LearnedUrsellClosure(2), [exact], steps=30)
    assert bb.closure_error(fitted, exact, 2).sum() < 0.5 * bb.closure_error(URSELL, exact, 2).sum()

    strong = bb.bose_hubbard(2, U=30.0)
    runs, wild = [(system, exact)], (strong, bb.solve(strong, exact.state_at(0), times))
    options = {"steps": 8, "validate_every": 2, "dt": 0.02, "optimiser": optax.adam(3e-2), "progress": False}
    options["window"] = 5
    with pytest.warns(UserWarning, match="8 of the 16 runs in training blew up, and were skipped"):
        training = bb.train_closure(learned(size=0), [*runs, wild], runs, batch=2, path=tmp_path / "w.npz", **options)
    assert min(training.validation.values()) < training.validation[0] - 0.05
    assert eqx.tree_equal(bb.LearnedUrsellClosure.load(tmp_path / "w.npz"), training.closure)
    alone = bb.train_closure(learned(size=0), runs, runs, batch=2, **options)
    close(training.closure.weights, alone.closure.weights, 1e-3)  # Adam does not see the size of a gradient.
