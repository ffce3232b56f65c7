from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from models import close, expects

slow = pytest.mark.slow


def quench(grid, mass=1.0, **options):
    system = bb.GridSystem(grid, lambda x, t: x**2 / 2, bb.Contact(0.3), mass=mass)
    start = bb.GridSystem(grid, lambda x, t: x**2 / 2, bb.Contact(0.0))
    state = bb.thermal_state(start, 10, 2, 0.5, modes=2)
    return bb.solve(system, state, [0, 0.5], **options)


@expects("orbitals")
@slow
@pytest.mark.parametrize("kind", [bb.SineGrid, bb.FourierGrid])
def test_a_fine_grid_takes_few_steps_for_the_same_answer(kind):
    grid = kind(400, -8, 8)
    ours, explicit = quench(grid), quench(grid, solver=diffrax.Dopri8(), rtol=1e-12)
    assert ours.steps < explicit.steps / 4
    close(bb.trace_distance(ours, explicit, 2), 0, 1e-7)


@expects("orbitals")
@slow
def test_it_is_differentiable():
    def width(mass):
        return bb.expectation(quench(bb.FourierGrid(256, -8, 8), mass, rtol=1e-10), lambda x: x**2)[-1]

    assert jax.grad(width)(1.1) == pytest.approx((width(1.1001) - width(1.0999)) / 2e-4, rel=1e-5)


def ring(points, potential):
    return bb.GridSystem(bb.FourierGrid(points, 0, 2 * np.pi), potential, bb.Contact(0.0))


def share(system, momentum, duration, chosen, modes=1, **options):
    """One orbital is a mean field, which takes split steps. Two take Lawson's."""
    state = bb.condensate(system, 1, 1, modes=modes, orbital=lambda x: np.exp(1j * momentum * x))
    result = bb.solve(system, state, [0, duration], max_steps=20_000, **options)
    assert result.ok
    return bb.expectation(result.state, bb.OfMomentum(lambda p: 1.0 * chosen(p)))


@expects("edge")
@pytest.mark.parametrize(
    "points, depth, k, duration, options",
    [(128, 0.1, 30, 30, {"rtol": 1e-4}), pytest.param(256, 1e-4, 40, 3e4, {"modes": 2}, marks=slow)],
)
def test_bragg_reflection_is_not_withheld(points, depth, k, duration, options):
    system = ring(points, lambda x, t: depth * np.cos(2 * k * x))
    close(share(system, k, duration, lambda p: p < 0, **options), np.sin(1.5) ** 2, 1e-3)


@expects("edge")
@slow
def test_nor_is_a_resonance_with_a_drive_or_of_a_part_of_the_orbital():
    moving = ring(128, lambda x, t: 0.05 * jnp.cos(40 * x - 800 * t))
    close(share(moving, 0, 20, lambda p: p > 20, rtol=1e-4), np.sin(0.5) ** 2, 2e-3)
    # Half of this orbital is at rest, so its mean kinetic energy is not that of the resonance.
    weak = ring(128, lambda x, t: 0.01 * np.cos(60 * x))
    state = bb.condensate(weak, 1, 1, modes=1, orbital=lambda x: 1 + np.exp(30j * x))
    late = bb.solve(weak, state, [0, 300], rtol=1e-4).state
    close(bb.expectation(late, bb.OfMomentum(lambda p: 1.0 * (p < -5))), np.sin(1.5) ** 2 / 2, 2e-3)


def response(points, k, adjoint):
    """d⟨cos kx⟩/da at t = 1 in a box, under V = a cos kx at a = 0, and the same from differences."""

    def box(a):
        return bb.GridSystem(bb.SineGrid(points, -8, 8), lambda x, t: a * np.cos(k * x), bb.Contact(0.001))

    def mean(a, **options):
        return bb.expectation(bb.solve(box(a), state, [0, 1], **options).state, lambda x: np.cos(k * x))

    state = bb.ground_state(box(0.0), 100, 1, modes=1)
    derivative = jax.grad if adjoint is None else jax.jacfwd
    return derivative(partial(mean, adjoint=adjoint))(0.0), (mean(1e-4, rtol=1e-13) - mean(-1e-4, rtol=1e-13)) / 2e-4


@expects("edge")
@pytest.mark.parametrize(
    "adjoint", [diffrax.ForwardMode(), *(pytest.param(x, marks=slow) for x in (None, diffrax.DirectAdjoint()))]
)
@pytest.mark.slow
def test_nothing_is_withheld_from_a_derivative(adjoint):
    close(response(128, 8, adjoint), -2.06256, 1e-5)


@expects("edge")
@slow
@pytest.mark.parametrize("points, k", [(128, 22), (64, 10), (64, 12)])
def test_a_derivative_follows_the_fastest_states_of_any_grid(points, k):
    ours, differences = response(points, k, diffrax.ForwardMode())
    close(ours / differences, 1, 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("order, modes", [("bogoliubov", None), (2, 2)])
def test_a_traced_interaction_takes_the_same_steps(order, modes):
    def trap(g):
        return bb.GridSystem(bb.FourierGrid(128, -20, 20), lambda x, t: x**2 / 2, bb.Contact(g))

    def steps(g):
        return bb.solve(trap(g), state, [0, 0.5]).steps

    state = bb.condensate(trap(0.0), 100, order, modes=modes)
    assert jax.jit(steps)(0.02) == steps(0.02)
