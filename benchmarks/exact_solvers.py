"""Error against wall time, beside QuSpin and QuTiP. It needs the extra `compare`.

An open chain starts in the condensate of its lowest orbital, and U = 0.5 / N is switched on until t = 10.
The exact solvers get every help: the even-parity block, a real sparse matrix shifted by the mean energy,
and the best of several methods and tolerances. QuTiP is handed QuSpin's matrix.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import qutip
import scipy.sparse
from quspin.basis import boson_basis_1d
from quspin.operators import hamiltonian
from quspin.tools.evolution import expm_multiply_parallel
from scipy.special import gammaln

import bbgky_jax as bb
from bbgky_jax.plots.canvas import canvas
from harness import best, fresh, save, table, timed, verdict

TIMES = np.linspace(0, 10, 11)
SIZES = ((3, 10), (3, 100), (4, 10), (4, 40), (4, 100), (5, 30), (6, 8), (6, 20))
GOAL = 1e-6


def ours(sites: int, particles: int, order: int, tolerance: float) -> np.ndarray:
    system = bb.bose_hubbard(sites, U=0.5 / particles)
    return np.asarray(bb.solve(system, bb.condensate(system, particles, order), TIMES, rtol=tolerance).density())


def cold(*arguments: Any) -> float:
    return timed(lambda: ours(*arguments))[1]


def exact_problem(sites: int, particles: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """The shifted Hamiltonian, the initial state, and the density of each basis state."""
    basis, u = boson_basis_1d(sites, Nb=particles, pblock=1), 0.25 / particles
    bonds = [[-1.0, i, i + 1] for i in range(sites - 1)]
    terms = [["+-", bonds], ["-+", bonds], ["nn", [[u, i, i] for i in range(sites)]]]
    checks = {"check_herm": False, "check_symm": False, "check_pcon": False}
    h = hamiltonian(terms, [], basis=basis, dtype=np.float64, **checks).tocsr()
    n = np.array(np.unravel_index(basis.states.astype(np.int64), (basis.sps,) * sites)).T
    orbital = np.sin(np.pi * np.arange(1, sites + 1) / (sites + 1))
    logarithm = n @ np.log(orbital) - gammaln(n + 1).sum(1) / 2
    psi = np.exp(logarithm - logarithm.max()) * np.where((n == n[:, ::-1]).all(1), 1, np.sqrt(2))
    psi /= np.linalg.norm(psi)
    return (h - (psi @ h @ psi) * scipy.sparse.identity(len(psi))).tocsr(), psi + 0j, (n + n[:, ::-1]) / (2 * particles)


def exact_methods(h: Any, psi: np.ndarray) -> Iterator[tuple[str, Callable[[], Any]]]:
    def exponential() -> list[np.ndarray]:
        step, states = expm_multiply_parallel(h, a=-1j * TIMES[1], dtype=complex), [psi]
        for _ in TIMES[1:]:
            states.append(step.dot(states[-1]))
        return states

    def integrate(tolerance: float) -> Any:
        return hamiltonian([h], [], dtype=np.float64).evolve(psi, 0, TIMES, atol=tolerance / 100, rtol=tolerance).T

    def sesolve(**options: Any) -> list[np.ndarray]:
        states = qutip.sesolve(qutip.Qobj(h), qutip.Qobj(psi), TIMES, options={"nsteps": 10**6, **options}).states
        return [state.full().ravel() for state in states]

    yield "QuSpin", exponential
    yield "QuSpin", lambda: integrate(1e-5)
    yield "QuTiP", lambda: sesolve(method="adams", atol=1e-8, rtol=1e-6)
    yield "QuTiP", lambda: sesolve(method="vern7", atol=1e-7, rtol=1e-5)


def compare(sites: int, particles: int, axes: Any) -> list[Any]:
    (h, psi, densities), setup = timed(lambda: exact_problem(sites, particles))
    points: dict[str, list[tuple[float, float]]] = {"QuSpin": [], "QuTiP": [], "bbgky_jax": []}
    reference, settings = None, [(order, tolerance) for order in (2, 3, 4) for tolerance in (1e-6, 1e-8)]
    for name, method in exact_methods(h, psi):
        density, seconds = timed(lambda method=method: abs(np.array(method())) ** 2 @ densities)
        reference = density if reference is None else reference
        points[name].append((seconds, max(abs(density - reference).max(), 1e-13)))
    for setting in settings:
        error = abs(ours(sites, particles, *setting) - reference).max()
        points["bbgky_jax"].append((best(lambda setting=setting: ours(sites, particles, *setting), rounds=2)[0], error))
    fastest = {name: min((t for t, error in found if error <= GOAL), default=np.inf) for name, found in points.items()}
    for name, found in points.items():
        axes.loglog(*zip(*found), "o", label=name)
    axes.set(title=f"{sites} sites, N = {particles}", xlabel="seconds", ylabel="density error")
    row = [f"{sites}, {particles}", setup, fastest["QuSpin"], fastest["QuTiP"]]
    if np.isinf(fastest["bbgky_jax"]):
        return [*row, f"best error {min(error for _, error in points['bbgky_jax']):.0e}", "", "", ""]
    setting = settings[[t for t, _ in points["bbgky_jax"]].index(fastest["bbgky_jax"])]
    rival, first = min(fastest["QuSpin"], fastest["QuTiP"]), fresh(cold, sites, particles, *setting)
    gains: list[Any] = [rival / fastest["bbgky_jax"], (rival + setup) / first]
    if (sites, particles) == (4, 100):
        gains = [verdict(gains[0], at_least=100), verdict(gains[1], at_least=5)]
    return [*row, f"{fastest['bbgky_jax']:.2g} (order {setting[0]})", first, *gains]


if __name__ == "__main__":
    figure, panels = canvas(len(SIZES), "Error against wall time, without set-up and compilation", columns=3)
    rows = [compare(*size, axes) for size, axes in zip(SIZES, panels)]
    panels[0].legend()
    header = ["sites, N", "their set-up", "QuSpin", "QuTiP", "ours", "ours from cold", "times faster", "from cold"]
    table("Seconds to a density error of 1e-6", header, rows)
    save(figure, "exact_solvers")
