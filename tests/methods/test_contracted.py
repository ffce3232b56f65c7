import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.api.problem import make_equation
from bbgky_jax.solver.options import Options
from models import close, derivative_paper, hamiltonian, mixed_rdm, solve_paper


class General(bb.ClusterClosure):
    """A subclass is never contracted."""


def systems(rng):
    h, v = hamiltonian(rng, 9)
    w = rng.normal(size=(9, 9))
    return {"dense": bb.ModeSystem(h, v), "density": bb.ModeSystem(h, w + w.T), "on-site": bb.ModeSystem(h, w[0])}


@pytest.mark.parametrize("kind", ["dense", "density", "on-site"])
def test_contracted_path_equals_the_general_one(kind):
    rng = np.random.default_rng(0)
    system = systems(rng)[kind]
    state = bb.from_rdm(system, mixed_rdm(rng, 9, 2), 12)
    assert state.representation.contracts(
        make_equation(system, state, np.zeros(1), Options(closure=bb.ClusterClosure())).truncation
    )
    assert not state.representation.contracts(
        make_equation(system, state, np.zeros(1), Options(closure=General())).truncation
    )
    close(derivative_paper(system, state).rdm(2), derivative_paper(system, state, closure=General()).rdm(2), 1e-11)


def test_structure_is_found_in_a_dense_interaction():
    v = np.einsum("i,ij,iq,ip->ijqp", np.arange(6.0), *[np.eye(6)] * 3)
    close(bb.ModeSystem(np.eye(6), v).v, np.diag(np.arange(6.0)))


@pytest.mark.slow
def test_gradient_with_the_flow_equals_the_general_one():
    rho = mixed_rdm(np.random.default_rng(1), 9, 2)

    def loss(u, closure):
        system = bb.bose_hubbard(9, U=u)
        result = solve_paper(
            system,
            bb.from_rdm(system, rho, 12),
            [0, 0.02],
            dt=0.002,
            closure=closure,
            correction=bb.PositivityFlow(1.0),
        )
        return bb.variance(result, lambda x: x)[-1]

    contracted, general = (jax.grad(loss)(0.3, closure) for closure in (bb.ClusterClosure(), General()))
    assert abs(general) > 1e-3
    close(contracted, general, 1e-9)


@pytest.mark.slow
def test_a_million_atoms_with_default_settings():
    """N times the depletion has a limit, which Richardson's rule finds from two exact runs."""

    def scaled_depletion(particles, order, correction=None):
        system = bb.bose_hubbard(2, U=0.2 / (particles - 1))
        state = bb.condensate(system, particles, order, orbital=[1, 0])
        return particles * bb.depletion(solve_paper(system, state, [0, 5, 10], correction=correction))[1:]

    limit = 2 * scaled_depletion(400, "full") - scaled_depletion(200, "full")
    for order, correction in ((4, None), (2, bb.EomCorrection()), (3, bb.PositivityFlow())):
        close(scaled_depletion(10**6, order, correction) / limit, 1, 1e-3 if correction else 1e-4)


def test_ground_state_of_a_million_atoms_is_bogoliubovs():
    state = bb.ground_state(bb.bose_hubbard(2, U=2e-6), 10**6, 3)
    assert 10**6 * bb.depletion(state) == pytest.approx((3 / np.sqrt(8) - 1) / 2, rel=5e-3)
