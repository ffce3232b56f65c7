"""Laboratory units, against SI formulas that are written out here."""

import re
import warnings

import jax
import numpy as np
import pytest
from scipy import constants as si

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import read_example
from models import close, expects

LAB = bb.Units("Rb87")
KILOGRAMS, METRES = 86.90918053 * si.atomic_mass, 100 * si.value("Bohr radius")
TUBE = """
[units]
atom = "rb-87"
[system]
kind = "grid"
grid = { kind = "fourier", points = 32, low = -16, high = 16 }
potential = "mass * (2 * pi * 20 * Hz * x)^2 / 2"
scattering_length = "100 * a0"
across = ["2 * pi * kHz", "2 * pi * kHz"]
[state]
particles = 100
modes = 1
[solve]
order = 1
t_end = "2 * ms"
"""


def tube(across, points=128, a=100 * LAB.a0):
    omega, radius = 2 * np.pi * 20 * LAB.Hz, 10 / np.sqrt(LAB.mass * 2 * np.pi * 20 * LAB.Hz)
    contact = LAB.contact(a, across=[2 * np.pi * across] * 2)
    grid = bb.FourierGrid(points, -radius, radius)
    return bb.GridSystem(grid, lambda x, t: LAB.mass * (omega * x) ** 2 / 2, contact, mass=LAB.mass)


def test_the_constants():
    np.testing.assert_allclose(LAB.mass, KILOGRAMS / si.hbar * 1e-9, 1e-8)
    np.testing.assert_allclose(100 * LAB.nK / (2 * np.pi * LAB.Hz), 2083.66, 1e-5)
    np.testing.assert_allclose([LAB.um, LAB.ms, LAB.s, LAB.kHz, LAB.nm, LAB.a0], [1, 1, 1e3, 1, 1e-3, 5.29177e-5], 1e-5)
    np.testing.assert_allclose(bb.Units(86.90918053).mass, LAB.mass, 1e-8)


@pytest.mark.parametrize("frozen", [0, 1, 2])
def test_each_frozen_axis_divides_g_by_the_width_of_its_level(frozen):
    omegas = 2 * np.pi * np.array([1500, 900][:frozen])
    g = 4 * np.pi * si.hbar * METRES / KILOGRAMS / np.prod(np.sqrt(2 * np.pi * si.hbar / (KILOGRAMS * omegas)))
    np.testing.assert_allclose(LAB.contact(100 * LAB.a0, omegas * LAB.Hz).g, g * 1e-3 * 1e6 ** (3 - frozen), 1e-8)


def test_isotopes_are_spelled_freely_and_refused_in_words():
    assert bb.Units("Rb87") == bb.Units("87Rb") == bb.Units("rb-87")
    with pytest.raises(ValueError, match="Na23.*Rb87"):
        bb.Units("Xy12")
    with pytest.raises(ValueError, match="fermion"):
        bb.Units("K40")
    with pytest.raises(ValueError, match="atomic units"):
        bb.Units(KILOGRAMS)
    with pytest.raises(ValueError, match="needs 2 trap frequencies"):
        bb.GridSystem(bb.HarmonicGrid(8), lambda x, t: x**2, LAB.contact(0.005))


@pytest.mark.slow
def test_the_tube_has_its_depletion_from_python_and_from_its_case():
    for state in (bb.ground_state(tube(LAB.kHz), 1000, "bogoliubov"), read_example("rubidium-tube").state):
        np.testing.assert_allclose(bb.depletion(state), 0.0193967579, 1e-3)


@pytest.mark.slow
def test_the_scattering_length_has_a_gradient():
    def energy(a):
        return bb.energy(tube(LAB.kHz, 32, a), state)

    state = bb.condensate(tube(LAB.kHz, 32), 100, 1, modes=1)
    close(jax.jit(jax.grad(energy))(0.005) * 0.005, energy(0.005) - energy(0.0), 1e-9)


