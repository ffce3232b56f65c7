from math import perm

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import bbgky_jax as bb
import literal
from bbgky_jax.cases.case import example_text
from models import DATA, bosonic, close, dimer, expects, first_quantised, hamiltonian, mixed_rdm


def scrambled(order):
    rng = np.random.default_rng(order)
    return jax.tree.map(lambda x: x + rng.normal(size=x.shape), bb.LearnedClosure(order, width=5))


@pytest.mark.slow
@pytest.mark.parametrize("modes, order", [(2, 2), (3, 2), (3, 3)])
def test_learned_closure_keeps_its_promises_for_any_weights(modes, order):
    defects = bb.check_closure(scrambled(order), modes, order)
    assert max(defects.hermiticity, defects.compatibility, defects.covariance, defects.condensate) < 1e-11
    (h, v), rho = hamiltonian(np.random.default_rng(0), modes), mixed_rdm(np.random.default_rng(1), modes, order)
    system = bb.ModeSystem(h, v)
    state = bb.from_rdm(system, rho, 9)
    plain, untrained, changed = (
        bb.derivative(system, state, closure=c)
        for c in (bb.ClusterClosure(), bb.LearnedClosure(order, width=5), scrambled(order))
    )
    close(untrained.rdm(order), plain.rdm(order))
    assert abs(changed.rdm(order) - plain.rdm(order)).max() > 1e-3
    close(np.vdot(literal.hamiltonian(h / 8, v, modes, 2), changed.rdm(2)), 0)  # The energy does not change.


def test_cumulant_closure_is_wicks_theorem():
    """⟨a†a†a†aaa⟩ is 6 products of three contractions, and 9 of one with a two-body cumulant."""
    n, rho2 = 7, mixed_rdm(np.random.default_rng(2), 3, 2)
    single = literal.trace1(rho2, 3, 2)
    cumulant = perm(n, 2) * first_quantised(rho2, 3, 2) - 2 * n**2 * first_quantised(
        bosonic(np.kron(single, single), 3, 2), 3, 2
    )
    triple = 6 * n**3 * np.kron(np.kron(single, single), single) + 9 * n * np.kron(cumulant, single)
    close(bb.CumulantClosure().propose([np.eye(1), single, rho2], float(n)), bosonic(triple, 3, 3) / perm(n, 3))


@expects("condensate", "negative")
@pytest.mark.slow
def test_cumulant_closure_is_unstable_in_the_dimer():
    times = np.linspace(0, 30, 31)
    exact, result = bb.solve(*dimer(10, "full"), times), bb.solve(*dimer(10, 2), times, closure=bb.CumulantClosure())
    assert bb.check_closure(bb.CumulantClosure(), 2, 2, particles=10).condensate > 1e-3
    assert (
        np.nanmax(bb.trace_distance(result, exact)) > 5 * bb.trace_distance(bb.solve(*dimer(10, 2), times), exact).max()
    )


@pytest.mark.parametrize("order", [1, 2])
def test_alternative_closure(order):
    defects = bb.check_closure(bb.AlternativeClosure(), 3, order)
    assert max(defects) < 1e-11  # It is compatible before any repair.
    fragmented = bb.number_state(bb.bose_hubbard(3), [500000, 300000, 200000], 3)
    assert bb.closure_error(bb.AlternativeClosure(), fragmented, order) < 1e-5
    assert bb.closure_error(bb.ClusterClosure(), fragmented, order) > 1e-2


class Lopsided(bb.AbstractClosure):
    def propose(self, rdms, particles):
        return bb.fock.join(rdms[-1], jax.numpy.triu(rdms[1]), len(rdms[1]), len(rdms) - 1, 1)


@expects("negative")
def test_a_users_closure_is_made_compatible_and_its_faults_are_found():
    defects = bb.check_closure(Lopsided(), 3, 2)
    assert defects.compatibility < 1e-12
    assert min(defects.hermiticity, defects.proposal_compatibility, defects.covariance, defects.condensate) > 1e-3
    close(bb.solve(*dimer(), [0, 1, 2], closure=Lopsided()).energy, 1, 1e-9)


def test_closure_error_along_a_run():
    exact = bb.solve(*dimer(10, "full"), np.linspace(0, 30, 31))
    family = literal.family(np.asarray(exact.rdm(3)[-1]), 2, 3)
    close(bb.apply_closure(bb.ClusterClosure(), exact, 2)[-1], literal.closure(family, 2, 2))
    expected = np.abs(np.linalg.eigvalsh(literal.closure(family, 2, 2) - family[3])).sum() / 2
    close(bb.closure_error(bb.ClusterClosure(), exact, 2)[np.array([0, -1])], [0, expected])


