"""Which method holds longest, over N and Λ. It draws docs/methods.png and docs/quench.png."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import bbgky_jax as bb
from bbgky_jax.cases.case import read_example
from bbgky_jax.plots.canvas import canvas
from harness import CLUSTER, table

DOCS = Path(__file__).resolve().parents[1] / "docs"
COUPLINGS = (0.1, 0.5, 2, 10, 50)
SIZES = {2: (10, 40, 160), 3: (9, 24, 60)}
METHODS: dict[str, tuple[Any, dict[str, Any]]] = {
    "cluster, order 3": (3, {"closure": CLUSTER}),
    "Ursell, order 3, damped": (3, {"closure": bb.UrsellClosure(), "correction": bb.CumulantDamping()}),
    "Wigner": ("wigner", {}),
}
COLOURS = ["#9ecae1", "#fdae6b", "#a1d99b", "#e0e0e0"]


def horizons(sites: int, particles: int, coupling: float) -> list[float]:
    """When the error of ρ₁ passes 0.01. The condensate starts with the first site's amplitude raised by 30%."""
    system, orbital = bb.bose_hubbard(sites, U=sites * coupling / (particles - 1)), np.eye(sites)[0] * 0.3 + 1
    times = np.linspace(0, min(20 / coupling + 4, 120), 241)
    exact, found = (
        bb.solve(system, bb.condensate(system, particles, "full", orbital=orbital), times, keep=1, rtol=1e-7),
        [],
    )
    for order, options in METHODS.values():
        ensemble: Any = {"samples": 2048} if order == "wigner" else {}
        state = bb.condensate(system, particles, order, orbital=orbital, **ensemble)
        error = bb.trace_distance(bb.solve(system, state, times, keep=1, rtol=1e-7, **options), exact)
        found.append(float(times[np.argmin(np.append(error < 0.01, False)) - 1]))
    return found


def draw_map() -> None:
    figure, panels = canvas(2, "The method that keeps ρ₁ within 0.01 the longest, and that time")
    for axes, (sites, sizes) in zip(panels, SIZES.items()):
        found = np.array([[horizons(sites, n, coupling) for coupling in COUPLINGS] for n in sizes])
        longest = found.max(-1)
        tied = (found == longest[..., None]).sum(-1) > 1
        axes.imshow(
            np.where(tied, 3, found.argmax(-1)),
            cmap=ListedColormap(COLOURS),
            vmin=0,
            vmax=3,
            origin="lower",
            aspect="auto",
        )
        for (row, column), time in np.ndenumerate(longest):
            end = time >= min(20 / COUPLINGS[column] + 4, 120) * (1 - 1e-9)
            axes.text(column, row, f"{'≥ ' * bool(end)}{time:.3g}", ha="center", va="center")
        axes.set_xticks(range(len(COUPLINGS)), COUPLINGS), axes.set_yticks(range(len(sizes)), sizes)
        axes.set(title=f"{sites} sites", xlabel="Λ", ylabel="N")
        rows = [[n, *(" / ".join(f"{x:.3g}" for x in cell) for cell in row)] for n, row in zip(sizes, found)]
        table(f"{sites} sites: {' / '.join(METHODS)}", ["N", *map(str, COUPLINGS)], rows)
    names = [*METHODS, "a tie"]
    figure.legend(
        handles=[Patch(color=c, label=name) for c, name in zip(COLOURS, names)], loc="outside lower center", ncols=4
    )
    figure.savefig(DOCS / "methods.png", dpi=90)


def draw_quench() -> None:
    case = read_example("condensate-quench")
    ground = bb.ground_state(
        bb.GridSystem(case.system.grid, lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(0.1)), 200, "full", modes=2
    )
    ours, exact = (
        bb.solve(case.system, case.state, case.times, **case.options),
        bb.solve(case.system, ground, case.times),
    )
    cluster, error = (
        bb.solve(case.system, case.state, case.times, closure=CLUSTER),
        float(bb.trace_distance(ours, exact).max()),
    )
    figure, (left, right) = canvas(
        2, f"200 trapped atoms after an interaction quench: order 3 is within {error:.1e} of MCTDHB"
    )
    left.pcolormesh(case.times, ours.space.x, ours.density().T, cmap="magma", shading="gouraud", rasterized=True)
    left.set(title="Density", xlabel="t", ylabel="x", ylim=(-8, 8))
    for name, result, style in (
        ("MCTDHB", exact, "k"),
        ("Ursell closure", ours, "C1--"),
        ("cluster closure", cluster, "C0"),
    ):
        right.plot(case.times, 200 * bb.depletion(result), style, label=name, linewidth=1.2)
    right.set(title="Atoms outside the condensate", xlabel="t", ylim=(0.4, 1.8))
    right.legend(loc="upper right", ncols=3, fontsize="small")
    figure.savefig(DOCS / "quench.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    draw_quench()
    draw_map()
