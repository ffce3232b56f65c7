"""Ground states, spectra and fine grids: `python stationary.py [large grids spectra]`."""

import sys
import warnings
from typing import Any

import numpy as np

import bbgky_jax as bb
from harness import fresh, peak_gib, table, timed, trap, verdict


def cube() -> list[Any]:
    grid = bb.ProductGrid(*[bb.FourierGrid(32, -8, 8)] * 3)
    system = bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + z**2) / 2, bb.Contact(0.005))
    state, seconds = timed(lambda: bb.ground_state(system, 10**5, 2, modes=4, closure=bb.UrsellClosure()))
    return [verdict(seconds, at_most=300), verdict(peak_gib(), at_most=2), float(10**5 * bb.depletion(state))]


def large() -> None:
    table("32³ points, N = 1e5, 4 orbitals, order 2", ["from cold / s", "peak GiB", "depleted atoms"], [fresh(cube)])


def grids() -> None:
    rows = []
    for kind in (bb.SineGrid, bb.FourierGrid):
        systems = (trap(0.3, kind(points, -8, 8)) for points in (128, 1024))
        coarse, fine = (
            bb.solve(x, bb.thermal_state(trap(0.0, x.grid), 10, 2, 0.7, modes=3), np.linspace(0, 3, 4)) for x in systems
        )
        difference = float(abs(coarse.natural_populations(1) - fine.natural_populations(1)).max())
        rows.append(
            [kind.__name__, coarse.steps, fine.steps, verdict(fine.steps / coarse.steps, at_most=4), difference]
        )
    table("A trap quench", ["grid", "steps on 128 points", "on 1024", "ratio", "difference"], rows)


def spectra() -> None:
    rows = []
    for sites, particles, u in ((2, 200, 20 / 199), (3, 60, 1 / 3)):
        system = bb.bose_hubbard(sites, U=u, periodic=True)
        states = (bb.ground_state(system, particles, o, closure=bb.UrsellClosure()) for o in ("full", 1, 2, 3))
        exact, *others = (bb.excitations(system, state, sites - 1).frequencies for state in states)
        rows.append([f"{sites} sites, N = {particles}", *(abs(x / exact - 1).max() for x in others)])
    table("Relative error of the quasiparticle frequencies", ["system", "Bogoliubov", "order 2", "order 3"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.AccuracyWarning)
    for name in sys.argv[1:] or ("large", "grids", "spectra"):
        globals()[name]()
