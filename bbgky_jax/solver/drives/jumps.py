"""A jump of a drive that moves with what is being differentiated. No step sees that, unless the run stops there."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...base import TINY, Array, branch, program
from ...systems.drive import Drive
from ..equation import Equation
from .signals import Terms, nudged, signal
from .survey import sample, sample_times

_CANDIDATES = 32  # The sharpest changes between two samples, each of which may hold a jump.
_HALVINGS = 30  # They narrow a candidate to 6e-14 of the run, over which a continuous drive no longer changes.
_JUMP = 1e-3  # Of the change between its two samples: the least that counts as a jump.
_NUDGE = 1e-7  # Of each number. It moves a jump far out of that bracket, and hardly changes its height.


def _moving_breaks(terms: Terms, flags: PyTree) -> Array:
    """The times of the jumps that are being differentiated, with NaN for the others."""
    pairs = zip([*terms[0], *terms[1]], [*flags[0], *flags[1]])
    found = [jnp.where(flag.breaks > 0, term.breaks, jnp.nan) for term, flag in pairs if isinstance(term, Drive)]
    return jnp.concatenate(found)


def _search(equation: Equation, first: Array, last: Array, flags: PyTree) -> Array:
    terms = equation.terms
    times = sample_times(first, last)
    f = partial(signal, terms, equation.particles)
    values = jnp.nan_to_num(sample(f, terms, times))
    changes = jnp.diff(values)
    # A jump stands out from its neighbours, also where the drive is steep.
    around = jnp.pad(changes, 1, mode="edge")
    sharpest = jax.lax.top_k(jnp.abs(2 * changes - around[2:] - around[:-2]), _CANDIDATES)[1]

    def hides_a_jump(index: Array) -> Array:
        def halve(_: Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[Array, Array]:
            ends, heights = bracket
            middle = f(ends.mean())
            calmer = jnp.argmin(jnp.abs(heights - middle))
            return ends.at[calmer].set(ends.mean()), heights.at[calmer].set(middle)

        both = jnp.stack([index, index + 1])
        ends, heights = jax.lax.fori_loop(0, _HALVINGS, halve, (times[both], values[both]))
        jump = jnp.abs(heights[1] - heights[0])
        is_jump = jump > _JUMP * jnp.abs(changes[index]) + 1e-9 * jnp.abs(values).max() + TINY
        moved = jax.lax.map(partial(signal, nudged(terms, flags, _NUDGE), equation.particles), ends)
        has_left = jnp.abs(moved[1] - moved[0]) < jump / 100
        is_named = (jnp.abs(_moving_breaks(terms, flags) - ends[0]) < times[2] - times[1]).any()
        return is_jump & has_left & ~is_named

    return jax.lax.map(hides_a_jump, sharpest).any()


@program
def has_hidden_jump(equation: Equation, first: Array, last: Array, flags: PyTree) -> Array:
    """`flags` is from `drive_orders`."""
    is_differentiated = jnp.asarray(sum(jax.tree.leaves(flags))) > 0
    return branch(is_differentiated, partial(_search, equation, first, last, flags), lambda: jnp.asarray(False))
