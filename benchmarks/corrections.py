"""Stability, accuracy and cost of the corrections. Name parts to run only those: dimer, others, quench, cost."""

import sys
import warnings
from typing import Any

import numpy as np

import bbgky_jax as bb
from harness import CLUSTER, best, dimer, fresh, looped, peak_gib, table, trap, verdict


def lowest(result: bb.Result) -> float:
    return float(min(np.nanmin(result.natural_populations(2)), np.nanmin(bb.condition_spectrum(result, "K"))))


def drift(result: bb.Result) -> str:
    return verdict(float(np.nanmax(abs(result.energy / result.energy[0] - 1))), at_most=1e-6)


def horizon(result: bb.Result, exact: bb.Result) -> float:
    """When the 1-RDM's trace distance to the exact one first passes 0.01, or the run ends."""
    return float(result.times[np.argmin(np.asarray(bb.trace_distance(result, exact)) <= 0.01)])


def flow_table(particles: int, coupling: float, t_end: int, orders: Any) -> None:
    times, rows = np.linspace(0, t_end, 4 * t_end + 1), []
    exact = bb.solve(*dimer(particles, "full", coupling), times)
    for order in orders:
        plain = bb.solve(*dimer(particles, order, coupling), times, closure=CLUSTER)
        run = bb.solve(*dimer(particles, order, coupling), times, closure=CLUSTER, correction=bb.PositivityFlow())
        before, after = horizon(plain, exact), horizon(run, exact)
        ratio = verdict(after / before, at_least=0.8 if order < 5 else 1)
        positivity = verdict(lowest(run), at_least=-1e-3)
        rows.append(
            [order, f"{plain.t_end:.0f}", f"{run.t_end:.0f}", before, after, ratio, positivity, drift(run), run.steps]
        )
    header = ["order", "plain run ends", "corrected ends", "plain horizon", "corrected horizon", "ratio"]
    table(
        f"PositivityFlow, dimer, N = {particles}, Λ = {coupling}",
        [*header, "lowest of ρ₂, K", "energy drift", "steps"],
        rows,
    )


def part_dimer() -> None:
    run = bb.solve(*dimer(10, 2), np.linspace(0, 1000, 10001), correction=bb.EomCorrection(), rtol=1e-8)
    row = [f"{run.t_end:.0f}", verdict(run.steps, at_most=60000), verdict(lowest(run), at_least=-1e-4), drift(run)]
    table("EomCorrection, dimer, N = 10, order 2", ["ends", "steps", "lowest of ρ₂, K", "energy drift"], [row])
    flow_table(10, 0.1, 1000, range(2, 10))


def part_others() -> None:
    for particles, coupling, t_end in ((12, 0.15, 1000), (20, 0.4, 300), (100, 0.1, 400)):
        flow_table(particles, coupling, t_end, (2, 3, 4, 6, 8))


def part_quench() -> None:
    times = np.linspace(0, 36, 361)

    def run(order: Any, correction: Any = None) -> bb.Result:
        return bb.solve(
            trap(), bb.condensate(trap(), 30, order, modes=4), times, closure=CLUSTER, correction=correction, keep=2
        )

    exact, rows = run("full"), []
    for order, correction in ((2, bb.EomCorrection()), (3, bb.PositivityFlow()), (4, bb.PositivityFlow())):
        result = run(order, correction)
        distance = np.asarray(bb.trace_distance(result, exact))
        if order == 2:
            baseline, closer = distance, ["", ""]
            checks = [verdict(distance[-1], at_most=0.04), distance.max(), verdict(lowest(result), at_least=-1e-4)]
        else:
            ahead = (distance < baseline)[1:]
            closer = [verdict(times[np.argmin(np.append(ahead, False))], at_least=5), f"{ahead.mean():.0%}"]
            checks = [distance[-1], verdict(distance.max(), at_most=0.1), lowest(result)]
        rows.append([order, type(correction).__name__, distance[50], *checks, *closer, drift(result), result.steps])
    header = ["order", "correction", "distance at t = 5", "at t = 36", "largest", "lowest of ρ₂, K"]
    header += ["closer than order 2 until", "share of times closer", "energy drift", "steps"]
    table("Quench, N = 30: the 1-RDM against MCTDHB", header, rows)


def cost(order: int, name: str) -> list[Any]:
    system, correction = trap(), getattr(bb, name)()
    state = bb.solve(system, bb.condensate(system, 30, order, modes=4), [0, 1], correction=correction).state
    plain, corrected = best(looped(system, state, 200), looped(system, state, 200, correction=correction), rounds=15)
    return [
        order,
        name,
        plain * 5,
        corrected * 5,
        verdict(corrected / plain, at_most=5),
        verdict(peak_gib(), at_most=1.5),
    ]


def part_cost() -> None:
    cases = ((2, "EomCorrection"), (2, "PositivityFlow"), (3, "PositivityFlow"), (4, "PositivityFlow"))
    header = ["order", "correction", "plain / ms", "corrected / ms", "ratio", "peak GiB"]
    table("One right-hand side of the quench", header, [fresh(cost, *case) for case in cases])


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)  # The grid is that of the reference runs.
    parts = {"dimer": part_dimer, "others": part_others, "quench": part_quench, "cost": part_cost}
    for part in sys.argv[1:] or parts:
        parts[part]()
