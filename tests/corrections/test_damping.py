import numpy as np
import pytest

import bbgky_jax as bb
import strong_coupling
from models import bosonic, close, expects, first_quantised, hamiltonian, josephson, mixed_rdm, on_particles

URSELL = bb.UrsellClosure()


def test_damping_follows_its_formula_and_spares_the_lower_orders():
    rng = np.random.default_rng(0)
    system = bb.ModeSystem(*hamiltonian(rng, 3))
    state = bb.from_rdm(system, mixed_rdm(rng, 3, 3), 10)
    plain, damped = (
        bb.derivative(system, state, closure=URSELL, correction=c) for c in (None, bb.CumulantDamping(2.0))
    )
    close(damped.rdm(2), plain.rdm(2), 1e-14)
    one, two, three = (first_quantised(np.asarray(state.rdm(o)), 3, o) for o in (1, 2, 3))
    c2 = two - np.kron(one, one)
    c3 = three - np.kron(one, np.kron(one, one))
    c3 -= sum(on_particles(np.kron(c2, one), where, 3, 3) for where in ([0, 1, 2], [0, 2, 1], [1, 2, 0]))
    x = (np.linalg.norm(c3) / (np.linalg.norm(c2) + 0.1) ** 1.5) ** 4
    close(damped.rdm(3) - plain.rdm(3), -2 * x / (1 + x / 100) * bosonic(c3, 3, 3), 1e-13)


@expects("negative")
@pytest.mark.slow
def test_it_saves_a_run_that_blows_up():
    times = np.linspace(0, 12, 25)
    wild = bb.solve(*josephson(4), times, closure=URSELL)
    assert 5 < wild.t_end < 11 and "CumulantDamping(), or a lower order" in wild.message
    tamed = bb.solve(*josephson(4), times, closure=URSELL, correction=bb.CumulantDamping())
    assert bb.trace_distance(tamed, bb.solve(*josephson("full"), times)).max() < 1e-2
    close(tamed.energy / tamed.energy[0], 1, 1e-9)


@expects("condensate", "negative")
@pytest.mark.slow
@pytest.mark.parametrize("name", strong_coupling.DAMPED)
def test_the_default_reaches_the_end(name):
    end, *orders = strong_coupling.DAMPED[name]
    system, state = strong_coupling.case(name)
    for order in orders:
        assert bb.solve(system, state.truncate(order), [0, end], closure=URSELL, correction=bb.CumulantDamping()).ok


def test_a_users_own_corrections():
    """Both pull towards the mixed state, in a system that does nothing else."""

    class Pull(bb.AbstractFlow):
        def __call__(self, top, rate, setting):
            return bb.Outcome(np.eye(3) / 3 - top, False)

    class Halve(bb.AbstractProjection):
        def __call__(self, top, setting):
            return bb.Outcome((np.eye(3) / 3 - top) / 2, False)

    system = bb.bose_hubbard(2, J=0.0)
    state = bb.condensate(system, 2, 2, orbital=[1, 0])
    for correction, left in ((Pull(), np.exp(-1)), (Halve(interval=0.5), 1 / 4)):
        result = bb.solve(system, state, [0, 1], correction=correction)
        np.testing.assert_allclose(result.rdm(2)[1, 0, 0], 1 / 3 + 2 / 3 * left, 1e-7)
