"""Redraws the 14 figures of Krönke and Schmelcher, and prints our values for the numbers in their text.

Finished runs are cached beside the figures, in output/paper. --quick draws the same figures from short,
small runs, which shows only that the script works.
"""

import argparse
import dataclasses
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import bbgky_jax as bb
from bbgky_jax.plots.canvas import canvas
from harness import CLUSTER, OUTPUT, dimer, table, trap

CORRECTIONS = {"uncorrected": lambda dt: None, "purified": bb.Purification, "corrected": lambda dt: bb.EomCorrection()}


@dataclasses.dataclass(frozen=True)
class Runs:
    folder: Path
    quick: bool

    def orders(self, *orders: int) -> tuple[int, ...]:
        return orders[:1] if self.quick else orders

    def _cached(
        self, name: str, system: Any, state: bb.State, t_end: float, spacing: float, scheme: str, **more: Any
    ) -> bb.Result:
        path = self.folder / f"{name}-{state.particles}-{state.order}-{scheme}-{t_end}.h5"
        if not path.exists():
            times = (
                np.linspace(0, 20 * spacing, 21) if self.quick else np.linspace(0, t_end, round(t_end / spacing) + 1)
            )
            correction = CORRECTIONS.get(scheme, lambda dt: None)(spacing)
            bb.solve(system, state, times, closure=CLUSTER, correction=correction, **more).save(path)
        return bb.load(path)

    @cache  # noqa: B019
    def dimer(self, particles: int, order: Any, scheme: str = "uncorrected") -> bb.Result:
        # The paper compares eigenvalues with −1e-10, which needs a tight tolerance. It also follows its runs
        # far into their instability, which needs a loose one.
        tolerance = {"uncorrected": 1e-12, "loose": 1e-6}.get(scheme)
        more = {"rtol": tolerance, "bound": 1e9, "max_steps": 20000} if tolerance else {}
        return self._cached("dimer", *dimer(particles, order), 250, 0.1, scheme, **more)

    @cache  # noqa: B019
    def quench(
        self, particles: int, order: Any, scheme: str = "uncorrected", t_end: int = 10, modes: int = 4
    ) -> bb.Result:
        system = trap(0.2, bb.HarmonicGrid(24 if self.quick else {10: 256, 30: 320}[particles]))
        state = bb.condensate(system, particles, order, modes=min(modes, 2) if self.quick else modes)
        more = {"keep": 2, "observe": {"clusters": bb.cluster_norms} if order != "full" else None, "max_steps": 10**5}
        return self._cached(f"quench{modes}", system, state, t_end, 0.05, scheme, bound=1e3, **more)


def imbalance(run: bb.Result) -> Any:
    return run.density() @ np.array([1, -1])


def lines(axes: Any, curves: dict[Any, tuple[bb.Result, Any]], title: str, **limits: Any) -> None:
    for k, (label, (run, values)) in enumerate(curves.items()):
        exact = label == "full"
        drawn = axes.plot(run.times, values, color="black" if exact else f"C{k}", linewidth=0.8, zorder=3 - 2 * exact)
        drawn[0].set_label("exact" if exact else label if isinstance(label, str) else f"order {label}")
    axes.set(title=title, xlabel="t", **limits)
    axes.legend(fontsize="x-small", ncols=2)


def carpet(axes: Any, run: bb.Result, values: Any, title: str, colours: str = "magma") -> None:
    axes.figure.colorbar(axes.pcolormesh(run.times, run.space.x, values.T, cmap=colours), ax=axes)
    axes.set(title=title, xlabel="t", ylabel="x", ylim=(-5, 5))


def figure_1(runs: Runs) -> Any:
    figure, (axes,) = canvas(1, "Elements of an RDM: number states, and products (dashed)", columns=1)
    orders = np.arange(1, 13)
    for k, modes in enumerate((1, 2, 4, 8)):
        axes.semilogy(orders, [bb.fock.dimension(modes, o) ** 2 for o in orders], f"C{k}", label=f"{modes} modes")
        axes.semilogy(orders, float(modes) ** (2 * orders), f"C{k}--")
    axes.set(xlabel="order", ylim=(0.5, 1e12))
    axes.legend(fontsize="x-small")
    return figure


