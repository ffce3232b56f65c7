"""The error that random samples leave in any observable."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, check_takes, check_type
from ..states.abilities import Sampled
from ..states.run import Run
from ..states.state import Measurable, State, check_source
from .spectra import depletion


def _jackknife(state: State, f: Callable[[State], PyTree]) -> PyTree:
    representation = cast(Sampled, state.representation)

    def without(index: Array) -> PyTree:
        coefficients, fewer = representation.without(state.coefficients, index)
        return f(State(coefficients, None, state.count, fewer))

    def spread(values: Array) -> Array:
        variance = (representation.sets - 1) * values.var(0)
        # Its slope stays finite.
        return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))

    return jax.tree.map(spread, jax.lax.map(without, np.arange(representation.sets)))


def is_sampled(representation: object) -> bool:
    return isinstance(representation, Sampled) and representation.sets > 0


def sampling_error(f: Callable[[State], PyTree], source: Measurable) -> PyTree:
    """The standard error of any observable of a sampled state, by the jackknife.

    Args:
        f: A function of a state.
        source: A state with `samples` at the order "bogoliubov", of which one sample is left out at a time, or a Wigner
            ensemble, of which one of eight sets is. Or a result of such states.

    Returns:
        The error, shaped as `f(state)`. For a result, it is given at each time.

    Examples:
        >>> ensemble = bb.condensate(bb.bose_hubbard(2), 1000, "wigner", samples=64)
        >>> bool(bb.sampling_error(lambda state: state.density(), ensemble).max() < 0.01)
        True
    """
    check_type("f", f, Callable, "a function of a state, such as depletion")
    check_takes("f", f, 1, "the state alone")
    check_source(source)
    if is_sampled(source.representation):
        return source.map(_jackknife, f)
    if not isinstance(source, Run) or not is_sampled(source.solved):
        raise ValueError("This state has no samples, and so no sampling error. For its other errors, use converge.")
    if f is depletion and cast(Sampled, source.solved).error_is_of_depletion:
        return source.sampling_error
    raise ValueError(
        "This run kept its samples only at the last time. Use result.state, "
        "or solve with observe={name: functools.partial(sampling_error, f)}."
    )
