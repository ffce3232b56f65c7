"""A run checks what it must conserve, and names the true cause."""

import warnings

import diffrax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import LAB, close, dimer, imbalance, rubidium_tube

ALL = "bogoliubov"
slow = pytest.mark.slow


def only_warning(pattern, run):
    with pytest.warns(bb.AccuracyWarning) as caught:
        result = run()
    assert len(caught) == 1 and pattern in str(caught[0].message), [str(x.message) for x in caught]
    assert result.warnings == [str(caught[0].message)]
    return result


def onset_of(result):
    return float(result.warnings[0].split("from t = ")[1].split(" ")[0].rstrip(".:,"))


@pytest.mark.parametrize("floor", [0, -1])
def test_steps_that_are_too_long_show_in_the_energy(floor):
    system = bb.bose_hubbard(3, U=0.3, potential=np.array([0, 0.5, 0]) + floor)
    state = bb.condensate(system, 6, "full", orbital=[1, 0, 1j])
    result = only_warning("Lower dt from 0.3", lambda: bb.solve(system, state, [0, 3, 6], dt=0.3))
    assert "The energy drifts from t = 3" in result.warnings[0]
    assert not bb.solve(system, state, [0, 3, 6], dt=0.1).warnings


@slow
def test_a_loose_tolerance_is_blamed_and_not_the_grid():
    system = bb.GridSystem(bb.FourierGrid(96, -8, 8), lambda x, t: x**2 / 2, bb.Contact(0.2))
    state = bb.condensate(system, 100, 1, modes=1)
    result = only_warning("Lower rtol from 0.1", lambda: bb.solve(system, state, [0, 5, 10], rtol=0.1))
    assert "The energy drifts" in result.warnings[0]


@slow
def test_a_loose_tolerance_holds_on_many_points():
    """The values are those of XMDS2 3.1.0, with 900 steps."""
    axis = bb.FourierGrid(64, -8, 8)
    system = bb.GridSystem(
        bb.ProductGrid(axis, axis, axis), lambda x, y, z, t: (x**2 + 1.2 * y**2 + 1.5 * z**2) / 2, bb.Contact(0.4)
    )
    state = bb.condensate(system, 1001, 1, modes=1, orbital=lambda x, y, z: np.exp(-(x**2 + y**2 + z**2) / 4))
    result = bb.solve(system, state, [0, 1, 2, 3], rtol=1e-4)
    close(bb.expectation(result, lambda x, y, z: x**2) / 1001, [1, 3.2284214, 3.2484601, 1.6452233], 1e-4)


@slow
def test_a_loose_tolerance_holds_in_a_plane():
    axis = bb.FourierGrid(96, -8, 8)
    system = bb.GridSystem(bb.ProductGrid(axis, axis), lambda x, y, t: (x**2 + 2 * y**2) / 2, bb.Contact(0.03))
    state = bb.condensate(system, 1000, 1, modes=1)
    loose, tight = (bb.solve(system, state, [0, 2], rtol=rtol) for rtol in (1e-4, 1e-8))
    np.testing.assert_allclose(*(bb.expectation(x, lambda x, y: x**2) for x in (loose, tight)), 1e-3)


def tilted_dimer(tilt):
    return bb.bose_hubbard(2, U=0.2, potential=[tilt, -tilt])


@slow
@pytest.mark.parametrize("tilt", [0.01, 1e-4])
def test_a_shift_of_frequency_is_named_before_it_shows_as_a_growth_of_a_tenth(tilt):
    state, times = bb.ground_state(tilted_dimer(tilt), 50, ALL), np.linspace(0, 200, 4001)
    result = only_warning("outgrows the oscillation", lambda: bb.solve(tilted_dimer(0), state, times))
    growth = np.maximum.accumulate(np.abs(imbalance(result))) / abs(imbalance(result)[0])
    assert 1.02 < growth[times <= onset_of(result)][-1] < 1.1 and growth[-1] > 1.6


@slow
def test_the_shift_is_judged_however_few_times_are_saved():
    state = bb.ground_state(tilted_dimer(0.01), 50, ALL)
    for end in np.linspace(70, 71, 5):
        only_warning("outgrows the oscillation", lambda end=end: bb.solve(tilted_dimer(0), state, [0, end]))
        assert not bb.solve(tilted_dimer(0), state, [0, end - 40]).warnings


