"""The drives, sampled before the run. A state at rest lets the steps grow, and they would then jump over a pulse."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...base import TINY, Array, in_blocks, program
from ...fock.kernels import opaque
from ...systems.drive import Drive, Term, shape_of
from ...systems.snapshot import Snapshot
from ..equation import Equation
from .signals import Terms, signal, tangent_signal

SAMPLES = 2**14  # Over the whole run. The narrowest pulse that is sure to be found is one spacing wide.
# A window of 9 samples is smooth if its 8th difference is small. Windows overlap by half.
_DEGREE = 8
_HOP = 4
_UNSEEN = 1e3  # The area of a pulse that may go unseen, in units of atol.
_OF_SLOPES = 1e-7  # Of their size. A step then covers at most 2 radians of an oscillation, whatever the tolerance.
_SKIPPED = 1e-3  # Of a table's range: the height of a spike that a step may pass over.
_CACHED = 2**18  # Elements of the drives that a CPU evaluates together.
# Elements from which a drive is large, and the range of a factor that is rounding.
_FACTORED = 2**8
_CONSTANT = 1e-12
_INSET = 1e-6  # In spacings: the first and the last sample stay inside the run, where the drives are defined.
_MARGIN = 1e-3  # In spacings: a jump this close to a window counts as within it.


@lru_cache(1)
def _windows() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples of each window, at every power of 2 as their stride; its stride; and the windows over each bin."""
    strides = 2 ** np.arange(int(np.log2(SAMPLES // _DEGREE)) + 1)
    counts = SAMPLES // (_HOP * strides) - 1
    bins = np.arange(SAMPLES // _HOP)
    stride = np.repeat(strides, counts)
    first = np.concatenate([np.arange(count) for count in counts]) * _HOP * stride
    offsets = (np.cumsum(counts) - counts)[:, None]
    over = [offsets + np.clip(bins // strides[:, None] - back, 0, counts[:, None] - 1) for back in (0, 1)]
    return (first + np.arange(_DEGREE + 1)[:, None] * stride).astype(np.int32), stride, np.vstack(over).astype(np.int32)


class Survey(NamedTuple):
    """The drives over the whole run."""

    start: Array
    spacing: Array  # Of the bins.
    reach: Array  # For each bin, the latest time that a step from within it may end at,
    longest: Array  # and the longest that such a step may be.
    size: Array  # The largest signal.
    bent: Array  # Up to each bin, the sum of all changes of its slope.

    def bends(self, start: Array, end: Array) -> Array:
        """The changes of the signal's slope in the bins that this time touches."""
        first, last = (
            jnp.clip((t - self.start) / self.spacing, 0, len(self.reach) - 1).astype(int) for t in (start, end)
        )
        return jnp.asarray(self.bent)[last + 1] - jnp.asarray(self.bent)[first]

    def longest_step(self, t: Array) -> Array:
        index = jnp.clip((t - self.start) / self.spacing, 0, len(self.reach) - 1).astype(int)
        return jnp.minimum(jnp.asarray(self.reach)[index] - t, jnp.asarray(self.longest)[index])


def sample_times(first: Array, last: Array) -> Array:
    return first + (last - first) / SAMPLES * jnp.clip(jnp.arange(SAMPLES + 1), _INSET, SAMPLES - _INSET)


def sample(f: Callable[[Array], Array], terms: Terms, times: Array) -> Array:
    elements = sum(int(np.prod(shape_of(term))) for term in (*terms[0], *terms[1]) if isinstance(term, Drive))

    def in_batches(at_once: int) -> Array:
        if at_once == len(times):
            return jax.vmap(f)(times)
        # The last sample is taken with a batch of its own, so the others are padded to whole batches.
        padded = jnp.pad(times, (0, -len(times) % at_once), mode="edge")
        return jax.lax.map(f, padded, batch_size=at_once)[: len(times)]

    return in_blocks(in_batches, len(times), elements, _CACHED)


def _has_factors(term: Term) -> bool:
    is_large = isinstance(term, Drive) and math.prod(shape_of(term)) >= _FACTORED
    return is_large and isinstance(f := cast(Drive, term).f, Snapshot) and bool(f.program.factors)


def _sampled_signal(terms: Terms, particles: Array, times: Array) -> Array:
    """A large drive is sampled by its factors, if it has any. Each is scaled to the range of the true signal."""
    others = cast(Terms, tuple([x for x in own if not _has_factors(x)] for own in terms))
    is_driven = any(isinstance(term, Drive) for own in others for term in own)
    values = sample(partial(signal, others, particles), others, times) if is_driven else jnp.zeros_like(times)
    for term in filter(_has_factors, (*terms[0], *terms[1])):
        factors = jnp.stack(jax.vmap(cast(Snapshot, cast(Drive, term).f).factors)(times)) * (1 + 0.7j)
        factors = jnp.nan_to_num(factors.real, posinf=0.0, neginf=0.0)
        extremes = [f(x, 1) for x in (factors, jnp.diff(factors)) for f in (jnp.argmin, jnp.argmax)]
        true = jax.lax.map(partial(signal, terms, particles), times[jnp.concatenate(extremes)])
        ranges = jnp.ptp(factors, 1)
        weights = jnp.where(
            ranges > _CONSTANT * jnp.abs(factors).max(1), (jnp.nanmax(true) - jnp.nanmin(true)) / ranges, 0.0
        )
        values += (weights * np.sqrt(np.arange(1, len(factors) + 1))) @ factors  # Unlike weights cannot cancel.
    return values


def _is_rough(values: Array, windows: Array, allowed: Array) -> Array:
    """For each window, whether a polynomial misses its samples by more than is allowed."""
    values = jnp.nan_to_num(values, posinf=0.0, neginf=0.0)
    difference = [(-1.0) ** k * math.comb(_DEGREE, k) / 2**_DEGREE for k in range(_DEGREE + 1)]
    miss = jnp.abs(sum(w * values[index] for w, index in zip(difference, windows)))
    return miss > allowed + 1e-14 * jnp.abs(values).max()


def _holds_no_break(breaks: Array, low: Array, high: Array) -> Array:
    return jnp.searchsorted(jnp.sort(breaks), low) == jnp.searchsorted(jnp.sort(breaks), high)


@program
def survey(equation: Equation, first: Array, last: Array, atol: Array, flags: PyTree) -> Survey:
    """Sample the drives. With `flags` from `drive_orders`, the steps also resolve their derivative."""
    terms = equation.terms
    n = equation.particles
    spacing = (last - first) / SAMPLES
    times = sample_times(first, last)
    windows, stride, over = opaque(_windows())
    values = _sampled_signal(terms, n, times)
    rough = _is_rough(values, windows, _UNSEEN * atol / (spacing * stride + TINY))
    bends = jnp.nan_to_num(jnp.abs(jnp.diff(values, 2)), posinf=0.0) / (spacing + TINY)
    if len(breaks := equation.breaks):  # The integrator stops at those anyway.
        bends *= _holds_no_break(breaks, times[:-2] - _MARGIN * spacing, times[2:] + _MARGIN * spacing)
        rough &= _holds_no_break(breaks, times[windows[0]] - _MARGIN * spacing, times[windows[-1]] + _MARGIN * spacing)
    if flags is not None:  # Its scale is arbitrary, so it is judged beside its own size. No error estimate sees it.
        slopes = sample(partial(tangent_signal, terms, flags, n), terms, times)
        rough |= _is_rough(slopes, windows, jnp.minimum(10 * atol, _OF_SLOPES) * jnp.abs(slopes).max())
    # A rough window limits the steps to half its length, or at the finest stride to one spacing.
    longest = jnp.where(rough, spacing * jnp.where(stride > 1, _HOP * stride, 1), jnp.inf)[over].min(0)
    entered = first + spacing * _HOP * jnp.arange(len(longest)) + longest
    reach = jax.lax.cummin(jnp.append(entered[1:], jnp.inf), reverse=True)
    bent = jnp.pad(jnp.cumsum(bends), (2, 0))[::_HOP]
    return Survey(first, spacing * _HOP + TINY, reach, longest, jnp.nanmax(jnp.abs(values)), bent)


def table_swings(equation: Equation, start: Array, end: Array) -> Array:
    """How far a table of the drives both rises and falls within a step, and how far it does either.

    The unit is the spike that a step may pass over.
    The survey cannot see a spike that is narrower than its spacing. A table knows its own points.
    """

    def is_snapshot(x: object) -> bool:
        return isinstance(x, Snapshot)

    height = jnp.zeros(2)
    for f in filter(is_snapshot, jax.tree.leaves(equation.terms, is_leaf=is_snapshot)):
        for before, after in zip(f.swings(start), f.swings(end)):
            height = jnp.fmax(height, jnp.sort(jnp.abs(after - before)))
    return height / _SKIPPED
