"""The pretrained closures on problems that took no part in their training or in the choice of their weights."""

from typing import Any

import numpy as np

import bbgky_jax as bb
from harness import table, verdict
from train_dimer import UNSEEN, break_time

CLOSURES = {
    "cluster, order 2": (2, bb.ClusterClosure()),
    "cluster, order 3": (3, bb.ClusterClosure()),
    "dimer": (2, bb.LearnedClosure.pretrained("dimer")),
    "dimer-2": (2, bb.LearnedClosure.pretrained("dimer-2")),
}


def errors(particles: int, coupling: float, sites: int = 2, length: float = 1.0, orbital: Any = None) -> list[float]:
    """The time-averaged 1-RDM trace distance of each closure. Times after a blow-up count as 1."""
    system, times = (
        bb.bose_hubbard(sites, U=2 * coupling / (particles - 1)),
        np.linspace(0, length * break_time(particles, coupling), 201),
    )
    orbital = np.eye(sites)[0] if orbital is None else orbital

    def run(order: Any, **options: Any) -> bb.Result:
        return bb.solve(system, bb.condensate(system, particles, order, orbital=orbital), times, keep=1, **options)

    exact = run("full")
    return [
        float(np.nan_to_num(bb.trace_distance(run(o, closure=c), exact), nan=1).mean()) for o, c in CLOSURES.values()
    ]


if __name__ == "__main__":
    found = np.array([errors(n, c) for n in UNSEEN[0] for c in UNSEEN[1]])
    gains = found[:, :1] / found
    rows = [
        ["median error", *np.median(found, 0)],
        ["median gain", *np.median(gains, 0)],
        ["least gain", *gains.min(0)],
    ]
    rows[1][-1] = verdict(rows[1][-1], at_least=15)
    table(f"Inside their range: {len(found)} cases", ["", *CLOSURES], rows)
    outside = {
        "N = 6, Λ = 0.2": errors(6, 0.2),
        "N = 300, Λ = 0.2": errors(300, 0.2),
        "N = 35, Λ = 0.05": errors(35, 0.05),
        "N = 35, Λ = 0.8": errors(35, 0.8),
        "N = 35, Λ = 0.2, twice as long": errors(35, 0.2, length=2),
        "N = 35, Λ = 0.2, 80% in one well": errors(35, 0.2, orbital=[2, 1]),
        "N = 17, Λ = 0.2, three sites": errors(17, 0.2, sites=3),
    }
    table("Outside their range", ["case", *CLOSURES], [[case, *row] for case, row in outside.items()])
