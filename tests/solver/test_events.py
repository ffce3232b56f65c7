"""Pulses, spikes and functions of the place act where and when they were meant to."""

import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from models import close

FLIP = [[0, 1], [1, 0]]
STILL = bb.bose_hubbard(2, J=0.0)


def left():
    return bb.condensate(STILL, 10, 1, orbital=[1, 0])


@pytest.mark.parametrize("index", [3, 4, 6, 7])
def test_the_state_that_is_saved_at_a_pulse_is_the_one_before_it(index):
    result = bb.solve(STILL, left(), np.linspace(0, 1, 11), pulses={index / 10: FLIP})
    close(result.density()[:, 1], np.arange(11) > index)


def test_a_closing_pulse_acts_on_the_last_state(tmp_path):
    result = bb.solve(STILL, left(), np.linspace(0, 0.3 * 3, 11), pulses={0.9: FLIP})
    result.save(tmp_path / "run.h5")
    for found in (result, bb.load(tmp_path / "run.h5")):
        close(found.density()[-1], [1, 0])
        close(found.state.density(), [0, 1])


@pytest.mark.parametrize("t", [-0.1, 1.5])
def test_a_pulse_outside_the_run_is_refused(t):
    with pytest.raises(ValueError, match="outside the run"):
        bb.solve(STILL, left(), [0, 1], pulses={t: FLIP})


def test_a_spike_in_a_table_is_found_wherever_it_is():
    for start in np.random.default_rng(0).uniform(1, 999, 40):
        points = np.array([0, start, start + 0.01, start + 0.02, 1000])
        table = bb.Table(points, [0, 0, 50, 0, 0])
        system = bb.bose_hubbard(2, J=lambda t, table=table: table(t))
        close(bb.solve(system, left(), [0, 1000]).density()[-1, 1], np.sin(0.5) ** 2, 1e-6)


@pytest.mark.slow
def test_so_is_one_in_a_long_trace_that_drives_a_spinor_through_other_units():
    points, values = np.linspace(0, 1e5, 200_001), np.zeros(200_001)
    values[77_777:77_781] = 500.0
    trace, part = bb.Table(points, values), bb.bose_hubbard(2, J=0.0)
    gas = bb.Spinor({"a": part, "b": part}, rabi=lambda t: trace(jnp.clip(1e3 * t, 0, 1e5)) * jnp.array(FLIP))
    result = bb.solve(gas, bb.condensate(gas, 10, 1, orbital=[1, 0], spin=[1, 0]), [0, 120])
    close(result.density()[-1, 1].sum(), np.sin(1.0) ** 2, 1e-6)


def test_a_function_of_the_place_may_have_a_default_for_t():
    grid = bb.FourierGrid(32, -8, 8)
    system = bb.GridSystem(grid, lambda x, t: x**2 / 2, bb.Contact(lambda x, t=0: 3.0 * (abs(x) > 6)))
    state, edge = bb.condensate(system, 100, 1), bb.Loss(lambda x, t=0: 5.0 * (abs(x) > 6))
    result = bb.solve(system, state, [0, 8], dissipation=edge)
    close(result.atoms, 100, 1e-4)
    close(result.energy, 50, 1e-4)


@pytest.mark.parametrize("build", [bb.Loss, bb.Contact, lambda f: bb.bose_hubbard(3, potential=f)])
def test_a_function_of_x_alone_is_not_taken_for_one_of_t(build):
    with pytest.raises(TypeError, match="is a function of x"):
        build(lambda x: 0.1 * x**2)