def _dimer_orders(runs: Runs, measure: Any, title: str, low: float) -> Any:
    figure, (axes, exact) = canvas(2, "Dimer, N = 10")
    curves = {o: (runs.dimer(10, o), measure(runs.dimer(10, o))) for o in (*runs.orders(*range(2, 10)), "full")}
    lines(axes, curves, title, xlim=(0, 150), ylim=(low, 1.1))
    lines(exact, {"full": curves["full"]}, title)
    return figure


def figure_2(runs: Runs) -> Any:
    figure = _dimer_orders(runs, imbalance, "Imbalance", -1.1)
    mean_field = bb.solve(
        *dimer(10**12, 2), runs.dimer(10, 2).times, closure=CLUSTER, rtol=1e-10
    )  # The limit of many atoms.
    figure.axes[1].plot(mean_field.times, imbalance(mean_field), color="0.7", linewidth=0.4, zorder=0)
    return figure


def figure_3(runs: Runs) -> Any:
    return _dimer_orders(runs, lambda run: run.natural_populations(1), "Populations of ρ₁", -0.1)


def figure_4(runs: Runs) -> Any:
    return _dimer_orders(runs, lambda run: run.natural_populations(2), "Populations of ρ₂", -0.1)


def figure_5(runs: Runs) -> Any:
    figure, panels = canvas(2, "When each RDM first goes negative")
    for axes, (n, highest) in zip(panels, ((10, 9), (100, 12))):
        for top in runs.orders(*range(2, highest + 1)):
            axes.plot(
                range(1, top + 1),
                [bb.first_negative(runs.dimer(n, top), o) for o in range(1, top + 1)],
                "o-",
                label=f"order {top}",
            )
        axes.set(title=f"N = {n}", xlabel="order of the RDM", ylabel="t")
        axes.legend(fontsize="x-small", ncols=2)
    return figure


def figure_6(runs: Runs) -> Any:
    figure, panels = canvas(8, "Trace distance to the exact dimer")
    for k, axes in enumerate(panels):
        rdm, (n, tops) = k // 2 + 1, ((10, range(2, 10)), (100, range(2, 13, 2)))[k % 2]
        compared = {o: runs.dimer(n, o) for o in runs.orders(*tops) if o >= rdm}
        curves = {o: (run, bb.trace_distance(run, runs.dimer(n, "full"), rdm)) for o, run in compared.items()}
        lines(axes, curves, f"N = {n}, {rdm}-RDM", yscale="log", xlim=(0, 150), ylim=(1e-8, 10))
    return figure


def figure_7(runs: Runs) -> Any:
    figure, (axes, *windows) = canvas(3, "The exact dimer, N = 10", columns=3)
    exact = runs.dimer(10, "full")
    lines(
        axes,
        {f"c{o + 1}": (exact, c) for o, c in enumerate(bb.cluster_norms(exact).T)},
        "Cluster norms",
        yscale="log",
        ylim=(1e-3, 1e4),
    )
    for window, span in zip(windows, ((0, 50), (130, 155))):
        window.pcolormesh(exact.times, np.arange(11), bb.fock_distribution(exact).T, cmap="magma")
        window.set(xlim=span, xlabel="t", ylabel="atoms in the right well")
    return figure


def _corrections(run: Any, title: str, t_end: float, of_rho2: Any, of_k: Any) -> Any:
    figure, panels = canvas(7, title)
    for k, scheme in enumerate(CORRECTIONS):
        pair = {scheme: run(2, scheme), "full": run("full")}
        lines(
            panels[2 * k],
            {n: (r, r.natural_populations(2)) for n, r in pair.items()},
            "ρ₂",
            xlim=(0, t_end),
            ylim=of_rho2,
        )
        lines(
            panels[2 * k + 1],
            {n: (r, bb.condition_spectrum(r, "K")) for n, r in pair.items()},
            "K",
            xlim=(0, t_end),
            ylim=of_k,
        )
    lines(
        panels[6],
        {s: (run(2, s), run(2, s).steps_per_interval) for s in CORRECTIONS},
        "Steps a save interval",
        xlim=(0, t_end),
    )
    return figure


def figure_8(runs: Runs) -> Any:
    return _corrections(
        lambda *how: runs.dimer(10, *how), "Corrections, dimer at order 2", 150, (-0.2, 1.1), (-0.2, 1.1)
    )


def figure_9(runs: Runs) -> Any:
    figure, panels = canvas(2, "Breathing, MCTDHB with 4 orbitals")
    for axes, n in zip(panels, (10, 30)):
        carpet(axes, runs.quench(n, "full"), runs.quench(n, "full").density(), f"Density, N = {n}")
    return figure


