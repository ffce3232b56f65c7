import numpy as np
import pytest
import qutip

import bbgky_jax as bb
from bbgky_jax.cases.case import read_example
from models import REFERENCE, close, dimer, expects, hamiltonian

slow = pytest.mark.slow
TIMES = np.linspace(0, 1, 3)
RATES = np.array([[0.5, 0.0, 0.2], [0.1, 0.4, 0.0], [0.0, 0.3, 0.6]])


@pytest.mark.parametrize("kinds", [(0, 1, 2), *(pytest.param((k,), marks=slow) for k in range(3))])
def test_order_n_equals_the_master_equation(kinds):
    (h, v), orbital = hamiltonian(np.random.default_rng(0), 3, 0.3), np.array([1, 0.5j, 0.3])
    b = qutip.enr_destroy([4] * 3, 3)
    total = sum(h[i, j] * b[i].dag() * b[j] for i, j in np.ndindex(3, 3))
    total += sum(v[i, j, q, p] / 2 * b[i].dag() * b[j].dag() * b[p] * b[q] for i, j, q, p in np.ndindex(v.shape))
    jumps = [np.sqrt(RATES[k, s]) * (b[s].dag() * b[s], b[s], b[s] ** 2)[k] for k in kinds for s in range(3)]
    psi = (sum(c * x.dag() for c, x in zip(orbital, b)) ** 3 * qutip.enr_fock([4] * 3, 3, [0] * 3)).unit()
    states = qutip.mesolve(total, psi, TIMES, jumps, options={"atol": 1e-13, "rtol": 1e-12}).states
    system, ours = (
        bb.ModeSystem(h, v),
        [(bb.Dephasing(RATES[0]), bb.Loss(RATES[1]), bb.Loss(RATES[2], 2))[k] for k in kinds],
    )
    result = bb.solve(system, bb.condensate(system, 3, 3, orbital=orbital), TIMES, dissipation=ours)
    one_body = sum(h[i, j] * b[i].dag() * b[j] for i, j in np.ndindex(3, 3))
    close(result.atoms, qutip.expect(sum(x.dag() * x for x in b), states), 1e-8)
    close(result.energy, qutip.expect(total, states), 1e-8)
    close(bb.expectation(result, h), qutip.expect(one_body, states), 1e-8)
    close(bb.variance(result, h), [qutip.variance(one_body, state) for state in states], 1e-8)
    pairs, singles = qutip.expect(b[0].dag() ** 2 * b[0] ** 2, states), qutip.expect(b[0].dag() * b[0], states)
    close(bb.g2(result)[:, 0, 0], pairs / singles**2, 1e-8)


@expects("condensate")
@slow
@pytest.mark.parametrize(
    "name, jump, limit",
    [
        ("sqrt(0.5) b_1", bb.Loss([0, 0.5]), 2e-3),
        ("sqrt(0.05) b_1^2", bb.Loss([0, 0.05], 2), 2e-3),
        ("sqrt(0.5) n_1", bb.Dephasing([0, 0.5]), 2e-2),
    ],
)
def test_the_open_dimer(name, jump, limit):
    system = bb.bose_hubbard(2, U=0.25)
    result = bb.solve(system, bb.condensate(system, 8, 4, orbital=[1, 0]), [0, 2], dissipation=[jump])
    close((result.atoms[:, None] * result.density())[-1], REFERENCE["open_dimer"][name], limit)


def test_uniform_loss_is_exponential_and_survives_a_file(tmp_path):
    system, state = dimer(1000, 2, 5.0)
    bb.solve(system, state, TIMES, dissipation=[bb.Loss(0.7)]).save(tmp_path / "lossy.h5")
    close(bb.load(tmp_path / "lossy.h5").atoms / 1000, np.exp(-0.7 * TIMES), 1e-9)


def test_what_cannot_dissipate_is_refused():
    loss = [bb.Loss(0.1)]
    for build, words in [
        (lambda: bb.Loss(-0.1), "must not be negative"),
        (lambda: bb.Loss(0.1, 4), "1, 2 or 3"),
        (lambda: bb.solve(*dimer(), TIMES, dissipation=bb.Loss(0.1, 3)), "Three-body"),
        (lambda: bb.solve(*dimer(10, "full"), TIMES, dissipation=loss), 'order "full"'),
        (lambda: bb.solve(*dimer(), TIMES, dissipation=loss, closure=bb.ClusterClosure()), "UrsellClosure"),
        (lambda: bb.solve(*dimer(), TIMES, dissipation=[bb.Loss([1, 2, 3])]), "one a mode"),
    ]:
        with pytest.raises(ValueError, match=words):
            build()


@expects("condensate", "negative")
@slow
def test_spin_mixing():
    case, reference = read_example("spin-mixing"), REFERENCE["spin_mixing"]
    states = [case.state, *(case.state.truncate(order) for order in (2, 3, 4))]
    runs = [bb.solve(case.system, state, [0, *reference["times"]], closure=bb.UrsellClosure()) for state in states]
    errors = [abs(bb.expectation(run, [1, 0, 0])[1:] - np.array(reference["n_plus"])).max() for run in runs]
    print("errors of full and of orders 2, 3, 4:", errors)
    assert errors[0] < 1e-8 and errors[1] > errors[3]


def test_the_tolerance_sinks_with_the_atoms():
    system, times = bb.bose_hubbard(2), np.array([0, 30, 200])
    result = bb.solve(system, bb.condensate(system, 1000, 2, orbital=[1, 0]), times, dissipation=[bb.Loss(1.0)])
    close(result.density()[:, 0], np.cos(times) ** 2, 1e-8)
    close(np.log(result.atoms / 1000), -times, 1e-8)
    close(bb.g2(result)[1], 0.999, 1e-6)


def lossy_pair(rate, times):
    pair = bb.Mixture({"a": bb.bose_hubbard(2), "b": bb.bose_hubbard(2)})
    state = bb.condensate(pair, {"a": 1000, "b": 500}, 2, orbital={"a": [1, 0.3]})
    return bb.solve(pair, state, times, dissipation=[bb.Loss(rate)])


def test_a_mixture_under_loss_counts_each_pair_once():
    result = lossy_pair(0.0, [0, 1])
    close(bb.g2(result, species=("a", "b")), 1, 1e-10)
    close(bb.variance(result, [1, 1, -2, -2]), 0, 1e-6)
    left = np.exp(-0.5 * np.arange(2))
    close(bb.variance(lossy_pair(0.5, [0, 1]), [1, 1, -2, -2]), (1000 + 4 * 500) * left * (1 - left), 1e-6)


@slow
def test_each_species_has_its_own_scale():
    fading, staying = (lossy_pair({"a": rate}, [0, 40]).species("a") for rate in (1.0, 0.0))
    close(fading.density(), staying.density(), 1e-8)


@slow
def test_pairs_that_are_all_gone_have_no_rdm():
    system = bb.bose_hubbard(2)
    result = bb.solve(system, bb.condensate(system, 3, 3), [0, 100], dissipation=[bb.Loss(1.0, bodies=2)])
    close(result.atoms[-1], 1, 1e-8)
    assert np.isnan(result.rdm(2)[-1]).all() and not result.warnings
