"""The Ursell closure against its plain transcription, exact dynamics and Bogoliubov theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
import plain_ursell
import strong_coupling
from bbgky_jax.fock.interactions import as_interaction
from bbgky_jax.methods.hierarchy.cumulants import Cumulants
from bbgky_jax.states.transform import converted
from models import (
    bosonic,
    brute_rotation,
    close,
    expects,
    first_quantised,
    hamiltonian,
    hermitian,
    josephson,
    mixed_rdm,
    noise,
    small_trap,
    unitary,
)

slow = pytest.mark.slow
URSELL = bb.UrsellClosure()
TIMES = np.linspace(0, 0.6, 3)


def as_cumulants(state):
    return converted(state, Cumulants(state.representation.basis, state.order))


def plain_rate(h, v, rho, order, particles):
    """The bosonic block of the rate, from whole tensors."""
    m, basis = len(h), plain_ursell.operator_basis(len(h))
    v = np.asarray(as_interaction(v).tensor).reshape(m * m, -1)
    maps = plain_ursell.liouvillians(basis, lambda x: -1j * (h @ x - x @ h), lambda x: -1j * (v @ x - x @ v))
    x = first_quantised(rho, m, order).reshape((m,) * 2 * order)
    for k in range(order):
        x = np.tensordot(x, basis, ([0, order - k], [2, 1]))
    x = plain_ursell.rate(x.real, *maps, np.einsum("aii->a", basis).real, particles)
    for _ in range(order):
        x = np.tensordot(x, basis, (0, 0))
    return bosonic(x.transpose(*range(0, 2 * order, 2), *range(1, 2 * order, 2)).reshape(m**order, -1), m, order)


@pytest.mark.parametrize(
    "modes, order, axes",
    [
        (3, 1, 4),
        (3, 4, 4),
        (2, 6, 4),
        pytest.param(7, 2, 4, marks=slow),
        (3, 3, 2),
        pytest.param(3, 5, 1, marks=slow),
        pytest.param(2, 5, 2, marks=slow),
    ],
)
def test_every_kernel_gives_the_plain_rate(modes, order, axes):
    rng = np.random.default_rng(0)
    (h, v), rho = hamiltonian(rng, modes, 0.5), mixed_rdm(rng, modes, order)
    v = {4: v, 2: hermitian(rng, modes).real, 1: rng.normal(size=modes)}[axes]
    system = bb.ModeSystem(h, v)
    rate = bb.derivative(system, bb.from_rdm(system, rho, 11), closure=URSELL)
    close(rate.rdm(order), plain_rate(h, v, rho, order, 11))


def test_sparse_hopping_equals_dense_hopping_and_keeps_every_derivative():
    rng = np.random.default_rng(0)
    ring, extra = bb.bose_hubbard(12, J=np.exp(0.4j), U=0.3, periodic=True), hermitian(rng, 12)
    state = as_cumulants(bb.from_rdm(ring, mixed_rdm(rng, 12, 2), 9))

    @jax.jit
    def rate(share):
        return bb.derivative(bb.ModeSystem(ring.h + share * extra, ring.v), state).rate.coefficients

    close(rate(0.0), (rate(1.0) + rate(-1.0)) / 2)
    close(jax.jacfwd(rate)(0.0), rate(1.0) - rate(0.0))


@expects("negative")
@pytest.mark.parametrize(
    "order", [pytest.param(1, marks=slow), pytest.param(2, marks=slow), 3, pytest.param(4, marks=slow)]
)
def test_a_run_equals_the_plain_one_and_is_covariant(order):
    rng = np.random.default_rng(order)
    (h, v), orbital, u = hamiltonian(rng, 3, 0.1), unitary(rng, 3)[0], unitary(rng, 3)

    def run(u):
        pair = np.kron(u, u)
        system = bb.ModeSystem(u @ h @ u.conj().T, (pair @ v.reshape(9, 9) @ pair.conj().T).reshape(v.shape))
        return bb.solve(system, bb.condensate(system, 9, order, orbital=u @ orbital), TIMES, closure=URSELL)

    result, rotation = run(np.eye(3) + 0j), brute_rotation(u, order)
    close(result.rdm(1), plain_ursell.run(h, v, 9, order, orbital, TIMES), 1e-9)
    close(run(u).rdm(order), rotation @ result.rdm(order) @ rotation.conj().T, 1e-9)
    close(result.energy, result.energy[0], 1e-9)
    close(np.trace(result.rdm(order), axis1=1, axis2=2), 1, 1e-10)


@slow
def test_it_is_exact_at_order_n_with_a_drive():
    rng = np.random.default_rng(0)
    (h, v), probe, psi = hamiltonian(rng, 3, 0.5), hermitian(rng, 3), noise(rng, 10)
    system = bb.ModeSystem(lambda t: h + jnp.sin(3 * t) * probe, lambda t: (1 + t) * v)
    whole = bb.from_wavefunction(system, psi / np.linalg.norm(psi), 3, "full")
    exact = bb.solve(system, whole, TIMES).rdm(3)
    close(bb.solve(system, as_cumulants(whole.truncate(3)), TIMES).rdm(3), exact, 1e-9)
    assert bb.derivative(system, whole, closure=URSELL, correction=bb.CumulantDamping()).state.order == "full"


@slow
@pytest.mark.parametrize("gauge", ["h", "zero", "natural"])
def test_order_n_is_mctdhb(gauge):
    ground = bb.ground_state(small_trap(0.5), 3, "full", modes=3)
    system = bb.GridSystem(ground.space, lambda x, t: x**2 / 2 + jnp.sin(t) * x, bb.Contact(1.0))
    result = bb.solve(system, as_cumulants(ground.truncate(3)), TIMES, gauge=gauge, rtol=1e-10)
    close(bb.trace_distance(result, bb.solve(system, ground, TIMES, rtol=1e-10), 2), 0, 1e-8)


def test_its_states_give_the_same_observables():
    rng = np.random.default_rng(0)
    h, v = hamiltonian(rng, 3, 1.0)
    system, wider = bb.ModeSystem(h, v), bb.bose_hubbard(4)
    state = bb.from_rdm(system, mixed_rdm(rng, 3, 4), 7)

    @jax.jit
    def measure(s):
        values = [
            s.rdm(4),
            s.truncate(3).rdm(3),
            bb.embed(wider, s.truncate(2)).rdm(2),
            bb.cluster_norms(s, 3),
            bb.g2(s),
        ]
        values += [bb.variance(s, h), bb.variance(s, v), bb.expectation(s, v), bb.condition_matrix(s, "K")]
        return [*values, bb.energy(system, s)]

    for ours, theirs in zip(measure(as_cumulants(state)), measure(state)):
        close(ours, theirs, 1e-10)


@pytest.mark.parametrize(
    "order, cluster_rates", [(2, (11, 61)), pytest.param(3, (19, 106), marks=slow), (4, (21, 109))]
)
def test_only_the_cluster_closure_grows_about_a_stable_condensate(order, cluster_rates):
    @jax.jit
    def jacobian(system, state, closure):
        def rate(x):
            moved = bb.State(x.reshape(state.coefficients.shape), None, state.count, state.representation)
            return bb.derivative(system, moved, closure=closure).rate.coefficients.ravel()

        return jax.jacfwd(rate)(state.coefficients.ravel())

    for coupling, expected in zip((10, 50), cluster_rates):
        system, state = josephson(order, coupling, 10**6)
        assert np.linalg.eigvals(jacobian(system, state, bb.ClusterClosure())).real.max() > 0.95 * expected
        assert np.linalg.eigvals(jacobian(system, as_cumulants(state), URSELL)).real.max() < 1e-2


@slow
@pytest.mark.parametrize("order, limit", [(2, 8e-4), (3, 1e-4), (4, 2e-4)])
def test_the_josephson_dimer_and_a_million_atoms(order, limit):
    times = np.linspace(0, 2, 41)
    result = bb.solve(*josephson(order), times, closure=URSELL)
    assert bb.trace_distance(result, bb.solve(*josephson("full"), times)).max() < limit
    many = bb.solve(*josephson(order, particles=10**6), times, closure=URSELL)
    frequency = 2 * np.sqrt(11)
    bogoliubov = (10 / frequency * np.sin(frequency * times)) ** 2
    close(10**6 * many.natural_populations(1)[:, 1], bogoliubov, 1e-3 * bogoliubov.max())


@expects("momentum", "negative", "orbitals")
@slow
@pytest.mark.parametrize("name", strong_coupling.ERRORS)
def test_errors_at_strong_coupling(name):
    end, *limits = strong_coupling.ERRORS[name]
    for order, limit in enumerate(limits, 2):
        assert strong_coupling.run(name, end, order)[1].max() < limit


def test_a_continued_run_equals_an_unbroken_one(tmp_path):
    system, state = josephson(3)
    whole = bb.solve(system, state, [0, 0.5, 1], closure=URSELL)
    bb.solve(system, state, [0, 0.25, 0.5], closure=URSELL).save(tmp_path / "half.h5")
    rest = bb.solve(system, bb.load(tmp_path / "half.h5").state, [0.5, 0.75, 1])
    close(rest.state.coefficients, whole.state.coefficients, 1e-9)
    handed_over = bb.derivative(system, rest.state, closure=bb.ClusterClosure()).state
    close(handed_over.rdm(1), rest.state.rdm(1))
    close(handed_over.rdm(2), rest.state.rdm(2), 1e-5)


def test_what_does_not_fit_is_refused_with_a_remedy():
    system, state = josephson(3)
    for correction in (bb.PositivityFlow(), bb.EomCorrection(), bb.Purification(0.1)):
        with pytest.raises(ValueError, match="Use CumulantDamping"):
            bb.solve(system, state, TIMES, closure=URSELL, correction=correction)
    with pytest.raises(ValueError, match="Leave closure out"):
        bb.solve(system, state, TIMES, closure=bb.ClusterClosure(), correction=bb.CumulantDamping())
    with pytest.raises(ValueError, match="proposes no RDM.*converge"):
        bb.apply_closure(URSELL, state, 2)
    chain = bb.bose_hubbard(10, U=0.1)
    with pytest.raises(ValueError, match="Order 5 of UrsellClosure.*too large.*Lower the order"):
        bb.solve(chain, bb.condensate(chain, 100, 5), TIMES, closure=URSELL)


@slow
def test_a_time_average_mixes_the_states():
    system, state = josephson(3)
    run = bb.solve(system, state, np.linspace(0, 1, 201), closure=URSELL)
    close(bb.time_average(system, state, 1.0, closure=URSELL).rdm(3), np.trapezoid(run.rdm(3), run.times, axis=0))
