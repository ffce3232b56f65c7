"""Makes the weights of LearnedClosure.pretrained("dimer"). They go to output/dimer.npz."""

import time
from collections.abc import Sequence
from typing import Any

import diffrax
import numpy as np
import optax

import bbgky_jax as bb
from harness import OUTPUT, dimer, table, verdict

# learned_closure.py tests on other values of both.
TRAINING = (10, 12, 15, 19, 24, 30, 38, 48, 60, 77, 100), (0.1, 0.15, 0.21, 0.27, 0.34, 0.4)
VALIDATION = (11, 21, 43, 88), (0.12, 0.19, 0.29, 0.38)
# Stages of (save intervals a window, steps, learning rate). The last takes the runs whole.
STAGES = ((20, 300, 4e-4), (None, 200, 2e-4))


def break_time(particles: int, coupling: float) -> float:
    return np.sqrt(2 * particles + 1) / coupling


def exact_runs(particles: Sequence[int], couplings: Sequence[float]) -> list[tuple[Any, bb.Result]]:
    problems = [(*dimer(n, "full", c), np.linspace(0, break_time(n, c), 61)) for n in particles for c in couplings]
    return [(problem[0], bb.solve(*problem, keep=3)) for problem in problems]


if __name__ == "__main__":
    start = time.perf_counter()
    OUTPUT.mkdir(exist_ok=True)
    runs, validation = exact_runs(*TRAINING), exact_runs(*VALIDATION)
    closure = bb.fit_closure(bb.LearnedClosure(2), [result for _, result in runs], steps=3000)
    for window, steps, rate in STAGES:
        optimiser = optax.adam(optax.warmup_cosine_decay_schedule(0, rate, 20, steps, rate / 100))
        training = bb.train_closure(
            closure,
            runs,
            validation,
            steps=steps,
            window=window,
            optimiser=optimiser,
            path=OUTPUT / "dimer.npz",
            solver=diffrax.Dopri8(),
            dt=0.4,
        )
        closure = training.closure
    minutes = verdict((time.perf_counter() - start) / 60, at_most=30)
    table("Training", ["minutes", "validation loss"], [[minutes, min(training.validation.values())]])
