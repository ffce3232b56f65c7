"""What device.py runs: each method, ground states, correlations, a sweep and gradients.

A case takes whether to be small. It prepares its state, and returns the function that is timed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb

Run = Callable[[], jax.Array]
TIMES = np.linspace(0, 1, 3)


def chain(sites: int, particles: int, coupling: float = 1.0) -> bb.ModeSystem:
    """Its hopping is complex."""
    tilt = np.linspace(0, 1, sites)
    return bb.bose_hubbard(sites, np.exp(0.3j), coupling * sites / particles, potential=tilt, periodic=True)


def trap(points: int, g: float, dimensions: int = 1, radius: float = 8.0) -> bb.GridSystem:
    axis = bb.FourierGrid(points, -radius, radius)
    grid = axis if dimensions == 1 else bb.ProductGrid(*[axis] * dimensions)
    return bb.GridSystem(grid, lambda *point: sum(x**2 for x in point[:-1]) / 2, bb.Contact(g))


def evolving(system: bb.ModeSystem | bb.GridSystem | bb.Mixture, state: bb.State, **options: object) -> Run:
    def run() -> jax.Array:
        result = bb.solve(system, state, TIMES, **options)
        if not result.ok:
            raise RuntimeError(result.message)
        return result.state.density()

    return run


def hierarchy(small: bool) -> Run:
    size = 3 if small else 4
    return evolving(chain(size, 100), bb.condensate(chain(size, 100, 0), 100, size, orbital=np.ones(size)))


def corrected(small: bool) -> Run:
    system = chain(3, 20)
    state = bb.condensate(system, 20, 2 if small else 3, orbital=[1, 1, 0.5])
    return evolving(system, state, correction=bb.PositivityFlow())


def ursell_with_loss(small: bool) -> Run:
    system = chain(3 if small else 48, 1000)
    state = bb.condensate(system, 1000, 2)
    return evolving(system, state, closure=bb.UrsellClosure(), dissipation=[bb.Loss(1e-3, bodies=2)])


def exact(small: bool) -> Run:
    particles = 6 if small else 40
    return evolving(chain(4, particles), bb.condensate(chain(4, particles), particles, "full"))


def moving_orbitals(small: bool) -> Run:
    system = trap(32 if small else 128, 0.02)
    return evolving(system, bb.condensate(system, 100, 2, modes=2 if small else 4))


def mixture(small: bool) -> Run:
    sites = 3 if small else 8
    system = bb.Mixture({"a": chain(sites, 100), "b": chain(sites, 50)}, {("a", "b"): 0.02})
    return evolving(system, bb.condensate(system, {"a": 100, "b": 50}, 2))


def wigner(small: bool) -> Run:
    system = chain(3 if small else 8, 1000)
    return evolving(system, bb.condensate(system, 1000, "wigner", samples=2**8 if small else 2**16))


def wigner_on_a_grid(small: bool) -> Run:
    """With a loss, whose noise is drawn at each kick."""
    points = 24 if small else 256
    system = trap(points, 0.003, radius=points**0.5)
    state = bb.condensate(system, 5000, "wigner", samples=16 if small else 2048)
    return evolving(system, state, dissipation=bb.Loss(0.1))


def mean_field(small: bool, precision: str = "double") -> Run:
    system = trap(12 if small else 48, 0.1, 3, 4.0 if small else 7.0)
    return evolving(system, bb.condensate(system, 1000, 1), precision=precision)


def spinor(small: bool) -> Run:
    """With a driven coupling, a driven loss and a pulse."""

    def raman(x: jax.Array, t: jax.Array) -> jax.Array:
        beam = (1 + 0.3 * jnp.sin(t)) * jnp.exp(0.5j * x)
        return jnp.array([[0.3 * x, beam], [beam.conj(), 0]])

    part = trap(20, 0.002, radius=6.0)
    system = bb.Spinor({"a": part, "b": part}, {("a", "b"): bb.Contact(0.001)}, rabi=raman, exchange=bb.Contact(3e-4))
    loss, pulses = bb.Loss(lambda x, t: 0.1 * x**2 * t, of="a"), {0.4: np.array([[1, 1], [1, -1]]) / np.sqrt(2)}
    return evolving(system, bb.condensate(system, 2000, 1, spin=[1, 1j]), dissipation=loss, pulses=pulses)


def spinor_pair(points: int) -> bb.Spinor:
    part, rabi = trap(points, 0.004, radius=points**0.5), np.array([[0, 0.5j], [-0.5j, 0]])
    return bb.Spinor({"a": part, "b": part}, {("a", "b"): bb.Contact(0.003)}, rabi=rabi)


def spinor_on_all_modes(small: bool) -> Run:
    system = spinor_pair(16 if small else 128)
    return evolving(system, bb.condensate(system, 1000, "bogoliubov", spin=[1, 0.5]))


def correlations(small: bool) -> Run:
    """Of the spin of a lossy gas."""
    system = spinor_pair(16 if small else 1024)
    state, loss = bb.condensate(system, 1000, 1, spin=[1, 0.5]), bb.Loss(0.05, of="a")
    times = np.linspace(0, 1, 3 if small else 11)
    return lambda: bb.correlations(system, state, times, dissipation=loss).values


def all_modes(small: bool) -> Run:
    points = 32 if small else 256
    system = trap(points, 0.03, radius=points**0.5)
    return evolving(system, bb.condensate(system, 200, "bogoliubov"))


def sampled(small: bool) -> Run:
    points, radius = (8, 3.5) if small else (24, 6.0)
    state = bb.ground_state(trap(points, 0.04, 3, radius), 2000, "bogoliubov", samples=8)
    return evolving(trap(points, 0.06, 3, radius), state)


def ground_state(small: bool) -> Run:
    system = trap(32 if small else 128, 0.05)
    return lambda: bb.ground_state(system, 100, 2, modes=2 if small else 4).natural_populations()


def spectrum(small: bool) -> Run:
    """The ground state of a rotating gas, from many starts, and its modes."""
    grid = bb.ProductGrid(*[bb.FourierGrid(32 if small else 128, -7, 7)] * 2)
    system = bb.GridSystem(grid, lambda x, y, t: (x**2 + 1.1 * y**2) / 2, bb.Contact(0.03), rotation=0.65)
    return lambda: bb.excitations(system, bb.ground_state(system, 1000, 1), 6).frequencies


def gradient(small: bool) -> Run:
    sites = 4 if small else 64
    state = bb.condensate(chain(sites, 1000), 1000, "bogoliubov")

    def depleted(potential: jax.Array) -> jax.Array:
        system = bb.bose_hubbard(sites, U=sites / 1000, potential=potential, periodic=True)
        return bb.depletion(bb.solve(system, state, TIMES))[-1]

    slope = jax.jit(jax.grad(depleted))
    return lambda: slope(jnp.cos(jnp.arange(sites)))


def couplings(small: bool) -> np.ndarray:
    return np.linspace(0.1, 2, 4 if small else 4096)


def sweep(small: bool) -> Run:
    state = bb.condensate(chain(3, 100), 100, 2 if small else 3, orbital=[1, 1, 0.5])

    def run() -> jax.Array:
        runs = bb.sweep(lambda coupling: (chain(3, 100, coupling), state), {"coupling": couplings(small)}, TIMES)
        return runs.collect(bb.depletion)

    return run


def gradients(small: bool) -> Run:
    """Of every sixteenth member of that sweep. Each has a tape of 16 MiB."""
    state = bb.condensate(chain(3, 100), 100, 2 if small else 3, orbital=[1, 1, 0.5])
    slope = jax.grad(lambda coupling: bb.depletion(bb.solve(chain(3, 100, coupling), state, TIMES))[-1])
    return lambda: bb.map_devices(slope, couplings(small)[:: 1 if small else 16])


class Case(NamedTuple):
    prepare: Callable[[bool], Run]
    tolerance: float  # Of the largest number. Another rounding may choose other steps, so it follows the run's own.


CASES = {
    "sampled": Case(sampled, 1e-4),
    "all-modes": Case(all_modes, 1e-6),
    "mean-field": Case(mean_field, 1e-6),
    "single": Case(partial(mean_field, precision="single"), 1e-4),
    "spinor": Case(spinor, 1e-6),
    "spinor-all-modes": Case(spinor_on_all_modes, 1e-6),
    "wigner": Case(wigner, 1e-6),
    "wigner-grid": Case(wigner_on_a_grid, 1e-5),
    "correlations": Case(correlations, 1e-5),
    "sweep": Case(sweep, 1e-7),
    "gradients": Case(gradients, 1e-6),
    "gradient": Case(gradient, 1e-6),
    "ground-state": Case(ground_state, 1e-6),
    "spectrum": Case(spectrum, 1e-6),
    "hierarchy": Case(hierarchy, 1e-8),
    "exact": Case(exact, 1e-8),
    "moving-orbitals": Case(moving_orbitals, 1e-6),
    "ursell-with-loss": Case(ursell_with_loss, 1e-8),
    "mixture": Case(mixture, 1e-8),
    "corrected": Case(corrected, 1e-6),
}
