"""The errors that a run of the order "bogoliubov" can tell from itself: of its order, its grid and its samples.

Each comes from how an observable changes when a part of the state is left out.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from ...base import ROUNDING, TINY, Array, Split
from ...diagnostics.table import DEPLETED
from ...fields.energy import elements_of
from ...fields.rows import Quasiparticles, across, overlap
from ...fields.tangents import condensate_rate, images
from ...fields.terms import pairs_of
from ...observables.sampling import sampling_error
from ...states.run import Run
from ...states.state import State
from ...systems.base import System
from ...systems.spaces import grid_of, over_components
from .equation import BogoliubovEquation
from .representation import Bogoliubov

PROBE = "parts of "  # The start of the names under which a run records them.
_INNER = 2 / 3  # Of the largest momentum. With tails of k⁻² or k⁻⁴, what lies outside shows what the grid lacks.
LACKS = 1.5  # What it lacks, over that outer part. In 1D the truth is 0.4 for the depletion, and 2 for an energy.
_LACKS_IN_3D = 0.15  # There the rest is added by the local density, and this is its error.
STANDARD_ERRORS = 2.0  # Of the sampling.
_FULLEST = 8  # The natural orbitals of the depleted atoms that are searched for a crowd.
_OF_CROWDING = 3.0  # A population falls as its energy rises, and a variance as its square. The rest is safety.
_OF_TRIALS = 0.3  # Samples screen among a few functions only, which was seen to miss Wick's terms by this much.
AnyRun = TypeVar("AnyRun", bound=Run)
Observers = Mapping[str, Callable[[State], Array]]


class _Linear(Bogoliubov):
    """The same representation, with fluctuations that lack Wick's terms."""

    depleted_atoms_fluctuate = False


def slow_part(state: State, rows: Split) -> Split:
    if not state.on_grid:
        return rows
    grid = grid_of(state.space)
    inner = reduce(np.multiply.outer, (axis.levels < _INNER**2 * axis.levels.max() for axis in grid.axes))
    levels = grid.to_levels(over_components(state.space, rows.stacked))
    return Split(*grid.to_levels(levels * inner.ravel(), True).reshape(2, *rows.real.shape))


def changes(f: Callable[[State], Array], state: State) -> Array:
    """The changes of f without the depleted atoms, the 1/N correction, the fast atoms and Wick's terms.

    Then its sampling error.
    """
    representation = cast(Bogoliubov, state.representation)
    coefficients = state.coefficients
    phi = representation.parts(coefficients)[0]
    quasiparticles = representation.quasiparticles(coefficients)
    beyond = representation.beyond(coefficients)
    variants = [
        coefficients,
        representation.joined(
            phi,
            Quasiparticles(
                quasiparticles.delta_phi,
                representation.vacuum(phi.whole, representation.noise(0, state.count)),
                quasiparticles.v * 0.0,
            ),
        ),
        representation.joined(phi, quasiparticles._replace(delta_phi=quasiparticles.delta_phi * 0.0), beyond),
        representation.joined(
            phi,
            quasiparticles._replace(v=across(phi, slow_part(state, quasiparticles.v), representation.species_count)),
            beyond,
        ),
    ]
    values = jax.lax.map(lambda x: 1.0 * f(dataclasses.replace(state, coefficients=x)), jnp.stack(variants))
    linear = _Linear(representation.basis, representation.order, representation.mode_pairs, representation.samples)
    values = jnp.concatenate([values, 1.0 * f(dataclasses.replace(state, representation=linear))[None]])
    noise = sampling_error(f, state) if representation.samples else jnp.zeros(values.shape[1:])
    return jnp.concatenate([jnp.abs(values[1:] - values[0]), noise[None]])


def probes(observe: Observers, changes: Callable[..., Array]) -> Observers:
    """What the run must record besides."""
    return {PROBE + name: partial(changes, f) for name, f in observe.items()}


def without_probes(result: AnyRun) -> AnyRun:
    observed = {name: x for name, x in result.observed.items() if not name.startswith(PROBE)}
    return dataclasses.replace(result, observed=observed)


def relative_errors(result: Run) -> tuple[np.ndarray, np.ndarray]:
    """The relative errors of what the depleted atoms add to an observable, and of what the 1/N correction adds.

    Quasiparticles collide at a rate of about the mean field times the depletion, and this order leaves that out.
    """
    depletion, field = (np.abs(np.asarray(result.series[name])) for name in ("depletion", "mean_field"))
    collisions = scipy.integrate.cumulative_trapezoid(field * depletion, np.asarray(result.times), initial=0)
    largest = np.maximum.accumulate(depletion)
    largest = np.where(largest > DEPLETED, np.inf, largest)
    return largest + collisions, largest


def _crowding(state: State, system: System, t: Array) -> Array:
    """The largest fraction by which the depleted atoms of one of the fullest modes raise their own energy."""
    representation = cast(Bogoliubov, state.representation)
    count = state.count
    phi, quasiparticles = representation.parts(state.coefficients)
    energy = BogoliubovEquation(system, representation, count).energy_at(t)
    v = elements_of(system, t)[1]
    fractions, mixtures = jnp.linalg.eigh(quasiparticles.v.whole.conj() @ quasiparticles.v.whole.T)
    fractions = jnp.abs(fractions[-_FULLEST:])
    mixtures = mixtures[:, -_FULLEST:]
    modes = Split.of(mixtures.T @ quasiparticles.v.whole / jnp.sqrt(fractions + ROUNDING)[:, None])

    def direct(mode: Split, atoms: Array) -> Array:
        return 2 * jnp.asarray(sum(pairs_of(part, atoms).energy(mode) for part in v.parts))

    chemical = condensate_rate(energy, phi)[1]
    alone = Quasiparticles(quasiparticles.delta_phi * 0.0, modes, modes * 0.0)
    energies = overlap(modes, images(energy, phi, chemical, alone).u).real[:, 0]
    own = 2 * jax.vmap(direct)(modes, count * fractions)  # The exchange doubles it.
    return (jnp.abs(own) / (jnp.abs(energies) + TINY)).max()


def wick_error(system: System, first: State, result: Run) -> np.ndarray:
    """The relative error of Wick's terms, which take the depleted atoms to be free of each other."""
    ends = (first, result.times[0]), (result.state, result.cursor.saved_t)
    start, end = (float(state.map(_crowding, system, np.asarray(t))) for state, t in ends)
    crowding = np.r_[start, np.full(len(result.times) - 1, max(start, end))]
    return _OF_CROWDING * crowding + _OF_TRIALS * (cast(Bogoliubov, result.solved).samples > 0)


def causes(result: Run, name: str, of_wick: np.ndarray) -> dict[str, np.ndarray]:
    """The errors of one observable. `of_wick` is the `wick_error`."""
    changes = np.fmax.accumulate(np.asarray(result.observed[PROBE + name]))
    depleted, shifted, fast, wick, noise = changes.swapaxes(0, 1)
    fractions = *relative_errors(result), of_wick
    of_depleted, of_delta, of_wick = (x.reshape(-1, *[1] * (depleted.ndim - 1)) for x in fractions)
    return {
        "order": of_depleted * (depleted + TINY) + of_delta * (shifted + TINY) + of_wick * wick,
        "grid": fast * (_LACKS_IN_3D if "beyond_grid" in result.series else LACKS),
        "samples": STANDARD_ERRORS * noise,
    }
