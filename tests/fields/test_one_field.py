"""Order 1 on a grid, as one field."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.fields.phases import phase
from models import close, expects

slow = pytest.mark.slow
AXES = [bb.FourierGrid(48, -8, 8), bb.SineGrid(48, -8, 8), bb.HarmonicGrid(32)]


def test_the_phase_is_right_to_rounding():
    angles = np.concatenate([np.linspace(-7, 7, 1001), [1e-20, 1e3]])
    assert np.all(np.abs(phase(np.dtype(float), angles).whole - np.exp(1j * angles)) < 2e-15 * (1 + np.abs(angles)))


def test_a_soliton_follows_its_formula():
    grid = bb.FourierGrid(192, -24, 24)
    system = bb.GridSystem(grid, lambda x, t: 0 * x, bb.Contact(-2 / 999))
    state = bb.condensate(system, 1000, 1, orbital=lambda x: np.exp(0.5j * x) / np.cosh(x))
    result = bb.solve(system, state, [0, 2, 4], rtol=1e-8)
    close(result.density(), 0.5 / np.cosh(grid.x - 0.5 * result.times[:, None]) ** 2, 1e-7)
    assert result.rdm(1).shape == (3, 1, 1) and result.orbitals.shape == (3, 192, 1)


def driven_mixture(axis):
    light = bb.GridSystem(axis, lambda x, t: x**2 / 2 + 0.3 * x * jnp.sin(2 * t), bb.Contact(0.02))
    heavy = bb.GridSystem(axis, lambda x, t: x**2, bb.PairPotential(lambda r, t: 0.1 * jnp.exp(-(r**2))), mass=1.7)
    return bb.Mixture({"a": light, "b": heavy}, {("a", "b"): bb.Contact(lambda t: 0.03 * jnp.cos(t))})


@slow
@pytest.mark.parametrize("axis", AXES, ids=lambda axis: type(axis).__name__)
def test_a_driven_mixture_moves_as_one_orbital_of_mctdhb(axis):
    system, counts = driven_mixture(axis), {"a": 40, "b": 7}
    ours = bb.solve(system, bb.condensate(system, counts, 1), [0, 1.0], rtol=1e-10)
    theirs = bb.solve(system, bb.condensate(system, counts, "full", modes=1), [0, 1.0], rtol=1e-11)
    close(ours.orbitals, theirs.orbitals, 1e-7)
    assert_allclose(ours.energy, theirs.energy, 1e-8)


@slow
@pytest.mark.parametrize("options", [{"gauge": "zero"}, {"solver": diffrax.Tsit5()}, {"dt": 0.05}], ids=str)
def test_other_steps_give_the_same_densities(options):
    system = driven_mixture(AXES[0])
    state = bb.condensate(system, {"a": 40, "b": 7}, 1)
    close(
        bb.solve(system, state, [0, 1], **options).density(), bb.solve(system, state, [0, 1], rtol=1e-8).density(), 1e-6
    )


@slow
def test_the_3d_quench_and_its_ground_state():
    """The run's values are those of XMDS2 3.1.0, with 900 steps."""
    grid = bb.ProductGrid(*[bb.FourierGrid(64, -8, 8)] * 3)
    system = bb.GridSystem(grid, lambda x, y, z, t: (x**2 + 1.2 * y**2 + 1.5 * z**2) / 2, bb.Contact(0.4))
    state = bb.condensate(system, 1001, 1, orbital=lambda x, y, z: np.exp(-(x**2 + y**2 + z**2) / 4))
    for options, allowed in (({"rtol": 1e-7}, 2e-7), ({}, 2e-5), ({"precision": "single"}, 1e-3)):
        result = bb.solve(system, state, [0, 1, 2, 3], **options)
        close(bb.expectation(result, lambda x, y, z: x**2) / 1001, [1, 3.2284214, 3.2484601, 1.6452233], allowed)
    close(bb.energy(system, bb.ground_state(system, 1001, 1)) / 1001, 5.071153794364, 1e-11)