@pytest.mark.slow
def test_axes_that_are_not_frozen_get_a_warning():
    soft = tube(50 * LAB.Hz, 64)
    with pytest.warns(bb.AccuracyWarning, match="would excite the frozen axes"):
        state = bb.ground_state(soft, 5000, 1, modes=1)
    with pytest.warns(bb.AccuracyWarning, match="would excite the frozen axes"):
        assert "frozen axes" in bb.solve(soft, state, [0, 0.1]).warnings[0]


@expects("momentum")
@pytest.mark.slow
def test_files_and_pictures_carry_the_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tube.toml").write_text(TUBE)
    assert main(["run", "tube.toml", "-q", "--no-plot"]) == main(["resume", "tube.h5", "--t-end", "3", "-q"]) == 0
    result = bb.load("tube.h5")
    assert result.in_laboratory and result.to_xarray().x.units == "um"
    panels = {axes.get_title(): axes for axes in bb.plot(result).axes}
    assert (panels["Density"].get_xlabel(), panels["Density"].get_ylabel()) == ("t (ms)", "x (µm)")
    assert panels["Momentum distribution"].get_xlabel() == "k (µm⁻¹)"


@pytest.mark.parametrize(
    "old, new, words",
    [
        ('"rb-87"', '"Li6"', "fermion"),
        ('atom = "rb-87"', "", "lacks units.atom"),
        ("across =", "g = 1\nacross =", "say the same"),
        ('across = ["2 * pi * kHz", ', "across = [", "needs 2 trap frequencies"),
        ('across = ["2', 'across = ["-2', "positive"),
        ('scattering_length = "100 * a0"', "g = 1", "needs system.scattering_length"),
    ],
)
def test_bad_units_in_a_case(tmp_path, old, new, words):
    (tmp_path / "case.toml").write_text(TUBE.replace(old, new))
    with pytest.raises(ValueError, match=words):
        bb.read_case(tmp_path / "case.toml")


def test_a_mixture_takes_the_reduced_mass(tmp_path):
    case = TUBE.replace('kind = "grid"', 'kind = "mixture"')
    case = case.replace("particles = 100\nmodes = 1", "particles = { a = 3, b = 2 }\nmodes = { a = 1, b = 1 }")
    pair = 'species.a = {}\nspecies.b = { mass = "mass / 2" }\ncouplings.a.b = { scattering_length = "50 * a0" }\n'
    (tmp_path / "case.toml").write_text(case.replace("[state]", pair + "[state]"))
    system = bb.read_case(tmp_path / "case.toml").system
    one_atom_of_a = np.eye(64)[None, 5]
    felt_by_b = system.fields(0.0, one_atom_of_a)[0, 32 + 5] * system.space.base.weights[5]
    close(felt_by_b, 2 * 50 * LAB.a0 * 2 * np.pi * LAB.kHz, 1e-12)  # In a tube, the mass drops out.


@pytest.mark.slow
@pytest.mark.parametrize("atom, hertz", [("Rb87", 100), ("Na23", 35)])
def test_the_atom_gives_its_mass_to_the_trap(atom, hertz):
    lab = bb.Units(atom)
    omega, contact = 2 * np.pi * hertz * lab.Hz, lab.contact(50 * lab.a0, [2 * np.pi * 2 * lab.kHz] * 2)
    radius = 9 / np.sqrt(lab.mass * omega)
    system = bb.GridSystem(bb.FourierGrid(64, -radius, radius), lambda x, t: lab.mass * (omega * x) ** 2 / 2, contact)
    state = bb.ground_state(system, 100, 1, modes=1)
    np.testing.assert_allclose(bb.excitations(system, state, 1).frequencies[0] / (2 * np.pi * lab.Hz), hertz, 1e-6)


def felt_between(system):
    """The g between the two species."""
    points = system.space.base.size
    return system.fields(0.0, np.eye(2 * points)[None, 5])[0, points + 5] * system.space.base.weights.ravel()[5]


@pytest.mark.parametrize("atom", ["K41", "Li7"])
def test_unlike_masses_from_python(atom):
    labs, grid = {"a": LAB, "b": bb.Units(atom)}, bb.ProductGrid(*[bb.FourierGrid(4, -2, 2)] * 3)
    species = {name: bb.GridSystem(grid, lambda x, y, z, t: x**2, lab.contact(0.005)) for name, lab in labs.items()}
    for lab in labs.values():
        g = felt_between(bb.Mixture(species, {("a", "b"): lab.contact(0.003)}))
        np.testing.assert_allclose(g, 2 * np.pi * 0.003 * (1 / LAB.mass + 1 / labs["b"].mass), 1e-12)


