"""Gradients through solve, against central differences with fixed steps."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import bbgky_jax as bb
from bbgky_jax.base.linalg import negative_part, regularised_inverse
from bbgky_jax.corrections.constraints import smallest_change
from models import brute_rotation, close, dimer, expects, hamiltonian, hermitian, imbalance, mixed_rdm, noise, unitary

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
(H, V), PROBE, ORBITAL = hamiltonian(RNG, 3, 0.1), hermitian(RNG, 3), noise(RNG, 3)
TIMES = np.linspace(0, 1, 3)


def agrees(loss, point, step=1e-5):
    """Reverse mode equals forward mode, and both equal central differences, for each parameter."""
    point, forward_loss = np.array(point, float), lambda p: loss(p, diffrax.ForwardMode())
    reverse = jax.jit(jax.grad(lambda p: loss(p, None)))(point)
    both = jax.jit(lambda p: jax.jacfwd(lambda p: (forward_loss(p),) * 2, has_aux=True)(p))
    differences = np.array([both(point + d)[1] - both(point - d)[1] for d in step * np.eye(len(point))]) / (2 * step)
    assert np.abs(differences).min() > 1e-8, "a parameter has no effect, so it is not tested"
    np.testing.assert_allclose(reverse, both(point)[0], rtol=1e-8)
    np.testing.assert_allclose(reverse, differences, rtol=1e-5)


@pytest.mark.parametrize("order", [2, pytest.param(3, marks=slow), pytest.param("full", marks=slow)])
def test_fixed_basis_from_a_rotated_pure_condensate(order):
    """A coupling, a drive's amplitude and frequency, a jump time on and off a save time, and the state."""

    def loss(p, adjoint):
        h = bb.Drive(lambda t: H + PROBE * (p[1] * jnp.sin(p[2] * t) + (t > p[3]) - 0.5 * (t >= p[4])), breaks=p[3:5])
        system = bb.ModeSystem(h, p[0] * V)
        state = bb.condensate(system, 6, order, orbital=ORBITAL + p[5] * jnp.array([1j, 0, 0]))
        result = bb.solve(system, state, TIMES, dt=0.013, adjoint=adjoint)
        return bb.variance(result, PROBE)[-1] + bb.depletion(result)[-1] + bb.entropy(result)[-1] + result.energy[-1]

    agrees(loss, [1.0, 0.4, 2.0, 0.3, 0.5, 0.2])


@slow
@pytest.mark.parametrize(
    "order, correction", [(2, None), ("full", None), (3, bb.PositivityFlow(1.0)), (3, bb.CumulantDamping())]
)
def test_moving_orbitals_from_a_pure_condensate(order, correction):
    def loss(p, adjoint):
        potential = bb.Drive(lambda x, t: p[0] * x**2 + p[1] * x * (t > p[2]), breaks=[p[2]])
        system = bb.GridSystem(bb.HarmonicGrid(10), potential, bb.Contact(p[3]), mass=p[4])
        state = bb.condensate(system, 5, order, modes=3)
        options = {"dt": 0.0021, "regularisation": 1e-3, "correction": correction, "adjoint": adjoint}
        options["closure"] = bb.UrsellClosure() if isinstance(correction, bb.CumulantDamping) else None
        result = bb.solve(system, state, TIMES / 2, **options)
        return bb.expectation(result, lambda x: x + x**2)[-1] + bb.depletion(result)[-1] + bb.g2(result, at=4)[-1, 5]

    agrees(loss, [0.6, 0.3, 0.2, 0.4, 1.1])


def indefinite(order):
    rho = mixed_rdm(np.random.default_rng(1), 3, order, rank=30)
    values, vectors = np.linalg.eigh(rho)
    rho = rho - (values[0] + 0.004) * np.outer(vectors[:, 0], vectors[:, 0].conj())
    return rho / np.trace(rho)


