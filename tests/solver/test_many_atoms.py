"""MCTDHB with many atoms in two orbitals, against plain steps and the Heidelberg program."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
import heidelberg
from models import close, expects

slow = pytest.mark.slow
TIMES = np.array([0, 0.4, 0.8])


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
def test_lawsons_steps_give_the_wavefunction_of_plain_ones_with_its_phase():
    ours = bb.solve(*shaken(0.03), TIMES, rtol=1e-9)
    explicit = bb.solve(*shaken(0.03), TIMES, solver=diffrax.Dopri8(), rtol=1e-11)
    close(ours.state.vector, explicit.state.vector, 1e-7)


@slow
@expects("edge", "momentum")
def test_it_is_differentiable_in_both_modes():
    def width(g, **options):
        return bb.variance(bb.solve(*shaken(g, 100), TIMES / 2, rtol=1e-10, **options), lambda x: x)[-1]

    above, below = (width(0.03 + x, solver=diffrax.Dopri8()) for x in (1e-6, -1e-6))
    assert jax.grad(width)(0.03) == pytest.approx((above - below) / 2e-6, rel=1e-5)
    forward = jax.jacfwd(lambda g: width(g, adjoint=diffrax.ForwardMode()))(0.03)
    assert forward == pytest.approx((above - below) / 2e-6, rel=1e-5)


@slow
@expects("edge", "momentum", "orbitals")
def test_the_pair_of_solitons_fragments_as_in_the_heidelberg_program():
    """The numbers are from MCTDHB 3.3.03, by Streltsov and co-workers. Its empty orbital makes them loose."""
    result = bb.solve(*heidelberg.soliton_pair())
    close(result.natural_populations()[1:, 1], [0.00038059753, 0.052832818305, 0.205387769795, 0.41288332729], 5e-4)
    close(result.energy, -334.36035011825, 1e-4)