@pytest.mark.parametrize("kilohertz", [(1.457, 1.457), (0.5, 3)])
def test_unlike_frozen_widths(tmp_path, kilohertz):
    mass = bb.Units("K41").mass
    own = f'species.b = {{ mass = {mass}, across = ["2 * pi * {kilohertz[0]}", "2 * pi * {kilohertz[1]}"] }}\n'
    pair = f'species.a = {{}}\n{own}couplings.a.b = {{ scattering_length = "100 * a0" }}\n'
    case = TUBE.replace('kind = "grid"', 'kind = "mixture"').replace("[state]", pair + "[state]")
    (tmp_path / "case.toml").write_text(case.replace("particles = 100", "particles = { a = 3, b = 2 }"))
    g = felt_between(bb.read_case(tmp_path / "case.toml").system)
    squares = (1 / LAB.mass + 1 / (mass * np.array(kilohertz))) / (2 * np.pi)
    close(g, 200 * np.pi * LAB.a0 * (1 / LAB.mass + 1 / mass) / np.sqrt(np.pi * squares).prod(), 1e-12)
    assert kilohertz[0] != 1.457 or round(float(g), 4) == 0.0845


def doubts_of(lab, a, across):
    grid = bb.FourierGrid(32, -16, 16)
    system = bb.GridSystem(grid, lambda x, t: 0.01 * x**2, lab.contact(a, [2 * np.pi * across * lab.kHz] * 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.AccuracyWarning)
        return " ".join(bb.solve(system, bb.condensate(system, 2, 1, modes=1), [0, 0.01]).warnings)


def test_a_scattering_length_near_the_frozen_width():
    caesium = bb.Units("Cs133")
    assert "1 / (1 − 1.03 a / width)" in doubts_of(caesium, 500 * LAB.a0, 12)
    width = 1 / np.sqrt(LAB.mass * 2 * np.pi)
    for share in (0.045, -0.05):
        assert "width" not in doubts_of(LAB, share * width, 1) and "width" in doubts_of(LAB, 1.05 * share * width, 1)


@pytest.mark.parametrize("a", [5.3e-9, 100.0])
def test_a_scattering_length_without_its_unit(a):
    assert "The units look wrong" in doubts_of(LAB, a, 1)


def read_with(tmp_path, old, new):
    (tmp_path / "case.toml").write_text(TUBE.replace(old, new), encoding="utf-8")
    return bb.read_case(tmp_path / "case.toml")


@pytest.mark.parametrize("text, value", [("20*us", 0.02), ("20 * µs", 0.02), ("2*uK / nK", 2000), ("μK / nK", 1000)])
def test_microseconds_and_microkelvins(tmp_path, text, value):
    close(read_with(tmp_path, "2 * ms", text).times[-1], value, 1e-12)


def test_a_parameter_may_have_the_name_of_those_units(tmp_path):
    assert read_with(tmp_path, '"2 * ms"', '"us"\n[parameters]\nus = 3').times[-1] == 3


@pytest.mark.parametrize("unit", ["ns", "mK", "MHz", "mm"])
def test_no_hint_offers_another_unit(tmp_path, unit):
    with pytest.raises(ValueError, match="is unknown here") as caught:
        read_with(tmp_path, "2 * ms", f"2 * {unit}")
    assert not re.search("Did you mean '(s|ms|us|nk|uk|hz|khz|nm|um)'", str(caught.value))


@pytest.mark.parametrize("name", ["trap.csv", "data/Trap-2.mat"])
def test_a_file_of_another_kind_is_named_as_one(tmp_path, name):
    with pytest.raises(ValueError, match=r"names a file of a kind that is not read.*\.npy or \.npz"):
        read_with(tmp_path, "mass * (2 * pi * 20 * Hz * x)^2 / 2", name)