CORRECTIONS = {
    "eom": (2, lambda p: bb.EomCorrection(2 * p[0], -1e-3 * p[1], 1e-2 * p[2])),
    "flow": (3, lambda p: bb.PositivityFlow(p[0], 0.3 * p[1], pair_weight=5, width=0.1 * p[2])),
    "purification": (2, lambda p: bb.Purification(0.25, max_iterations=8)),
}


@slow
@pytest.mark.parametrize("name", CORRECTIONS)
def test_through_corrections(name):
    """A coupling, the initial RDM, N, and the correction's own settings."""
    order, make = CORRECTIONS[name]
    rho, other = indefinite(order), mixed_rdm(np.random.default_rng(2), 3, order)

    def loss(p, adjoint):
        system = bb.ModeSystem(H, p[0] * V)
        state = bb.from_rdm(system, rho + p[1] * (other - rho), p[2])
        result = bb.solve(system, state, TIMES, dt=0.011, correction=make(p[3:]), adjoint=adjoint)
        return jnp.vdot(other, result.rdm(order)[-1]).real

    agrees(loss, [1.0, 0.001, 6.0, 1.0, 1.0, 1.0][: 3 if name == "purification" else 6])


@slow
@pytest.mark.parametrize("correction", [bb.EomCorrection(width=1e-3), bb.PositivityFlow()])
def test_through_corrections_from_a_rotated_pure_condensate(correction):
    def loss(p, adjoint):
        system = bb.ModeSystem(H, p[0] * V)
        state = bb.condensate(system, 6, 2, orbital=ORBITAL + p[1] * jnp.array([1j, 0, 0]))
        result = bb.solve(system, state, TIMES, dt=0.0011, correction=correction, adjoint=adjoint)
        return bb.variance(result, PROBE)[-1]

    agrees(loss, [1.0, 0.2], 1e-6)


@slow
def test_closure_weights():
    untrained = bb.LearnedClosure(2, width=4, depth=1)
    direction = jax.tree.map(lambda x: RNG.normal(size=x.shape), untrained)

    def loss(p, adjoint):
        layers = tuple(
            jax.tree.map(lambda x, d, s=s: x + s * d, *pair) for s, *pair in zip(p, untrained.layers, direction.layers)
        )
        system = bb.ModeSystem(H, V)
        state = bb.condensate(system, 6, 2, orbital=ORBITAL)
        closure = eqx.tree_at(lambda c: c.layers, untrained, layers)
        return bb.variance(bb.solve(system, state, TIMES, dt=0.02, closure=closure, adjoint=adjoint), PROBE)[-1]

    agrees(loss, [0.1, 0.1])


@pytest.mark.slow
def test_a_run_that_stops_early_has_the_gradient_of_its_good_part():
    state = dimer(10, 2)[1]

    def loss(u, times):
        result = bb.solve(bb.bose_hubbard(2, U=u), state, times)
        return jnp.nansum(jnp.where(times <= 10, imbalance(result), 0.0) ** 2) + 0 * jnp.nansum(
            result.energy
        ), result.ok

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    (stopped, finished), (short, _) = (
        gradient(0.2, np.array([0, 5, 10, 500.0])),
        gradient(0.2, np.array([0, 5, 10, 10.1])),
    )
    assert not finished
    close(stopped, short, 1e-6)


@pytest.mark.slow
def test_checkpoints_too_large_to_keep_are_made_again():
    state = dimer(10, 2)[1]

    def compiled(checkpoints):
        def loss(u):
            adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints)
            return imbalance(bb.solve(bb.bose_hubbard(2, U=u), state, np.linspace(0, 5, 201), adjoint=adjoint)).sum()

        return jax.jit(jax.grad(loss)).lower(0.1).compile()

    kept, remade = compiled(16), compiled(2000)
    close(kept(0.1), remade(0.1), 1e-10)
    assert remade.memory_analysis().temp_size_in_bytes < 2**22  # Keeping them all would take 80 MiB.


