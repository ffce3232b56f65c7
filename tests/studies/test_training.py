"""The default way to train: growing pieces, and Adam along the axes of the gradients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import bbgky_jax as bb
from bbgky_jax.studies.optimiser import default_optimiser
from bbgky_jax.studies.pieces import grouped
from models import dimer, expects, unitary


def minimised(optimiser, loss, weights, steps):
    def step(carried, _):
        updates, memory = optimiser.update(jax.tree.map(jnp.conj, jax.grad(loss)(carried[0])), carried[1])
        return (optax.apply_updates(carried[0], updates), memory), None

    return loss(jax.lax.scan(step, (weights, optimiser.init(weights)), length=steps)[0][0])


def test_the_optimiser_follows_a_narrow_valley_in_which_adam_stalls():
    rng = np.random.default_rng(0)
    left, right = (np.geomspace(1, 1e-2, n)[:, None] * unitary(rng, n) for n in (5, 4))
    weights = {"matrix": jnp.zeros((5, 4), complex), "number": jnp.zeros(()), "long": jnp.zeros(600)}
    best = rng.normal(size=(5, 4))

    def loss(w):
        miss = left @ (w["matrix"] - best) @ right.T
        return (miss * miss.conj()).real.sum() + (w["number"] - 1) ** 2 + ((w["long"] - 1) ** 2).mean()

    adam = optax.adam(optax.cosine_decay_schedule(0.1, 400, 0.01))
    assert minimised(default_optimiser(400, 0.1), loss, weights, 400) < 0.01 * minimised(adam, loss, weights, 400)


def test_the_pieces_grow_to_whole_runs_in_one_shape_and_start_from_exact_states():
    system, state = dimer(order="full")
    exact = bb.solve(system, state, np.arange(65.0))
    (group,), rng = grouped("runs", [(system, exact)], 2), np.random.default_rng(0)
    pieces = [group.draw(rng, 3, group.growing(rng, done)) for done in (0, 0.45, 0.9, 1)]
    assert [set(np.ptp(x.times, 1)) for x in pieces] == [{4}, {16}, {64}, {64}]
    assert {x.times.shape for x in pieces} == {(3, 11)} and all((np.diff(x.times) >= 0).all() for x in pieces)
    np.testing.assert_allclose(pieces[1].exact.rdm(2), exact.rdm(2)[pieces[1].times.astype(int)], atol=1e-13)


@pytest.mark.slow
@expects("condensate", "negative")
def test_a_seed_gives_the_same_weights_twice_and_they_gain():
    problems = [dimer(10, "full", coupling) for coupling in (0.2, 0.3)]
    runs = [(system, bb.solve(system, state, np.linspace(0, 12, 25))) for system, state in problems]

    closure = bb.fit_closure(bb.LearnedClosure(2, width=4, depth=1), runs, steps=10)

    def trained(seed):
        return bb.train_closure(closure, runs, runs, steps=50, batch=2, rate=1e-2, dt=0.1, seed=seed, progress=False)

    first = trained(0)
    assert eqx.tree_equal(first.closure, trained(0).closure) and not eqx.tree_equal(first.closure, trained(1).closure)
    assert min(first.validation.values()) < first.validation[0] - 0.3
