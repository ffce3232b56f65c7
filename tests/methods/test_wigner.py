import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, dimer, hamiltonian, noise, small_trap

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
(H, V), ORBITAL = hamiltonian(RNG, 3), noise(RNG, 3)
TIMES = np.linspace(0, 2, 3)


def run(system, particles, order, **ensemble):
    return bb.solve(system, bb.condensate(system, particles, order, orbital=ORBITAL, **ensemble), TIMES)


def test_without_interaction_it_is_the_condensate_within_a_true_sampling_error():
    system = bb.ModeSystem(H, np.zeros(3))
    exact, runs = run(system, 5, "full"), [run(system, 5, "wigner", samples=1024, seed=seed) for seed in range(20)]
    estimate = np.sqrt(np.mean([result.sampling_error**2 for result in runs]))
    first, second = (np.sqrt(np.mean([bb.trace_distance(result, exact, o) ** 2 for result in runs])) for o in (1, 2))
    assert 0.5 < first / estimate < 2 and second < 4 * estimate
    close(np.mean([result.rdm(2) for result in runs], 0), exact.rdm(2), estimate)


@slow
def test_a_dense_interaction_keeps_the_energy_and_follows_the_exact_run(tmp_path):
    system = bb.ModeSystem(H, V / 4)
    run(system, 40, "wigner").save(tmp_path / "wigner.h5")
    result = bb.load(tmp_path / "wigner.h5")
    close(result.energy[-1], bb.expectation(result.state, H) + bb.expectation(result.state, V / 4), 1e-10)
    close(result.energy[0], (bb.expectation(result, H) + bb.expectation(result, V / 4))[0], 1e-10)
    close(result.energy, result.energy[0], 1e-4)
    assert bb.trace_distance(result, run(system, 40, "full")).max() < 5e-3 and result.sampling_error.max() > 0
    assert result.state.order == "wigner" and bb.solve(system, result.state, TIMES + 2).ok


@slow
def test_past_the_break_time():
    times = np.linspace(0, 400, 401)
    result, exact = (bb.solve(*dimer(100, order), times) for order in ("wigner", "full"))
    ours, theirs = (bb.variance(x, [1, 0]) for x in (result, exact))
    print("errors:", bb.trace_distance(result, exact).max(), abs(ours - theirs).max() / theirs.max())
    assert bb.trace_distance(result, exact).max() < 2.1e-3 and abs(ours - theirs).max() < 0.05 * theirs.max()


@slow
def test_it_is_differentiable_and_takes_drives():
    def left(p):
        system = bb.bose_hubbard(12, U=p[0], potential=lambda t: p[1] * t * np.arange(12))
        state = bb.condensate(system, 200, "wigner", orbital=1 + p[2] * np.arange(12), samples=64)
        return bb.solve(system, state, [0, 1], dt=0.05).density()[-1, 0]

    point, value = np.array([0.02, 0.3, 0.1]), jax.jit(left)
    differences = [(value(point + d) - value(point - d)) / 2e-5 for d in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(left)(point), differences, rtol=1e-5)


@slow
def test_a_large_ensemble_takes_the_steps_of_diffrax(monkeypatch):
    def left(push, samples):
        system = bb.bose_hubbard(16, J=np.exp(0.3j), U=0.02, potential=lambda t: push * t * np.arange(16))
        state = bb.condensate(system, 200, "wigner", samples=samples)
        return bb.solve(system, state, [0, 0.4, 1]).density()[-1, 0]

    ours = jax.value_and_grad(left)(0.3, 8192)
    for module in ("segment", "reverse.adjoint"):
        monkeypatch.setattr(f"bbgky_jax.solver.{module}.with_stage_loop", lambda equation, stepping: stepping.solver)
    jax.clear_caches()
    np.testing.assert_allclose(ours, jax.value_and_grad(left)(0.3, 8192), rtol=1e-8)
    jax.clear_caches()


@slow
def test_two_devices_give_the_result_of_one():
    script = """
import jax, numpy as np, bbgky_jax as bb
system = bb.bose_hubbard(3, U=0.01)
def run(samples, devices):
    state = bb.condensate(system, 100, "wigner", samples=samples, devices=devices)
    return bb.solve(system, state, [0, 2], devices=devices)
for samples, devices in ((256, jax.devices()), (65536, None)):
    shared = run(samples, devices)
    assert len(shared.states.coefficients.devices()) == 2
    np.testing.assert_allclose(run(samples, jax.devices()[:1]).rdm(2), shared.rdm(2), atol=1e-12)
bb.sweep(lambda seed: (system, bb.condensate(system, 9, "wigner", samples=64, seed=seed)), {"seed": [0, 1, 2]}, [0, 1])
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)


def test_what_does_not_fit_is_refused():
    system = bb.ModeSystem(H, np.zeros(3))
    state = bb.condensate(system, 5, "wigner", samples=1024)
    for build, words in [
        (lambda: bb.condensate(small_trap(), 100, "wigner", modes=2), "Giving modes does not work"),
        (lambda: bb.condensate(system, 100, "wigner", samples=5), "too few"),
        (lambda: bb.number_state(system, [1, 2, 3], "wigner"), "starts from condensate, ground_state or thermal_state"),
        (lambda: bb.solve(system, state, TIMES, closure=bb.UrsellClosure()), "no closure"),
        (lambda: bb.solve(system, state, TIMES, correction=bb.PositivityFlow()), "no correction"),
    ]:
        with pytest.raises(ValueError, match=words):
            build()
    with pytest.warns(bb.AccuracyWarning, match="does not hold"):
        bb.condensate(system, 2, "wigner", samples=1024)
