"""A closure that sees the Hamiltonian, trained across N, coupling and modes, beside one that sees only the state.

The third cumulant obeys dc₃/dt = A c₃ + S, with A and S from the lower ones. If it followed its source adiabatically,
it would be −A⁻¹S − A⁻²dS/dt. For one frequency Ω that is (A S + dS/dt) / Ω².

A source in resonance is not followed. It spreads the state along its orbit by some time σ, with c₂ = σ² ρ′ρ′, and the
orbit's bend gives c₃ = 3 σ⁴ ρ″ρ′ρ′. That is the third term.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from bbgky_jax.fock.basis import dimension
from bbgky_jax.fock.dense import from_dense, to_dense
from bbgky_jax.fock.interactions import General
from bbgky_jax.fock.symmetric import unfold
from bbgky_jax.methods.hierarchy.equations.liouvillian import Liouvillian
from bbgky_jax.methods.hierarchy.equations.ursell import Partners, cumulant_rates
from harness import best, looped, table

# Sites, N and Λ. No N is that of a standard case.
TRAINING = {2: (15, 40, 150, 600), 3: (18, 45)}, (-0.35, 0.2, 0.8, 2.5, 7, 14)
VALIDATION = {2: (15, 150), 3: (45,)}, (-0.25, 0.4, 1.5, 5, 11)
STEPS = 200
STILL = 1e-24  # A source whose square is below this has no frequency.


class Adiabatic(bb.AbstractUrsellClosure):
    """Those three terms, added to the 32 products of a LearnedUrsellClosure."""

    weights: jax.Array
    products: bb.LearnedUrsellClosure

    def propose_cumulant(
        self, cumulants: Sequence[jax.Array], particles: jax.Array, h: jax.Array, v: jax.Array
    ) -> jax.Array:
        m, lower = len(h), [from_dense(c) for c in cumulants[1:]]
        maps, atoms = Liouvillian(h, General(v)), [Partners(particles, np.ones(m, bool), np.atleast_1d)]

        def rates(*stored: jax.Array) -> list[jax.Array]:
            return cumulant_rates(stored, maps, atoms)

        none = jnp.zeros(dimension(m * m, 3))
        (*moving, source), linear = jax.linearize(rates, *lower, none)
        still = [jnp.zeros_like(c) for c in lower]
        first = linear(*still, source)[2]
        second = linear(*still, first)[2]
        change = linear(*moving, none)[2]
        period = jnp.sqrt((source @ source + STILL) / (second @ second + 100 * STILL))  # 1 / Ω².
        velocity, acceleration = moving[0], linear(*moving, none)[0]
        pair = unfold(lower[1], m * m, 2)
        # An orbit that is smaller than the spread of the state has no bend to speak of.
        frequency_squared = (acceleration @ acceleration + STILL) / (velocity @ velocity + STILL)
        speed_squared = velocity @ velocity + frequency_squared * jnp.sqrt((pair**2).sum() + STILL)
        along = to_dense(pair @ velocity / speed_squared, m, 1)
        bend = 3 * jnp.einsum("aA,bB,cC->aAbBcC", to_dense(acceleration, m, 1), along, along)
        adiabatic = to_dense(period * (self.weights[0] * first + self.weights[1] * change), m, 3)
        return adiabatic + self.weights[2] * bend + self.products.propose_cumulant(cumulants, particles)


def exact_runs(particles: dict[int, tuple[int, ...]], couplings: Sequence[float], seed: int) -> list[tuple]:
    """From ideal condensates that are out of balance, for four periods of the plasma oscillation."""
    rng, runs = np.random.default_rng(seed), []
    for sites, counts in particles.items():
        for n, coupling in itertools.product(counts, couplings):
            system = bb.bose_hubbard(sites, U=2 * coupling / (n - 1))
            orbital = 1 - rng.uniform(0, 0.8 if abs(coupling) < 1 else 0.3, sites)
            times = np.linspace(0, 4 * np.pi / np.sqrt(1 + coupling), 33)
            runs.append((system, bb.solve(system, bb.condensate(system, n, "full", orbital=orbital), times, keep=2)))
    return runs


def trained(closure: bb.AbstractUrsellClosure, runs: list[tuple], validation: list[tuple]) -> bb.Training:
    return bb.train_closure(
        closure, runs, validation, order=2, steps=STEPS, batch=9, rate=1e-2, rtol=1e-6, max_steps=2000
    )


def cost(closure: bb.AbstractUrsellClosure, order: int) -> float:
    """That of a right-hand side on three sites, over the plain closure's at order 2."""
    system = bb.bose_hubbard(3, U=0.1)

    def timed_with(closure: bb.AbstractUrsellClosure, order: int) -> Callable[[], bb.State]:
        state = bb.solve(system, bb.condensate(system, 50, order), [0, 0.1], closure=closure).state
        return looped(system, state, 1000, closure=closure)

    own, plain = timed_with(closure, order), timed_with(bb.UrsellClosure(), 2)
    return np.divide(*best(own, plain))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    runs, validation = exact_runs(*TRAINING, 0), exact_runs(*VALIDATION, 1)
    starts = {
        "sees h and v": Adiabatic(jnp.zeros(3), bb.LearnedUrsellClosure()),
        "state alone": bb.LearnedUrsellClosure(),
    }
    trainings = {name: trained(closure, runs, validation) for name, closure in starts.items()}
    rivals = {name: (training.closure, 2) for name, training in trainings.items()}
    rivals["plain, order 3"] = bb.UrsellClosure(), 3
    rows = [[name, x.validation[0], min(x.validation.values()), x.validation[STEPS]] for name, x in trainings.items()]
    table("The validation loss", ["closure", "untrained", "best", "last"], rows)
    plain = bb.score_closure(bb.UrsellClosure()).errors
    scores = [bb.score_closure(*rival).errors for rival in rivals.values()]
    gains = np.array([[plain[case] / errors[case] for errors in scores] for case in plain])
    rows = [[case, *row] for case, row in zip(plain, gains)]
    rows += [["median", *np.median(gains, 0)], ["cost", *(cost(*rival) for rival in rivals.values())]]
    table("The gain over the plain Ursell closure at order 2", ["case", *rivals], rows)
