"""Order 1 on many modes, which forms no ρ₂."""

import subprocess
import sys

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.fock.interactions import as_interaction
from models import close, derivative_paper, hamiltonian, mixed_rdm, solve_paper, symmetriser

slow = pytest.mark.slow


@pytest.mark.parametrize("form", ["dense", "density", pytest.param("on-site", marks=slow)])
def test_it_equals_the_closure_that_is_formed(form):
    rng, m, n = np.random.default_rng(0), 9, 7
    (h, dense), w = hamiltonian(rng, m, 0.3), rng.normal(size=(m, m))
    v = {"dense": dense, "density": w + w.T, "on-site": w[0]}[form]
    system, rho = bb.ModeSystem(h, v), mixed_rdm(rng, m, 1)
    state, onto = bb.from_rdm(system, rho, n), symmetriser(m, 2)
    pairs = (onto @ np.asarray(bb.apply_closure(bb.ClusterClosure(), state, 1)) @ onto.T).reshape((m,) * 4)
    half = h @ rho + (n - 1) * np.einsum("ijqp,qpkj->ik", as_interaction(v).tensor, pairs)
    close(derivative_paper(system, state).rdm(1), -1j * (half - half.conj().T))
    pair = np.einsum("ijqp,qpij", as_interaction(v).tensor, pairs)
    close(bb.energy(system, state, closure=bb.ClusterClosure()), n * np.trace(h @ rho) + n * (n - 1) / 2 * pair, 1e-10)


@pytest.mark.parametrize("closure", [None, bb.UrsellClosure()], ids=["cluster", "ursell"])
def test_a_lattice_of_144_sites_follows_gross_and_pitaevskii(closure):
    system = bb.bose_hubbard((12, 12), J=[1, np.exp(0.3j)], U=0.01, V=0.002, periodic=True)
    phi = np.random.default_rng(0).normal(size=(144, 2)) @ [1, 1j]
    phi /= np.linalg.norm(phi)
    state, field = bb.condensate(system, 1000, 1, orbital=phi), 999 * system.v @ abs(phi) ** 2
    half = np.outer(system.h @ phi + field * phi, phi.conj())
    close(derivative_paper(system, state, closure=closure).rdm(1), -1j * (half - half.conj().T))
    close(bb.energy(system, state, closure=closure), 1000 * np.vdot(phi, system.h @ phi + field * phi / 2), 1e-9)


@slow
def test_the_energy_of_a_plane():
    system = bb.bose_hubbard((10, 10), U=0.01, periodic=True)
    state = bb.ground_state(system, 1000, 1)
    close(solve_paper(system, state, [0, 1]).energy, -3950.05, 1e-8)
    close(np.diagonal(bb.effective_hamiltonian(system, state)), 2 * 999 * 0.01 / 102)


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads the peak from /proc.")
@pytest.mark.parametrize("closure", ["None", "bb.UrsellClosure()"])
def test_a_thousand_sites_take_under_a_gibibyte(closure):
    script = f"""
import numpy as np, bbgky_jax as bb
system = bb.bose_hubbard((32, 32), U=0.01, periodic=True)
state = bb.ground_state(system, 1000, 1, closure={closure})
assert abs(bb.energy(system, state) + 4000 - 0.01 * 1000 * 999 / 2048) < 1e-7
bump = bb.bose_hubbard((32, 32), U=0.01, periodic=True, potential=np.eye(1, 1024)[0])
result = bb.solve(bump, state, [0, 0.25, 0.5], closure={closure} or bb.ClusterClosure())
assert result.ok and np.ptp(result.energy) < 1e-6
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    peak = int(subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE).stdout) / 2**20
    print(f"peak: {peak:.2f} GiB")
    assert peak < 1


def test_a_closure_that_forms_pairs_is_not_told_to_lower_order_1():
    system = bb.bose_hubbard(400, U=0.01)
    with pytest.raises(ValueError, match=r"too large.*Lower the number of modes\. At order 1, ClusterClosure"):
        solve_paper(system, bb.condensate(system, 1000, 1), [0, 1], closure=bb.CumulantClosure())
