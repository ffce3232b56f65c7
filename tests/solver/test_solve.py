import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, dimer, expects, imbalance, small_trap

TIMES = np.linspace(0, 10, 11)


@expects("condensate")
def test_blow_up_keeps_what_was_computed():
    times = np.linspace(0, 100, 201)
    result = bb.solve(*dimer(10, 6), times, closure=bb.ClusterClosure())
    assert not result.ok and 57 < result.t_end < 61 and result.steps < 5000
    assert "blew up" in result.message and "PositivityFlow" in result.message
    good = times <= result.t_end
    for series in (result.energy, result.rdm(2), result.density(), result.steps_per_interval):
        assert np.isfinite(series[good]).all() and np.isnan(series[~good]).all()
    close(result.state.rdm(6), result.rdm(6)[good.sum() - 1])


def test_a_drive_that_turns_nan_stops_the_run():
    system = bb.bose_hubbard(2, U=lambda t: 0.01 * jnp.sqrt(3.5 - t))
    for options in ({}, {"dt": 0.05}):
        result = bb.solve(system, dimer()[1], TIMES, **options)
        assert result.t_end == 3 and "NaN" in result.message


def test_running_out_of_steps():
    result = bb.solve(*dimer(), TIMES, max_steps=40)
    assert result.steps == 40 and not result.ok and "max_steps" in result.message


def test_continuing_and_progress_give_the_same_run(capsys):
    system, state = dimer()
    whole = bb.solve(system, state, TIMES)
    assert whole.steps == whole.steps_per_interval.sum()
    close(bb.solve(system, whole.state_at(5), TIMES + 5).rdm(2)[5], whole.state.rdm(2), 1e-9)
    close(bb.solve(system, state, TIMES, progress=True).rdm(2), whole.rdm(2), 1e-9)
    assert "100%" in capsys.readouterr().err


def test_new_numbers_do_not_recompile(caplog):
    def run(particles, g, scale):
        system = bb.GridSystem(bb.HarmonicGrid(24), lambda x, t: scale * x**2 + x * jnp.sin(scale * t), bb.Contact(g))
        return bb.solve(system, bb.condensate(system, particles, 2, modes=2), scale * TIMES / 10)

    first = run(10, 0.1, 0.5)
    with jax.log_compiles():
        second = run(1000, 0.002, 0.6)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
    assert second.ok and second.energy[0] > 10 * first.energy[0]


def test_a_drive_keeps_the_values_that_its_variables_had():
    def hopping(t):
        return rate * t

    systems = []
    for rate in (0.1, 0.2):  # noqa: B007
        systems.append(bb.bose_hubbard(2, J=hopping))
    for system, value in zip(systems, (0.1, 0.2)):
        close(imbalance(bb.solve(system, dimer()[1], TIMES)), np.cos(value * TIMES**2), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("inside", [jnp.less, jnp.less_equal])
def test_a_short_pulse_is_not_stepped_over(inside):
    pulse = bb.Drive(lambda t: jnp.where(inside(3.0, t) & inside(t, 3.0001), 5000.0, 0.0), breaks=(3.0, 3.0001))
    result = bb.solve(bb.bose_hubbard(2, J=pulse), dimer()[1], TIMES)
    close(imbalance(result), np.where(TIMES > 3, np.cos(1.0), 1), 1e-8)


def test_fixed_steps_converge_at_the_order_of_the_solver():
    exact = bb.solve(*dimer(), TIMES).state.rdm(2)
    runs = [bb.solve(*dimer(), TIMES, dt=dt, solver=diffrax.Bosh3()) for dt in (0.02, 0.01)]
    errors = [abs(run.state.rdm(2) - exact).max() for run in runs]
    assert [run.steps for run in runs] == [500, 1000]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)


def test_implicit_solver():
    result = bb.solve(*dimer(), TIMES, solver=diffrax.Kvaerno5(), rtol=1e-8)
    close(result.rdm(1), bb.solve(*dimer(), TIMES).rdm(1), 1e-5)


@pytest.mark.slow
def test_gradient_of_free_tunnelling():
    def final(hopping):
        return imbalance(bb.solve(bb.bose_hubbard(2, J=hopping), dimer()[1], TIMES))[-1]

    close(jax.grad(final)(0.7), -20 * np.sin(14), 1e-7)


LATTICE = bb.bose_hubbard(2)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: bb.condensate(LATTICE, 3, 4), "order = 4 is above particles = 3"),
        (lambda: bb.condensate(LATTICE, 2.5, 2), "particles must be a whole number"),
        (lambda: bb.condensate(LATTICE, 3, "ful"), '"full"'),
        (lambda: bb.condensate(LATTICE, 3, 2, orbital=[1, 0, 0]), "orbital has shape"),
        (lambda: bb.condensate(LATTICE, 3, 2, orbital=[0, 0]), "zero"),
        (lambda: bb.condensate(small_trap(), 3, 2), "modes"),
        (lambda: bb.condensate(small_trap(), 3, 2, modes=25), "more orbitals than the grid's 24 points"),
        (lambda: bb.condensate(bb.bose_hubbard(20), 100, 8), "Order 8 on 20 modes.*GiB.*Lower the order"),
        (lambda: bb.condensate(bb.bose_hubbard(300), 10**6, "full"), "too large.*Lower particles"),
        (lambda: bb.from_rdm(LATTICE, np.eye(3), 5), "trace 3"),
        (lambda: bb.from_rdm(bb.bose_hubbard(3), np.eye(4) / 4, 5), "size 3, 6, 10"),
        (lambda: bb.from_rdm(LATTICE, [[1, 1], [0, 0]], 5), "rho is not Hermitian"),
        (lambda: bb.from_rdm(small_trap(), np.eye(2) / 2, 5, orbitals=np.ones((24, 2))), "not orthonormal"),
        (lambda: bb.solve(*dimer(), [0, 2, 1]), "2 is followed by 1"),
        (lambda: bb.solve(*dimer(), [0, np.nan]), "times is not finite"),
        (lambda: bb.solve(*dimer(), TIMES, dt=-1), "dt must be greater than 0"),
        (lambda: bb.solve(*dimer(), TIMES, closure=bb.ClusterClosure), "closure must be"),
        (lambda: bb.solve(*dimer(), TIMES, solver=diffrax.Euler()), "Give dt"),
        (lambda: bb.solve(bb.bose_hubbard(3), dimer()[1], TIMES), "Build the state for this system"),
        (lambda: bb.solve(bb.ModeSystem(lambda t: jnp.array([[0, t], [0, 0]]), [0, 0]), dimer()[1], TIMES), "h at t"),
        (lambda: dimer()[1].rdm(3), "highest is 2"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
