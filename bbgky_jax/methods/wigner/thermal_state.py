"""The thermal state as a Wigner ensemble, and the evidence that it has equilibrated.

Each sample starts from the lowest mean field, and is heated in rounds. The quantum noise then adds to its norm, so
each round also corrects the norm of the classical field. The rounds double until they change nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import (
    DOUBLE,
    Array,
    Cause,
    Diagnostic,
    Mesh,
    Scalar,
    Split,
    collecting,
    dagger,
    full_products,
    in_reach,
    is_traced,
    not_explained,
    program,
    rounded,
    stop_gradient,
    tree_where,
    warn,
)
from ...diagnostics.table import diagnose_state
from ...fields.draws import TOSSES
from ...fields.energy import Energy, energy_of
from ...fields.groups import each_sample
from ...fields.kinetic import kinetic_energies
from ...fields.rows import inner
from ...fields.splitting import masses_of
from ...observables.edges import edge_fractions
from ...states.state import State
from ...stationary.condensed.mean_field import lowest_mean_field
from ...stationary.failure import NotConverged
from ...stationary.search.eigen import Eigenproblem, lowest_vector
from ...stationary.search.landscape import Landscape, with_one_orbital_each
from ...stationary.verdict import checked, diagnose_grid, require_confinement, too_hot
from ...systems.base import System
from ...systems.drive import value_at
from ...systems.grids import FourierGrid
from ...systems.spaces import by_species, grid_of, is_grid
from . import quantum
from .langevin import Bath, OnGrid, OnSites, Walker, walk
from .representation import Samples

_ROUGH = 1e-6  # The residual of the mean field. It is only the start.
# With this residual, the highest level of an operator is known within this factor.
_ROUGHLY = 0.01
_MARGIN = 1.15
# The friction in units of the slowest frequency, and a round in times of its decay.
_FRICTION = 1.5
_ROUND = 5.0
_LONGEST_ROUND = 2**13
_MOST_DOUBLINGS = 4
_FLOORS = 8  # The levels of h are counted from a whole multiple of this part of the stiffness.
_COLDEST = 1e-4  # The temperature over the highest frequency. The steps of the filter grow as its inverse.
_CLEAR = 3.5  # Standard errors, by which a drift stands clear of the noise.
_RESTING = 2e-3  # A drift, as a fraction of what the heat has changed, that does not matter however clear it is.
_HOT_IN_1D = 1 / 3  # Of the highest kinetic energy. On one axis most thermal atoms are slow, so the grid holds more.
_COLD = (
    "The temperature is below a ten-thousandth of the highest frequency, {fastest:.3g}, and "
    '"wigner" would take too long to draw it. Use ground_state, fewer points, or the order "bogoliubov".'
)


def _rung(x: Scalar) -> float:
    """The next one up. A small change of the system then changes no step, and a derivative is that of one path."""
    return 2 ** (np.ceil(4 * np.log2(float(x))) / 4)


def _mobility(system: System, energy: Energy, phi: Split, shift: Array, floors: Array) -> OnGrid | OnSites:
    if not is_grid(system.space):
        h = system.on_sites(0.0)[0] + jnp.diag(shift - floors)
        return OnSites(dagger(jnp.linalg.inv(jnp.linalg.cholesky(h))))
    grid = grid_of(system.space)
    parts = system.components
    potential = jnp.stack([value_at(x.potential, 0.0).ravel() for x in parts])
    potential += energy.potential(phi.square).reshape(potential.shape)
    height = potential - potential.min(1, keepdims=True)
    kinetic = kinetic_energies(grid, masses_of(system)).ravel()
    return OnGrid(jnp.sqrt(shift / (height + shift)).ravel(), jax.lax.rsqrt(kinetic + shift), grid)


class _Start(NamedTuple):
    system: System
    counts: Array
    phi: Split
    temperature: Array
    floors: Array  # On sites, a level just below the lowest of h, for each species at its points.
    shift: Array  # The stiffness of the slow waves.

    def bath(self, norms: Array, step: Scalar) -> Bath:
        energy = energy_of(self.system, 0.0, self.counts)
        mobility = _mobility(self.system, energy, self.phi, self.shift, self.floors)
        return Bath(energy, mobility, self.temperature / self.counts.sum(), norms, self.shift, step)


@program
def _mean_field(system: System, counts: Array, phi: Split) -> Array:
    """The stiffness of the density, where the atoms are."""
    energy = energy_of(system, 0.0, counts)
    stiffening = energy.stiffening(phi, phi)
    return jnp.sqrt(inner(stiffening, stiffening))


@program
def _fastest(start: _Start, noise: Array) -> Array:
    """Bounds on the square of the walker's frequencies, and on the frequencies of the field."""
    bath = start.bath(start.counts / start.counts.sum(), 0.0)
    curve = jax.linearize(bath.force, start.phi)[1]

    def highest(of_walker: Array) -> Array:
        def negated(parts: Array) -> Array:
            x = Split(*parts)
            image = curve(tree_where(of_walker, bath.mobility(x), x))
            return -tree_where(of_walker, bath.mobility.adjoint(image), image).stacked

        problem = Eigenproblem(negated, lambda x, _: x, jnp.asarray, lambda size: _ROUGHLY * size)
        return -_MARGIN * lowest_vector(problem, noise, 100)[0]

    return jax.lax.map(highest, np.array([True, False]))  # So it is compiled once.