def _quench_populations(runs: Runs, particles: int, rdms: tuple[int, ...]) -> Any:
    tops = runs.orders(2, 3, 4)
    figure, panels = canvas(len(tops) * len(rdms), f"Breathing, N = {particles}", columns=len(tops))
    for axes, (rdm, top) in zip(panels, ((rdm, top) for rdm in rdms for top in tops)):
        curves = {
            o: (runs.quench(particles, o), runs.quench(particles, o).natural_populations(rdm)) for o in (top, "full")
        }
        lines(axes, curves, f"Populations of the {rdm}-RDM")
        axes.set_yscale("symlog", linthresh=1e-3)
    return figure


def figure_10(runs: Runs) -> Any:
    return _quench_populations(runs, 10, (2,))


def figure_11(runs: Runs) -> Any:
    figure, panels = canvas(6, "Breathing: trace distance to MCTDHB, and cluster norms")
    for column, n in enumerate((10, 30)):
        compared: dict[Any, bb.Result] = {o: runs.quench(n, o) for o in runs.orders(2, 3, 4, 5, 7)}
        highest = compared[max(compared)]
        compared |= {"order 2, corrected": runs.quench(n, 2, "corrected")} if n == 30 else {}
        for rdm in (1, 2):
            curves = {o: (run, bb.trace_distance(run, runs.quench(n, "full"), rdm)) for o, run in compared.items()}
            lines(panels[2 * rdm - 2 + column], curves, f"N = {n}, {rdm}-RDM", yscale="log", ylim=(1e-7, 10))
        curves = {f"c{o + 1}": (highest, c) for o, c in enumerate(highest.observables["clusters"].T)}
        lines(panels[4 + column], curves, f"N = {n}, cluster norms", yscale="log", ylim=(1e-6, 100))
    return figure


def figure_12(runs: Runs) -> Any:
    return _quench_populations(runs, 30, (1, 2))


def figure_13(runs: Runs) -> Any:
    return _corrections(
        lambda *how: runs.quench(30, *how), "Corrections, N = 30 quench at order 2", 10, (-0.03, 0.07), (-0.2, 0.8)
    )


def figure_14(runs: Runs) -> Any:
    figure, panels = canvas(2, "Breathing, N = 30")
    exact, ours = runs.quench(30, "full", t_end=36), runs.quench(30, 2, "corrected", 36)
    carpet(panels[0], exact, exact.density(), "Density, MCTDHB")
    carpet(panels[1], exact, ours.density() - exact.density(), "Error of corrected order 2", "RdBu_r")
    return figure


