"""Spinors, losses, pulses and correlations from case files."""

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.cases.case import read_example
from models import close, expects
from spinors import LAB, X, Y, Z

slow = pytest.mark.slow
CASE = """
[parameters]
omega = 0.4

[system]
kind = "spinor"
grid = { kind = "fourier", points = 32, low = -7, high = 7 }
potential = "x^2 / 2"
components = { a = { g = "0.002 * (1 + tanh(x) / 4)" }, b = { g = "0.001 * (1 + t)" } }
couplings.a.b = 0.0015
rabi = [["0.1 * x", "omega * exp(1j * x / 2) * (t < 0.7)"], ["omega * exp(-1j * x / 2) * (t < 0.7)", 0]]
exchange = 0.0003

[dissipation]
loss = { a = "0.01 * x^2" }
three_body_loss = 1e-8
losses = [{ of = ["A", "b"], rate = 2e-4 }]

[state]
kind = "ground"
particles = 1000
component = "a"
spin = [1, "1j"]

[[pulses]]
t = 0.5
angle = "pi / 2"
phase = "pi / 2"

[[pulses]]
t = 1
u = "exp(0.2j * x)"

[solve]
order = 1
t_end = 1
save_every = 0.25

[output]
observables = ["visibility", "density"]
expectations = { a = { atoms = 1 }, texture = { spin = [[0, 1], [1, 0]], f = "x" } }

[correlations]
operators = { b = { atoms = 1 }, z = { spin = [[1, 0], [0, -1]] } }
"""


def in_python():
    """The same case."""

    def part(g):
        return bb.GridSystem(bb.FourierGrid(32, -7, 7), lambda x, t: x**2 / 2, bb.Contact(g))

    def rabi(x, t):
        beam = 0.4 * jnp.exp(0.5j * x) * (t < 0.7)
        return jnp.array([[0.1 * x, beam], [beam.conj(), 0]])

    parts = {"a": part(lambda x, t: 0.002 * (1 + np.tanh(x) / 4)), "b": part(lambda t: 0.001 * (1 + t))}
    system = bb.Spinor(parts, {("a", "b"): bb.Contact(0.0015)}, rabi=bb.Drive(rabi, [0.7]), exchange=bb.Contact(3e-4))
    losses = [bb.Loss(lambda x, t: 0.01 * x**2, of="a"), bb.Loss(1e-8, 3), bb.Loss(2e-4, of=("a", "b"))]
    pulses = {0.5: scipy.linalg.expm(-0.25j * np.pi * Y), 1: lambda x: np.exp(0.2j * x)}
    state = bb.embed(system, bb.ground_state(parts["a"], 1000, 1), spin=[1, 1j])
    return system, state, {"dissipation": losses, "pulses": pulses}


def written(tmp_path, text=CASE):
    (tmp_path / "case.toml").write_text(text)
    return str(tmp_path / "case.toml")


@slow
def test_a_case_is_run_drawn_resumed_over_a_pulse_and_exported(tmp_path):
    path = tmp_path / "run.h5"
    assert main(["run", written(tmp_path), "-q", "-o", str(path)]) == 0
    assert main(["resume", str(path), "-q", "--t-end", "1.5"]) == 0
    assert main(["export", str(path)]) == main(["plot", str(path), "--animate"]) == 0
    result, (system, state, options) = bb.load(path), in_python()
    expected = bb.solve(system, state, result.times, **options)
    close(result.density(), expected.density(), 1e-6)
    close(result.observables["texture"], bb.expectation(expected, bb.OfSpin(X, lambda x: x)), 1e-3)
    close(result.observables["atoms_a"], bb.expectation(expected, bb.OfSpin(np.diag([1, 0]))), 1e-3)
    panels = {axes.get_title(): axes for axes in bb.plot(result).axes}
    close(panels["Atoms in each component"].lines[0].get_ydata(), result.observables["atoms_a"], 1e-8)
    assert {"visibility", "a: Density", "b: Density"} <= set(panels)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 5


