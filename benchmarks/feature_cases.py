"""What features.py times: every public function, on inputs that no other benchmark has.

A case is a function of the `Inputs`. It returns the call, and plain NumPy or SciPy that does the call's arithmetic.
Where that is an iteration, the plain code takes as many steps as the call did, or a typical number.
"""

import functools
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

import bbgky_jax as bb

TIMES = np.linspace(0, 2, 21)
STAGES = 12  # Right-hand sides in a step of the default solver, and flights in one of the split-step method.
_CORRECTED = 10  # Times as many steps as without a correction, which is stiff.
ITERATIONS = 50  # Of a search for a minimum.


class Plain(NamedTuple):
    """Some arithmetic, and how often a call needs it."""

    once: Callable[[], Any]
    count: float = 1.0


def _random(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]


def passes(*shape: int, count: float = 1) -> Plain:
    values = _random(*shape)
    return Plain(lambda: values * values.conj(), count)


def products(rows: int, inner: int | None = None, count: float = 1) -> Plain:
    matrix = _random(rows, inner or rows)
    return Plain(lambda: matrix @ matrix.T, count)


def spectra(rows: int, count: float = 1, vectors: bool = False) -> Plain:
    matrix = _random(rows, rows)
    return Plain(lambda: (np.linalg.eigh if vectors else np.linalg.eigvalsh)(matrix), count)


def kinetic_steps(rows: int, shape: tuple[int, ...], count: float = 1) -> Plain:
    """There and back by FFT, with a phase on either side."""
    values, phase, axes = _random(rows, *shape), _random(*shape), range(1, 1 + len(shape))
    return Plain(lambda: scipy.fft.ifftn(scipy.fft.fftn(values * phase, axes=axes) * phase, axes=axes), count)


def hops(states: int, terms: int, count: float = 1) -> Plain:
    """A sparse Hamiltonian with so many terms in a row, applied to a vector."""
    columns = np.random.default_rng(0).integers(states, size=states * terms)
    matrix = scipy.sparse.csr_array((_random(states * terms), columns, terms * np.arange(states + 1)))
    vector = _random(states)
    return Plain(lambda: matrix @ vector, count)


def dimension(modes: int, order: int) -> int:
    return math.comb(modes + order - 1, order)


def ring(sites: int, coupling: Any) -> bb.ModeSystem:
    return bb.bose_hubbard(sites, np.exp(0.2j), coupling, potential=0.4 * np.cos(np.arange(sites)), periodic=True)


@functools.cache
def _folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


def scratch(name: str) -> Path:
    return Path(_folder().name) / name


