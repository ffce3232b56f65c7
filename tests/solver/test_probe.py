"""Derivatives are under error control, and one that cannot be had is refused."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, small_trap

slow = pytest.mark.slow
FORWARD = {"adjoint": diffrax.ForwardMode()}


def population(u, correction, end=100, sites=2, **options):
    system = bb.bose_hubbard(sites, U=u)
    state = bb.condensate(system, 10, 2, orbital=np.eye(sites)[0])
    return bb.solve(system, state, np.linspace(0, end, 11), correction=correction, **options).rdm(1)[-1, 0, 0].real


@slow
@pytest.mark.parametrize("derivative, options", [(jax.grad, {}), (jax.jacfwd, FORWARD)], ids=["reverse", "forward"])
def test_the_gradient_through_the_eom_correction(derivative, options):
    found = derivative(population)(0.2 / 9, bb.EomCorrection(), **options)
    assert found == pytest.approx(2.198, rel=0.01)


@slow
def test_on_three_sites_it_equals_differences_of_tight_runs():
    def run(u, **options):
        return population(u, bb.EomCorrection(), 6, 3, **options)

    right = (run(0.0801, rtol=1e-11) - run(0.0799, rtol=1e-11)) / 2e-4
    assert jax.jacfwd(run)(0.08, **FORWARD) == pytest.approx(right, rel=0.01)


@slow
def test_a_fixed_step_that_is_unstable_for_the_derivative_is_refused():
    def run(u, dt):
        return population(u, bb.PositivityFlow(), dt=dt)

    with pytest.raises(ValueError, match="dt is unstable for the derivative"):
        jax.grad(run)(0.2 / 9, 0.01)
    compiled = jax.jit(jax.value_and_grad(run))
    value, slope = compiled(0.2 / 9, 0.01)
    assert value == pytest.approx(0.271, abs=1e-3) and np.isnan(slope)
    assert compiled(0.2 / 9, 0.002)[1] == pytest.approx(1.547, rel=0.01)


def test_so_is_one_that_a_state_at_rest_does_not_feel():
    def response(tilt, dt):
        system = bb.ModeSystem(jnp.array([[0, tilt], [tilt, 50.0]]), np.zeros(2))
        result = bb.solve(system, bb.condensate(system, 5, 1, orbital=[1, 0]), [0, 2], dt=dt, **FORWARD)
        return result.rdm(1)[-1, 0, 1].real, result

    slope = jax.jit(jax.jacfwd(response, has_aux=True))
    unstable, result = slope(0.0, 0.1)
    assert np.isnan(unstable) and "dt is unstable" in result.warnings[-1]
    close(slope(0.0, 0.002)[0], (np.cos(100) - 1) / 50, 1e-7)


def tunnelled(hopping):
    system = bb.bose_hubbard(2, J=hopping)
    return 10 * bb.solve(system, bb.condensate(system, 10, 1, orbital=[1, 0]), [0, 1]).density()[-1, 1]


def test_a_jump_at_a_linear_comparison_needs_no_breaks():
    slope = jax.grad(lambda end: tunnelled(lambda t: jnp.where(t < end, 1.0, 0.0)))(0.55)
    close(slope, 10 * np.sin(1.1), 1e-7)


@slow
def test_nor_does_a_pulse_between_two_of_them():
    def run(width):
        return tunnelled(lambda t: 1e5 * ((t > 0.3) & ((t - 0.3) / width <= 1)))

    value, slope = jax.jit(jax.value_and_grad(run))(4e-6)
    close([value, slope / 1e5], [10 * np.sin(0.4) ** 2, 10 * np.sin(0.8)], 1e-6)


@slow
def test_any_other_jump_that_moves_is_refused_unless_it_is_named():
    def hopping(end):
        return lambda t: jnp.where(t**2 < end**2, 1.0, 0.0)

    for breaks in ((), [0.55]):
        with pytest.raises(ValueError, match="breaks of a Drive"):
            jax.grad(lambda end, breaks=breaks: tunnelled(bb.Drive(hopping(end), breaks)))(0.55)
    close(jax.grad(lambda end: tunnelled(bb.Drive(hopping(end), [end])))(0.55), 10 * np.sin(1.1), 1e-7)
    # One that stays where it is does no harm, and nor does a kink that moves.
    close(jax.grad(lambda size: tunnelled(lambda t: size * hopping(0.55)(t)))(1.0), 5.5 * np.sin(1.1), 1e-6)
    kinked = jax.grad(lambda end: tunnelled(lambda t: jnp.where(t**2 < end**2, end - t, 0.0)))(0.55)
    close(kinked, 5.5 * np.sin(0.55**2), 1e-4)


def second_by_differences(f, x, step=1e-4):
    slope = jax.jit(jax.grad(f))
    return (slope(x + step) - slope(x - step)) / (2 * step)


@slow
@pytest.mark.parametrize("sites, order", [(24, 1), (30, "bogoliubov")])
def test_the_hessian_by_the_hopping_of_a_long_ring(sites, order):
    def density(hopping):
        system = bb.bose_hubbard(sites, J=hopping, U=0.01, periodic=True)
        state = bb.condensate(system, 100, order, orbital=np.exp(-((np.arange(sites) - 5) ** 2) / 4 + 0.3j))
        return bb.solve(system, state, [0, 1], dt=0.05).density()[-1, 5]

    close(jax.hessian(density)(1.0), second_by_differences(density, 1.0), 1e-7)


def test_the_hessian_of_a_wigner_depletion():
    system = bb.GridSystem(bb.FourierGrid(16, -5, 5), lambda x, t: x**2 / 2, bb.Contact(0.0))
    state = bb.condensate(system, 100, "wigner", samples=32)

    def after_potential_step(momentum):
        return bb.depletion(bb.pulse(state, lambda x: jnp.exp(1j * momentum * x)))

    close(jax.hessian(after_potential_step)(0.3), 0, 1e-6)


@slow
def test_the_hessian_of_a_distance_between_different_orbitals():
    system = small_trap()

    def distance(shift):
        a, b = (bb.condensate(system, 5, 1, orbital=lambda x, s=s: jnp.exp(-((x - s) ** 2) / 2)) for s in (0, shift))
        return bb.trace_distance(a, b)

    close(jax.hessian(distance)(0.7), jax.hessian(lambda s: jnp.sqrt(1 - jnp.exp(-(s**2) / 2)))(0.7), 1e-8)


@slow
def test_the_hessian_of_a_thermal_state_is_right_or_refused():
    def first(temperature, order):
        system = bb.bose_hubbard(3, U=0.05, potential=[0, 0.3, 0.7])
        return bb.thermal_state(system, 6 if order == 2 else 500, order, temperature).density()[0]

    close(jax.hessian(first)(1.5, 2), second_by_differences(lambda t: first(t, 2), 1.5), 1e-7)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(first)(1.5, "bogoliubov")


@slow
def test_a_chaotic_run_says_that_it_has_no_gradient():
    def run(u, end):
        system = bb.bose_hubbard(3, U=u)
        return bb.solve(system, bb.condensate(system, 100, 1, orbital=[1, 0, 0]), [0, end]).density()[-1, 0]

    close(jax.grad(run)(0.035, 5.0), (run(0.035001, 5.0) - run(0.034999, 5.0)) / 2e-6, 1e-2)
    with pytest.raises(ValueError, match="amplifies small changes"):
        jax.grad(run)(0.035, 100.0)


@pytest.mark.slow
def test_a_purification_that_does_not_converge_has_no_derivative():
    def population(u, end):
        system = bb.bose_hubbard(3, U=u, potential=np.array([0.05512671, 0.01787377, -0.10738587]))
        orbital = [0.98472448 + 0.07238756j, 0.11223919 + 0.16576115j, 0.14970938 + 0.03210415j]
        state = bb.condensate(system, 12, 2, orbital=orbital)
        result = bb.solve(system, state, [0, end], correction=bb.Purification(0.5), adjoint=diffrax.ForwardMode())
        return result.rdm(1)[-1, 0, 0].real

    # The first purification is at t = 0.5.
    u, value = 0.0553585, jax.jit(population, static_argnums=1)
    close(jax.jacfwd(population)(u, 0.4), (value(u + 1e-5, 0.4) - value(u - 1e-5, 0.4)) / 2e-5, 1e-5)
    with pytest.raises(ValueError, match="purification did not converge"):
        jax.jvp(lambda u: population(u, 1.0), (u,), (1.0,))
