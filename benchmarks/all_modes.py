"""The order "bogoliubov": `python all_modes.py [chain ring scaling plane readme tube spacing warning]`."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial

import numpy as np
import scipy

import bbgky_jax as bb
from harness import best, fresh, peak_gib, table, timed, trap, verdict

ALL = "bogoliubov"


def plain_quench(orbital: np.ndarray, U: float, particles: int, duration: float, tolerance: float) -> np.ndarray:
    """The equations for n and M on an open chain, in O(m²), under SciPy. It gives the depleted atoms by site."""
    m, g = len(orbital), U * (particles - 1)

    def hop(x: np.ndarray) -> np.ndarray:
        image = np.zeros_like(x)
        image[1:] -= x[:-1]
        image[:-1] -= x[1:]
        return image

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        phi, A, (n, M) = y[:m], y[m : 2 * m], y[2 * m :].reshape(2, m, m)
        w, delta = g * abs(phi) ** 2, g * phi**2
        image = hop(phi) + w * phi
        chemical = np.vdot(phi, image).real
        velocity = -1j * (image - chemical * phi)

        def moved(x: np.ndarray, partner: np.ndarray, force: np.ndarray | float = 0) -> np.ndarray:
            pushed = hop(x) + (2 * w - chemical)[:, None] * x + delta[:, None] * partner + force
            return -1j * pushed + np.outer(phi, 1j * phi.conj() @ pushed - velocity.conj() @ x)

        force = g * (2 * n.diagonal() * phi + M.diagonal() * phi.conj()) - np.trace(n) * w * phi
        force -= n @ (w * phi) + M @ (w * phi.conj())
        vacuum = (np.eye(m) - np.outer(phi.conj(), phi)) / 2
        dA, dn, dM = moved(A[:, None], A[:, None].conj(), force[:, None]), moved(n, M.conj()), moved(M, n.T + vacuum)
        return np.concatenate([velocity, dA.ravel(), (dn + dn.conj().T).ravel(), (dM + dM.T).ravel()])

    start = np.r_[orbital / np.linalg.norm(orbital), np.zeros(m + 2 * m**2)].astype(complex)
    found = scipy.integrate.solve_ivp(rate, (0, duration), start, "DOP853", [duration], rtol=tolerance, atol=tolerance)
    return found.y[2 * m : 2 * m + m**2, -1].reshape(m, m).diagonal().real


@cache
def lattice(sites: int, periodic: bool = False) -> tuple[bb.ModeSystem, bb.State, np.ndarray]:
    """100 atoms a site, and a mean field of about J. On a chain, the condensate starts with a ripple."""
    system = bb.bose_hubbard(sites, U=0.01, periodic=periodic)
    orbital = 1 + 0.2 * (not periodic) * np.cos(0.3 * np.arange(sites))
    return system, bb.condensate(system, 100 * sites, ALL, orbital=orbital), orbital


def our_quench(sites: int, duration: float, tolerance: float) -> np.ndarray:
    last = bb.solve(*lattice(sites)[:2], [0, duration], rtol=tolerance, keep=0).state
    return 100 * sites * (np.asarray(last.coefficients)[:, 2 + sites :] ** 2).sum((0, 1))


def numpy_quench(sites: int, duration: float, tolerance: float) -> np.ndarray:
    return plain_quench(lattice(sites)[2], 0.01, 100 * sites, duration, tolerance)


def chain(sites: int = 1024, duration: float = 2.0) -> None:
    """Each takes the loosest tolerance that gets the depleted atoms right to 1e-7 at each site of a shorter chain."""
    short, (truth, first), rows = our_quench(128, duration, 1e-12), timed(lambda: our_quench(sites, duration, 1e-9)), []
    for name, run in (("NumPy", numpy_quench), ("ours", our_quench)):
        tolerance = next(
            x for x in 10.0 ** -np.arange(4, 13, 0.25) if np.abs(run(128, duration, x) / short - 1).max() < 1e-7
        )
        found, seconds = timed(partial(run, sites, duration, tolerance))
        rows.append([name, tolerance, np.abs(found / truth - 1).max(), seconds])
    table(f"A quench on a chain of {sites}", ["", "tolerance", "error", "seconds"], rows)
    print("Times faster:", verdict(rows[0][3] / rows[1][3], at_least=5), f"First call, at 1e-9: {first:.1f} s")


def ring_run(sites: int) -> list[float]:
    system, state, _ = lattice(sites, True)
    times, kinetic = np.linspace(0, 10, 11), 2 - 2 * np.cos(2 * np.pi * np.arange(1, sites) / sites)
    pairing = 0.01 * (100 * sites - 1) / sites
    energy = np.sqrt(kinetic * (kinetic + 2 * pairing))
    exact = ((pairing * np.sin(np.outer(times, energy)) / energy) ** 2).sum(1)
    compilation = timed(lambda: bb.solve(system, state, times * 1e-3))[1]
    result, seconds = timed(lambda: bb.solve(system, state, times))
    return [compilation, seconds, peak_gib(), float(np.abs(100 * sites * bb.depletion(result) - exact).max())]


def ring() -> None:
    compilation, seconds, peak, error = fresh(ring_run, 1024)
    row = [compilation, verdict(seconds, at_most=180), verdict(peak, at_most=2), verdict(error, at_most=1e-6)]
    table("A ring of 1024 to t = 10", ["first call / s", "seconds", "GiB", "error of the depleted atoms"], [row])


def scaling() -> None:
    sizes, seconds = (512, 1024, 2048), []
    for sites in sizes:
        system, state, _ = lattice(sites)
        seconds += best(lambda system=system, state=state: bb.solve(system, state, [0, 0.5], keep=0), rounds=1)
    table("A chain to t = 0.5", ["sites", "seconds"], list(zip(sizes, seconds)))
    print("Exponent:", verdict(np.log(seconds[-1] / seconds[0]) / np.log(4), at_most=2.4))


def plane_run() -> list[float]:
    def system(g: float) -> bb.GridSystem:
        grid = bb.ProductGrid(*[bb.FourierGrid(64, -8, 8)] * 2)
        return bb.GridSystem(grid, lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(g))

    ground, first = timed(lambda: bb.ground_state(system(0.02), 10_000, ALL))
    result, second = timed(lambda: bb.solve(system(0.03), ground, [0, 0.05]))
    return [first, second, result.steps, *map(float, bb.depletion(result)), peak_gib()]


def plane() -> None:
    *row, peak = fresh(plane_run)
    header = ["ground state / s", "quench to t = 0.05 / s", "steps", "depletion", "after it", "GiB"]
    table("A trap of 64×64 points, from cold", header, [[*row, verdict(peak, at_most=12)]])


def wide_trap(g: float) -> bb.GridSystem:
    return bb.GridSystem(bb.FourierGrid(64, -12, 12), lambda x, t: x**2 / (2 * 2.6**2), bb.Contact(g))


def readme_run(order: int | str) -> list[float]:
    how = {} if order == ALL else {"modes": 6, "closure": bb.UrsellClosure()}

    def run() -> np.ndarray:
        ground = bb.ground_state(wide_trap(0.1), 200, order, **how)
        return bb.depletion(bb.solve(wide_trap(0.13), ground, np.linspace(0, 40, 101)))

    with warnings.catch_warnings(action="ignore"):
        return [timed(run)[1], timed(run)[1]]


def readme(patience: float = 60.0) -> None:
    """Six orbitals take many minutes, so they are not waited for."""
    cold, warm = fresh(readme_run, ALL)
    try:
        few = f"{fresh(readme_run, 2, timeout=2 * patience)[1]:.3g}"
    except subprocess.TimeoutExpired:
        few = f"over {patience:g}"
    rows = [[cold, verdict(warm, at_most=patience), few]]
    table("The wide trap: ground state and quench", ["from cold / s", "warm / s", "Ursell, 6 orbitals / s"], rows)


def tube() -> None:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "bbgky_jax", "run", "--example", "rubidium-tube", "-q"]
        subprocess.run(command, cwd=folder, check=True, env=os.environ | {"XDG_CACHE_HOME": folder})
        print(
            "The example rubidium-tube, from launch to picture / s:", verdict(time.perf_counter() - start, at_most=60)
        )


def spacing() -> None:
    rows = []
    for points in (64, 128, 256, 512):
        system = trap(0.2195, bb.FourierGrid(points, -10, 10))
        with warnings.catch_warnings(action="ignore"):
            state = bb.ground_state(system, 1000, ALL)
        kinetic = bb.expectation(state, bb.OfMomentum(lambda p: p**2 / 2))
        values = bb.depletion(state), bb.variance(state, lambda x: x), bb.energy(system, state), kinetic
        rows.append([points, *(f"{x:.7g}" for x in (*values, bb.g2(state, points // 2)[points // 2]))])
    table("The tube's ground state", ["points", "depletion", "variance of Σx", "energy", "kinetic", "g²(0, 0)"], rows)


def warning() -> None:
    """The estimate of the missing modes, beside the shortest run that has it."""
    from bbgky_jax.diagnostics.missing_modes import estimate

    with warnings.catch_warnings(action="ignore"):
        state = bb.ground_state(wide_trap(0.1), 200, 2, modes=2, closure=bb.UrsellClosure())
        system, rho1 = wide_trap(0.13), np.asarray(state.rdm(1))
        run, check = best(lambda: bb.solve(system, state, [0, 4]), lambda: estimate(system, 0.0, state, rho1))
    print("The estimate's share of a run to t = 4:", verdict(2 * check / run, at_most=0.1))


if __name__ == "__main__":
    for name in sys.argv[1:] or "chain ring scaling plane readme tube spacing warning".split():
        globals()[name]()
