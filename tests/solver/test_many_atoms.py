"""MCTDHB with many atoms in two orbitals, against dense matrices, explicit steps and the Heidelberg program."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
import waiting
from bbgky_jax.fock.bands import bands_of, pair_density
from bbgky_jax.fock.operators import from_tensor
from bbgky_jax.solver.steppers import extrapolated
from bbgky_jax.solver.steppers.exponential import exponential
from models import brute_hamiltonian, close, expects, hamiltonian, noise

slow = pytest.mark.slow
TIMES = np.array([0, 0.4, 0.8])


@pytest.mark.parametrize("particles", [2, 3, 7])
def test_the_pair_density_gives_the_first_quantised_energy(particles):
    rng = np.random.default_rng(particles)
    v, psi = hamiltonian(rng, 2, 0.3)[1], noise(rng, particles + 1)
    energy = psi.conj() @ brute_hamiltonian(np.zeros((2, 2)), v, particles) @ psi / (psi.conj() @ psi)
    rho = jax.jit(pair_density)(np.stack([psi.real, psi.imag]))
    close(particles * (particles - 1) / 2 * np.trace(from_tensor(v) @ rho), energy, 1e-13)


def test_the_exponential_is_that_of_the_first_quantised_hamiltonian():
    rng = np.random.default_rng(0)
    v, psi = hamiltonian(rng, 2, 0.3)[1], noise(rng, 8)
    matrix = brute_hamiltonian(np.zeros((2, 2)), v, 7)
    mean = psi.conj() @ matrix @ psi / (psi.conj() @ psi)

    @jax.jit
    def moved(t):
        return exponential(bands_of(t * v, 7), np.stack([psi.real, psi.imag]), 1e-14)

    for t in (0.0, 1.0):
        ((real, imaginary), tail), (slope, _) = jax.jvp(moved, (t,), (1.0,))
        expected = scipy.linalg.expm(-1j * t * (matrix - mean * np.eye(8))) @ psi
        close(real + 1j * imaginary, expected)
        close(slope[0] + 1j * slope[1], -1j * (matrix @ expected - mean * expected), 1e-9)
        assert tail < 1e-14
    assert moved(30.0)[1] > 1e-3  # Too long a time is owned up to.


def shaken(g, atoms=400):
    """Complex orbitals, a long-range force, and drives of both terms."""
    grid = bb.FourierGrid(128, -8, 8)
    force = bb.PairPotential(lambda r, t: g * (1 + 0.3 * t) * jnp.exp(-(r**2)))
    system = bb.GridSystem(grid, lambda x, t: x**2 / 4 + x * jnp.sin(3 * t), force)
    orbitals = np.stack([np.exp(-(grid.x**2) / 4 + 0.5j * grid.x), grid.x * np.exp(-(grid.x**2) / 3)], 1)
    orbitals = np.linalg.qr(orbitals)[0] / np.sqrt(grid.weights)[:, None]
    psi = np.exp(-((np.arange(atoms + 1) - 30) ** 2) / 50 + 0.3j * np.arange(atoms + 1))
    return system, bb.from_wavefunction(system, psi / np.linalg.norm(psi), atoms, "full", orbitals=orbitals)


@slow
@expects("edge", "momentum")
def test_few_steps_give_the_wavefunction_of_explicit_ones_with_its_phase():
    ours = bb.solve(*shaken(0.03), TIMES, rtol=1e-9)
    explicit = bb.solve(*shaken(0.03), TIMES, solver=diffrax.Dopri8(), rtol=1e-11)
    assert ours.steps < bb.solve(*shaken(0.03), TIMES, solver=diffrax.Dopri8(), rtol=1e-9).steps / 2
    close(ours.state.vector, explicit.state.vector, 1e-7)


@slow
@expects("edge", "momentum")
def test_it_is_differentiable_in_both_modes(monkeypatch):
    def width(g, **options):
        return bb.variance(bb.solve(*shaken(g, 100), TIMES / 2, rtol=1e-10, **options), lambda x: x)[-1]

    above, below = (width(0.03 + x, solver=diffrax.Dopri8()) for x in (1e-6, -1e-6))
    monkeypatch.setattr(extrapolated, "_TRACED_FROM", 100)
    assert jax.grad(width)(0.03) == pytest.approx((above - below) / 2e-6, rel=1e-5)
    forward = jax.jacfwd(lambda g: width(g, adjoint=diffrax.ForwardMode()))(0.03)
    assert forward == pytest.approx((above - below) / 2e-6, rel=1e-5)


@slow
@expects("edge", "momentum", "orbitals")
def test_the_pair_of_solitons_fragments_as_in_the_heidelberg_program():
    """The numbers are from MCTDHB 3.3.03, by Streltsov and co-workers. Its empty orbital makes them loose."""
    result = bb.solve(*waiting.soliton_pair())
    close(result.natural_populations()[1:, 1], [0.00038059753, 0.052832818305, 0.205387769795, 0.41288332729], 5e-4)
    close(result.energy, -334.36035011825, 1e-4)
    assert result.steps < 1000


@slow
@expects("edge", "momentum")
def test_weak_coupling_keeps_the_explicit_steps():
    system, state = shaken(1e-4)
    solver = bb.solver.problem.make_problem(system, state, TIMES).stepping.solver
    assert isinstance(solver, diffrax.Dopri8)