@slow
@expects("edge", "momentum")
@pytest.mark.parametrize("rtol", [1e-5, 1e-3, 1e-2])
def test_a_loose_tolerance_is_only_rough(rtol):
    system = bb.GridSystem(bb.FourierGrid(128, -10, 10), lambda x, t: x**2 / 2, bb.Contact(0.3))
    state, times = bb.condensate(system, 100, 1), [0, 15, 30]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.AccuracyWarning)
        loose, tight = bb.solve(system, state, times, rtol=rtol), bb.solve(system, state, times, rtol=1e-8)
    warned = any("The energy drifts" in text for text in loose.warnings)
    widths = [bb.expectation(run, lambda x: x**2) for run in (loose, tight)]
    assert np.abs(widths[0] / widths[1] - 1).max() < 2 * rtol
    assert bb.trace_distance(loose, tight).max() < 30 * rtol  # The phase of the field errs most.
    assert rtol > 1e-5 or not warned


@slow
@pytest.mark.parametrize("g", [0.0, 0.2])
def test_the_gradient_by_the_coupling_also_where_every_split_step_is_exact(g):
    def width(g, **options):
        system = bb.GridSystem(bb.FourierGrid(96, -20, 20), lambda x, t: 0 * x, bb.Contact(g))
        return bb.expectation(bb.solve(system, state, [0, 2], **options), lambda x: x**2)[-1]

    free = bb.GridSystem(bb.FourierGrid(96, -20, 20), lambda x, t: 0 * x, bb.Contact(0))
    state = bb.condensate(free, 30, 1, orbital=lambda x: np.exp(-(x**2) / 2))
    above, below = (width(g + d, rtol=1e-12, solver=diffrax.Dopri8()) for d in (1e-5, -1e-5))
    assert_allclose(jax.grad(width)(g), (above - below) / 2e-5, 1e-5)
    assert_allclose(jax.grad(width)(g, rtol=1e-7), (above - below) / 2e-5, 1e-6)


@slow
def test_a_uniform_gas_answers_a_short_wave_as_bogoliubov_says():
    grid, k = bb.FourierGrid(32, 0, 2 * np.pi), 9

    def wave(depth):
        system = bb.GridSystem(grid, lambda x, t: depth * jnp.cos(k * x), bb.Contact(2 * np.pi * 3 / 99))
        state = bb.condensate(system, 100, 1, orbital=np.ones(32))
        return bb.expectation(bb.solve(system, state, [0, 5]), np.cos(k * grid.x))[-1] / 100

    square = k**2 / 2 * (k**2 / 2 + 6)
    assert_allclose(jax.grad(wave)(0.0), -(k**2) / 2 / square * (1 - np.cos(5 * square**0.5)), 1e-4)


@slow
def test_a_case_needs_no_modes_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(
        '[system]\nkind = "grid"\ngrid = { kind = "fourier", points = 64, low = -10, high = 10 }\ng = 0.1\n'
        'potential = "(x - sin(t))^2 / 2"\n[state]\nkind = "ground"\nparticles = 100\n'
        "[solve]\norder = 1\nt_end = 1\nrtol = 1e-9\n"
    )
    assert main(["run", "case.toml", "-q"]) == main(["resume", "case.h5", "--t-end", "2", "-q", "--no-plot"]) == 0
    result = bb.load("case.h5")
    t = result.times
    close(bb.expectation(result, lambda x: x) / 100, (np.sin(t) - t * np.cos(t)) / 2, 1e-8)  # By Kohn's theorem.


def test_heat_and_higher_orders_still_need_modes():
    system = bb.GridSystem(AXES[0], lambda x, t: x**2 / 2, bb.Contact(0.1))
    for make in (lambda: bb.thermal_state(system, 10, 1, 1.0), lambda: bb.condensate(system, 10, 2)):
        with pytest.raises(ValueError, match="modes must give the number of orbitals"):
            make()
