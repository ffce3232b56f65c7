"""The order "bogoliubov" with samples, against the same without them."""

import os
import re
import socket
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close, expects, hamiltonian

slow = pytest.mark.slow
ALL = "bogoliubov"
PLANE = bb.ProductGrid(bb.FourierGrid(14, -5, 5), bb.FourierGrid(14, -5, 5))
pytestmark = expects("edge", "momentum", "healing", "thermal")  # These grids are tiny.


def plane(g=0.05, rotation=0.4):
    def potential(x, y, t):
        return (x**2 + 1.5 * y**2) / 2 + 0.2 * x * y

    return bb.GridSystem(PLANE, potential, bb.Contact(g), rotation=rotation)


@jax.jit
def measured(state):
    centre = PLANE.size // 2 + 7
    values = [
        bb.depletion(state),
        bb.expectation(state, lambda x, y: x**2),
        bb.variance(state, lambda x, y: x**2 * y**2),
        bb.variance(state, bb.OfMomentum(lambda px, py: px**2 > 4)),
        bb.g2(state, centre).ravel()[centre + 1],
        bb.g1(state, centre).ravel()[centre + 2].real,
        bb.momentum_distribution(state)[2, 7],
        bb.energy(plane(), state),
    ]
    return jnp.stack(values)


@slow
@pytest.mark.parametrize("rotation, temperature", [(0.4, 1.0), (0, None)])
def test_the_mean_over_seeds_is_the_unsampled_answer(rotation, temperature):
    """In the state itself, and after a quench. With 50 seeds, the spread itself would be uncertain by 10%."""

    def ends(**how):
        system = plane(rotation=rotation)
        if temperature is None:
            state = bb.ground_state(system, 300, ALL, guess=guess, **how)
        else:
            state = bb.thermal_state(system, 300, ALL, temperature, **how)
        return state, bb.solve(plane(0.07, rotation), state, [0, 0.3], rtol=1e-6).state

    guess = bb.ground_state(plane(rotation=rotation), 300, ALL) if temperature is None else None
    states = [ends(samples=6, seed=seed) for seed in range(150)]
    values = np.array([[measured(x) for x in pair] for pair in states])
    errors = np.array([[bb.sampling_error(measured, x) for x in pair] for pair in states])
    spread, exact = values.std(0, ddof=1), np.array([measured(x) for x in ends()])
    deviations = (values.mean(0) - exact) / (spread / np.sqrt(len(states)))
    ratios = np.sqrt((errors**2).mean(0)) / spread
    print(
        f"\nIn standard errors of the mean:\n{deviations.round(2)}\nsampling_error over the spread:\n{ratios.round(2)}"
    )
    assert np.abs(deviations).max() < 3.5 and np.sqrt(np.mean(deviations**2)) < 1.5  # Of 16 normal numbers.
    close(np.delete(ratios, [2, 3], 1), 1, 0.3)
    # Wick's terms in a variance are quadratic in the samples. Leaving one out at a time counts their noise twice.
    assert 0.7 < ratios[:, 2:4].min() and ratios[:, 2:4].max() < np.sqrt(2)


def ring(flux=0.3):
    return bb.bose_hubbard(12, np.exp(1j * flux), 0.02, potential=0.3 * np.cos(np.arange(12) ** 2), periodic=True)


@slow
def test_a_seed_gives_one_run_and_its_error():
    first, again, other = (bb.condensate(ring(), 400, ALL, samples=40, seed=seed) for seed in (1, 1, 2))
    close(first.coefficients, again.coefficients, 0)
    assert np.abs(first.coefficients - other.coefficients).max() > 1e-4
    result, exact = (bb.solve(ring(), x, [0, 0.5, 1]) for x in (first, bb.condensate(ring(), 400, ALL)))
    errors = bb.sampling_error(bb.depletion, result)
    close(errors, result.sampling_error, 1e-15)
    assert 0 < errors[-1] < 0.05 * bb.depletion(result)[-1] and "±" in repr(result)
    assert np.all(np.abs(bb.depletion(result) - bb.depletion(exact)) <= 4 * errors)


