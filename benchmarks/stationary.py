"""Ground states, spectra and fine grids, beside an earlier commit: `python stationary.py COMMIT [PART ...]`.

The targets are gains over aafa36e, which relaxed in imaginary time and took explicit steps.
"""

import sys
import tempfile
import warnings
from typing import Any

import numpy as np

import bbgky_jax as bb
from against_release import ROOT, checkout, in_turns, serve
from harness import fresh, peak_gib, table, timed, trap, verdict


def springs(strength: float) -> bb.GridSystem:
    return bb.GridSystem(
        bb.FourierGrid(128, -8, 8), lambda x, t: x**2 / 2, bb.PairPotential(lambda r, t: strength * r**2)
    )


def quench(kind: str, points: int) -> tuple[Any, ...]:
    """From a state with no empty orbital, which every release prepares alike."""
    system = trap(0.3, getattr(bb, kind)(points, -8, 8))
    return system, bb.thermal_state(system, 10, 2, 0.7, modes=3), np.linspace(0, 3, 4)


def case(name: str) -> Any:
    if name.endswith("Grid"):
        problem = quench(name, 512)
        return lambda: bb.solve(*problem)
    wide = bb.GridSystem(bb.FourierGrid(512, -20, 20), lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(0.1))
    system, particles, modes = {
        "6 orbitals": (springs(1 / 18), 10, 6),
        "7 orbitals": (springs(0.5), 10, 7),
        "wide trap": (wide, 200, 2),
    }[name]
    return lambda: bb.ground_state(system, particles, "full", modes=modes)


def ground(old: str) -> None:
    rows, seconds = [], []
    for name, gain in (("6 orbitals", 10), ("wide trap", 5)):
        then, now = in_turns(__file__, [old, str(ROOT)], name, 1)
        seconds.append(min(now))
        rows.append([name, min(then), min(now), verdict(min(then) / min(now), at_least=gain), then[0], now[0]])
    table("Ground states", ["case", "then / s", "now / s", "times faster", "from cold then", "now"], rows)
    (now,) = in_turns(__file__, [str(ROOT)], "7 orbitals", 2)
    table(
        "7 orbitals",
        ["seconds", "over 6 orbitals", "from cold"],
        [[min(now), verdict(min(now) / seconds[0], at_most=3), now[0]]],
    )


def cube() -> list[Any]:
    grid = bb.ProductGrid(*[bb.FourierGrid(32, -8, 8)] * 3)
    system = bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + z**2) / 2, bb.Contact(0.005))
    state, seconds = timed(lambda: bb.ground_state(system, 10**5, 2, modes=4, closure=bb.UrsellClosure()))
    return [verdict(seconds, at_most=300), verdict(peak_gib(), at_most=2), float(10**5 * bb.depletion(state))]


def large(old: str) -> None:
    table("32³ points, N = 1e5, 4 orbitals, order 2", ["from cold / s", "peak GiB", "depleted atoms"], [fresh(cube)])


def grids(old: str) -> None:
    rows = []
    for kind in ("SineGrid", "FourierGrid"):
        coarse, fine = (bb.solve(*quench(kind, points)) for points in (128, 1024))
        difference = float(abs(coarse.natural_populations(1) - fine.natural_populations(1)).max())
        then, now = map(min, in_turns(__file__, [old, str(ROOT)], kind, 1))
        steps = verdict(fine.steps / coarse.steps, at_most=4)
        rows.append([kind, coarse.steps, fine.steps, steps, difference, then, now, verdict(then / now, at_least=5)])
    header = ["grid", "steps, 128", "1024", "ratio", "difference", "512 points, then / s", "now / s", "times faster"]
    table("A trap quench", header, rows)


def spectra(old: str) -> None:
    rows = []
    for sites, particles, u in ((2, 200, 20 / 199), (3, 60, 1 / 3)):
        system = bb.bose_hubbard(sites, U=u, periodic=True)
        states = (bb.ground_state(system, particles, o, closure=bb.UrsellClosure()) for o in ("full", 1, 2, 3))
        exact, *others = (bb.excitations(system, state, sites - 1).frequencies for state in states)
        rows.append([f"{sites} sites, N = {particles}", *(abs(x / exact - 1).max() for x in others)])
    table("Relative error of the quasiparticle frequencies", ["system", "Bogoliubov", "order 2", "order 3"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    if sys.argv[1] == "--serve":
        serve(lambda: case(sys.argv[2]))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        for part in (ground, large, grids, spectra):
            if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
                part(checkout(sys.argv[1], folder))
