"""What mixtures, dissipation and dipoles cost, and a lossy dimer beside QuTiP."""

import sys
import warnings
from typing import Any

import numpy as np

import bbgky_jax as bb
from harness import best, fresh, looped, peak_gib, table, timed, trap, verdict

URSELL = bb.UrsellClosure()


def costs() -> None:
    """The ratio of right-hand sides. The steps are the physics', and do not differ."""
    rows = []

    def compare(name: str, plain: Any, other: Any, count: int, **options: Any) -> None:
        starts = [bb.derivative(*plain, closure=URSELL).state, bb.derivative(*other, closure=URSELL, **options).state]
        times = best(looped(plain[0], starts[0], count), looped(other[0], starts[1], count, **options), rounds=5)
        rows.append([name, *(1e3 * t / count for t in times), verdict(times[1] / times[0], at_most=2)])

    for name, half, whole, coupling, modes, order, count in (
        ("2 × 8 sites, order 2", bb.bose_hubbard(8, U=0.01), bb.bose_hubbard(16, U=0.01), 0.01, None, 2, 50),
        ("2 × 3 sites, order 3", bb.bose_hubbard(3, U=0.01), bb.bose_hubbard(6, U=0.01), 0.01, None, 3, 50),
        ("2 × 2 orbitals, order 2", trap(), trap(), bb.Contact(0.1), 2, 2, 200),
    ):
        mixture = bb.Mixture({"a": half, "b": half}, {("a", "b"): coupling})
        plain = whole, bb.condensate(whole, 100, order, modes=modes and 2 * modes)
        compare(
            f"mixture, {name}", plain, (mixture, bb.condensate(mixture, {"a": 50, "b": 50}, order, modes=modes)), count
        )
    for sites, order, count in ((2, 4, 2000), (16, 2, 50)):
        system = bb.bose_hubbard(sites, U=0.01)
        problem = system, bb.condensate(system, 100, order)
        jumps = [bb.Loss(0.1), bb.Loss(0.01, 2), bb.Dephasing(0.1)]
        compare(f"all three jumps, {sites} sites, order {order}", problem, problem, count, dissipation=jumps)
    table("One right-hand side", ["case", "one closed species / ms", "this / ms", "ratio"], rows)


def dipolar_rate(points: int) -> list[float]:
    grid = bb.ProductGrid(*[bb.FourierGrid(points, -8, 8)] * 3)
    system = bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + 2 * z**2) / 2, bb.Contact(0.01) + bb.Dipolar(0.005))
    return [best(looped(system, bb.condensate(system, 1000, 2, modes=2), 2), rounds=3)[0] / 2, peak_gib()]


def dipoles() -> None:
    rows = []
    for points in (16, 32, 64):
        (seconds, peak), size = fresh(dipolar_rate, points), points**3
        rows.append([f"{points}³", 1e3 * seconds, 1e9 * seconds / (size * np.log2(size)), verdict(peak, at_most=2)])
    table("A dipolar right-hand side with 2 orbitals", ["points", "ms", "ns / (P log₂ P)", "peak GiB"], rows)


def in_qutip(n: int, times: np.ndarray, trajectories: int | None) -> Any:
    """The share of the atoms on the left, by the master equation or by jumps."""
    import qutip

    a, b = qutip.enr_destroy([n + 1] * 2, n)
    hop, number = a.dag() * b, a.dag() * a
    h = -hop - hop.dag() + (a.dag() * number * a + b.dag() ** 2 * b**2) / (n - 1)
    arguments = h, qutip.enr_fock([n + 1] * 2, n, [n, 0]), times, [np.sqrt(0.2 / n) * b**2]
    if trajectories is None:
        return timed(lambda: qutip.mesolve(*arguments, e_ops=[number / n]).expect[0])
    options = {"progress_bar": False}
    return timed(lambda: qutip.mcsolve(*arguments, e_ops=[number / n], ntraj=trajectories, options=options, seeds=0))


def lossy() -> None:
    """The goal is an error of 1e-3. mcsolve's time is that of 8 trajectories, scaled to the number that it needs."""
    times, rows = np.linspace(0, 2, 11), []
    for n in (10, 30, 100, 1000, 10**4):
        system = bb.bose_hubbard(2, U=2 / (n - 1))

        def ours(order: int, n: int = n, system: Any = system) -> Any:
            state = bb.condensate(system, n, order, orbital=[1, 0])
            return bb.expectation(bb.solve(system, state, times, dissipation=[bb.Loss([0, 0.2 / n], 2)]), [1, 0]) / n

        reference, master = in_qutip(n, times, None) if n <= 30 else (ours(4), "not run")
        order = next(o for o in range(1, 6) if abs(ours(o) - reference).max() < 1e-3)
        jumps: Any = "not run"
        if n <= 100:
            result, seconds = in_qutip(n, times, 8)
            jumps = seconds / 8 * max(1, (result.std_expect[0].max() / 1e-3) ** 2)
        rows.append([n, master, jumps, order, best(lambda order=order: ours(order), rounds=2)[0]])
    table("A dimer that loses pairs, to t = 2", ["N", "mesolve / s", "mcsolve / s", "our order", "ours / s"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    for part in (costs, dipoles, lossy):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
