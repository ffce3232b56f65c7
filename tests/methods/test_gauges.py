import numpy as np
import pytest

import bbgky_jax as bb
import literal
from models import close, expects, hamiltonian, mixed_rdm, noise, small_trap, solve_paper


@expects("orbitals")
@pytest.mark.parametrize("order", [2, pytest.param("full", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_gauges_agree(order):
    system, rng, times = small_trap(0.3), np.random.default_rng(0), np.linspace(0, 1, 3)
    base = bb.condensate(system, 5, "full", modes=3, orbital=lambda x: np.exp(-((x - 0.5) ** 2) / 2 + 0.3j * x))
    psi = base.wavefunction + 0.06 * noise(rng, 21)
    state = bb.from_wavefunction(system, psi / np.linalg.norm(psi), 5, order, orbitals=base.orbitals)
    h, zero, natural = (solve_paper(system, state, times, gauge=g, rtol=1e-10) for g in ("h", "zero", "natural"))
    for other in (zero, natural):
        close(bb.trace_distance(h, other, 2), 0, 1e-7)
        assert abs(other.rdm(1) - h.rdm(1)).max() > 1e-3
    close(natural.rdm(1) * (1 - np.eye(3)), 0, 1e-7)


@pytest.mark.slow
def test_natural_gauge_survives_a_degenerate_start():
    system = small_trap(0.3)
    state = bb.condensate(system, 5, 2, modes=3)
    h, natural = (solve_paper(system, state, [0, 0.5, 1], gauge=g, rtol=1e-10) for g in ("h", "natural"))
    close(bb.trace_distance(h, natural), 0, 1e-6)
    close(natural.rdm(1) * (1 - np.eye(3)), 0, 1e-5)


def test_spectral_form():
    rng, n = np.random.default_rng(1), 7
    (h, v), rho = hamiltonian(rng, 3, 0.3), mixed_rdm(rng, 3, 3, rank=12)
    system, family = bb.ModeSystem(h, v), literal.family(rho, 3, 3)
    state, rate = bb.from_rdm(system, rho, n), literal.family(literal.rdm_rate(family, h, v, n, 3, 3), 3, 3)
    for o in (1, 2, 3):
        later, earlier = (np.linalg.eigvalsh(family[o] + step * rate[o])[::-1] for step in (1e-7, -1e-7))
        close(bb.population_rates(system, state, o, closure=bb.ClusterClosure()), (later - earlier) / 2e-7, 1e-7)
    h_eff, free = bb.effective_hamiltonian(system, state), family[2] - literal.reducible(family, 3, 2)
    close(h_eff @ family[1] - family[1] @ h_eff + literal.collision(free, v, n, 3, 1), 1j * rate[1])
    part, vectors = np.asarray(bb.depleting_part(state)), np.linalg.eigh(family[1])[1][:, ::-1]
    driven = -1j * np.diagonal(vectors.conj().T @ literal.collision(part, v, n, 3, 1) @ vectors)
    close(driven, bb.population_rates(system, state))
    assert np.linalg.norm(part) < np.linalg.norm(free)