def test_what_samples_cannot_give_is_refused():
    state = bb.condensate(ring(), 400, ALL, samples=4)
    for measure in (bb.entropy, bb.momentum_covariance, lambda x: x.natural_populations(1), lambda x: x.rdm(2)):
        with pytest.raises(ValueError, match="A sampled state gives no .* noise"):
            measure(state)
    for words, call in {
        "too few to estimate their own error": lambda: bb.ground_state(ring(), 400, ALL, samples=1),
        "Give samples too": lambda: bb.condensate(ring(), 400, ALL, seed=3),
        "Giving samples or seed does not work with a whole number": lambda: bb.ground_state(ring(), 400, 2, samples=8),
        "samples or seed does not work": lambda: bb.thermal_state(ring(), 400, 2, 1.0, samples=8),
        "at least 4 modes": lambda: bb.condensate(bb.bose_hubbard(2), 400, ALL, samples=8),
        "has no samples": lambda: bb.sampling_error(bb.depletion, bb.condensate(ring(), 400, ALL)),
        "devices shares": lambda: bb.solve(ring(), bb.condensate(ring(), 9, 1), [0, 1], devices=jax.devices()),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


@slow
def test_with_a_general_interaction_and_any_solver():
    system = bb.ModeSystem(*hamiltonian(np.random.default_rng(0), 5, 0.002))
    state, exact = (bb.ground_state(system, 200, ALL, **how) for how in ({"samples": 200}, {}))
    assert abs(bb.depletion(state) - bb.depletion(exact)) < 4 * bb.sampling_error(bb.depletion, state) + 1e-7
    ours, plainly = (bb.solve(system, state, [0, 1], rtol=1e-11, solver=x).state for x in (None, diffrax.Tsit5()))
    last = 1 + state.representation.mode_pairs - 200  # Of the exact columns' shares of the shift, only the sum counts.
    for part in (lambda x: x[:, 0], lambda x: x[:, 1:last].sum(1), lambda x: x[:, last:]):
        close(part(ours.coefficients), part(plainly.coefficients), 1e-9)


@slow
def test_a_wigner_ensemble_has_the_error_of_any_observable():
    system = bb.bose_hubbard(3, U=0.02)
    ends = [
        bb.solve(system, bb.condensate(system, 100, "wigner", samples=256, seed=k), [0, 2]).state for k in range(40)
    ]
    errors = np.array([bb.sampling_error(bb.depletion, x) for x in ends])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(np.std([bb.depletion(x) for x in ends], ddof=1), 0.3)


def quenched(g, rotation=0.0, temperature=None):
    system = plane(g, rotation)
    if temperature is None:
        state = bb.ground_state(system, 300, ALL, samples=3, seed=5)
    else:
        state = bb.thermal_state(system, 300, ALL, temperature * g / 0.05, samples=3, seed=5)
    return bb.depletion(bb.solve(plane(1.5 * g, rotation), state, [0, 0.3]))[-1]


@slow
def test_a_gradient_through_a_warm_rotating_gas():
    difference = (quenched(0.05001, 0.4, 1.0) - quenched(0.04999, 0.4, 1.0)) / 2e-5
    np.testing.assert_allclose(jax.grad(quenched)(0.05, 0.4, 1.0), difference, 1e-4)


@slow
def test_it_is_the_same_under_jit_and_lowers_for_cuda():
    np.testing.assert_allclose(jax.jit(quenched)(0.05), quenched(0.05), 1e-7)
    program = jax.export.export(jax.jit(quenched), platforms=["cuda"])(0.05).mlir_module()
    assert "stablehlo.while" in program and not re.search(r"custom_call @\w*callback", program)


@slow
def test_a_mode_without_a_gap_is_named():
    free = bb.GridSystem(bb.FourierGrid(128, -12, 12), lambda x, t: 0, bb.Contact(-0.02))
    with pytest.raises(bb.NotConverged, match="position along x has no gap"):
        bb.ground_state(free, 100, ALL, samples=4)


CASE = """
[system]
kind = "grid"
grid = [{ kind = "fourier", points = 16, low = -5, high = 5 }, { kind = "fourier", points = 16, low = -5, high = 5 }]
potential = "(x^2 + y^2) / 2"
g = 0.03
[state]
kind = "ground"
particles = 300
samples = 4
seed = 7
system = { g = 0.02 }
[solve]
order = "bogoliubov"
t_end = 0.4
save_every = 0.1
[output]
keep = 0
errors = true
variances = { width = "x^2" }
[sweep]
state.seed = [7, 8]
"""


@slow
def test_from_a_case_file_it_is_stored_resumed_swept_and_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    (tmp_path / "short.toml").write_text(CASE.replace("t_end = 0.4", "t_end = 0.2"))
    assert main(["sweep", "case.toml", "-q"]) == main(["run", "short.toml", "-q", "--no-plot"]) == 0
    assert main(["resume", "short.h5", "--t-end", "0.4", "-q"]) == 0
    result, (same, other) = bb.load("short.h5"), bb.load("case-sweep.h5").collect(bb.depletion)
    close(bb.depletion(result), same, 1e-10)
    assert np.abs(other - same).min() > 1e-8
    close(bb.sampling_error(bb.depletion, result)[-1], bb.sampling_error(bb.depletion, result.state), 1e-15)
    width = bb.sampling_error(lambda state: bb.variance(state, lambda x, y: x**2), result.state)
    close(result.observables["width_error"][-1], width, 1e-9)
    with pytest.raises(ValueError, match="kept its samples only at the last time"):
        bb.sampling_error(bb.momentum_distribution, result)

    panels = {axes.get_title(): axes for axes in bb.plot(result).axes}
    band = panels["Depletion"].collections[0].get_paths()[0].vertices[:, 1]
    close(band.max(), np.max(bb.depletion(result) + result.sampling_error), 1e-15)
    speckled = panels["Density of the depleted atoms at t = 0.4\n(its speckle is the noise of the samples)"]
    atoms = speckled.collections[0].get_array()
    close(atoms[::10, ::10].sum() * (10 / 16) ** 2, 300 * bb.depletion(result)[-1], 1e-9)  # A spline fills in between.
    assert panels["Variance of width"].collections and not any("error" in title for title in panels)


@slow
def test_two_processes_give_the_numbers_of_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "bbgky_jax", "run", "case.toml", "-q", "--no-plot", "-o", "two.h5"]
    command += ["--coordinator", address, "--processes", "2", "--process-id"]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [subprocess.Popen([*command, rank], env=environment) for rank in "01"]
    try:
        assert [worker.wait(400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    assert main(["run", "case.toml", "-q", "--no-plot", "-o", "one.h5"]) == 0
    close(bb.load("two.h5").state.coefficients, bb.load("one.h5").state.coefficients, 1e-12)


@slow
def test_three_devices_give_the_run_and_the_gradient_of_one():
    script = """
import jax, numpy as np, bbgky_jax as bb
def depletion(g, devices, **how):
    system = bb.GridSystem(bb.FourierGrid(24, -6, 6), lambda x, t: x**2 / 2, bb.Contact(g))
    state = bb.condensate(system, 100, "bogoliubov", **how)
    return bb.depletion(bb.solve(system, state, [0, 0.3], devices=devices))[-1]
shared, alone = (jax.value_and_grad(depletion)(0.01, x, samples=3) for x in (jax.devices(), jax.devices()[:1]))
np.testing.assert_allclose(shared, alone, 1e-10)
np.testing.assert_allclose(depletion(0.01, jax.devices()), depletion(0.01, None), 1e-10)
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True)


@slow
def test_a_gradient_through_a_small_sampled_run():
    def depletion(g):
        system = bb.GridSystem(bb.FourierGrid(16, -4, 4), lambda x, t: x**2 / 2, bb.Contact(g))
        return bb.depletion(bb.solve(system, state, [0, 0.2], dt=0.1))[-1]

    ideal = bb.GridSystem(bb.FourierGrid(16, -4, 4), lambda x, t: x**2 / 2, bb.Contact(0))
    state = bb.condensate(ideal, 100, ALL, samples=2)
    np.testing.assert_allclose(jax.grad(depletion)(0.05), (depletion(0.05001) - depletion(0.04999)) / 2e-5, 1e-6)
