"""The pretrained closure on problems that took no part in its training or in the choice of its weights."""

from typing import Any

import numpy as np

import bbgky_jax as bb
from harness import table, verdict
from train_dimer import break_time

CLOSURES = ((2, bb.ClusterClosure()), (3, bb.ClusterClosure()), (2, bb.LearnedClosure.pretrained("dimer")))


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
    return [float(np.nan_to_num(bb.trace_distance(run(o, closure=c), exact), nan=1).mean()) for o, c in CLOSURES]


if __name__ == "__main__":
    found = np.array([errors(n, c) for n in (13, 17, 27, 35, 55, 70, 95) for c in (0.11, 0.17, 0.24, 0.31, 0.39)])
    gains = found[:, :2] / found[:, 2:]
    rows = [
        [
            "order 2",
            np.median(found[:, 0]),
            verdict(np.median(gains[:, 0]), at_least=3),
            verdict(gains[:, 0].min(), at_least=1),
        ],
        ["order 3", np.median(found[:, 1]), np.median(gains[:, 1]), gains[:, 1].min()],
    ]
    title = f"Inside its range: {len(found)} cases, median error {np.median(found[:, 2]):.2g}"
    table(title, ["against the cluster closure at", "its median error", "median gain", "least gain"], rows)
    outside = {
        "N = 6, Λ = 0.2": errors(6, 0.2),
        "N = 300, Λ = 0.2": errors(300, 0.2),
        "N = 35, Λ = 0.05": errors(35, 0.05),
        "N = 35, Λ = 0.8": errors(35, 0.8),
        "N = 35, Λ = 0.2, twice as long": errors(35, 0.2, length=2),
        "N = 35, Λ = 0.2, 80% in one well": errors(35, 0.2, orbital=[2, 1]),
        "N = 17, Λ = 0.2, three sites": errors(17, 0.2, sites=3),
    }
    table(
        "Outside its range",
        ["case", "cluster, order 2", "cluster, order 3", "learned"],
        [[k, *v] for k, v in outside.items()],
    )
