"""What is drawn, and what it is called."""

import numpy as np
import pytest
from PIL import Image

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import read_example
from bbgky_jax.plots.animation import stage
from models import close, dimer, expects

pytestmark = pytest.mark.slow
PLANE = bb.ProductGrid(bb.HarmonicGrid(20), bb.FourierGrid(24, -6, 6))


def panels_of(thing):
    return {axes.get_title(): axes for axes in bb.plot(thing).axes}


def pixels(axes):
    """The centres of an image, and its values."""
    mesh = axes.collections[0]
    corners = mesh.get_coordinates()
    return *np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2, mesh.get_array()


def run_example(name):
    case = read_example(name)
    return bb.solve(case.system, case.state, case.times[:6], **case.options)


def swinging(grid, order=1):
    """A Gaussian whose centre is at cos t."""
    system = bb.GridSystem(grid, lambda *x: sum(q**2 for q in x[:-1]) / 2, bb.Contact(0))
    x, *others = grid.coordinates
    orbital = np.exp(-((x - 1) ** 2 + sum(q**2 for q in others)) / 2)
    state = bb.condensate(system, 50, order, modes=1 if order == 1 else None, orbital=orbital)
    return bb.solve(system, state, np.linspace(0, 2, 5))


def test_a_vortex_is_smooth_and_has_its_phase():
    system = bb.GridSystem(PLANE, lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(0))
    state = bb.condensate(system, 10, 1, modes=1, orbital=lambda x, y: (x + 1j * y) * np.exp(-(x**2 + y**2) / 2))
    panels = panels_of(bb.solve(system, state, [0, 0.5]))
    x, y, density = pixels(panels["Density at t = 0.5"])
    assert min(density.shape) > 150
    close(density, 10 * (x**2 + y**2) * np.exp(-(x**2) - y**2) / np.pi, 0.05)
    x, y, phase = pixels(panels["Phase of the condensate at t = 0.5"])
    turned = (np.exp(1j * phase) / (x + 1j * y) * np.hypot(x, y))[(np.hypot(x, y) > 0.3) & (np.hypot(x, y) < 2)]
    assert np.abs(turned - turned[0]).max() < 0.05


def test_momenta_are_drawn_for_moving_orbitals():
    axes = panels_of(swinging(bb.FourierGrid(48, -8, 8)))["Momentum distribution"]
    for line, t in zip(axes.lines, (0, 2), strict=True):
        k, drawn = line.get_data()
        close(drawn, np.exp(-((k + np.sin(t)) ** 2)) / np.sqrt(np.pi), 1e-6)
        assert line.get_label() == f"t = {t}"


@expects("modes")
def test_pairs_in_two_dimensions_are_cuts_through_a_point_where_the_excited_orbitals_live():
    system = bb.GridSystem(PLANE, lambda x, y, t: (x**2 + 2 * y**2) / 2, bb.Contact(0.05))
    result = bb.solve(system, bb.condensate(system, 20, 2, modes=3), [0, 0.3])
    axes = panels_of(result)["Pair correlation at t = 0.3"]
    place = map(float, axes.get_ylabel().split("(")[1].rstrip(")").split(","))
    row, column = (int(np.abs(points.ravel() - x).argmin()) for points, x in zip(PLANE.coordinates, place))
    expected = bb.g2(result.state, (row, column)) - 1
    along_x, along_y, ideal = axes.lines
    close(along_x.get_ydata()[8:12], expected[8:12, column])
    close(along_y.get_ydata()[10:15], expected[row, 10:15])
    assert np.ptp(expected[8:12, column]) > 1e-4
    assert along_y.get_label() == "along y" and ideal.get_ydata()[0] == -1 / 20


@expects("momentum", "healing", "edge")
def test_a_sampled_run_shows_no_noise_as_physics():
    system = bb.GridSystem(PLANE, lambda x, y, t: (x**2 + 2 * y**2) / 2, bb.Contact(0.05))
    titles = list(panels_of(bb.solve(system, bb.condensate(system, 200, "bogoliubov", samples=4), [0, 0.3])))
    assert not any("Pair correlation" in title for title in titles)
    assert ["depleted atoms" in title for title in titles if "noise of the samples" in title] == [True]


