"""The solve lowers for a GPU without one, and never calls back to the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb

slow = pytest.mark.slow


def cuda_program(f, *arguments):
    return jax.export.export(jax.jit(f), platforms=["cuda"])(*arguments).mlir_module()


def callbacks(program):
    return re.findall(r"custom_call @\w*callback\w*|stablehlo\.(?:send|recv|infeed|outfeed)", program)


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

    def branches(program):
        """Less the choices of the platform. Their index is a constant, so the compiler removes them."""
        return program.count("}, {") - program.count("}) : (tensor<i32>) -> tensor<i32>")

    assert branches(jax.jit(rate).lower(0.1).as_text()) > 0 == branches(cuda_program(rate, 0.1))
