"""Calls that differ only in their numbers, or in how many times they save, share their programs."""

import contextlib

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.solver import running as streaming
from models import close

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: COMPILED.append(details["fun_name"]) if event.endswith("compile_duration") else None
)
RING = bb.bose_hubbard(3, np.exp(0.3j), 0.02, periodic=True)
TRAP = bb.GridSystem(bb.FourierGrid(32, -6, 6), lambda x, t: x**2 / 2 + 0.1 * x * t, bb.Contact(0.01))


@contextlib.contextmanager
def compiling_nothing():
    assert COMPILED  # The first call was heard.
    COMPILED.clear()
    yield
    assert COMPILED == []


@pytest.mark.parametrize(
    "system, order, state, options",
    [
        (RING, 2, {"orbital": [2, 1, 1j]}, {"closure": bb.ClusterClosure(), "pulses": {0.3: np.diag([1, 1j, 1])}}),
        (TRAP, 1, {}, {}),
        pytest.param(RING, "full", {}, {}, marks=pytest.mark.slow),
        pytest.param(RING, "wigner", {"samples": 64}, {}, marks=pytest.mark.slow),
        pytest.param(TRAP, 3, {"modes": 3}, {}, marks=pytest.mark.slow),
        pytest.param(TRAP, "bogoliubov", {}, {}, marks=pytest.mark.slow),
    ],
)
def test_other_save_times_and_a_progress_bar_compile_nothing(system, order, state, options):
    state = bb.condensate(system, 20, order, **state)
    first = bb.solve(system, state, np.linspace(0, 0.5, 3), **options)
    with compiling_nothing():
        many = bb.solve(system, state, np.linspace(0, 0.5, 601), **options)  # They take several windows.
        shown = bb.solve(system, state, np.linspace(0, 0.5, 7), progress=True, **options)
    close(np.asarray(many.states.coefficients)[::300], first.states.coefficients, 1e-4)  # Their steps differ.
    close(shown.energy[::3], first.energy, 1e-4)


def test_windows_give_what_one_program_gives_also_after_a_failure(monkeypatch):
    monkeypatch.setattr(streaming, "_MOST_STOPS", 4)
    state, times = bb.condensate(RING, 20, 2, orbital=[2, 1, 1j]), np.linspace(0, 3, 16)

    def solved(state):
        return bb.solve(RING, state, times, max_steps=14, observe={"depletion": bb.depletion})

    windowed, whole = solved(state), jax.jit(solved)(state)
    assert times[4] < windowed.t_end == whole.t_end < times[-1]
    close(windowed.states.coefficients, whole.states.coefficients, 1e-10)
    np.testing.assert_allclose(windowed.observables["depletion"], whole.observables["depletion"], atol=1e-10)
    np.testing.assert_array_equal(windowed.steps_per_interval, whole.steps_per_interval)


def test_a_second_fit_compiles_nothing():
    def fitted(coupling, steps):
        system = bb.bose_hubbard(2, U=coupling)
        exact = bb.solve(system, bb.condensate(system, 6, "full", orbital=[1, 0]), np.linspace(0, 2, 5))
        return bb.fit_closure(bb.LearnedClosure(2, width=4, depth=1), [exact], steps=steps), exact

    fitted(0.1, 3)
    with compiling_nothing():
        closure, exact = fitted(0.2, 25)
    assert bb.closure_error(closure, exact, 2).max() < bb.closure_error(bb.ClusterClosure(), exact, 2).max() / 2


def test_a_second_embed_compiles_nothing():
    def embedded(orbital):
        state = bb.solve(RING, bb.condensate(RING, 20, 2, orbital=orbital), [0, 0.1]).state
        return bb.embed(bb.bose_hubbard(8), state)

    embedded([1, 0, 0])
    with compiling_nothing():
        embedded([1, 1, 0])