def test_weights_round_trip_and_bad_weights(tmp_path):
    path = tmp_path / "weights.npz"
    scrambled(3).save(path)
    assert eqx.tree_equal(bb.LearnedClosure.load(path), scrambled(3))
    case = example_text("dimer").replace('"cluster"', '"learned"\nweights = "weights.npz"')
    (tmp_path / "case.toml").write_text(case)
    case = bb.read_case(tmp_path / "case.toml")
    with pytest.raises(ValueError, match="made for order 3, but it is asked to close order 4"):
        bb.solve(case.system, case.state, case.times, **case.options)
    whole = path.read_bytes()
    for damaged in (whole[:-40], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:], b"", b"weights"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            bb.LearnedClosure.load(path)
    np.savez(path, format_version=2, order=2)
    with pytest.raises(ValueError, match="format version 2"):
        bb.LearnedClosure.load(path)


def test_weights_of_format_1_keep_their_meaning():
    state = bb.from_rdm(bb.bose_hubbard(3), np.load(DATA / "closure-v1-rdms.npz")["given"], 12)
    closure = bb.LearnedClosure.load(DATA / "closure-v1.npz")
    close(bb.apply_closure(closure, state, 3), np.load(DATA / "closure-v1-rdms.npz")["closed"])


@expects("condensate")
@pytest.mark.slow
@pytest.mark.parametrize("name, gain", [("dimer", 3), ("dimer-2", 10)])
def test_pretrained_closure_beats_the_cluster_closure(name, gain):
    times = np.linspace(0, np.sqrt(2 * 17 + 1) / 0.25, 40)
    exact = bb.solve(*dimer(17, "full", 0.25), times)
    learned, cluster = (
        bb.trace_distance(bb.solve(*dimer(17, 2, 0.25), times, closure=c), exact).mean()
        for c in (bb.LearnedClosure.pretrained(name), bb.ClusterClosure())
    )
    assert learned < cluster / gain


@pytest.fixture(scope="module")
def runs():
    problems = [dimer(10, "full", coupling) for coupling in (0.3, 0.4, 0.35)]
    return [(system, bb.solve(system, state, np.linspace(0, 10, 21))) for system, state in problems]


@pytest.mark.slow
def test_fit_without_the_solver(runs):
    """On an unseen run it is about as good as least squares, state by state, over the well-conditioned terms."""
    fitted = bb.fit_closure(bb.LearnedClosure(2, width=4, depth=1), [result for _, result in runs[:2]], steps=300)
    linear, errors = bb.LearnedClosure(2, depth=0), []

    @jax.jit
    def residuals(state):
        def residual(closure):
            return (closure.extend(state.packed(2), 2, 2, state.count) - state.coefficients).ravel()

        terms = jax.jacfwd(residual)(linear).layers[-1][1]
        return residual(linear), residual(fitted), terms

    for k in range(1, 21):
        before, after, terms = residuals(runs[2][1].state_at(k).truncate(3))
        least = before - terms @ np.linalg.lstsq(terms, before, rcond=1e-2)[0]
        errors.append(np.linalg.norm([before, after, least], axis=1))
    before, after, least = np.mean(errors, axis=0)
    assert after < 1.2 * least < 0.7 * before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* runs in training blew up")
def test_training(runs, tmp_path, monkeypatch):
    strong = bb.bose_hubbard(2, U=30.0)  # It blows up with these steps.
    wild = strong, bb.solve(strong, runs[0][1].state_at(0), runs[0][1].times)
    options = {
        "steps": 12,
        "batch": 3,
        "validate_every": 4,
        "dt": 0.1,
        "window": 100,
        "optimiser": optax.adam(3e-3),
        "progress": False,
    }

    def train(**more):
        return bb.train_closure(bb.LearnedClosure(2, width=4, depth=1), [*runs[:2], wild], runs[2:], **options, **more)

    first = train(path=tmp_path / "best.npz")
    assert first.diverged == 12 and min(first.validation.values()) < first.validation[0] - 0.05
    assert eqx.tree_equal(bb.LearnedClosure.load(tmp_path / "best.npz"), first.closure)
    assert train().losses == first.losses

    update, calls = bb.studies.training._update, []

    def interrupt_the_sixth(*arguments):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return update(*arguments)

    monkeypatch.setattr(bb.studies.training, "_update", interrupt_the_sixth)
    with pytest.warns(UserWarning, match="interrupted"):
        cut = train(path=tmp_path / "cut.npz")
    assert cut.interrupted and cut.validation == {k: first.validation[k] for k in (0, 4)}
    assert eqx.tree_equal(bb.LearnedClosure.load(tmp_path / "cut.npz"), cut.closure)
