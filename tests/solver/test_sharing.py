"""A state on four devices: each holds its own part, and the numbers are those of one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.api.problem import make_problem
from bbgky_jax.solver.running import whole_run as run

ALL, TIMES = "bogoliubov", [0, 0.05]


def plane(g, **further):
    grid = bb.ProductGrid(bb.FourierGrid(32, -6, 6), bb.FourierGrid(32, -6, 6))
    return bb.GridSystem(grid, lambda x, y, t: (x**2 + 1.3 * y**2) / 2, bb.Contact(g), **further)


def ring(u, sites=256):
    return bb.bose_hubbard(sites, np.exp(0.3j), u, potential=np.cos(np.arange(sites)), periodic=True)


def largest_share(x):
    return max(shard.data.nbytes for shard in x.addressable_shards) / x.nbytes


def compare(system, make, measure, **options):
    """`make` takes the devices."""
    shared, alone = make(None), make(jax.devices()[:1])
    results = [
        bb.solve(system, shared, TIMES, **options),
        bb.solve(system, alone, TIMES, devices=jax.devices()[:1], **options),
    ]
    for x in (shared.coefficients, results[0].state.coefficients, results[0].cursor.y):
        assert largest_share(x) == 1 / 4
    assert len(results[1].state.coefficients.devices()) == 1 and results[0].steps == results[1].steps
    for f in (lambda x: x.energy, bb.depletion, lambda x: x.density(), lambda x: measure(x.state)):
        np.testing.assert_allclose(f(results[0]), f(results[1]), 1e-9, 1e-12)

    # The run never gathers more than a few rows. Lattices keep a matrix h on each device, which is not counted here.
    problem = make_problem(system, shared, TIMES, **options)
    program = eqx.filter_jit(run.__wrapped__).lower(problem).compile().compiled
    gathered = [
        np.prod(np.array(x.split(","), int)) for x in re.findall(r"\[([\d,]+)\]\S* all-gather", program.as_text())
    ]
    assert max(gathered, default=0) < shared.coefficients.size / 30
    return run.memory(problem) / run.memory(make_problem(system, alone, TIMES, devices=jax.devices()[:1], **options))


def sampled():
    """The state must be large beside the 16 MiB that the estimate allows each device for its runtime."""

    def make(devices):
        return bb.ground_state(plane(0.02), 1000, ALL, samples=320, devices=devices)

    assert compare(plane(0.03), make, lambda state: bb.variance(state, lambda x, y: x**2)) < 0.35


def lattice():
    compare(
        ring(0.01), lambda devices: bb.condensate(ring(0), 10_000, ALL, orbital=np.ones(256), devices=devices), bb.g2
    )


def ensemble():
    def make(devices):
        return bb.condensate(ring(0, 32), 10_000, "wigner", orbital=np.ones(32), samples=2**14, devices=devices)

    assert compare(ring(0.01, 32), make, bb.momentum_distribution) < 0.35


def warm_and_lossy():
    """Up to 16 samples judge the steps, and are gathered for that."""

    def make(devices):
        return bb.thermal_state(ring(0.01, 64), 10_000, "wigner", 0.5, samples=512, devices=devices)

    compare(ring(0.02, 64), make, bb.momentum_distribution, dissipation=bb.Loss(1e-3, 2))


def wide_ensemble():
    assert bb.solve(ring(0.01), bb.condensate(ring(0), 10_000, "wigner", samples=64), TIMES).ok


def transformed():
    """Under jit and grad, in pieces, in a batch, and on other devices than its own."""
    state = bb.condensate(plane(0.02), 1000, ALL, samples=16)

    def depletion(g, state=state, **options):
        return bb.depletion(bb.solve(plane(g), state, TIMES, **options))[-1]

    two, expected = jax.devices()[1:3], depletion(0.02, devices=jax.devices()[:1])
    found = [depletion(0.02, progress=True), depletion(0.02, devices=two)]
    found += [jax.jit(lambda state: depletion(0.02, state, devices=two))(state)]
    found += [bb.map_devices(depletion, jnp.full(4, 0.02), state)[0]]
    np.testing.assert_allclose(found, expected, 1e-9)
    np.testing.assert_allclose(jax.grad(depletion)(0.02), (depletion(0.0201) - depletion(0.0199)) / 2e-4, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sampled", "lattice", "ensemble", "warm_and_lossy", "wide_ensemble", "transformed"])
def test_on_four_devices(name):
    command = [sys.executable, "-c", f"import {Path(__file__).stem} as tests; tests.{name}()"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run(command, cwd=Path(__file__).parent, env=environment, check=True, timeout=900)