def _softest(landscape: Landscape, phi: Split) -> float:
    """About the energy of the longest wave of the phase."""
    space = landscape.system.space
    if not is_grid(space):
        return min(float(levels[:3][-1] - levels[0]) / 3 or float(landscape.scale) for levels, _ in landscape.spectra)
    grid = grid_of(space)
    energies = [float(landscape.scale)]
    fractions = np.asarray(phi.square).reshape(-1, *grid.shape).sum(0)
    mass = max(float(x.mass) for x in landscape.constant_system.components)
    for axis, x in zip(grid.axes, grid.coordinates):  # The longest sine that fits the box, centred on the cloud.
        k = (2 if isinstance(axis, FourierGrid) else 1) * np.pi / np.ptp(x)
        sine = np.sin(k * x - np.angle(np.sum(fractions * np.exp(1j * k * x))))
        energies.append(k**2 * (1 / np.sum(fractions * sine**2) - 1) / (2 * mass))
    return min(energies)


class _Plan(NamedTuple):
    step: Array
    frictions: Array  # Those of one round.
    filter_step: Array
    weights: Array
    precision: np.dtype


def _planned(landscape: Landscape, start: _Start, precision: np.dtype) -> _Plan:
    constant = stop_gradient(start)
    noise = np.random.default_rng(0).normal(size=(2, landscape.system.space.size))
    stiffest, fastest = (_rung(x) for x in np.asarray(_fastest(constant, noise)))
    if constant.temperature < _COLDEST * fastest:
        raise ValueError(_COLD.format(fastest=fastest))
    step = stiffest**-0.5  # Half the limit of stability, as the density of a hot gas is far from that of the start.
    friction = _rung(min(_FRICTION * np.sqrt(_softest(landscape, constant.phi) / constant.shift), 1.0))
    stretches = np.ceil(min(_ROUND / (friction * step), _LONGEST_ROUND) / TOSSES)
    # A first stretch of strong friction settles the fast modes, whose noise must be right to a small part of an atom.
    frictions = np.repeat([1.0, friction], [TOSSES, TOSSES * int(stretches)])
    filter_step = quantum.PHASE / fastest
    heat = float(constant.temperature) * filter_step
    weights = quantum.weights(start.temperature * filter_step, quantum.nodes_for(heat))[: quantum.steps_for(heat)]
    return _Plan(np.asarray(step), frictions, np.asarray(filter_step), weights, precision)


@program
def _round(start: _Start, plan: _Plan, norms: Array, walkers: Walker) -> Walker:
    def one(shared: tuple[Bath, Array], walker: Walker) -> Walker:
        with full_products(plan.precision):
            place, velocity, key = walk(*shared, Walker(*rounded(walker[:2], plan.precision), walker.key))
        return Walker(*rounded((place, velocity), DOUBLE), key)

    return each_sample(one, (start.bath(norms, plan.step), plan.frictions), walkers)


@program
def _examined(start: _Start, plan: _Plan, norms: Array, walkers: Walker) -> tuple[Split, Array]:
    """The Wigner samples. With what the heat has changed in each: its energy, and its fraction in the start."""

    def one(shared: tuple[Bath, Split, Array, Array], place: Split) -> tuple[Split, Array]:
        bath, cold, step, weights = shared
        phi = bath.field(place)
        cold = bath.field(cold)
        with full_products(plan.precision):
            sample = rounded(quantum.filtered(bath, step, weights, rounded(phi, plan.precision)), DOUBLE)
        overlaps = (cold.conj() * phi).map(lambda x: x.reshape(len(bath.norms), -1).sum(1))
        kept = (overlaps.square / bath.norms**2).mean()
        return sample, jnp.stack([bath.energy(phi) - bath.energy(cold), 1 - kept])

    return each_sample(one, (start.bath(norms, plan.step), start.phi, plan.filter_step, plan.weights), walkers.place)


def _is_clear(values: np.ndarray, size: np.ndarray) -> bool:
    """Whether the mean over the samples is not zero, in any column."""
    noise = _CLEAR * values.std(0, ddof=1) / np.sqrt(len(values))
    return bool(np.any(np.abs(values.mean(0)) > noise + _RESTING * np.abs(size)))


