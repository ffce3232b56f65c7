"""The Wigner ensemble on a chain, beside a NumPy loop over the samples with the same steps."""

from typing import Any

import diffrax
import numpy as np

import bbgky_jax as bb
from harness import fresh, peak_gib, table, timed, verdict

SAMPLES, STEPS, DT, U = 4096, 40, 0.025, 1e-3


def ours(sites: int) -> list[float]:
    system = bb.bose_hubbard(sites, U=U)
    state = bb.condensate(system, 100 * sites, "wigner", samples=SAMPLES)
    first, *later = (timed(lambda: bb.solve(system, state, [0, STEPS * DT], dt=DT))[1] for _ in range(3))
    return [min(later), first - min(later), peak_gib()]


def loop(sites: int, count: int) -> float:
    """The seconds for all samples, from those for `count` of them. It takes the steps of the same tableau."""
    tableau, g = diffrax.Tsit5.tableau, U * (100 * sites + sites / 2)
    rows = [np.asarray(row) * DT for row in tableau.a_lower]

    def rate(z: Any) -> Any:
        force = g * (z.real**2 + z.imag**2) * z
        force[1:] -= z[:-1]
        force[:-1] -= z[1:]
        return -1j * force

    def run() -> None:
        for _ in range(count):
            z, k = np.full(sites, sites**-0.5, complex), np.zeros((len(rows) + 1, sites), complex)
            k[-1] = rate(z)
            for _ in range(STEPS):
                k[0] = k[-1]
                for stage, row in enumerate(rows, 1):
                    k[stage] = rate(point := z + row @ k[:stage])
                z = point

    return timed(run)[1] * SAMPLES / count


if __name__ == "__main__":
    rows = []
    for sites in (50, 100, 200):
        (seconds, compilation, peak), plain = fresh(ours, sites), loop(sites, 256)
        faster = verdict(plain / seconds, at_least=10) if sites == 100 else plain / seconds
        rows.append([sites, seconds, 1e3 * seconds / sites, compilation, plain, faster, verdict(peak, at_most=2)])
    header = ["sites", "ours / s", "ms a site", "compilation / s", "loop / s", "times faster", "peak GiB"]
    table(f"{SAMPLES} samples, {STEPS} steps", header, rows)
