import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.observables.time_of_flight import _propagator
from models import close, expects

AXES = [bb.FourierGrid(64, -9, 9), bb.SineGrid(64, -9, 9), bb.HarmonicGrid(40)]
SCREEN = bb.FourierGrid(160, -80, 80)


def gaussian(x, t, mass, centre=0.0, kick=0.0):
    """From |φ|² = exp(−x²) / √π."""
    width = 1 + (t / mass) ** 2
    return np.exp(-((x - centre - kick * t / mass) ** 2) / width) / np.sqrt(np.pi * width)


def packet(axis, order=1, mass=2.0):
    system = bb.GridSystem(axis, lambda x, t: x**2, bb.Contact(0.1), mass=mass)
    orbital = np.exp(-((axis.x - 1) ** 2) / 2 + 0.7j * axis.x)
    return system, bb.condensate(system, 10, order, modes=1 if order == 1 else None, orbital=orbital)


@pytest.mark.parametrize("axis", AXES, ids=lambda axis: type(axis).__name__)
def test_a_gaussian_follows_its_formula(axis):
    system, state = packet(axis)
    for t, screen in ((0.0, axis), (1e-3, axis), (1.0, axis), (30.0, SCREEN)):
        close(bb.time_of_flight(system, state, t, screen), gaussian(screen.x, t, 2.0, 1, 0.7), 1e-7)


@pytest.mark.slow
def test_it_has_a_gradient_by_the_duration():
    system, state = packet(AXES[0], "bogoliubov")
    slope = jax.jit(jax.grad(lambda t: bb.time_of_flight(system, state, t, SCREEN)[85]))(20.0)
    ahead, behind = (gaussian(SCREEN.x[85], 20 + d, 2.0, 1, 0.7) for d in (1e-4, -1e-4))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, 1e-6)


@pytest.mark.slow
def test_three_unequal_axes():
    grid = bb.ProductGrid(bb.FourierGrid(32, -8, 8), bb.HarmonicGrid(16), bb.SineGrid(35, -8, 8))
    system = bb.GridSystem(grid, lambda x, y, z, t: 0 * x, bb.Contact(0.1))
    state = bb.condensate(
        system, 5, 1, modes=1, orbital=lambda x, y, z: np.exp(-((x - 1) ** 2 + y**2 + z**2) / 2 + 0.5j * z)
    )
    screen = bb.ProductGrid(*(bb.SineGrid(n, -30, 30) for n in (20, 22, 24)))
    x, y, z = screen.coordinates
    expected = gaussian(x, 6, 1, 1) * gaussian(y, 6, 1) * gaussian(z, 6, 1, 0, 0.5)
    close(bb.time_of_flight(system, state, 6, screen) / expected.max(), expected / expected.max(), 1e-6)


@expects("momentum", "healing")
@pytest.mark.slow
@pytest.mark.parametrize("order, modes", [(2, 3), ("bogoliubov", None)])
def test_a_long_flight_shows_the_momenta_of_a_correlated_gas(order, modes):
    axis = bb.FourierGrid(48, -8, 8)
    system = bb.GridSystem(axis, lambda x, t: x**2 / 2, bb.Contact(0.1))
    result = bb.solve(system, bb.ground_state(system, 50, order, modes=modes), [0, 0.1])
    far = bb.FourierGrid(48, 1e6 * axis.k[0], -1e6 * axis.k[0])
    flown, momenta = 1e6 * bb.time_of_flight(system, result, 1e6, far), bb.momentum_distribution(result)
    close(flown[:, 1:], momenta[:, 1:], 1e-5)  # The first is at the edge of the band.


@pytest.mark.slow
def test_each_species_flies_with_its_own_mass():
    mixture = bb.Mixture({"a": packet(AXES[0])[0], "b": packet(AXES[0], mass=3.0)[0]})
    orbital = np.exp(-(AXES[0].x ** 2) / 2)
    state = bb.condensate(mixture, {"a": 3, "b": 1}, 1, modes={"a": 1, "b": 1}, orbital={"a": orbital, "b": orbital})
    expected = [0.75 * gaussian(SCREEN.x, 20, 2), 0.25 * gaussian(SCREEN.x, 20, 3)]
    close(bb.time_of_flight(mixture, state, 20, SCREEN), expected, 1e-7)


