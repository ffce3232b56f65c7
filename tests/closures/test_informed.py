"""Closures that ask for the Hamiltonian, beside twins that have it built in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, expects, hamiltonian, noise, small_trap

slow = pytest.mark.slow
H, V = hamiltonian(np.random.default_rng(3), 3)


def field(rho, h, v, particles):
    return h + particles * jnp.einsum("ijqp,pj->iq", v, rho)


class Cumulant(bb.AbstractUrsellClosure):
    weight: jax.Array

    def propose_cumulant(self, cumulants, particles, h, v):
        return self.weight * jnp.einsum(
            "aAbx,xy,yBcC->aAbBcC", cumulants[2], field(cumulants[1], h, v, particles), cumulants[2]
        )


class Rdm(bb.ClusterClosure):
    weight: jax.Array

    def propose(self, rdms, particles, *, v, h):
        m, order = len(h), len(rdms) - 1
        spare = rdms[1] - rdms[1] @ rdms[1]
        added = bb.fock.join(rdms[-1], spare @ field(rdms[1], h, v, particles) @ spare, m, order, 1)
        return super().propose(rdms, particles) + self.weight * added


def twin(closure, h, v):
    """Arguments with a default are the user's own."""
    name = "propose_cumulant" if isinstance(closure, Cumulant) else "propose"
    base = bb.AbstractUrsellClosure if isinstance(closure, Cumulant) else bb.AbstractClosure

    def propose(self, lower, particles, h=h, v=v):
        return getattr(closure, name)(lower, particles, h=h, v=v)

    return type("Twin", (base,), {name: propose})()


def correlated(system, order=2):
    psi = noise(np.random.default_rng(0), 15)
    return bb.from_wavefunction(system, psi / np.linalg.norm(psi), 4, order)


@pytest.mark.parametrize("kind", [Cumulant, Rdm])
def test_it_is_handed_the_hamiltonian_of_the_moment(kind):
    system, closure = bb.ModeSystem(lambda t: (1 + t) * H, lambda t: t * V), kind(jnp.array(2.0))
    state = correlated(system)
    ours, right, wrong = (
        bb.derivative(system, state, 0.7, closure=x).rdm(2)
        for x in (closure, twin(closure, 1.7 * H, 0.7 * V), twin(closure, 1.7 * H.T, 0.7 * V))
    )
    close(ours, right)
    assert abs(ours - wrong).max() > 1e-5


@slow
@pytest.mark.parametrize("gauge", ["h", "zero", "natural"])
def test_on_moving_orbitals_it_gets_the_whole_of_h_in_them(gauge):
    seen = []

    class Spy(bb.AbstractUrsellClosure):
        def propose_cumulant(self, cumulants, particles, h, v):
            mean = particles * jnp.vdot(h, cumulants[1])
            pairs = cumulants[2] + jnp.tensordot(cumulants[1], cumulants[1], 0)
            mean += particles * (particles - 1) / 2 * jnp.einsum("ijqp,qipj", v, pairs)
            jax.debug.callback(seen.append, mean)
            return jnp.zeros((len(h),) * 6)

    system = small_trap()
    state = bb.ground_state(small_trap(0.5), 6, "full", modes=3).truncate(2)
    bb.solve(system, state, [0, 0.05], closure=Spy(), gauge=gauge)
    close(np.array(seen), bb.energy(system, state), 1e-3)


def test_the_checks_turn_the_hamiltonian_with_the_state():
    for kind in (Cumulant, Rdm):
        closure = kind(jnp.array(1.0))
        assert bb.check_closure(closure, 3, 2).covariance < 1e-12
    assert bb.check_closure(twin(closure, H, V), 3, 2).covariance > 1e-4


@slow
@expects("condensate")
def test_it_is_judged_fitted_and_differentiated_along_a_driven_run():
    system, closure = bb.ModeSystem(lambda t: (1 + t) * H, V), Cumulant(jnp.array(2.0))
    exact = bb.solve(system, correlated(system, "full"), [0, 0.2, 0.5])
    errors = bb.closure_error(closure, exact, 2, system=system)
    close(errors[-1], bb.closure_error(twin(closure, 1.5 * H, V), exact.state, 2))
    with pytest.raises(ValueError, match="Cumulant asks for h and v, so it needs the run's system"):
        bb.closure_error(closure, exact, 2)
    fitted = bb.fit_closure(Cumulant(jnp.array(20.0)), [(system, exact)], order=2, steps=20)
    assert abs(fitted.weight) < 10

    @jax.jit
    def population(scale):
        scaled = bb.ModeSystem(scale * H, V)
        return bb.solve(scaled, correlated(system), [0, 0.5], closure=closure, dt=0.05).rdm(2)[-1, 0, 0].real

    np.testing.assert_allclose(jax.grad(population)(1.0), (population(1.0001) - population(0.9999)) / 2e-4, 1e-6)


@slow
@expects("condensate", "negative")
def test_it_is_trained_across_numbers_of_modes():
    systems = bb.bose_hubbard(2, U=0.3), bb.ModeSystem(H, V)
    runs = [
        (x, bb.solve(x, bb.condensate(x, 8, "full", orbital=np.eye(x.space.size)[0]), [0, 0.5, 1])) for x in systems
    ]
    options = {"order": 2, "steps": 6, "batch": 2, "dt": 0.1, "window": 2, "rate": 0.5, "progress": False}
    closure = Cumulant(jnp.array(5.0))
    training = bb.train_closure(closure, runs, runs, **options)

    def loss(system, exact):
        result = bb.solve(system, exact.state_at(0).truncate(2), exact.times, closure=closure, dt=0.1)
        first, second = (abs(result.rdm(k) - exact.rdm(k))[1:] ** 2 for k in (1, 2))
        return np.log10((first.sum() + 0.1 * second.sum()) / 2 + 1e-10) / 2

    close([training.losses[0], training.validation[0]], np.mean([loss(*run) for run in runs]), 1e-8)
    assert training.validation[6] < training.validation[0] - 0.02