@expects("condensate")
def test_vmap_keeps_members_apart():
    state, times = dimer(10, 2)[1], np.linspace(0, 60, 7)
    batch = jax.vmap(lambda u: bb.solve(bb.bose_hubbard(2, U=u), state, times))(np.array([0.02, 0.3]))
    assert batch.ok.tolist() == [True, False] and "1 of 2" in repr(batch)
    close(
        batch.natural_populations(2)[0], bb.solve(bb.bose_hubbard(2, U=0.02), state, times).natural_populations(2), 1e-8
    )
    assert np.isnan(batch.energy[1, -1]) and np.isfinite(batch.state.rdm(2)).all()


@pytest.mark.parametrize(
    "correction, words", [(bb.EomCorrection(width=0), "width above 0"), (bb.Purification(0.5, 1), "norm=2")]
)
def test_what_has_no_gradient_says_so(correction, words):
    def loss(u):
        return bb.solve(bb.bose_hubbard(2, U=u), dimer()[1], TIMES, correction=correction).density()[-1, 0]

    with pytest.raises(TypeError, match=f"cannot be differentiated.*{words}"):
        jax.grad(loss)(0.1)


@pytest.mark.parametrize("spectrum", [(1, 0, 0, 0), (-0.3, -0.3, 0.5, 0.5), (-0.2, -0.2 + 1e-9, 0.01, 0.7)])
@pytest.mark.parametrize("function", [regularised_inverse, negative_part])
def test_matrix_functions_at_degenerate_spectra(function, spectrum):
    u = unitary(np.random.default_rng(3), 4)
    f = jax.jit(lambda a, scale: function((a + a.conj().T) / 2, scale))
    point = ((u * np.array(spectrum)) @ u.conj().T, np.float64(0.2))
    check_grads(f, point, order=1, eps=1e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
def test_kkt_solve():
    rng = np.random.default_rng(4)
    f = jax.jit(lambda *x: smallest_change(*x, lambda op: op - jnp.trace(op) * jnp.eye(3) / 3).change)
    point = (rng.normal(size=(4, 3, 3)), rng.normal(size=4), np.array([0, 0.3, 0.7, 0.99]))
    check_grads(f, point, order=2, eps=1e-6, atol=1e-5, rtol=1e-5)


def test_distance_between_moving_orbitals():
    grid, rng = bb.SineGrid(6, 0, 1), np.random.default_rng(5)
    system, (rho, other) = bb.GridSystem(grid, lambda x, t: x, bb.Contact(1)), [mixed_rdm(rng, 2, 2) for _ in range(2)]
    phi, u = np.linalg.qr(noise(rng, 6, 2))[0] / np.sqrt(grid.weights)[:, None], brute_rotation(unitary(rng, 2), 2)

    def distance(k):
        moved = bb.from_rdm(system, u @ other @ u.conj().T, 4, orbitals=phi * jnp.exp(1j * k * grid.x)[:, None])
        return bb.trace_distance(bb.from_rdm(system, rho, 4, orbitals=phi), moved, 2)

    check_grads(jax.jit(distance), (1.3,), order=1, eps=1e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("order, modes", [(2, 3), pytest.param(4, 3, marks=slow), pytest.param(5, 2, marks=slow)])
@pytest.mark.slow
def test_the_ursell_closure_with_its_damping(order, modes):
    def loss(p, adjoint):
        system = bb.ModeSystem(lambda t: (H + p[0] * jnp.sin(t) * PROBE)[:modes, :modes], p[1] * V[(slice(modes),) * 4])
        state = bb.condensate(system, p[2], order, orbital=(ORBITAL + p[3] * jnp.array([1j, 0, 0]))[:modes])
        options = {"closure": bb.UrsellClosure(), "correction": bb.CumulantDamping() if order > 2 else None}
        result = bb.solve(system, state, TIMES, dt=0.013, adjoint=adjoint, **options)
        return bb.variance(result, PROBE[:modes, :modes])[-1] + bb.depletion(result)[-1]

    agrees(loss, [0.4, 1.0, 9.0, 0.2])
