"""The solve lowers for a GPU without one, and never calls back to the host."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.fock.kernels import computed_once
from models import close, expects

pytestmark = pytest.mark.tiny
slow = pytest.mark.slow


def cuda_program(f, *arguments):
    return jax.jit(f).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def callbacks(program):
    return re.findall(r"custom_call @\w*callback\w*|stablehlo\.(?:send|recv|infeed|outfeed)", program)


def branches(program):
    """Less those whose index is a constant, as that of the platform is. The compiler removes them."""
    of_platform = program.count("}) : (tensor<i32>) -> tensor<i32>")
    return len(re.findall(r'"stablehlo.(?:case|if)"\(%(?!c)', program)) - of_platform


def trips(program):
    """The lengths of the loops that have a fixed one."""
    return [int(x) for x in re.findall(r"cond \{\s*%\w+ = stablehlo.constant dense<(\d+)>", program)]


def rough_products(program):
    """Those that a GPU would take with three digits."""
    return [x for x in re.findall(r"stablehlo.dot_general.*", program) if "f32" in x and "HIGHEST" not in x]


def trap(g, points=32, dimensions=3):
    grid = bb.ProductGrid(*[bb.FourierGrid(points, -6, 6)] * dimensions)
    return bb.GridSystem(grid, lambda *point: sum(x**2 for x in point[:-1]) / 2, bb.Contact(g))


def lattice(u):
    return bb.bose_hubbard(200, J=lambda t: np.exp(0.2j) * (1 + u * t), U=u, periodic=True)


def ended(system, state, **options):
    return (bb.solve(system, state, [0, 1], **options).state.coefficients ** 2).sum()


@pytest.mark.parametrize(
    "order, correction",
    [
        (2, bb.EomCorrection()),
        pytest.param(3, bb.PositivityFlow(), marks=slow),
        pytest.param(2, bb.Purification(0.5, max_iterations=10), marks=slow),
        pytest.param(3, bb.CumulantDamping(), marks=slow),
        pytest.param("full", None, marks=slow),
    ],
)
def test_solve_and_gradient_lower_for_cuda(order, correction):
    def loss(g):
        potential = bb.Drive(lambda x, t: x**2 * jnp.where(t < 0.3, 0.5, g), breaks=[0.3])
        system = bb.GridSystem(bb.FourierGrid(16, -5, 5), potential, bb.Contact(g))
        closure = bb.UrsellClosure() if isinstance(correction, bb.CumulantDamping) else None
        state = bb.condensate(system, 6, order, modes=2)
        result = bb.solve(system, state, np.linspace(0, 1, 3), closure=closure, correction=correction)
        return bb.depletion(result)[-1]

    for f in (loss, jax.grad(loss)):
        program = cuda_program(f, 0.2)
        assert "stablehlo.while" in program and "cusolver" in program and not callbacks(program)


def test_the_search_finds_a_callback_where_there_is_one():
    def loss(u):
        system = bb.bose_hubbard(2, U=u)
        return bb.solve(system, bb.condensate(system, 6, 2), [0, 1], correction=bb.Purification(0.5, norm=1)).energy

    assert callbacks(jax.jit(loss).lower(0.1).as_text())


@pytest.mark.parametrize(
    "sites, order", [(4, 3), pytest.param(16, "wigner", marks=slow), pytest.param(16, 2, marks=slow)]
)
def test_a_gpu_gets_no_branch_that_only_serves_a_cpu(sites, order):
    def rate(u):
        system = bb.bose_hubbard(sites, U=u)
        closure = None if order == "wigner" else bb.UrsellClosure()
        return bb.derivative(system, bb.condensate(system, 100, order), closure=closure).rate.coefficients

    assert branches(jax.jit(rate).lower(0.1).as_text()) > 0 == branches(cuda_program(rate, 0.1))


def test_a_gpu_gets_no_hidden_ones_to_overwrite():
    assert "optimization_barrier" in jax.jit(computed_once).lower(jnp.zeros(3)).as_text()
    assert "optimization_barrier" not in cuda_program(computed_once, jnp.zeros(3))


def test_a_gpu_takes_all_columns_together_and_never_branches():
    system = trap(0.1, 64, 2)
    state = bb.condensate(system, 1000, "bogoliubov", samples=37)
    lowered = jax.jit(lambda g: ended(trap(g, 64, 2), state, precision="single")).trace(0.1)
    on_cpu, on_gpu = (lowered.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda"))
    assert trips(on_gpu) == [2] and len(trips(on_cpu)) > 1  # Over the save times, and on a CPU over the blocks.
    assert branches(on_cpu) > 0 == branches(on_gpu)
    assert "complex<f32>>" in on_gpu and not rough_products(on_gpu) and not callbacks(on_gpu)


@slow
@pytest.mark.parametrize("order", ["bogoliubov", "wigner"])
def test_hopping_stays_sparse_on_a_gpu(order):
    state = bb.condensate(lattice(0.0), 1000, order, samples=64)  # All the columns would have the shape of h.
    program = cuda_program(lambda u: ended(lattice(u), state, precision="single"), 0.1)
    assert max(trips(program)) < 50 and not branches(program)  # The stages of a step, and the survey of the drive.
    assert not re.findall(r"stablehlo.dot_general.*tensor<200x200xf32>", program)


@slow
def test_a_gpu_takes_all_samples_of_a_lossy_ensemble_together():
    state, loss = bb.condensate(trap(0.1, 64, 2), 10_000, "wigner", samples=104), bb.Loss(1e-3, 2)
    program = cuda_program(lambda g: bb.solve(trap(g, 64, 2), state, [0, 0.1], dissipation=loss).atoms, 0.1)
    assert max(trips(program)) <= 2 and not branches(program) and not callbacks(program)  # Over the save times.


@slow
def test_it_stays_sparse_for_all_the_columns_too():
    def cubic_products(system):
        state = bb.condensate(system(0.0), 1000, "bogoliubov")
        program = cuda_program(lambda u: ended(system(u), state, precision="single"), 0.1)
        return re.findall(r"stablehlo.dot_general.*200x200xf32>, tensor<(?:\d+x)?200x200xf32>\)", program)

    assert not cubic_products(lattice)
    assert cubic_products(lambda u: bb.ModeSystem(np.ones((200, 200)), u * np.ones(200)))


@slow
@pytest.mark.parametrize("order", [1, "bogoliubov", "wigner"])
def test_a_gradient_in_single_precision_keeps_all_digits_of_its_products(order):
    state = bb.condensate(lattice(0.0), 1000, order)
    assert not rough_products(cuda_program(jax.grad(lambda u: ended(lattice(u), state, precision="single")), 0.1))
    assert rough_products(cuda_program(lambda x: x @ x, np.eye(3, dtype=np.float32)))


@slow
def test_a_ground_state_does_so_too():
    def depletion(g):
        system = trap(g, 32, 1)
        return bb.depletion(bb.ground_state(system, 100, "bogoliubov", samples=4, precision="single"))

    program = cuda_program(jax.grad(depletion), 0.1)
    assert "xf32>" in program and not rough_products(program)


def test_a_wrong_width_of_the_hopping_gives_no_number():
    ring = np.roll(np.eye(40), 1, 0)
    assert bb.base.width_of(ring + ring.T) == 3
    close(bb.base.banded(ring + ring.T, 3).apply(np.arange(40.0)), (ring + ring.T) @ np.arange(40.0))
    assert np.isnan(bb.base.banded(np.ones((40, 40)), 3).apply(np.ones(40))).all()


def _attractive_ring():
    return bb.ground_state(bb.bose_hubbard(8, U=-0.3, potential=np.cos(np.arange(8)), periodic=True), 20, 1).density()


def _sampled_quench():
    state = bb.ground_state(trap(0.05, 96, 2), 1000, "bogoliubov", samples=3)
    return bb.solve(trap(0.06, 96, 2), state, [0, 0.02]).state.density()


def _on_lattice(order):
    return bb.solve(lattice(0.002), bb.condensate(lattice(0.0), 1000, order), [0, 0.3]).state.density()


@slow
@expects("edge", "momentum", "healing")
@pytest.mark.parametrize(
    "run",
    [_attractive_ring, _sampled_quench, *(partial(_on_lattice, order) for order in (1, "bogoliubov", "wigner"))],
    ids=["starts", "sampled", "order 1", "bogoliubov", "wigner"],
)
def test_the_branches_for_a_gpu_give_the_numbers_of_the_cpu(monkeypatch, run):
    expected = run()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    monkeypatch.setattr(bb.base.blocks, "gpu_room", lambda: 2**36)
    jax.clear_caches()
    found = run()
    jax.clear_caches()
    close(found, expected, 1e-9)
