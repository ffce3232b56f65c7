"""QuTiP's objects and column vectors stand in for arrays."""

import subprocess
import sys

import numpy as np
import pytest
import qutip

import bbgky_jax as bb
from models import close, expects, hamiltonian

pytestmark = pytest.mark.tiny


@expects("condensate", "negative")
@pytest.mark.slow
def test_a_whole_problem_from_qutip_agrees_with_qutip():
    h, v = hamiltonian(np.random.default_rng(1), 3)
    one, pair = qutip.Qobj(h), qutip.Qobj(v.reshape(9, 9), dims=[[3, 3], [3, 3]])
    ket, measured, times = qutip.rand_ket(3, seed=2), qutip.rand_herm(3, seed=3), np.linspace(0, 1, 5)
    system = bb.ModeSystem(one, pair)
    result = bb.solve(system, bb.condensate(system, 2, "full", orbital=ket), times)

    def on_both(x):
        return qutip.tensor(x, qutip.qeye(3)) + qutip.tensor(qutip.qeye(3), x)

    states = [(-1j * t * (on_both(one) + pair)).expm() * qutip.tensor(ket, ket) for t in times]
    close(bb.expectation(result, measured), qutip.expect(on_both(measured), states), 1e-8)
    close(bb.variance(result, measured), qutip.variance(on_both(measured), states), 1e-8)
    close(bb.expectation(result, pair), qutip.expect(pair, states), 1e-8)


def test_a_spin_of_qutip_is_a_wavefunction_of_two_modes():
    system, ket = bb.bose_hubbard(2), qutip.spin_coherent(3, 0.7, 0.4)
    for state in (
        bb.from_wavefunction(system, ket, 6, 2),
        bb.from_wavefunction(system, ket.full(), 6, 2),
        bb.from_rdm(system, qutip.ket2dm(ket), 6),
    ):
        for axis in "xyz":
            close(bb.expectation(state, qutip.jmat(0.5, axis)), qutip.expect(qutip.jmat(3, axis), ket), 1e-12)


@pytest.mark.slow
def test_they_mix_with_drives_and_columns():
    system = bb.ModeSystem(bb.Drive(lambda t: qutip.sigmax().full() * (1 + t)), qutip.qzero([2, 2]))
    result = bb.solve(system, bb.condensate(system, 3, 1, orbital=np.array([[1], [0]])), [0, 1])
    close(result.density()[-1, 0], np.cos(1.5) ** 2, 1e-8)


@pytest.mark.slow
def test_qutip_is_not_imported():
    subprocess.run([sys.executable, "-c", "import sys, bbgky_jax; assert 'qutip' not in sys.modules"], check=True)


@pytest.mark.parametrize("modes, particles", [(2, 2), (3, 3)])
def test_a_tensor_product_is_read_by_its_dims(modes, particles):
    system, ket = bb.bose_hubbard(modes), qutip.rand_ket(modes, seed=1)
    state = bb.from_rdm(system, qutip.tensor(*[qutip.ket2dm(ket)] * particles), 10)
    assert state.order == particles
    close(state.rdm(particles), bb.condensate(system, 10, particles, orbital=ket).rdm(particles), 1e-12)
    whole = bb.from_wavefunction(system, qutip.tensor(*[ket] * particles), particles, "full")
    close(whole.rdm(1), qutip.ket2dm(ket).full(), 1e-12)


def test_a_tensor_product_that_is_not_of_bosons_is_refused():
    with pytest.raises(ValueError, match="not of bosons"):
        bb.from_rdm(bb.bose_hubbard(2), qutip.tensor(*[qutip.maximally_mixed_dm(2)] * 2), 10)
    with pytest.raises(ValueError, match="each particle has 2"):
        bb.from_wavefunction(bb.bose_hubbard(2), qutip.basis([3, 3], [1, 1]), 8, "full")