@program
def _cold_walkers(representation: Samples, phi: Split, keys: Array, mesh: Mesh) -> Walker:
    rows = phi.map(
        lambda x: representation.placed(jnp.broadcast_to(x, (representation.samples, representation.modes)), mesh)
    )
    return Walker(rows, rows * 0.0, keys)


@program
def _finished(representation: Samples, rows: Split, phi: Split, keys: Array) -> Array:
    return representation.at_fixed_number(rows.whole, phi.whole, keys)


@program
def _excess(representation: Samples, rows: Split) -> Array:
    """The excess of each sample's norm, by species."""
    each = by_species(representation.space, rows.square)
    return each.sum(-1) - representation.portions - each.shape[-1] * representation.half


def _heated(representation: Samples, start: _Start, plan: _Plan, walkers: Walker) -> tuple[Array, list[Diagnostic]]:
    norms = representation.portions + representation.basis.mode_counts[0] * representation.half / 2
    before = None
    diagnostics = []
    for doubling in range(-1, _MOST_DOUBLINGS + 1):
        for _ in range(2 ** max(doubling, 0)):
            walkers = _round(start, plan, norms, walkers)
        rows, changes = _examined(start, plan, norms, walkers)
        excess = _excess(representation, rows)
        changes, known = (np.asarray(in_reach(stop_gradient(x))) for x in (changes, excess))
        if not np.isfinite(known).all():
            raise NotConverged("The thermal state was not found: its steps blew up, as where an attraction collapses.")
        if before is not None and not _is_clear(changes - before, changes.mean(0)):
            if not _is_clear(known, representation.portions * changes.mean(0)[1]):
                break
        norms = norms - excess.mean(0)
        before = changes
    else:
        steps = 2 ** (_MOST_DOUBLINGS + 1) * len(plan.frictions)
        text = (
            f"The thermal state has not equilibrated: it still drifts after {steps:,} steps. A mode may have no gap, "
            "as the place of a soliton or the direction of a spin has none. Pin it."
        )
        diagnostics.append(Diagnostic(Cause.STATE, text))
    return _finished(representation, rows, start.phi, walkers.key), diagnostics


def _cold_start(
    system: System, representation: Samples, temperature: Array
) -> tuple[Landscape, _Start, list[Diagnostic]]:
    require_confinement(system)
    landscape = Landscape(
        system,
        with_one_orbital_each(representation.lowered(1)),
        np.asarray(float(representation.particles)),
        None,
        None,
    )
    landscape.goal = _ROUGH if not is_traced(system) else landscape.goal
    with collecting(silent=True):  # Any minimum will do as a start.
        found = lowest_mean_field(landscape)
        diagnostics = diagnose_grid(
            landscape.constant_system, stop_gradient(checked(landscape, found, landscape.representation))
        )
    counts = np.array(landscape.particles, float)
    phi = Split(*landscape.followed(found))
    # With less, a hot walker would stray from its norm.
    pressure = 4 * representation.modes * stop_gradient(temperature) / counts.min()
    shift = _rung(
        _softest(landscape, stop_gradient(phi))
        + _mean_field(landscape.constant_system, counts, stop_gradient(phi))
        + pressure
    )
    lowest = np.array([levels[0] for levels, _ in landscape.spectra])
    floors = np.repeat(np.floor(_FLOORS * lowest / shift) * shift / _FLOORS, representation.modes // len(counts))
    return landscape, _Start(system, counts, phi, temperature, floors, np.asarray(shift)), diagnostics


def thermal_ensemble(
    system: System, representation: Samples, temperature: Array, seed: int, precision: np.dtype, mesh: Mesh
) -> State:
    if is_traced(stop_gradient((system, temperature)), jnp.zeros(())):
        raise TypeError(
            'At the order "wigner", thermal_state runs until it has equilibrated. Call it outside jit and vmap.'
        )
    landscape, start, diagnostics = _cold_start(system, representation, temperature)
    count = np.asarray(float(representation.particles))
    walkers = _cold_walkers(representation, start.phi, representation.noise(seed, count, mesh)[0], mesh)
    coefficients, restless = _heated(representation, start, _planned(landscape, start, precision), walkers)
    state = State(representation.placed(coefficients, mesh), None, count, representation)
    if state.on_grid:
        hottest = {"hottest": _HOT_IN_1D} if len(system.space.base.shape) == 1 else {}
        diagnostics += too_hot(landscape.constant_system, float(stop_gradient(temperature)), **hottest)
        edges = np.asarray(stop_gradient(state).map(edge_fractions, landscape.constant_system, 0.0))
        diagnostics += not_explained(diagnostics, diagnose_state(representation, {"edges": edges}))
    warn(diagnostics + restless)
    return state
