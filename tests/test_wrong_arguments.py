"""Every public function answers an argument of the wrong kind with words, and never with a stray exception."""

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.diagnostics.record import more_points
from models import dimer

SYSTEM, TIMES = bb.bose_hubbard(2, U=0.02), [0, 0.1]
CLOSURE = bb.LearnedClosure(2, width=4, depth=1)


def calls(state, result):
    """Arguments that would work."""
    found = dict.fromkeys(
        [bb.depletion, bb.entropy, bb.cluster_norms, bb.fock_distribution, bb.g1, bb.g2, bb.density_covariance],
        (state,),
    )
    found |= dict.fromkeys([bb.momentum_distribution, bb.depleting_part], (state,))
    found |= dict.fromkeys([bb.energy, bb.derivative, bb.embed, bb.population_rates], (SYSTEM, state))
    found |= dict.fromkeys([bb.condensate, bb.ground_state], (SYSTEM, 4, 2))
    found |= dict.fromkeys([bb.expectation, bb.variance], (state, [1, 0]))
    found |= dict.fromkeys([bb.condition_matrix, bb.condition_spectrum], (state, "K"))
    found |= dict.fromkeys([bb.apply_closure, bb.closure_error], (CLOSURE, result, 2))
    return found | {
        bb.effective_hamiltonian: (SYSTEM, state),
        bb.solve: (SYSTEM, state, TIMES),
        bb.excitations: (SYSTEM, state, 1),
        bb.time_average: (SYSTEM, state, 1.0),
        bb.number_state: (SYSTEM, [2, 2], 2),
        bb.thermal_state: (SYSTEM, 4, 2, 1.0),
        bb.from_rdm: (SYSTEM, np.eye(2) / 2, 4),
        bb.from_wavefunction: (SYSTEM, [1, 0], 1, 1),
        bb.trace_distance: (state, state),
        bb.first_negative: (result, 1),
        bb.check_closure: (CLOSURE, 2, 2),
        bb.fit_closure: (CLOSURE, [result]),
        bb.train_closure: (CLOSURE, [(SYSTEM, result)], [(SYSTEM, result)]),
        bb.sweep: (lambda u: (SYSTEM, state), {"u": [1]}, TIMES),
        bb.plot: (result,),
        bb.load: ("result.h5",),
        bb.read_case: ("case.toml",),
    }


def test_each_argument_of_each_function():
    state = bb.condensate(SYSTEM, 4, "full")
    result, stray = bb.solve(SYSTEM, state, TIMES), []
    for function, arguments in calls(state, result).items():
        for position in range(len(arguments)):
            for wrong in (object(), [object()], [(result, SYSTEM)]):
                try:
                    function(*arguments[:position], wrong, *arguments[position + 1 :])
                    stray.append((function.__name__, position, "accepted"))
                except (TypeError, ValueError):
                    continue
                except Exception as error:
                    stray.append((function.__name__, position, repr(error)))
    assert stray == []


@pytest.mark.slow
def test_fit_closure_takes_the_pairs_of_train_closure():
    result = bb.solve(SYSTEM, bb.condensate(SYSTEM, 6, "full", orbital=[1, 0]), np.linspace(0, 5, 6))
    plain, paired = (bb.fit_closure(CLOSURE, runs, steps=2) for runs in ([result], [(SYSTEM, result)]))
    np.testing.assert_array_equal(*(bb.apply_closure(x, result, 2) for x in (plain, paired)))


def test_a_function_that_takes_other_arguments_is_told_which():
    grid, (system, state) = bb.HarmonicGrid(8), dimer()
    trap = bb.GridSystem(grid, lambda x, t: x**2, bb.Contact(0.1))
    calls = {
        "a function of x, but it would be called with the time": lambda: bb.Dipolar(lambda x, t: x),
        r"the time t alone.*\(s, t\)": lambda: bb.Dipolar(lambda s, t: s),
        r"g must work as a function of \(x, t\)": lambda: bb.Contact(lambda x, y, t: x).on(grid),
        r"the time t alone.*\(\)": lambda: bb.bose_hubbard(2, U=lambda: 1.0),
        "prepare must take.*modes": lambda: bb.converge(
            trap, lambda order: bb.condensate(trap, 100, order), [0, 1], order="bogoliubov"
        ),
        "one array for each coordinate": lambda: bb.condensate(trap, 10, 1, modes=1, orbital=lambda x, t: x),
        "the state alone": lambda: bb.solve(system, state, [0, 1], observe={"x": lambda state, t: t}),
    }
    for words, call in calls.items():
        with pytest.raises(TypeError, match=words):
            call()


@pytest.mark.parametrize("factor, words", [(1.001, "10% more points"), (1.45, "50% more"), (2.2, "3 times the points")])
def test_advice_on_the_points_is_rounded_up(factor, words):
    assert words in more_points(factor)
