"""Which closure a run gets that names none, and what becomes of one that is unstable."""

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.methods.hierarchy.closing import default_closure
from bbgky_jax.methods.hierarchy.rdm import Rdm
from bbgky_jax.states.bases import FixedBasis
from models import close, dimer, expects

slow = pytest.mark.slow
TIMES = np.linspace(0, 6, 25)


def strong(order, coupling=5.0):
    system = bb.bose_hubbard(2, U=2 * coupling / 199)
    return system, bb.condensate(system, 200, order, orbital=np.sqrt([0.55, 0.45]))


def noise(result):
    return bb.variance(result, [1, -1])


def test_a_strongly_coupled_dimer_has_its_variance():
    result = bb.solve(*strong(2), TIMES)
    assert result.closure == "UrsellClosure"
    assert noise(result)[-1] == pytest.approx(159.9, rel=0.015)


@slow
def test_so_it_has_under_jit_and_grad():
    def last(coupling, order=2):
        return noise(bb.solve(*strong(order, coupling), TIMES))[-1]

    value, slope = jax.jit(jax.value_and_grad(last))(5.0)
    assert value == pytest.approx(last(5.0), rel=1e-7)
    assert slope == pytest.approx((last(5.0001) - last(4.9999)) / 2e-4, rel=1e-4)


@slow
def test_a_complex_ring_at_strong_coupling_follows_the_exact_run():
    system = bb.bose_hubbard(3, J=np.exp(0.2j), U=0.2, periodic=True)
    ours, exact = (bb.solve(system, bb.condensate(system, 100, x), np.linspace(0, 2, 5)) for x in (3, "full"))
    close(bb.depletion(ours), bb.depletion(exact), 0.05 * bb.depletion(exact).max())


@pytest.mark.parametrize(
    "modes, order, correction, name",
    [
        (2, 1, None, "UrsellClosure"),
        (2, 11, None, "UrsellClosure"),
        (2, 12, None, "ClusterClosure"),
        (4, 5, None, "UrsellClosure"),
        (4, 6, None, "ClusterClosure"),
        (2, 3, bb.PositivityFlow(), "ClusterClosure"),
        (2, 12, bb.CumulantDamping(), "UrsellClosure"),
    ],
)
def test_the_choice_follows_from_the_order_the_modes_and_the_correction(modes, order, correction, name):
    kind = Rdm(FixedBasis(bb.bose_hubbard(modes).space, modes), order)
    assert type(default_closure(kind, correction)).__name__ == name


def test_an_unstable_cluster_closure_that_nobody_named_stops_and_keeps_its_good_part():
    result, exact = bb.solve(*strong(2), TIMES, correction=bb.PositivityFlow()), bb.solve(*strong("full"), TIMES)
    assert 0.5 <= result.t_end < 2 and "spuriously unstable" in result.message
    kept = np.asarray(result.reached)
    close(noise(result)[kept], noise(exact)[kept], 0.02 * noise(exact).max())


@slow
@pytest.mark.parametrize("times", [TIMES, TIMES[[0, -1]]])
def test_it_stops_under_jit_and_vmap_whatever_the_save_times(times):
    def run(coupling):
        return bb.solve(*strong(3, coupling), times, correction=bb.PositivityFlow())

    results = jax.jit(jax.vmap(run))(np.array([0.1, 10.0]))
    assert results.ok.tolist() == [True, False] and results.cursor.t[1] < 0.5


@slow
@expects("closure")
def test_by_name_it_goes_on():
    assert bb.solve(*strong(2), TIMES, closure=bb.ClusterClosure(), correction=bb.PositivityFlow()).ok


@slow
def test_the_state_of_a_default_run_can_go_on_under_a_correction():
    system, state = dimer(20, 3)
    first = bb.solve(system, state, [0, 2])
    with pytest.warns(bb.AccuracyWarning, match="comes from UrsellClosure"):
        second = bb.solve(system, first.state, [2, 4], correction=bb.PositivityFlow())
    close(second.rdm(1)[0], first.rdm(1)[-1], 1e-13)
    close(second.rdm(1)[-1], bb.solve(*dimer(20, "full"), [0, 4]).rdm(1)[-1], 1e-4)
