"""Wigner ensembles and droplets from case files."""

import h5py
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import read_example
from models import close, expects

slow = pytest.mark.slow
CASE = """
[parameters]
rate = 2e-4

[system]
kind = "spinor"
grid = { kind = "fourier", points = 32, low = -8, high = 8 }
potential = "x^2 / 2"
components = { a = { g = 0.01 }, b = { g = 0.012 } }

[dissipation]
losses = [{ of = ["a", "b"], rate = "rate" }]

[state]
kind = "ground"
particles = 1000
samples = 32
seed = 3
component = "a"
spin = [1, 1]

[[pulses]]
t = 0.5
angle = "pi / 4"

[solve]
order = "wigner"
t_end = 1
save_every = 0.25
dt = 0.125

[output]
observables = ["fringes", "visibility", "atoms"]
errors = true
time_of_flight = { duration = 1, shot = 2, grid = { kind = "fourier", points = 64, low = -16, high = 16 } }
"""
SPHERE = """
[system]
kind = "grid"
grid = [{ kind = "harmonic", points = 12 }, { kind = "harmonic", points = 12 }, { kind = "harmonic", points = 12 }]
potential = "(x^2 + y^2 + z^2) / 2"
g = 0.025
lee_huang_yang = true
[state]
kind = "ground"
particles = 2000
[solve]
order = 1
t_end = 1
"""


def written(tmp_path, text=CASE):
    (tmp_path / "case.toml").write_text(text)
    return str(tmp_path / "case.toml")


def in_python(times):
    parts = {
        name: bb.GridSystem(bb.FourierGrid(32, -8, 8), lambda x, t: x**2 / 2, bb.Contact(g))
        for name, g in (("a", 0.01), ("b", 0.012))
    }
    system = bb.Spinor(parts, {})
    state = bb.embed(system, bb.ground_state(parts["a"], 1000, "wigner", samples=32, seed=3), spin=[1, 1])
    pulse = np.cos(np.pi / 8) * np.eye(2) - 1j * np.sin(np.pi / 8) * np.eye(2)[::-1]
    return system, bb.solve(
        system, state, times, dissipation=bb.Loss(2e-4, of=("a", "b")), pulses={0.5: pulse}, dt=0.125
    )


@slow
@expects("healing")
def test_an_ensemble_is_run_resumed_drawn_and_exported(tmp_path):
    path = tmp_path / "run.h5"
    assert main(["run", written(tmp_path), "-q", "-o", str(path)]) == 0
    assert main(["resume", str(path), "-q", "--t-end", "1.5"]) == 0
    assert main(["export", str(path)]) == main(["plot", str(path), "--animate"]) == 0
    result = bb.load(path)
    system, expected = in_python(result.times)
    close(result.state.coefficients, expected.state.coefficients, 1e-9)
    close(result.density(), expected.density(), 1e-9)
    flight = bb.time_of_flight(system, expected.state, 1, bb.FourierGrid(64, -16, 16), shot=2)
    close(result.observables["time_of_flight"][-1], flight, 1e-9)
    close(result.observables["atoms_error"][-1], bb.sampling_error(lambda x: x.atoms, expected.state), 1e-7)
    assert {diagnostic.cause.name for diagnostic in result.diagnostics} == {"HEALING"} and result.atoms[-1] < 990
    assert any("single shot" in axes.get_title() for axes in bb.plot(result).axes)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 5


@slow
@expects("healing", "members")
def test_a_sweep_over_the_loss(tmp_path):
    case = written(tmp_path, CASE + "[sweep]\nparameters.rate = [0, 2e-4]\n")
    assert main(["sweep", case, "-q", "-o", str(tmp_path / "sweep.h5")]) == 0
    members = bb.load(tmp_path / "sweep.h5")
    close(members[1].density(), in_python(members[1].times)[1].density(), 1e-9)
    close(members[0].atoms, 1000, 0.3)


@slow
def test_the_error_bars_of_a_warm_gas_cover_kohns_theorem(tmp_path):
    text = """
    [system]
    kind = "grid"
    grid = { kind = "fourier", points = 32, low = -8, high = 8 }
    potential = "x^2 / 2"
    g = 0.03
    [state]
    kind = "thermal"
    particles = 500
    temperature = 2
    samples = 1024
    seed = 1
    system = { g = 0.02 }
    [solve]
    order = "wigner"
    t_end = 1
    save_every = 0.5
    [output]
    variances = { centre = "x" }
    """
    assert main(["converge", written(tmp_path, text), "-q", "-o", str(tmp_path / "bars.h5")]) == 0
    result, exact = bb.load(tmp_path / "bars.h5"), 250 / np.tanh(1 / 4)
    centre, error = result.observables["centre"], result.errors["centre"]
    assert np.all(np.abs(centre - exact) < error) and np.all(error < 0.4 * exact)


@slow
def test_a_gas_with_the_term_is_run_and_resumed(tmp_path):
    path = tmp_path / "run.h5"
    assert main(["run", written(tmp_path, SPHERE), "-q", "-o", str(path)]) == 0
    assert main(["resume", str(path), "-q", "--t-end", "1.5"]) == 0
    grid = bb.ProductGrid(*[bb.HarmonicGrid(12)] * 3)
    system = bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + z**2) / 2, bb.Contact(0.025), lee_huang_yang=True)
    np.testing.assert_allclose(bb.load(path).energy, bb.energy(system, bb.ground_state(system, 2000, 1)), 1e-7)


def test_the_key_of_a_mixture_holds_for_all_of_it():
    assert read_example("droplet").system.lee_huang_yang


@pytest.mark.parametrize(
    "text, old, new, words",
    [
        (SPHERE, "= true", '= "yes"', "true or false"),
        (SPHERE, "order = 1", 'order = "wigner"', "has those fluctuations already"),
        (CASE, 'kind = "spinor"', 'kind = "spinor"\nlee_huang_yang = true', "only on a grid in 3D"),
        (CASE, "shot = 2", "shot = -1", "shot"),
    ],
    ids=["no flag", "twice", "1D", "no sample"],
)
def test_a_wrong_case_is_told_why(text, old, new, words, tmp_path):
    with pytest.raises((ValueError, TypeError), match=words):
        case = bb.read_case(written(tmp_path, text.replace(old, new)))
        bb.solve(case.system, case.state, case.times, **case.options)
