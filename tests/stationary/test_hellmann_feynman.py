"""The energy of every variational ground state has the gradient ⟨∂H⟩, and a solve that fails gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.base.linalg import checked_solve
from models import close, expects, hamiltonian

slow = pytest.mark.slow
H, V = hamiltonian(np.random.default_rng(0), 3, 1.0)
PLANE = bb.ProductGrid(bb.HarmonicGrid(16), bb.HarmonicGrid(16))


def trap(g, grid=None, **how):
    return bb.GridSystem(grid or bb.HarmonicGrid(24), lambda *x: sum(y**2 for y in x[:-1]) / 2, bb.Contact(g), **how)


def lattices(g):
    return bb.Mixture({"a": bb.bose_hubbard(3, U=g), "b": bb.ModeSystem(H, g * V)}, {("a", "b"): 0.5 * g})


def traps(g):
    return bb.Mixture({"a": trap(g), "b": trap(2 * g, mass=2)}, {("a", "b"): bb.Contact(0.5 * g)})


def soliton(g):
    return bb.GridSystem(bb.FourierGrid(64, -8, 8), lambda x, t: 0 * x, bb.Contact(g))


PAIR = {"a": 30, "b": 20}
# The system, the parameter in which H is linear, and the arguments of ground_state.
KINDS = {
    "mean field": (lambda u: bb.bose_hubbard(5, U=u), 0.05, 100, 1, {}),
    "current": (lambda u: bb.bose_hubbard(3, J=-1, U=u, periodic=True), 0.003, 1000, 1, {}),
    "one site of six": (lambda u: bb.bose_hubbard(6, U=u, periodic=True), -0.01, 1000, 1, {}),
    "hopping": (lambda j: bb.bose_hubbard(12, J=j * np.exp(0.2j), U=0.01, periodic=True), 1.0, 1000, 1, {}),
    "full": (lambda g: bb.ModeSystem(H, g * V), 0.1, 6, "full", {}),
    "degenerate level": (lambda u: bb.bose_hubbard(3, J=-1, U=u, periodic=True), 0.3, 4, "full", {}),
    "truncated": (lambda g: bb.ModeSystem(H, g * V), 0.1, 6, 3, {}),
    "capped": (lambda u: bb.bose_hubbard(4, U=u), 1e-5, 10**6, 2, {}),
    "trap, mean field": (trap, 0.01, 1000, 1, {"modes": 1}),
    "trap, full": (trap, 0.1, 10, "full", {"modes": 3}),
    "trap, capped": (trap, 0.001, 1000, 2, {"modes": 2}),
    "free soliton": (soliton, -0.003, 1000, 1, {"modes": 1}),
    "vortex": (lambda g: trap(g, PLANE, rotation=0.7), 0.02, 1000, 1, {"modes": 1}),
    "mixture, mean field": (lattices, 0.01, PAIR, 1, {}),
    "mixture, full": (lattices, 0.1, {"a": 3, "b": 2}, "full", {}),
    "mixture, order 2": (lattices, 0.1, {"a": 3, "b": 2}, 2, {}),
    "trapped mixture": (traps, 0.01, PAIR, 2, {"modes": 2}),
}


@expects("edge", "momentum", "orbitals")
@pytest.mark.parametrize("kind", KINDS)
@slow
@pytest.mark.tiny
def test_the_gradient_of_the_energy(kind):
    build, value, particles, order, how = KINDS[kind]

    def energy(x):
        state = bb.ground_state(build(x), particles, order, **how)
        return bb.energy(build(x), state), state

    slope, state = jax.grad(energy, has_aux=True)(value)
    expected = (bb.energy(build(2 * value), state) - bb.energy(build(value), state)) / value
    print(f"{kind}: off by {abs(slope / expected - 1):.1e}")
    close(slope / expected, 1, 1e-6)
    if kind == "mean field":
        close(slope, 1058.86717, 1e-5)


@slow
def test_also_forward_under_jit_and_by_what_pins_a_soliton():
    def energy(depth):
        system = bb.GridSystem(
            bb.FourierGrid(64, -8, 8), lambda x, t: depth * np.cos(np.pi * x / 8), bb.Contact(-0.003)
        )
        state = bb.ground_state(system, 1000, 1, modes=1)
        return bb.energy(system, state), bb.expectation(state, lambda x: np.cos(np.pi * x / 8))

    for derivative in (jax.grad, jax.jacfwd):
        slope, expected = jax.jit(derivative(energy, has_aux=True))(0.0)
        close((slope - expected) / 1000, 0, 1e-6)


def test_a_solve_without_a_solution_gives_nan():
    def solve(diagonal):
        return checked_solve(lambda x: jnp.array(diagonal) * x, jnp.array([1.0, 2.0]), lambda x: x, 50)

    close(solve([2.0, 4.0]), 0.5)
    assert np.isnan(solve([2.0, 0.0])).all()
