"""The default gradient of 20 seeded corrected runs, in both modes, beside a converged one.

python benchmarks/corrected_gradients.py [eom | flow | damping | purification]
"""

import sys
from typing import Any

import diffrax
import jax
import numpy as np

import bbgky_jax as bb
from harness import table, timed, verdict

# Each with its order, and the tolerance of the converged gradient.
CORRECTIONS = {
    "eom": (bb.EomCorrection(), 2, 1e-9),
    "flow": (bb.PositivityFlow(), 2, 1e-10),
    "damping": (bb.CumulantDamping(), 3, 1e-12),
    "purification": (bb.Purification(0.5), 2, 1e-11),
}
SEEDS = 10  # For each number of sites.
MOST_STEPS = 60_000
DURATIONS = {2: 40.0, 3: 8.0}  # By the sites. The corrections act in most runs of this length.


def case(sites: int, seed: int) -> tuple[Any, ...]:
    """U, N, the orbital and the potential."""
    rng = np.random.default_rng(seed)
    particles = float(rng.integers(6, 21))
    coupling = rng.uniform(0.1, 0.4)
    orbital = np.eye(sites)[0] + 0.3 * rng.uniform() * (rng.normal(size=sites) + 1j * rng.normal(size=sites))
    return sites * coupling / (particles - 1), particles, orbital, 0.1 * rng.normal(size=sites)


def rows_of(name: str, sites: int) -> list[list[Any]]:
    correction, order, tight = CORRECTIONS[name]
    times = np.linspace(0, DURATIONS[sites], 11)

    def population(u: Any, particles: Any, orbital: Any, potential: Any, **options: Any) -> Any:
        system = bb.bose_hubbard(sites, U=u, potential=potential)
        state = bb.condensate(system, particles, order, orbital=orbital)
        result = bb.solve(system, state, times, correction=correction, max_steps=MOST_STEPS, **options)
        return result.rdm(1)[-1, 0, 0].real, (result.ok, result.steps)

    forward_mode = {"adjoint": diffrax.ForwardMode()}
    reverse = jax.jit(jax.grad(population, has_aux=True))
    forward = jax.jit(jax.jacfwd(lambda *x: population(*x, **forward_mode), has_aux=True))
    converged = jax.jit(jax.jacfwd(lambda *x: population(*x, rtol=tight, **forward_mode), has_aux=True))
    for f in (reverse, forward):
        f(*case(sites, 0))
    rows = []
    for seed in range(SEEDS):
        arguments = case(sites, seed)
        right, (ok, _) = converged(*arguments)
        (back, (_, steps)), back_seconds = timed(lambda arguments=arguments: reverse(*arguments))
        (forth, _), forth_seconds = timed(lambda arguments=arguments: forward(*arguments))
        errors = [abs(float(x / right) - 1) if ok else np.nan for x in (back, forth)]
        rows.append([sites, seed, float(right), *errors, int(steps), back_seconds, forth_seconds])
    return rows


def main() -> None:
    header = ["sites", "seed", "gradient", "error, reverse", "error, forward", "steps", "reverse (s)", "forward (s)"]
    for name in sys.argv[1:] or CORRECTIONS:
        rows = rows_of(name, 2) + rows_of(name, 3)
        table(name, header, rows)
        columns = np.array(rows, float).T
        print(f"\nThe worst error is {verdict(np.nanmax(columns[3:5]), at_most=0.01)}.")
        print(f"{np.isnan(columns[3]).sum()} runs have no derivative, and say so.")
        print(f"All take {columns[6].sum():.3g} s in reverse mode, and {columns[7].sum():.3g} s in forward mode.")


if __name__ == "__main__":
    main()
