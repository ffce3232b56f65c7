from functools import partial

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close, expects

pytestmark = pytest.mark.tiny

OLD = bb.FourierGrid(48, -8, 8)
WIDER = bb.FourierGrid(72, -12, 12)


def trap(grid, g=0.05, omega=1.0):
    return bb.GridSystem(grid, lambda x, t: (omega * x) ** 2 / 2, bb.Contact(g))


def wave(x, kick=0.7):
    return jax.numpy.exp(-((x - 1) ** 2) / 2 + 1j * kick * x) / np.pi**0.25


@pytest.mark.parametrize("old", [OLD, bb.HarmonicGrid(30), bb.SineGrid(50, -8, 9)], ids=str)
def test_a_known_function_keeps_its_values(old):
    state = bb.condensate(trap(old), 5, 1, modes=1, orbital=wave)
    for new in (bb.FourierGrid(101, -11, 13), bb.SineGrid(90, -10, 10), bb.HarmonicGrid(60, length=1.1)):
        close(bb.regrid(state, new).orbitals[:, 0], wave(new.x), 1e-7)


def test_it_refuses_to_lose_atoms():
    state = bb.condensate(trap(OLD), 5, 1, modes=1, orbital=wave)
    for grid in (bb.FourierGrid(48, -8, 2), bb.FourierGrid(12, -8, 8)):
        with pytest.raises(ValueError, match="would lose"):
            bb.regrid(state, grid)
    with pytest.raises(ValueError, match="on a grid"):
        bb.regrid(bb.condensate(bb.bose_hubbard(2), 2, 1), OLD)


@pytest.mark.slow
@pytest.mark.parametrize("order, more", [(2, {"modes": 3}), ("full", {"modes": 3}), ("bogoliubov", {})])
def test_a_release_on_the_wider_grid_equals_one_that_began_there(order, more):
    free, times = trap(WIDER, omega=0.0), np.linspace(0, 1.5, 4)
    moved = bb.regrid(bb.ground_state(trap(OLD), 30, order, **more), WIDER)
    found, expected = (bb.solve(free, x, times) for x in (moved, bb.ground_state(trap(WIDER), 30, order, **more)))
    for f in (bb.depletion, partial(bb.variance, operator=lambda x: x**2), lambda result: result.energy):
        np.testing.assert_allclose(f(found), f(expected), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("samples", [None, 200])
def test_the_new_modes_of_a_finer_grid_are_a_vacuum(samples):
    finer = bb.FourierGrid(64, -8, 8)
    coarse = bb.condensate(trap(bb.FourierGrid(24, -8, 8)), 100, "bogoliubov", samples=samples)
    direct = bb.condensate(trap(finer), 100, "bogoliubov")
    found, expected = (bb.solve(trap(finer), x, [0, 0.05]).state for x in (bb.regrid(coarse, finer), direct))
    close(bb.depletion(found), bb.depletion(expected), 3 * bb.sampling_error(bb.depletion, found) if samples else 1e-6)


@pytest.mark.slow
def test_it_has_a_gradient():
    def momentum(kick):
        state = bb.condensate(trap(OLD), 5, 2, orbital=wave(OLD.x, kick), modes=2)
        return bb.expectation(bb.regrid(state, WIDER), bb.OfMomentum(lambda k: k**2))

    close(jax.jit(jax.grad(momentum))(0.7), 5 * 2 * 0.7, 1e-6)


@expects("modes")
@pytest.mark.slow
def test_a_case_moves_a_stored_mixture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mixture = bb.Mixture({"a": trap(OLD), "b": trap(OLD)}, {("a", "b"): bb.Contact(0.02)})
    first = bb.solve(mixture, bb.condensate(mixture, {"a": 4, "b": 3}, 2, modes={"a": 2, "b": 1}), [0, 0.3])
    first.save("first.h5")
    (tmp_path / "case.toml").write_text("""
    state = { kind = "result", file = "first.h5", regrid = true }
    solve = { order = 2, t_end = 0.1 }
    [system]
    kind = "mixture"
    grid = { kind = "fourier", points = 72, low = -12, high = 12 }
    potential = 0
    species = { a = { g = 0 }, b = { g = 0 } }
    """)
    assert main(["run", "case.toml", "-q"]) == 0
    close(bb.load("case.h5").density()[0, :, 12:60], first.density()[-1], 1e-6)