@slow
def test_its_correlations(tmp_path):
    path = tmp_path / "found.h5"
    assert main(["correlations", written(tmp_path), "-q", "-o", str(path)]) == 0
    found, (system, state, options) = bb.load(path), in_python()
    expected = bb.correlations(system, state, found.times, [bb.OfSpin(np.diag([0, 1])), bb.OfSpin(Z)], **options)
    assert found.names == ("atoms_b", "z") and path.with_suffix(".png").exists()
    close(found.values, expected.values, 1e-3)


@slow
def test_a_sweep_over_the_beam(tmp_path):
    case = written(tmp_path, CASE + "[sweep]\nparameters.omega = [0, 0.4]\n")
    assert main(["sweep", case, "-q", "-o", str(tmp_path / "sweep.h5")]) == 0
    members, (system, state, options) = bb.load(tmp_path / "sweep.h5"), in_python()
    close(members[1].density(), bb.solve(system, state, members[1].times, **options).density(), 1e-6)
    assert np.abs(members[0].density() - members[1].density()).max() > 0.01


@slow
@expects("healing")
@pytest.mark.parametrize("kind", ["spinor", "mixture"])
def test_error_bars_on_all_modes(kind, tmp_path):
    parts, state = (
        ("components", 'spin = [1, 1]\ncomponent = "a"\nparticles = 400')
        if kind == "spinor"
        else ("species", "particles = { a = 300, b = 100 }")
    )
    text = f"""
    [system]
    kind = "{kind}"
    grid = {{ kind = "fourier", points = 32, low = -7, high = 7 }}
    potential = "x^2 / 2"
    {parts} = {{ a = {{ g = 0.01 }}, b = {{ g = 0.012 }} }}
    couplings.a.b = 0.008
    [state]
    kind = "ground"
    {state}
    [solve]
    order = "bogoliubov"
    t_end = 1
    save_every = 0.5
    [output]
    observables = ["g2"{', "squeezing"' * (kind == "spinor")}]
    variances = {{ centre = "x" }}
    """
    assert main(["converge", written(tmp_path, text), "-q", "-o", str(tmp_path / "bars.h5")]) == 0
    result = bb.load(tmp_path / "bars.h5")
    centre, error = result.observables["centre"], result.errors["centre"]
    assert np.all(np.abs(centre - 200) < error) and np.all(error < 20)  # By Kohn's theorem.


def test_the_constants_of_a_laboratory():
    case = read_example("rubidium-ramsey")
    lost = {jump.of: jump.rate for jump in case.options["dissipation"]}
    close(lost["up", "up"] / (8.1e-14 * LAB.cm**3 / LAB.s), 1)
    close(lost["down", "down", "down"], 5.4e-30 * 1e24 / 1e3, 1e-20)


@pytest.mark.parametrize(
    "old, new, text",
    [
        ('"0.1 * x"', '"0.1j * x"', "not Hermitian"),
        ('["0.1 * x", ', "[", "square matrix"),
        ('["A", "b"]', '["a", "c"]', "'c' is unknown"),
        ('["A", "b"]', "[1, 2]", "must list components"),
        ("rate = 2e-4", "constant = 2e-4", r"needs a table \[units\]"),
        ("rate = 2e-4", "rate = -1", "must not be negative"),
        ('angle = "pi / 2"', "u = [[0, 1], [1, 0]]", "either its unitary u"),
        ('component = "a"', "", "They need each other"),
        ('component = "a"', 'component = "c"', "'c' is unknown"),
        ("{ atoms = 1 }, texture", "{ atoms = [1, 2] }, texture", "one value a point"),
    ],
)
def test_a_wrong_case_is_told_why(old, new, text, tmp_path):
    with pytest.raises((ValueError, TypeError), match=text):
        case = bb.read_case(written(tmp_path, CASE.replace(old, new)))
        bb.solve(case.system, case.state, case.times, **case.options)
