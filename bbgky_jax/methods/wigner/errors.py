"""The errors that a Wigner ensemble can tell from itself: of its samples, of its grid and of its truncation."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ...base import Array, Split
from ...observables.sampling import sampling_error
from ...states.run import Run
from ...states.state import State
from ...systems.spaces import by_species
from ..bogoliubov.errors import LACKS, PROBE, STANDARD_ERRORS, slow_part
from .representation import Samples

_OF_VACUUM = 6.0  # Times the vacuum's fraction of the field. A quench of a uniform 3D gas needs 5, and tubes far less.


def changes(f: Callable[[State], Array], state: State) -> Array:
    """The changes of f in an ideal condensate and with a fresh vacuum in the fast modes, and its sampling error."""
    representation = cast(Samples, state.representation)
    coefficients = state.coefficients
    rows = representation.rows(coefficients)
    keys, vacuum = representation.vacuum(representation.keys(coefficients), representation.modes)
    ideal = representation.condensates(
        list(by_species(state.space, representation.condensate(coefficients))), (keys, None)
    )
    left = representation.survival(coefficients, 1)  # The condensate is thinned as the gas has been.
    ideal = representation.joined(
        jnp.sqrt(left) * representation.rows(ideal) + jnp.sqrt(jnp.abs(1 - left)) * vacuum, keys
    )
    cooled = representation.joined(vacuum + slow_part(state, Split.of(rows - vacuum)).whole, keys)
    variants = jnp.stack([coefficients, ideal, cooled])
    values = jax.lax.map(lambda x: 1.0 * f(dataclasses.replace(state, coefficients=x)), variants)
    return jnp.concatenate([jnp.abs(values[1:] - values[0]), sampling_error(f, state)[None]])


def noise(result: Run, name: str) -> np.ndarray:
    return STANDARD_ERRORS * np.asarray(result.observed[PROBE + name])[:, -1]


def causes(result: Run, name: str) -> dict[str, np.ndarray]:
    """The errors of one observable. What the fluctuations add to it is wrong by about the vacuum's fraction."""
    added, fast, _ = np.fmax.accumulate(np.asarray(result.observed[PROBE + name])).swapaxes(0, 1)
    samples = np.fmax.accumulate(noise(result, name))
    fraction = result.solved.modes / (2 * np.asarray(result.atoms))
    return {"order": _OF_VACUUM * (fraction * added.T).T, "grid": LACKS * fast, "samples": samples}