@expects("modes")
def test_the_examples_name_their_method_and_what_they_measure():
    result = run_example("splitting")
    assert bb.plot(result).get_suptitle() == "200 atoms: BBGKY order 3 on 2 orbitals, Ursell closure"
    variance = panels_of(result)["Variance of the imbalance N(right) - N(left)"]
    close(variance.lines[0].get_ydata(), result.observables["imbalance"])
    result = run_example("spin-mixing")
    lines = panels_of(result)["Atoms in each mode"].lines
    assert [line.get_label() for line in lines] == ["m = +1", "m = 0", "m = -1"]
    assert len({line.get_linestyle() for line in lines}) == 3
    close(lines[0].get_ydata(), result.observables["n_plus"])


def test_a_name_stays_text(tmp_path):
    result = bb.solve(*dimer(), [0, 1], observe={r"$\nonsense$": bb.depletion}, labels={"t": r"$\time$"})
    result.save(tmp_path / "run.h5")
    assert main(["plot", str(tmp_path / "run.h5")]) == 0
    assert panels_of(bb.load(tmp_path / "run.h5"))[r"$\nonsense$"].get_xlabel() == r"$\time$"


def test_an_animation_follows_the_density(tmp_path):
    figure, turn = stage(swinging(bb.FourierGrid(48, -8, 8), "bogoliubov"))
    turn(3)
    x, drawn = figure.axes[0].lines[0].get_data()
    close(drawn, 50 * np.exp(-((x - np.cos(1.5)) ** 2)) / np.sqrt(np.pi), 0.02)
    assert figure.axes[0].get_title() == "t = 1.5"

    result = swinging(PLANE)
    figure, turn = stage(result)
    turn(4)
    x, y, drawn = pixels(figure.axes[0])
    close(drawn, 50 * np.exp(-((x - np.cos(2)) ** 2) - y**2) / np.pi, 0.3)
    result.save(tmp_path / "run.h5")
    assert main(["plot", str(tmp_path / "run.h5"), "--animate"]) == 0
    with Image.open(tmp_path / "run.gif") as animation:
        assert animation.n_frames == 5
    with pytest.raises(ValueError, match="must end in .gif"):
        bb.animate(result, tmp_path / "run.mp4")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.gif", "run.h5"]


def ring(ripple, axes=1):
    grid = bb.ProductGrid(*[bb.FourierGrid(8, 0, 2 * np.pi)] * axes)
    return bb.GridSystem(grid, lambda x, *rest: ripple * np.cos(x), bb.Contact(0.01))


@expects("edge")
def test_a_nearly_uniform_mean_field_shows_its_ripple_and_no_flat_line():
    panels = panels_of(bb.solve(ring(0.01), bb.condensate(ring(0), 100, 1), [0, 0.5, 1]))
    mesh = panels["Density"].collections[0]
    assert mesh.get_clim() == (mesh.get_array().min(), mesh.get_array().max()) and np.ptp(mesh.get_clim()) < 1
    assert not any("Depletion" in title or "populations" in title for title in panels)


@pytest.mark.slow
@expects("healing")
def test_a_uniform_gas_gets_its_structure_factor_and_no_legend_covers_a_panel():
    result = bb.solve(ring(0, 2), bb.condensate(ring(0, 2), 1000, "bogoliubov"), [0, 0.5])
    figure = bb.plot(result)
    panels = {axes.get_title(): axes for axes in figure.axes}
    assert not any("ensity" in title for title in panels)
    np.testing.assert_allclose(
        panels["Structure factor"].lines[1].get_ydata(), bb.structure_factor(result.state)[5:, 4]
    )
    figure.draw_without_rendering()
    legends = [axes.get_legend().get_window_extent() for axes in figure.axes if axes.get_legend()]
    assert legends and not any(box.overlaps(axes.bbox) for box in legends for axes in figure.axes)


def test_a_name_with_a_leading_underscore_has_its_entry_in_the_legend():
    part = bb.bose_hubbard(2)
    gas = bb.Spinor({"_a": part, "b": part}, rabi=[[0, 1], [1, 0]])
    figure = bb.plot(bb.solve(gas, bb.condensate(gas, 10, 1, spin=[1, 0]), np.linspace(0, 1, 5)))
    legends = [[x.get_text() for x in axes.get_legend().get_texts()] for axes in figure.axes if axes.get_legend()]
    assert ["_a", "b"] in legends