def numbers(runs: Runs) -> list[list[Any]]:
    def first(run: bb.Result, happened: Any) -> str:
        return f"{run.times[np.argmax(happened)]:.4g}" if np.any(happened) else "never"

    def departs(run: bb.Result, exact: bb.Result, rdm: int, by: float) -> str:
        return first(run, ~(abs(run.natural_populations(rdm) - exact.natural_populations(rdm)).max(1) <= by))

    def lowest(run: bb.Result) -> Any:
        return np.minimum(run.natural_populations(2)[:, -1], bb.condition_spectrum(run, "K")[:, -1])

    def disordered(run: bb.Result, norms: Any) -> str:
        return first(run, ((np.diff(norms[:, 1:], axis=1) > 0) & (norms[:, 2:] > 1e-6)).any(1))

    exact, two, nine, many = (runs.dimer(*x) for x in ((10, "full"), (10, 2), (10, 9), (100, "full")))
    noon = np.asarray(bb.fock_distribution(exact))[:, [0, -1]].min(1)
    distances = np.array([bb.trace_distance(runs.dimer(100, o, "loose"), many) for o in range(2, 13)])
    mctdhb, purified, seven = runs.quench(30, "full"), runs.quench(30, 2, "purified"), runs.quench(30, 7)
    return [
        ["Dimer, order 2: the imbalance passes 1", "about 100", first(two, abs(imbalance(two)) > 1 + 1e-6)],
        ["Order 2: populations of ρ₁ depart (by 0.01)", "about 25", departs(two, exact, 1, 0.01)],
        ["Order 2: populations of ρ₂ depart (by 0.01)", "about 17", departs(two, exact, 2, 0.01)],
        ["Order 9: populations of ρ₁ depart (by 0.01)", "about 110", departs(nine, exact, 1, 0.01)],
        ["Order 9: populations of ρ₂ depart (by 0.01)", "about 70", departs(nine, exact, 2, 0.01)],
        ["Exact: λ₁ at t = 80", "near 0.5", f"{exact.natural_populations(1)[800, 0]:.3g}"],
        ["Exact: nearest to a NOON state", "about 140", f"{exact.times[noon.argmax()]:.4g}"],
        [
            "Exact: the oscillation revives (to 0.05)",
            "after about 200",
            first(exact, (abs(imbalance(exact)) > 0.05) & (exact.times > 170)),
        ],
        ["Exact: cluster norms lose their order", "about 8", disordered(exact, np.asarray(bb.cluster_norms(exact)))],
        [
            "Order 2: K falls below −1e-3",
            "about 71.5, before ρ₂",
            f"{bb.first_negative(two, 'K', -1e-3):.4g}, ρ₂ at {bb.first_negative(two, 2, -1e-3):.4g}",
        ],
        ["Order 2: purification first fails", "86.5", first(two, runs.dimer(10, 2, "purified").correction_failed)],
        ["N = 100, order 2: ρ₂ goes negative", "about 168", f"{bb.first_negative(runs.dimer(100, 2), 2):.4g}"],
        ["N = 100, order 2: ρ₁ goes negative", "about 216", f"{bb.first_negative(runs.dimer(100, 2), 1):.4g}"],
        [
            "N = 100: the order whose ρ₂ passes −1e-5 first",
            "12",
            min(range(2, 13), key=lambda o: bb.first_negative(runs.dimer(100, o, "loose"), 2, -1e-5)),
        ],
        [
            "N = 100: order 12 becomes worse than order 7",
            "about 63",
            first(many, (distances[-1] > distances[5]) & (many.times > 40)),
        ],
        ["N = 100: no order is within 0.01", "about 80", first(many, ~(distances <= 0.01).any(0))],
        [
            "Quench: largest population of orbital 4",
            "about 1.6e-3",
            f"{mctdhb.natural_populations(1)[:, -1].max():.2g}",
        ],
        ["Quench: largest depletion", "at most 3%", f"{bb.depletion(mctdhb).max():.1%}"],
        *(
            [
                f"N = 10, order {o}: lowest eigenvalue of ρ₂",
                text,
                f"{runs.quench(10, o).natural_populations(2).min():.1g}",
            ]
            for o, text in ((2, "negative"), (3, "not negative"), (4, "not negative"))
        ),
        ["N = 30, order 7: populations of ρ₁ depart (by 0.003)", "about 5", departs(seven, mctdhb, 1, 0.003)],
        [
            "N = 30, order 7: cluster norms lose their order",
            "about 2.7",
            disordered(seven, np.asarray(seven.observables["clusters"])),
        ],
        [
            "N = 30, order 2: ρ₂ below −0.005 with 4 and 8 orbitals",
            "later with 8",
            ", ".join(f"{bb.first_negative(runs.quench(30, 2, modes=m), 2, -0.005):.3g}" for m in (4, 8)).replace(
                "inf", "never"
            ),
        ],
        ["N = 30, purified: eigenvalues below −1e-4", "from about 2.5", first(purified, lowest(purified) < -1e-4)],
        ["N = 30, purified: eigenvalues below −0.1", "from about 6", first(purified, lowest(purified) < -0.1)],
        [
            "N = 30, corrected: lowest eigenvalue up to t = 36",
            "near 0",
            f"{np.nanmin(lowest(runs.quench(30, 2, 'corrected', 36))):.1g}",
        ],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--output", type=Path, default=OUTPUT)
    arguments = parser.parse_args()
    runs = Runs(arguments.output / ("paper-quick" if arguments.quick else "paper"), arguments.quick)
    runs.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", bb.AccuracyWarning)  # The figures show failing runs on purpose.
    warnings.filterwarnings("ignore", "No artists with labels")
    for number in range(1, 15):
        globals()[f"figure_{number}"](runs).savefig(runs.folder / f"figure-{number:02}.png", dpi=110)
        print(f"Drew figure {number}", flush=True)
    if not runs.quick:
        table("The paper's numbers", ["quantity", "paper", "here"], numbers(runs))


if __name__ == "__main__":
    main()