@slow
def test_the_noise_that_gathers_in_the_shift_is_named():
    def sphere(omega):
        grid, contact = bb.ProductGrid(*[bb.FourierGrid(16, -5.2, 5.2)] * 3), bb.Contact(4 * np.pi * 0.08)
        return bb.GridSystem(grid, lambda x, y, z, t: omega**2 * (x**2 + y**2 + z**2) / 2, contact)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.AccuracyWarning)
        state = bb.ground_state(sphere(1), 400, ALL, samples=4)
        result = bb.solve(sphere(0.95), state, np.linspace(0, 8, 9), keep=0)
    assert any("The 1/N correction to the condensate gathers the noise" in text for text in result.warnings)
    assert not any("energy" in text or "in momentum" in text for text in result.warnings), result.warnings


def twisting():
    system = bb.ModeSystem(np.zeros((2, 2)), [1.5e-3] * 2)
    state = bb.condensate(system, 1250, 3, orbital=[1, 1])
    return bb.solve(system, state, np.linspace(0, 12.7, 11), closure=bb.UrsellClosure())


def test_a_negative_variance_is_named():
    result = only_warning('Use "wigner" or "full"', twisting)
    y, z = np.array([[0, -0.5j], [0.5j, 0]]), np.diag([0.5, -0.5])
    a, b, both = (float(bb.variance(result.state, x)) for x in (y, z, y + z))
    weights = np.linalg.eigh([[a, (both - a - b) / 2], [(both - a - b) / 2, b]])[1][:, 0]
    with pytest.warns(bb.AccuracyWarning, match='A variance is negative.*"wigner" or "full"'):
        least = 4 * bb.variance(result.state, weights[0] * y + weights[1] * z) / 1250
    assert least < -0.004
    close(result.series["least_variance"][-1], least, 1e-8)


@slow
def test_a_case_tells_of_a_negative_variance_that_it_does_not_keep(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(
        '[system]\nkind = "modes"\nh = [[0, 0], [0, 0]]\nv = [1.5e-3, 1.5e-3]\n[state]\nparticles = 1250\n'
        'orbital = [1, "1j"]\n[solve]\norder = 3\nt_end = 12.7\n[closure]\nkind = "ursell"\n[output]\nkeep = 1\n'
    )
    assert main(["run", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out.h5"), "-q", "--no-plot"]) == 0
    assert "A variance is negative from t = " in capsys.readouterr().out


@slow
def test_frozen_axes_are_checked_at_every_save_time():
    def pulse(t):
        return LAB.a0 * (10 + 300 * np.e ** (-(((t - 1) / 0.2) ** 2)))

    tube = rubidium_tube(pulse, bb.FourierGrid(128, -30, 30), 2 * np.pi * 200 * LAB.Hz)
    state = bb.ground_state(tube, 3000, 1, modes=1)
    result = only_warning("would excite the frozen axes", lambda: bb.solve(tube, state, np.linspace(0, 2, 21)))
    assert 0.5 < onset_of(result) <= 1


@pytest.mark.parametrize("inner", [diffrax.Heun(), pytest.param(diffrax.Tsit5(), marks=slow)])
def test_a_solver_that_diffrax_wraps(inner):
    result = bb.solve(*dimer(), [0, 1], solver=diffrax.HalfSolver(inner), rtol=1e-8)
    close(result.rdm(2), bb.solve(*dimer(), [0, 1]).rdm(2), 1e-5)
    with pytest.raises(ValueError, match="cannot run HalfSolver under ForwardMode"):
        bb.solve(*dimer(), [0, 1], solver=diffrax.HalfSolver(inner), adjoint=diffrax.ForwardMode())


@slow
@pytest.mark.parametrize("closure", [bb.LearnedUrsellClosure(2), bb.LearnedClosure(2)])
def test_a_closure_is_not_lost_in_silence(closure, tmp_path):
    system, state = dimer()
    bb.solve(system, state, [0, 0.1], closure=closure).save(tmp_path / "first.h5")
    last = bb.load(tmp_path / "first.h5").state
    only_warning(f"comes from {type(closure).__name__}", lambda: bb.solve(system, last, [0.1, 0.2]))
    assert not bb.solve(system, last, [0.1, 0.2], closure=closure).warnings