def test_a_short_flight_onto_a_vast_grid():
    """Far away, the sinc functions' tails go on across the border between the formulas."""
    x = np.r_[0.3, -120, 130, 1e7]
    border = 30 * (AXES[0].spacing / np.pi) ** 2
    short, long = (_propagator(AXES[0], x, border * (1 + change)) for change in (-1e-11, 1e-11))
    np.testing.assert_allclose(short[:3], long[:3], 1e-6)
    close(
        _propagator(AXES[0], x, 0.0),
        np.sinc((x[:, None] - AXES[0].x) / AXES[0].spacing) / AXES[0].spacing ** 0.5,
        1e-12,
    )


def test_bad_flights():
    system, state = packet(AXES[0])
    with pytest.warns(bb.AccuracyWarning, match="leaves its grid"):
        bb.time_of_flight(system, state, 30.0, AXES[0])
    with pytest.raises(ValueError, match="duration"):
        bb.time_of_flight(system, state, -1, SCREEN)
    with pytest.raises(ValueError, match="2 axes"):
        bb.time_of_flight(system, state, 1, bb.ProductGrid(*AXES[:2]))
    with pytest.raises(ValueError, match="on a grid"):
        bb.time_of_flight(system, bb.condensate(bb.bose_hubbard(2), 2, 1), 1, SCREEN)


@pytest.mark.slow
def test_from_a_case_it_is_stored_resumed_drawn_and_exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = """
    system = { kind = "grid", grid = { kind = "harmonic", points = 24 }, potential = "x^2 / 2", g = 0 }
    state = { particles = 7, modes = 1 }
    solve = { order = 1, t_end = 1, save_every = 0.5 }
    output.time_of_flight = { duration = 5, grid = { kind = "sine", points = 59, low = -30, high = 30 } }
    """
    (tmp_path / "case.toml").write_text(case)
    assert main(["run", "case.toml", "-q", "--no-plot"]) == main(["resume", "case.h5", "--t-end", "2", "-q"]) == 0
    result, x = bb.load("case.h5"), np.arange(-29.0, 30)
    close(result.observables["time_of_flight"], np.tile(gaussian(x, 5, 1), (5, 1)), 1e-7)
    (line,) = next(axes for axes in bb.plot(result).axes if axes.get_title() == "After a flight of 5").lines
    close(line.get_xydata(), np.stack([x, 7 * gaussian(x, 5, 1)], 1), 1e-6)
    close(result.to_xarray().time_of_flight.sel(time=2, x_flown=3, method="nearest").item(), gaussian(3, 5, 1), 1e-7)
    (tmp_path / "long.toml").write_text(case.replace("duration = 5", "duration = 50"))
    assert main(["run", "long.toml", "-q"]) == 0 and "leaves its grid" in bb.load("long.h5").warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("axis", AXES[::2], ids=lambda axis: type(axis).__name__)
def test_the_gradient_keeps_its_limit_for_the_shortest_flights(axis):
    system, state = packet(axis)
    slope = jax.jit(jax.jacfwd(lambda t: bb.time_of_flight(system, state, t, axis)))
    by_reverse = jax.jit(jax.grad(lambda t: bb.time_of_flight(system, state, t, axis) @ axis.x))
    for t in (0.0, 1e-7, 1e-3, 0.4, 0.6):
        ahead, behind = (gaussian(axis.x, t + d, 2.0, 1, 0.7) for d in (1e-5, -1e-5))
        close(slope(t), (ahead - behind) / 2e-5, 1e-6)
        close(by_reverse(t), (ahead - behind) @ axis.x / 2e-5, 1e-6)
