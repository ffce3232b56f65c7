"""The errors that a run of the order "bogoliubov" can tell from itself: of its order, its grid and its samples.

Each comes from how an observable changes when a part of the state is left out.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from ..base import TINY, Array, Split
from ..dynamics.equations.bogoliubov import across
from ..dynamics.representations.bogoliubov import Bogoliubov
from ..observables.sampling import sampling_error
from ..results.health import DEPLETED
from ..results.result import Result
from ..states.state import State
from ..systems.spaces import grid_of

_PROBE = "parts of "  # The start of the names under which a run records them.
_INNER = 2 / 3  # Of the largest momentum. With tails of k⁻² or k⁻⁴, what lies outside shows what the grid lacks.
_LACKS = 1.5  # What it lacks, over that outer part. In 1D the truth is 0.4 for the depletion, and 2 for an energy.
_LACKS_IN_3D = 0.15  # There the rest is added by the local density, and this is its error.
_STANDARD_ERRORS = 2.0  # Of the sampling.
Observers = Mapping[str, Callable[[State], Array]]


def _slow(state: State, rows: Split) -> Split:
    if not state.on_grid:
        return rows
    grid = grid_of(state.space)
    inner = reduce(np.multiply.outer, (axis.levels < _INNER**2 * axis.levels.max() for axis in grid.axes))
    return Split(*grid.to_levels(grid.to_levels(rows.stacked) * inner.ravel(), True))


def _changes(f: Callable[[State], Array], state: State) -> Array:
    """Those of f without the depleted atoms, without the shift, and without the fast atoms. Then its sampling error."""
    kind, coefficients = cast(Bogoliubov, state.representation), state.coefficients
    phi, cloud, beyond = kind.parts(coefficients)[0], kind.cloud(coefficients), kind.beyond(coefficients)
    variants = [
        coefficients,
        kind.joined(phi, cloud._replace(v=cloud.v * 0.0)),
        kind.joined(phi, cloud._replace(shift=cloud.shift * 0.0), beyond),
        kind.joined(phi, cloud._replace(v=across(phi, _slow(state, cloud.v))), beyond),
    ]
    values = jax.lax.map(lambda x: 1.0 * f(dataclasses.replace(state, coefficients=x)), jnp.stack(variants))
    noise = sampling_error(f, state) if kind.samples else jnp.zeros(values.shape[1:])
    return jnp.concatenate([jnp.abs(values[1:] - values[0]), noise[None]])


def probes(observe: Observers) -> Observers:
    """What the run must record besides."""
    return {_PROBE + name: partial(_changes, f) for name, f in observe.items()}


def without_probes(result: Result) -> Result:
    observed = {name: x for name, x in result.observed.items() if not name.startswith(_PROBE)}
    return dataclasses.replace(result, observed=observed)


def relative_errors(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Those of what the depleted atoms add to an observable, and of what the shift adds.

    Quasiparticles collide at a rate of about the mean field times the depletion, and this order leaves that out.
    """
    depletion, field = (np.abs(np.asarray(result.series[name])) for name in ("depletion", "mean_field"))
    collisions = scipy.integrate.cumulative_trapezoid(field * depletion, np.asarray(result.times), initial=0)
    largest = np.maximum.accumulate(depletion)
    largest = np.where(largest > DEPLETED, np.inf, largest)
    return largest + collisions, largest


def causes(result: Result, name: str) -> dict[str, np.ndarray]:
    """The errors of one observable."""
    depleted, shifted, fast, noise = np.fmax.accumulate(np.asarray(result.observed[_PROBE + name])).swapaxes(0, 1)
    of_depleted, of_shift = (x.reshape(-1, *[1] * (depleted.ndim - 1)) for x in relative_errors(result))
    return {
        "order": of_depleted * (depleted + TINY) + of_shift * (shifted + TINY),
        "grid": fast * (_LACKS_IN_3D if "beyond_grid" in result.series else _LACKS),
        "samples": _STANDARD_ERRORS * noise,
    }
