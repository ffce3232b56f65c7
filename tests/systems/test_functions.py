"""Users' functions: read once, compiled once, and copied with what holds them."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_jax.studies.devices import signature
from models import close, dimer, hamiltonian, noise, unitary

SCALE = 2.0


def swell(x, t):
    return x**2 * (1 + SCALE * jnp.sin(t))


def soft(r, t):
    return np.exp(-(r**2))


def test_a_function_that_ignores_time_is_no_drive():
    key = jax.random.key(0)
    system = bb.GridSystem(
        bb.HarmonicGrid(8), lambda x, t: x**2 + jax.random.normal(key, x.shape), bb.PairPotential(soft)
    )
    assert not system.driven
    assert bb.expectation(bb.condensate(system, 3, 2, modes=2), bb.PairPotential(soft)) > 0
    noisy = bb.bose_hubbard(2, potential=lambda t: t * jax.random.normal(key, (2,)))
    close(np.diagonal(noisy.at(2.0)[0]), 2 * jax.random.normal(key, (2,)))


def test_it_is_read_once_and_new_numbers_share_a_program():
    calls = []

    def build(a, wave=jnp.sin):
        return bb.bose_hubbard(2, U=lambda t: calls.append(t) or jax.lax.cond(t > a, lambda: a * wave(t), lambda: 0.5))

    first, second = build(1.0), build(2.0)
    close(second.at(3.0)[1], 2 * np.sin(3))
    assert len(calls) == 2 and signature(first) == signature(build(1.0)) != signature(build(1.0, jnp.cos))
    tones = [bb.bose_hubbard(2, J=lambda t, a=a: jnp.where(t > a, a * jnp.sin(a * t), 0.5)) for a in (1.5, 2.5)]
    assert signature(tones[0]) == signature(tones[1])


def test_a_redefined_derivative_rule_is_the_one_in_use():
    def slope(factor):
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

        def energy(u):
            return bb.energy(bb.bose_hubbard(2, U=lambda t: f(u * t)), dimer()[1], 1.0)

        return jax.grad(energy)(0.1)

    close([slope(1.0), slope(3.0)], [45, 135])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_systems_states_and_results_are_copied(duplicate, monkeypatch):
    lattice, trap = bb.bose_hubbard(2, U=jnp.sin), bb.GridSystem(bb.HarmonicGrid(8), swell, bb.PairPotential(soft))
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    close(duplicate(lattice).at(1.0)[1], np.sin(1))
    close(duplicate(trap).potential(1.0), trap.grid.x**2 * (1 + 2 * np.sin(1)))
    result = bb.solve(*dimer(), np.linspace(0, 10, 11))
    close(duplicate(result).rdm(2), result.rdm(2), 0)
    close(duplicate(result.state).rdm(2), result.state.rdm(2), 0)


def test_single_precision_and_sparse_arrays_are_ordinary():
    rng = np.random.default_rng(0)
    (h, v), psi, u = hamiltonian(rng, 3), noise(rng, 10), unitary(rng, 3).astype(np.complex64)
    close(bb.ModeSystem(scipy.sparse.csr_array(h), v).h, h)
    system = bb.ModeSystem(u @ np.diag(np.float32([1, 2, 3])) @ u.conj().T, v.astype(np.complex64))
    close(system.h, system.h.conj().T, 0)
    psi = (psi / np.linalg.norm(psi)).astype(np.complex64)
    close(np.linalg.norm(bb.from_wavefunction(system, psi, 3, "full").wavefunction), 1, 1e-14)
    close(np.trace(bb.from_rdm(system, np.outer(psi, psi.conj()), 5).rdm(3)), 1, 1e-14)
    with pytest.raises(ValueError, match="norm"):
        bb.from_wavefunction(system, psi * np.float32(1.001), 3, "full")


def test_a_periodic_axis_of_two_sites_has_one_bond():
    assert bb.bose_hubbard((2, 3), periodic=True).h[0, 3] == -1
    assert bb.bose_hubbard((2, 3), J=[2, 1], periodic=True).h[0, 3] == -2
