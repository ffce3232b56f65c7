import diffrax
import jax
import pytest

import bbgky_jax as bb
from models import close

slow = pytest.mark.slow


def quench(grid, mass=1.0, **options):
    system = bb.GridSystem(grid, lambda x, t: x**2 / 2, bb.Contact(0.3), mass=mass)
    start = bb.GridSystem(grid, lambda x, t: x**2 / 2, bb.Contact(0.0))
    state = bb.thermal_state(start, 10, 2, 0.5, modes=2)
    return bb.solve(system, state, [0, 0.5], **options)


@pytest.mark.parametrize("kind", [bb.SineGrid, pytest.param(bb.FourierGrid, marks=slow)])
def test_a_fine_grid_takes_few_steps_for_the_same_answer(kind):
    grid = kind(400, -8, 8)
    ours, explicit = quench(grid), quench(grid, solver=diffrax.Dopri8(), rtol=1e-12)
    assert ours.steps < explicit.steps / 4
    close(bb.trace_distance(ours, explicit, 2), 0, 1e-7)


@slow
def test_it_is_differentiable():
    def width(mass):
        return bb.expectation(quench(bb.FourierGrid(256, -8, 8), mass, rtol=1e-10), lambda x: x**2)[-1]

    assert jax.grad(width)(1.1) == pytest.approx((width(1.1001) - width(1.0999)) / 2e-4, rel=1e-5)
