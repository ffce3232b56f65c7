"""Rotation and dipoles."""

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.cases.case import read_example
from models import REFERENCE, close, small_trap

slow = pytest.mark.slow


def cloud(stretch, interaction, points=32):
    grid = bb.ProductGrid(*[bb.FourierGrid(points, -6, 6)] * 2, bb.FourierGrid(points, -6 * stretch, 6 * stretch))
    return bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + z**2 / stretch**4) / 2, interaction)


def test_the_dipolar_energy_of_gaussians():
    pair = bb.condensate(cloud(2, bb.Contact(0)), 2, 2, modes=1)
    along = REFERENCE["dipolar_gaussian"]["energy"]
    assert bb.expectation(pair, bb.Dipolar(1)) == pytest.approx(along, rel=1e-5)
    contact = 1 / (2 * (2 * np.pi) ** 1.5)
    both = bb.Contact(0.1) + bb.Dipolar(1, axis=(1, 2, 0))
    assert bb.expectation(pair, both) == pytest.approx(0.1 * contact - along / 2, rel=1e-5)
    close(bb.expectation(bb.condensate(cloud(1, bb.Contact(0)), 2, 2, modes=1), bb.Dipolar(1, (1, 1, 1))), 0, 1e-9)


@slow
@pytest.mark.parametrize("axis", [bb.HarmonicGrid(20), bb.SineGrid(28, -6, 6), bb.FourierGrid(24, -6, 6)])
def test_the_rotating_trap(axis):
    reference, pair = REFERENCE["rotating_trap"], bb.PairPotential(lambda r, t: 0.05 * r**2)
    system = bb.GridSystem(bb.ProductGrid(axis, axis), lambda x, y, t: (x**2 + 1.44 * y**2) / 2, pair, rotation=0.5)
    state = bb.ground_state(system, 10, "full", modes=6 if isinstance(axis, bb.HarmonicGrid) else 1)
    found = bb.excitations(system, state, 8)
    close(found.frequencies[found.weights(lambda x, y: x) > 0.1], reference["kohn_frequencies"], 1e-4)
    if state.modes > 1:
        close(bb.energy(system, state), reference["energy"], 1e-4)


@slow
def test_a_faster_rotation_makes_a_vortex():
    state = read_example("vortex").state
    orbital, middle = np.asarray(state.natural_orbitals()[..., 0]), 14
    loop = orbital[
        middle + np.array([2, 2, -1, -3, -3, -3, -1, 2, 2]), middle + np.array([-1, 2, 2, 2, -1, -3, -3, -3, -1])
    ]
    close(np.angle(loop[1:] / loop[:-1]).sum(), 2 * np.pi)


@slow
def test_gradients_reach_rotation_and_dipoles_and_lower_for_cuda():
    still = cloud(1, bb.Contact(0), 8)
    state = bb.condensate(still, 10, 1, modes=1, orbital=lambda x, y, z: np.exp(-((x - 1) ** 2 + y**2 + z**2 / 2) / 4))

    def drift(p):
        system = bb.GridSystem(still.grid, lambda x, y, z, t: x**2 / 2, bb.Dipolar(p[0]), rotation=lambda t: p[1] * t)
        return bb.expectation(bb.solve(system, state, [0, 0.3], dt=0.05), lambda x, y, z: y + z**2)[-1]

    point, value = np.array([2.0, 0.5]), jax.jit(drift)
    differences = [(value(point + d) - value(point - d)) / 2e-5 for d in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(drift)(point), differences, rtol=1e-5)
    assert "callback" not in jax.export.export(value, platforms=["cuda"])(point).mlir_module()


def test_what_cannot_work_names_its_cause():
    with pytest.raises(ValueError, match="3D grid"):
        bb.GridSystem(small_trap().grid, lambda x, t: x**2, bb.Dipolar(1))
    plane = bb.ProductGrid(*[bb.HarmonicGrid(12)] * 2)
    with pytest.raises(bb.NotConverged, match="above the trap frequency"):
        bb.ground_state(
            bb.GridSystem(plane, lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(0.1), rotation=1.1), 10, 2, modes=2
        )


@slow
def test_dipolar_collapse_is_named():
    with pytest.raises(bb.NotConverged, match="collapse"):
        bb.ground_state(cloud(1, bb.Dipolar(0.1), 20), 1000, 2, modes=1)