class Inputs:
    """Small ones, or ones with about ten times as many numbers."""

    def __init__(self, large: bool) -> None:
        self.large = large
        self.sites = 11 if large else 6  # For order 2.
        self.atoms = 23 if large else 12  # For "full", on 5 sites.
        self.points = 300 if large else 96  # For "bogoliubov".
        self.side = 150 if large else 48  # Of a pancake.
        self.samples = 640 if large else 64
        self.members = 120 if large else 12
        self.modes = 6 if large else 3  # Moving orbitals.
        self.pairs = dimension(self.sites, 2)
        self.triples = dimension(self.sites, 3)
        self.states = dimension(5, self.atoms)
        self.lattice = ring(self.sites, 0.02)
        self.small_lattice = ring(5, 1 / self.atoms)

    def tube(self, g: float = 0.01, points: int | None = None) -> bb.GridSystem:
        points = points or self.points
        grid = bb.FourierGrid(points, -points / 8, points / 8)
        return bb.GridSystem(grid, lambda x, t: (x * 30 / points) ** 2 / 2 + 0.3 * x * 30 / points, bb.Contact(g))

    def pancake(self, g: float = 0.02, side: int | None = None) -> bb.GridSystem:
        radius = self.side / 6
        grid = bb.ProductGrid(*[bb.FourierGrid(side or self.side, -radius, radius)] * 2)
        return bb.GridSystem(grid, lambda x, y, t: (x**2 + 1.3 * y**2) * 32 / radius**2, bb.Contact(g))

    def condensate(self, order: Any = 2) -> bb.State:
        return bb.condensate(self.lattice, 60, order, orbital=1 + 0.3 * np.sin(np.arange(self.sites)))

    @functools.cached_property
    def pair_run(self) -> bb.Result:
        return bb.solve(self.lattice, self.condensate(), TIMES)

    @functools.cached_property
    def exact_run(self) -> bb.Result:
        state = bb.condensate(self.small_lattice, self.atoms, "full", orbital=[3, 2, 1, 1, 2])
        return bb.solve(self.small_lattice, state, TIMES)

    @functools.cached_property
    def orbital_run(self) -> bb.Result:
        return bb.solve(self.tube(points=80), bb.condensate(self.tube(points=80), 100, 2, modes=self.modes), TIMES)

    @functools.cached_property
    def vacuum(self) -> bb.State:
        return bb.ground_state(self.tube(), 500, "bogoliubov")

    @functools.cached_property
    def all_mode_run(self) -> bb.Result:
        return bb.solve(self.tube(0.013), self.vacuum, TIMES)

    @functools.cached_property
    def field(self) -> bb.State:
        return bb.ground_state(self.pancake(), 2000, 1)

    @functools.cached_property
    def field_run(self) -> bb.Result:
        return bb.solve(self.pancake(0.03), self.field, TIMES)

    @functools.cached_property
    def ensemble(self) -> bb.State:
        return bb.condensate(self.tube(points=96), 2000, "wigner", samples=self.samples)

    @functools.cached_property
    def ensemble_run(self) -> bb.Result:
        return bb.solve(self.tube(0.002, 96), self.ensemble, TIMES, keep=2)

    @functools.cached_property
    def dimers(self) -> list[tuple[bb.ModeSystem, bb.Result]]:
        systems = [bb.bose_hubbard(2, U=u) for u in np.linspace(0.01, 0.03, self.members // 6)]
        return [(x, bb.solve(x, bb.condensate(x, 14, "full", orbital=[1, 0.2]), 5 * TIMES)) for x in systems]

    def pair_steps(self, steps: float) -> Plain:
        """Order 2 contracts ρ₂ with itself over one atom, which takes m⁵ operations, in about six terms."""
        return products(self.sites**2, self.sites, 6 * STAGES * steps)


Case = tuple[Callable[[], Any], Plain]
_SAVES = len(TIMES)


def _again(system: Any, result: bb.Result, **options: Any) -> Callable[[], Any]:
    return functools.partial(bb.solve, system, result.state_at(0), TIMES, **options)


def _corrected(x: Inputs) -> Case:
    call = _again(x.lattice, x.pair_run, correction=bb.PositivityFlow())
    return call, spectra(x.sites**2, 6 * _CORRECTED * x.pair_run.steps, vectors=True)


def _gradient(x: Inputs) -> Case:
    state = x.condensate()
    slope = jax.grad(lambda u: bb.depletion(bb.solve(ring(x.sites, u), state, TIMES))[-1])
    return lambda: slope(0.02), x.pair_steps(3 * x.pair_run.steps)


def _sweep(x: Inputs) -> Case:
    def build(coupling: float) -> tuple[bb.ModeSystem, bb.State]:
        return ring(3, coupling), bb.condensate(ring(3, coupling), 60, 2, orbital=[1, 2, 1])

    steps = bb.solve(*build(0.02), TIMES).steps
    values = {"coupling": np.linspace(0.01, 0.02, x.members)}
    return lambda: bb.sweep(build, values, TIMES, progress=False), passes(x.members, 81, count=6 * STAGES * steps)


def _converge(x: Inputs) -> Case:
    def call() -> Any:
        return bb.converge(x.lattice, lambda order, modes: x.condensate(order), TIMES, order=2)

    top = 3 if x.large else 4  # The highest order that it runs. Its cumulant takes one product for each stage.
    return call, products(x.sites**2, dimension(x.sites**2, top - 1), STAGES * x.pair_run.steps)


def _from_rdm(x: Inputs) -> Case:
    rho = np.asarray(x.condensate().rdm(2))
    return lambda: bb.from_rdm(x.lattice, rho, 60), spectra(x.pairs)


def _from_wavefunction(x: Inputs) -> Case:
    psi = np.asarray(x.exact_run.state.wavefunction)
    psi = psi / np.linalg.norm(psi)
    return lambda: bb.from_wavefunction(x.small_lattice, psi, x.atoms, 3), products(35, x.states)


def _saved(x: Inputs) -> Path:
    x.all_mode_run.save(scratch("run.h5"), overwrite=True)
    return scratch("run.h5")


def _bytes_of_run(x: Inputs) -> Plain:
    values = np.asarray(x.all_mode_run.states.coefficients)
    return Plain(lambda: np.save(scratch("run.npy"), values))


def _read_case(x: Inputs) -> Case:
    text = f'[system]\nkind = "bose-hubbard"\nsites = {x.sites**2}\nU = 0.1\n[state]\nparticles = 9\n'
    scratch("case.toml").write_text(text + "[solve]\norder = 1\nt_end = 1\n")
    return lambda: bb.read_case(scratch("case.toml")).state, spectra(x.sites**2, vectors=True)


def _picture(x: Inputs, count: int) -> Plain:
    from matplotlib.figure import Figure

    def draw() -> None:
        figure = Figure()
        figure.subplots().imshow(np.zeros((x.side, x.side)))
        figure.savefig(scratch("plain.png"))

    return Plain(draw, count)


def _learned() -> bb.LearnedClosure:
    return bb.LearnedClosure(2, width=8, depth=1)


def _train(x: Inputs) -> Case:
    def call() -> Any:
        return bb.train_closure(
            _learned(), x.dimers, x.dimers[:2], steps=10, batch=len(x.dimers), dt=0.1, progress=False
        )

    return call, passes(len(x.dimers), 100, count=10 * 50 * 6 * 3 * 10)


def _width(state: bb.State) -> Any:
    return bb.expectation(state, lambda x: x**2)


def _on(name: str, f: Callable[..., Any], plain: Callable[[Inputs], Plain], *more: Any) -> Callable[[Inputs], Case]:
    """f of the input of this name."""
    return lambda x: (functools.partial(f, getattr(x, name), *more), plain(x))


def _all_mode_passes(x: Inputs) -> Plain:
    return passes(x.points, x.points, count=_SAVES)


def _all_mode_products(x: Inputs) -> Plain:
    return products(x.points, count=3 * _SAVES)


def _all_mode_flights(x: Inputs) -> Plain:
    return kinetic_steps(x.points, (x.points,), _SAVES)


def _pair_passes(x: Inputs) -> Plain:
    return passes(_SAVES, x.sites**4)


def _exact_rdms(x: Inputs) -> Plain:
    return products(35, x.states, _SAVES)


STATES: dict[str, Callable[[Inputs], Case]] = {
    "bose_hubbard": lambda x: (
        lambda: bb.bose_hubbard((x.sites, 2 * x.sites), U=1),
        passes(2 * x.sites**2, 2 * x.sites**2),
    ),
    "condensate": lambda x: (lambda: x.condensate(3), passes(x.triples, x.triples)),
    "condensate, wigner": lambda x: (
        lambda: bb.condensate(x.tube(points=96), 2000, "wigner", samples=x.samples),
        Plain(lambda: _random(x.samples, 96)),
    ),
    "number_state": lambda x: (
        lambda: bb.number_state(x.lattice, [2] * x.sites, 3),
        passes(x.triples, x.triples),
    ),
    "thermal_state": lambda x: (
        lambda: bb.thermal_state(ring(x.sites, 0), 60, 2, 3.0),
        products(x.pairs, count=2),
    ),
    "thermal_state, bogoliubov": lambda x: (
        lambda: bb.thermal_state(x.tube(), 500, "bogoliubov", 0.5),
        spectra(2 * x.points, vectors=True),
    ),
    "ground_state, mean field": lambda x: (
        lambda: bb.ground_state(x.pancake(), 2000, 1),
        kinetic_steps(2, (x.side, x.side), ITERATIONS),
    ),
    "ground_state, order 2": lambda x: (
        lambda: bb.ground_state(x.lattice, 60, 2),
        hops(dimension(x.sites, 6), x.sites**2, ITERATIONS),
    ),
    "ground_state, full": lambda x: (
        lambda: bb.ground_state(x.small_lattice, x.atoms, "full"),
        hops(x.states, 11, 2 * ITERATIONS),
    ),
    "ground_state, bogoliubov": lambda x: (
        lambda: bb.ground_state(x.tube(), 500, "bogoliubov"),
        spectra(x.points, 2, vectors=True),
    ),
    "local_minima": lambda x: (
        lambda: bb.local_minima(x.pancake(), 2000, starts=4),
        kinetic_steps(2, (x.side, x.side), 4 * ITERATIONS),
    ),
    "from_rdm": _from_rdm,
    "from_wavefunction": _from_wavefunction,
    "embed": lambda x: (
        functools.partial(bb.embed, x.tube(points=80), x.orbital_run.state, x.modes + 2),
        spectra(80, vectors=True),
    ),
    "pulse": _on("vacuum", bb.pulse, lambda x: passes(2 * x.points, x.points), lambda x: jax.numpy.exp(0.2j * x)),
    "regrid": lambda x: (
        functools.partial(bb.regrid, x.field, x.pancake(side=2 * x.side).grid),
        kinetic_steps(1, (2 * x.side, 2 * x.side)),
    ),
    "time_average": lambda x: (
        functools.partial(bb.time_average, x.lattice, x.condensate(), 2.0),
        x.pair_steps(x.pair_run.steps),
    ),
}

RUNS: dict[str, Callable[[Inputs], Case]] = {
    "solve, order 2": lambda x: (_again(x.lattice, x.pair_run), x.pair_steps(x.pair_run.steps)),
    "solve, cluster closure": lambda x: (
        _again(x.lattice, x.pair_run, closure=bb.ClusterClosure()),
        x.pair_steps(x.pair_run.steps),
    ),
    "solve, corrected": _corrected,
    "solve, full": lambda x: (_again(x.small_lattice, x.exact_run), hops(x.states, 11, STAGES * x.exact_run.steps)),
    "solve, moving orbitals": lambda x: (
        _again(x.tube(points=80), x.orbital_run),
        products(x.modes**2, 80, 6 * STAGES * x.orbital_run.steps),
    ),
    "solve, mean field": lambda x: (
        _again(x.pancake(0.03), x.field_run),
        kinetic_steps(1, (x.side, x.side), STAGES * x.field_run.steps),
    ),
    "solve, bogoliubov": lambda x: (
        _again(x.tube(0.013), x.all_mode_run),
        kinetic_steps(2 * x.points, (x.points,), STAGES * x.all_mode_run.steps),
    ),
    "solve, wigner": lambda x: (
        functools.partial(bb.solve, x.tube(0.002, 96), x.ensemble, TIMES),
        kinetic_steps(x.samples, (96,), STAGES * x.ensemble_run.steps),
    ),
    "solve, gradient": _gradient,
    "derivative": lambda x: (functools.partial(bb.derivative, x.lattice, x.condensate()), x.pair_steps(1 / STAGES)),
    "energy": lambda x: (functools.partial(bb.energy, x.tube(), x.vacuum), kinetic_steps(2 * x.points, (x.points,))),
}

OBSERVABLES: dict[str, Callable[[Inputs], Case]] = {
    "rdm": _on("exact_run", bb.Result.rdm, _exact_rdms, 3),
    "natural_populations": _on("all_mode_run", bb.Result.natural_populations, lambda x: spectra(x.points, _SAVES)),
    "natural_orbitals": _on("all_mode_run", bb.Result.natural_orbitals, lambda x: spectra(x.points, _SAVES, True)),
    "density": _on("all_mode_run", bb.Result.density, _all_mode_passes),
    "depletion": _on("ensemble_run", bb.depletion, lambda x: products(96, x.samples, 2 * _SAVES)),
    "expectation": _on("all_mode_run", bb.expectation, _all_mode_passes, lambda x: x**2),
    "variance": _on("all_mode_run", bb.variance, _all_mode_products, lambda x: x),
    "momentum_distribution": _on("all_mode_run", bb.momentum_distribution, _all_mode_flights),
    "g1": _on("all_mode_run", bb.g1, lambda x: products(x.points, count=_SAVES)),
    "g2": _on("all_mode_run", bb.g2, _all_mode_products),
    "density_covariance": _on("ensemble_run", bb.density_covariance, lambda x: products(96, x.samples, _SAVES)),
    "momentum_covariance": _on("all_mode_run", bb.momentum_covariance, _all_mode_products),
    "structure_factor": _on("all_mode_run", bb.structure_factor, _all_mode_products),
    "current": lambda x: (
        functools.partial(bb.current, x.field_run, x.pancake()),
        kinetic_steps(2, (x.side, x.side), _SAVES),
    ),
    "entropy": _on("pair_run", bb.entropy, lambda x: spectra(x.pairs, _SAVES), 2),
    "cluster_norms": _on("pair_run", bb.cluster_norms, lambda x: spectra(x.pairs, _SAVES)),
    "fock_distribution": _on("exact_run", bb.fock_distribution, lambda x: passes(_SAVES, x.states)),
    "squeezing": lambda x: (
        lambda: [bb.squeezing(run) for _, run in x.dimers],
        passes(_SAVES, 16, count=len(x.dimers)),
    ),
    "time_of_flight": lambda x: (
        functools.partial(bb.time_of_flight, x.pancake(), x.field_run, 0.3, x.pancake().grid),
        kinetic_steps(1, (2 * x.side, 2 * x.side), _SAVES),
    ),
    "shots": lambda x: (
        functools.partial(bb.shots, jax.numpy.abs, x.ensemble_run),
        passes(_SAVES, x.samples, 96),
    ),
    "sampling_error": lambda x: (
        functools.partial(bb.sampling_error, _width, x.ensemble_run),
        passes(_SAVES, x.samples, 96),
    ),
    "trace_distance": lambda x: (
        functools.partial(bb.trace_distance, x.orbital_run, x.orbital_run, 2),
        spectra(dimension(2 * x.modes, 2), _SAVES),
    ),
    "condition_matrix": _on("pair_run", bb.condition_matrix, _pair_passes, "G"),
    "condition_spectrum": _on("pair_run", bb.condition_spectrum, lambda x: spectra(x.sites**2, _SAVES), "K"),
    "first_negative": _on("pair_run", bb.first_negative, lambda x: spectra(x.sites**2, _SAVES), "K"),
    "population_rates": lambda x: (
        functools.partial(bb.population_rates, x.lattice, x.pair_run.state),
        x.pair_steps(1 / STAGES),
    ),
    "effective_hamiltonian": lambda x: (
        functools.partial(bb.effective_hamiltonian, x.lattice, x.pair_run.state),
        passes(x.sites**4),
    ),
    "depleting_part": _on("pair_run", bb.depleting_part, lambda x: products(x.pairs, count=2 * _SAVES)),
}

STUDIES: dict[str, Callable[[Inputs], Case]] = {
    "converge": _converge,
    "excitations": lambda x: (
        functools.partial(bb.excitations, x.pancake(), x.field, 5),
        kinetic_steps(4 * 5, (x.side, x.side), ITERATIONS),
    ),
    "correlations": lambda x: (
        functools.partial(bb.correlations, x.tube(0.013), x.vacuum, TIMES[::4], [lambda x: x, lambda x: x**2]),
        kinetic_steps(2 * 12, (x.points,), 2 * STAGES * x.all_mode_run.steps),
    ),
    "sweep": _sweep,
    "map_devices": lambda x: (
        functools.partial(bb.map_devices, bb.depletion, x.pair_run.states),
        spectra(x.sites, _SAVES),
    ),
    "score_closure": lambda x: (
        functools.partial(bb.score_closure, _learned(), cases=dict(zip("abcdefghijklmnopqrst", x.dimers))),
        passes(100, count=len(x.dimers) * 3 * 6 * STAGES * 50),
    ),
    "apply_closure": lambda x: (
        functools.partial(bb.apply_closure, bb.ClusterClosure(), x.pair_run, 2),
        passes(_SAVES, x.triples, x.triples, count=6),
    ),
    "closure_error": lambda x: (
        functools.partial(bb.closure_error, bb.UrsellClosure(), x.exact_run, 2),
        _exact_rdms(x),
    ),
    "check_closure": lambda x: (
        functools.partial(bb.check_closure, bb.ClusterClosure(), x.modes, 2),
        products(dimension(x.modes, 3), count=10),
    ),
    "fit_closure": lambda x: (
        functools.partial(bb.fit_closure, _learned(), x.dimers, steps=100),
        passes(len(x.dimers) * _SAVES, 100, count=100 * 3 * 10),
    ),
    "train_closure": _train,
}

FILES: dict[str, Callable[[Inputs], Case]] = {
    "read_case": _read_case,
    "save": lambda x: (functools.partial(x.all_mode_run.save, scratch("new.h5"), overwrite=True), _bytes_of_run(x)),
    "load": lambda x: (functools.partial(bb.load, _saved(x)), _bytes_of_run(x)),
    "to_xarray": _on("all_mode_run", bb.Result.to_xarray, _all_mode_flights),
    "plot": lambda x: (lambda: bb.plot(x.all_mode_run).savefig(scratch("run.png")), _picture(x, 6)),
    "animate": lambda x: (functools.partial(bb.animate, x.field_run, scratch("run.gif")), _picture(x, _SAVES)),
}

CASES = STATES | RUNS | OBSERVABLES | STUDIES | FILES


def case_file(large: bool, coupling: str = "0.01 + 0.003 * tanh(t)") -> str:
    """For the commands."""
    points = Inputs(large).points
    return f"""
[system]
kind = "grid"
grid = {{ kind = "fourier", points = {points}, low = {-points / 8}, high = {points / 8} }}
potential = "(x * 30 / {points})^2 / 2"
g = "{coupling}"
[state]
kind = "ground"
particles = 500
[solve]
order = "bogoliubov"
t_end = 2
save_every = 0.1
[correlations]
operators = {{ width = "x^2" }}
[sweep]
"state.particles" = [400, 500, 600]
"""


# In this order, each finds the file that it needs.
COMMANDS = {
    "run": "run case.toml --overwrite -q",
    "resume": "resume copy.h5 --t-end 3 -q",
    "converge": "converge case.toml --overwrite -q",
    "spectrum": "spectrum still.toml --overwrite -q",
    "correlations": "correlations case.toml --overwrite -q",
    "sweep": "sweep case.toml --overwrite -q",
    "plot": "plot case.h5",
    "export": "export case.h5 --overwrite",
}
