import jax
import numpy as np
import pytest
import scipy.linalg

import bbgky_jax as bb
import literal
from models import (
    REFERENCE,
    brute_hamiltonian,
    brute_trace,
    close,
    derivative_paper,
    dimer,
    expects,
    hamiltonian,
    imbalance,
    mixed_rdm,
    noise,
    solve_paper,
)


@pytest.mark.parametrize("modes, order", [(3, 1), (2, 2), (3, 3), (4, 2), (4, 4), (4, 7), (2, 12), (8, 2), (5, 3)])
def test_right_hand_side_equals_the_literal_equations(modes, order):
    rng = np.random.default_rng(modes + order)
    (h, v), n = hamiltonian(rng, modes), order + 3
    psi = noise(rng, bb.fock.dimension(modes, n))
    rho = literal.rdm_of(psi / np.linalg.norm(psi), n, modes, order)
    system = bb.ModeSystem(h, v)
    rate = derivative_paper(system, bb.from_rdm(system, rho, n))
    close(rate.rdm(order), literal.rdm_rate(literal.family(rho, modes, order), h, v, n, modes, order), 1e-10)


@pytest.mark.parametrize("order", [4, "full"])
def test_order_n_and_full_are_exact(order):
    rng = np.random.default_rng(0)
    h, v = hamiltonian(rng, 3, 0.3)
    system, orbital = bb.ModeSystem(h, v), noise(rng, 3)
    state = bb.condensate(system, 4, order, orbital=orbital)
    close(state.rdm(1), np.outer(orbital, orbital.conj()) / np.linalg.norm(orbital) ** 2)
    big, rho = brute_hamiltonian(h, v, 4), np.asarray(state.rdm(4))
    u = scipy.linalg.expm(-2j * big)
    result = solve_paper(system, state, [1.0, 3.0])
    close(result.rdm(2)[1], brute_trace(u @ rho @ u.conj().T, 3, 4, 2), 1e-8)
    close(result.energy, [np.trace(big @ rho).real] * 2, 1e-8)
    close(derivative_paper(system, state).rdm(2), brute_trace(-1j * (big @ rho - rho @ big), 3, 4, 2))


@expects("negative")
def test_trace_compatibility_energy_and_parity_are_conserved():
    rng = np.random.default_rng(1)
    (h, v), sign = hamiltonian(rng, 4, 0.02), np.array([1, -1, 1, -1])
    h, v = h * (np.outer(sign, sign) > 0), v * (np.einsum("i,j,k,l", *[sign] * 4) > 0)
    system = bb.ModeSystem(h, v)
    result = solve_paper(system, bb.condensate(system, 12, 3, orbital=[1, 0, 0.5j, 0]), np.linspace(0, 3, 4))
    rho = np.asarray(result.rdm(3))
    assert result.natural_populations(1)[-1, 0] < 0.999
    close(np.trace(rho, axis1=1, axis2=2), 1)
    close(result.energy, result.energy[0], 1e-9)
    parity = np.prod(sign ** bb.fock.number_states(4, 3), axis=1)
    close(rho * (np.outer(parity, parity) < 0), 0)
    # The trace of the top equation is the exact equation one order down.
    rate = -1j * literal.collision(rho[-1], v, 12, 4, 2)
    big, pair = literal.hamiltonian(h, v, 4, 2), literal.trace1(rho[-1], 4, 3)
    close(derivative_paper(system, result.state).rdm(2), rate - 1j * (big @ pair - pair @ big))


@expects("condensate", "negative")
@pytest.mark.parametrize("order", [2, 3, 4, "full"])
def test_dimer_imbalance(order):
    reference = REFERENCE["dimer_imbalance"]
    result = solve_paper(*dimer(10, order), [0, *reference["times"]])
    close(imbalance(result)[1:], reference["imbalance"][str(order)], 2e-8)


@expects("negative")
def test_dimer_goes_negative_at_the_published_times():
    result = solve_paper(*dimer(100, 2), np.linspace(0, 220, 2201))
    for order in (1, 2):
        first = result.times[np.argmax(result.natural_populations(order)[:, -1] < -1e-10)]
        assert first == pytest.approx(REFERENCE["dimer_first_negative"][f"rho_{order}"], abs=0.01)
    assert "2-RDM is not physical" in repr(result)


def test_driven_lattice_agrees_with_qutip():
    import qutip

    n, tilt, phase = 3, np.array([-1.0, 0.0, 1.0]), np.exp(0.4j)
    a = qutip.enr_destroy([n + 1] * 3, n)
    hop = sum(-phase * a[i].dag() * a[(i + 1) % 3] for i in range(3))
    terms = [
        hop + hop.dag(),
        [sum(x * b.dag() * b for x, b in zip(tilt, a)), lambda t: np.sin(3 * t)],
        [sum(b.dag() * b.dag() * b * b for b in a) / 2, lambda t: 0.3 + 0.1 * t],
    ]
    times, options = np.linspace(0, 4, 5), {"atol": 1e-12, "rtol": 1e-11}
    start = qutip.enr_fock([n + 1] * 3, n, [n, 0, 0])
    expected = qutip.sesolve(terms, start, times, e_ops=[a[0].dag() * a[0], a[1].dag() * a[0]], options=options).expect
    system = bb.bose_hubbard(
        3, phase, lambda t: 0.3 + 0.1 * t, potential=lambda t: tilt * jax.numpy.sin(3 * t), periodic=True
    )
    for order in (3, "full"):
        result = solve_paper(system, bb.condensate(system, n, order, orbital=[1, 0, 0]), times)
        close(n * result.rdm(1)[:, 0, :2].T, expected, 1e-7)


def test_one_particle():
    h, v = hamiltonian(np.random.default_rng(2), 3)
    system = bb.ModeSystem(h, v)
    result = solve_paper(system, bb.condensate(system, 1, "full", orbital=[0, 1, 0]), [0, 1])
    close(result.density()[1], abs(scipy.linalg.expm(-1j * h)[:, 1]) ** 2, 1e-9)


def test_compact_interactions_equal_their_dense_form():
    rng = np.random.default_rng(3)
    h, w, one = hamiltonian(rng, 3)[0], rng.normal(size=(3, 3)), np.eye(3)
    rho = mixed_rdm(rng, 3, 3)
    for compact, matrix in ((w + w.T, w + w.T), (w[0], np.diag(w[0]))):
        system = bb.ModeSystem(h, compact)
        expected = literal.rdm_rate(
            literal.family(rho, 3, 3), h, np.einsum("ij,iq,jp->ijqp", matrix, one, one), 7, 3, 3
        )
        close(derivative_paper(system, bb.from_rdm(system, rho, 7)).rdm(3), expected)
