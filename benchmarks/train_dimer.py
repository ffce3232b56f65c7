"""Makes the weights of LearnedClosure.pretrained("dimer-2"), from the seed 0. They go to output/dimer-SEED.npz.

python train_dimer.py [SEED ...]
"""

import sys
import time
from collections.abc import Sequence

import diffrax
import numpy as np

import bbgky_jax as bb
from harness import OUTPUT, dimer, table, verdict

# No pair of N and Λ is in two of these, or among the standard cases of score_closure.
TRAINING = (10, 12, 15, 19, 24, 30, 38, 48, 60, 77, 100), (0.1, 0.15, 0.21, 0.27, 0.34, 0.4)
VALIDATION = (11, 21, 43, 88), (0.12, 0.19, 0.29, 0.38)
UNSEEN = (13, 17, 27, 35, 55, 70, 95), (0.11, 0.17, 0.24, 0.31, 0.39)
STEP = 0.3  # At 0.4 the integrator's own error shows in the loss.


def break_time(particles: int, coupling: float) -> float:
    return np.sqrt(2 * particles + 1) / coupling


def exact_runs(particles: Sequence[int], couplings: Sequence[float], saves: int = 61) -> list[tuple]:
    problems = [(*dimer(n, "full", c), np.linspace(0, break_time(n, c), saves)) for n in particles for c in couplings]
    return [(problem[0], bb.solve(*problem, keep=3)) for problem in problems]


def trained(seed: int) -> bb.Training:
    runs, validation = exact_runs(*TRAINING), exact_runs(*VALIDATION)
    closure = bb.fit_closure(bb.LearnedClosure(2, seed=seed), runs, steps=1000)
    how = {"steps": 800, "batch": 8, "validate_every": 50, "solver": diffrax.Dopri8(), "dt": STEP}
    return bb.train_closure(closure, runs, validation, seed=seed, path=OUTPUT / f"dimer-{seed}.npz", **how)


def gains_over_cluster(closure: bb.LearnedClosure, runs: list[tuple]) -> np.ndarray:
    scores = bb.score_closure(closure, cases=runs)
    return np.array([scores.rivals[case]["cluster"].error / error for case, error in scores.errors.items()])


if __name__ == "__main__":
    OUTPUT.mkdir(exist_ok=True)
    rows = []
    for seed in map(int, sys.argv[1:] or [0]):
        start = time.perf_counter()
        training = trained(seed)
        minutes = verdict((time.perf_counter() - start) / 60, at_most=15)
        gains = gains_over_cluster(training.closure, exact_runs(*UNSEEN, saves=201))
        rows.append(
            [seed, minutes, min(training.validation.values()), verdict(np.median(gains), at_least=15), gains.min()]
        )
    table("Training", ["seed", "minutes", "validation loss", "median gain on the unseen", "least gain"], rows)
