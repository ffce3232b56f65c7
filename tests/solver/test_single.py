"""Single precision, against the same run in double."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close, expects, hamiltonian
from three_body import WithThreeBody

slow = pytest.mark.slow
ALL, SINGLE = "bogoliubov", {"precision": "single"}
pytestmark = expects("edge", "momentum", "healing", "thermal")  # The grids are tiny.
LINE = bb.FourierGrid(32, -6, 6)


def trap(g=0.02, grid=LINE, interaction=bb.Contact, **further):
    def potential(*point):
        return sum((1 + k / 3) * x**2 / 2 for k, x in enumerate(point[:-1])) + 0.3 * point[0] * jnp.sin(2 * point[-1])

    return bb.GridSystem(grid, potential, interaction(g), **further)


def ring(g=0.02):
    return bb.bose_hubbard(24, np.exp(0.3j), 3 * g, potential=lambda t: t * np.cos(np.arange(24)), periodic=True)


def dense(g=0.02):
    h, v = hamiltonian(np.random.default_rng(0), 4, 0.2)
    return bb.ModeSystem(h, g * v)


PLANE, CUBE = (bb.ProductGrid(*[bb.FourierGrid(10, -4, 4)] * n) for n in (2, 3))
SYSTEMS = {
    "trap": trap,
    "walls": lambda: trap(grid=bb.SineGrid(32, -6, 6)),
    "fine": lambda: trap(grid=bb.FourierGrid(384, -7, 7)),
    "harmonic": lambda: trap(
        grid=bb.HarmonicGrid(24), interaction=lambda g: bb.PairPotential(lambda r, t: g / (1 + r))
    ),
    "rotating": lambda: trap(grid=PLANE, rotation=0.3),
    "dipoles": lambda: trap(grid=CUBE, interaction=lambda g: bb.Contact(g) + bb.Dipolar(g)),
    "three bodies": lambda: WithThreeBody(LINE, lambda x, t: x**2, bb.Contact(0.02), g3=1e-4),
    "ring": ring,
    "dense": dense,
}
QUICK = [("trap", 1, None)]
OTHERS = [(name, 1, None) for name in ("fine", "ring")]
OTHERS += [(name, ALL, None) for name in ("walls", "harmonic", "three bodies", "ring", "dense")]
OTHERS += [("rotating", ALL, 4), ("dipoles", ALL, 4), ("dense", "wigner", 256)]


def distance(a, b):
    return np.abs(np.subtract(a, b)).max() / np.abs(b).max()


@pytest.mark.parametrize("name, order, samples", QUICK + [pytest.param(*x, marks=slow) for x in OTHERS])
def test_a_run_agrees_with_that_in_double(name, order, samples):
    system = SYSTEMS[name]()
    state = bb.condensate(system, 100, order, samples=samples, **SINGLE)
    single, double = (bb.solve(system, state, [0, 0.6], precision=x) for x in ("single", "double"))
    assert 1e-9 < distance(single.state.density(), double.state.density()) < 1e-4
    assert distance(single.energy, double.energy) < 1e-4
    assert order == 1 or distance(bb.depletion(single), bb.depletion(double)) < 1e-3
    assert {x.dtype for x in (single.state.coefficients, *single.series.values())} == {np.dtype(float)}


@slow
def test_a_mixture_as_one_field():
    gas = bb.Mixture({"a": trap(), "b": trap(0.03, mass=2.0)}, {("a", "b"): bb.Contact(0.01)})
    state = bb.condensate(gas, {"a": 100, "b": 50}, 1)
    single, double = (bb.solve(gas, state, [0, 1], precision=x).state.density() for x in ("single", "double"))
    assert 1e-9 < distance(single, double) < 1e-4


@slow
@pytest.mark.parametrize(
    "build, order, samples, forward",
    [
        (trap, 1, None, False),
        (trap, ALL, 4, False),
        (ring, "wigner", 64, False),
        (trap, ALL, None, True),
    ],
)
def test_a_gradient_agrees_too(build, order, samples, forward):
    state = bb.condensate(build(), 100, order, samples=samples)

    def peak(g, precision):
        adjoint = diffrax.ForwardMode() if forward else None
        return bb.solve(build(g), state, [0, 0.5], precision=precision, adjoint=adjoint).state.density().max()

    slope = jax.jit((jax.jacfwd if forward else jax.grad)(peak), static_argnums=1)
    assert 1e-9 < distance(slope(0.02, "single"), slope(0.02, "double")) < 1e-3


@slow
@pytest.mark.parametrize("name, temperature", [("walls", None), ("trap", 1.0), ("rotating", None), ("dense", None)])
def test_a_sampled_equilibrium_agrees(name, temperature):
    def made(precision):
        how = {"samples": 4, "precision": precision}
        if temperature is None:
            return bb.ground_state(SYSTEMS[name](), 200, ALL, **how)
        return bb.thermal_state(SYSTEMS[name](), 200, ALL, temperature, **how)

    single, double = made("single"), made("double")
    assert 1e-9 < distance(bb.depletion(single), bb.depletion(double)) < 1e-3
    assert distance(single.density(), double.density()) < 1e-4


@slow
def test_a_ground_state_on_a_fine_grid_says_that_its_rounding_matters():
    with pytest.warns(bb.AccuracyWarning, match="Single precision is not enough for this state") as caught:
        single = bb.ground_state(SYSTEMS["fine"](), 200, ALL, samples=4, **SINGLE)
    false_atoms = 200 * (bb.depletion(single) - bb.depletion(bb.ground_state(SYSTEMS["fine"](), 200, ALL, samples=4)))
    assert 0.01 < false_atoms < float(re.search(r"up to (\S+) of", str(caught[0].message))[1])


@slow
def test_a_long_run_says_that_its_rounding_matters():
    system = bb.GridSystem(LINE, lambda x, t: x**2 / 2, bb.Contact(0.02))
    with pytest.warns(bb.AccuracyWarning, match="Single precision is not enough .* the norm") as caught:
        result = bb.solve(system, bb.condensate(system, 100, 1), np.linspace(0, 20, 5), dt=1e-3, **SINGLE)
    assert len(caught) == 1 and abs(result.state.density() @ LINE.weights - 1) > 1e-3


@slow
def test_an_ensemble_of_many_atoms_keeps_its_depletion_to_the_atom():
    system = bb.bose_hubbard(3, U=1e-8, potential=[0, 1, 3])
    state = bb.condensate(system, 1e8, "wigner", orbital=[1, 1, 1], samples=64)
    single, double = (bb.solve(system, state, [0, 5], **x) for x in (SINGLE, {}))
    np.testing.assert_allclose(1e8 * bb.depletion(single), 1e8 * bb.depletion(double), atol=0.1)


def test_it_is_refused_where_it_cannot_work():
    dimer = bb.bose_hubbard(2, U=1e-6)
    for words, call in {
        "with the order 2. Its correlations": lambda: bb.solve(dimer, bb.condensate(dimer, 1e6, 2), [0, 1], **SINGLE),
        "with the order 'full'": lambda: bb.condensate(dimer, 4, "full", **SINGLE),
        "with the order 3": lambda: bb.ground_state(dimer, 40, 3, **SINGLE),
        "one orbital for each species": lambda: bb.condensate(trap(), 40, 1, modes=2, **SINGLE),
        "no loss": lambda: bb.solve(dimer, bb.condensate(dimer, 9, 1), [0, 1], dissipation=bb.Loss(1), **SINGLE),
        "1e-09 is beyond single": lambda: bb.solve(dimer, bb.condensate(dimer, 9, ALL), [0, 1], rtol=1e-9, **SINGLE),
        "Did you mean 'single'": lambda: bb.condensate(dimer, 9, ALL, precision="singel"),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


CASE = """
[system]
kind = "grid"
grid = { kind = "fourier", points = 48, low = -8, high = 8 }
potential = "x^2 / 2"
g = "0.02 * (1 + t)"

[state]
kind = "ground"
particles = 200
samples = 4
precision = "Single"

[solve]
order = "bogoliubov"
precision = "single"
t_end = 0.5
save_every = 0.25
"""


@slow
def test_from_a_case_file_it_is_stored_resumed_and_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    assert main(["run", "case.toml", "-q"]) == 0 and (tmp_path / "case.png").exists()
    assert main(["resume", "case.h5", "--t-end", "1", "-q", "--no-plot"]) == 0
    stored, case = bb.load("case.h5"), bb.read_case("case.toml")
    whole = bb.solve(case.system, case.state, stored.times, **case.options)
    assert distance(bb.depletion(stored), bb.depletion(whole)) < 1e-6
    close(stored.series["commutator"], whole.series["commutator"], 1e-7)
    assert 1e-9 < np.ptp(stored.series["norm"]) < 1e-4
