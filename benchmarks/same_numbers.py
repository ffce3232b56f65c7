"""The examples beside an earlier commit, where nothing was to change: `python same_numbers.py COMMIT [EXAMPLE ...]`.

Each package prepares the state and solves with fixed steps, for the numbers. It then runs the example as it is written.
The first time is the cold one, with the compilation and the preparation. Each is the best of several launches.
"""

import json
import sys
import tempfile
import time
import warnings

import numpy as np

import bbgky_jax as bb
from against_release import ROOT, checkout, in_turns
from bbgky_jax.cases.case import example_names, read_example

LAUNCHES, ROUNDS = 3, 2
STEPS = 400  # Over the first two save intervals,
SHARES = (1, 1e-1, 1e-2, 1e-3)  # or the first of these shares of them that is stable. Empty orbitals are stiff.


def serve(name: str) -> None:
    case = read_example(name)
    for turn, _ in enumerate(sys.stdin):
        start = time.perf_counter()
        if turn < ROUNDS:
            bb.solve(case.system, case.state, case.times, **case.options)
            print(time.perf_counter() - start, flush=True)
            continue
        for share in SHARES:
            times = case.times[0] + share * (case.times[:3] - case.times[0])
            result = bb.solve(case.system, case.state, times, **case.options | {"dt": np.ptp(times) / STEPS})
            if result.ok:
                break
        populations = result.natural_populations(1) if result.representation.dense_order else bb.depletion(result)
        numbers = [result.energy, populations, *(x for _, x in sorted(result.observables.items()))]
        print(json.dumps([np.abs(x).ravel().tolist() for x in numbers]), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    if sys.argv[1] == "--serve":
        serve(sys.argv[2])
        sys.exit()
    from harness import table, verdict

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        packages = [checkout(sys.argv[1], folder), str(ROOT)]
        for name in sys.argv[2:] or example_names():
            launches = [in_turns(__file__, packages, name, ROUNDS) for _ in range(LAUNCHES)]
            before, after = (answers[-1] for answers in launches[0])
            then, now = np.min([[answers[:-1] for answers in launch] for launch in launches], 0).tolist()
            difference = max(np.abs(np.subtract(a, b)).max() / max(np.max(a), 1) for a, b in zip(before, after))
            cold, warm = (verdict(ratio, at_most=1.05) for ratio in (now[0] / then[0], min(now) / min(then)))
            rows.append([name, verdict(difference, at_most=1e-12), then[0], cold, min(then), warm])
    table("Examples", ["example", "largest difference", "cold then / s", "ratio", "warm then / s", "ratio"], rows)
