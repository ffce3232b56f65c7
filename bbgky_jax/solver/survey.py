"""What the step control cannot learn from the state.

A state at rest lets the steps grow without bound. They would then jump over a pulse, and lose the derivative, whose
tangent moves though the state does not. So drives are sampled beforehand, and steps follow the tangent's frequencies.
"""

from functools import lru_cache, partial
from math import comb
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..base.checks import held, is_traced
from ..base.compiling import program
from ..dynamics.right_hand_side import Equation
from ..states.state import State
from ..systems.drive import Drive, shape_of, value_at
from .lawson import kinetic_levels

SAMPLES = 2**14  # Over the whole run. The narrowest pulse that is sure to be found is one spacing wide.
_DEGREE, _HOP = 8, 4  # A window of 9 samples is smooth if its 8th difference is small. Windows overlap by half.
_UNSEEN = 1e3  # The area of a pulse that may go unseen, in units of atol.
_GRID_PHASE = 0.3  # Times the solver's order: what a step may advance the fastest state of a grid by, in a derivative.
_NUDGE = 1e-4  # A share of a number that moves a pulse by less than the narrowest width that is found.
_FROM_ZERO = 1e-2  # A number that is zero has no scale. It is most likely an amplitude, which may grow freely.


def _difference(degree: int) -> np.ndarray:
    return np.array([(-1.0) ** k * comb(degree, k) for k in range(degree + 1)])


@lru_cache(1)
def _windows() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples of each window, at every power of 2 as their stride; its stride; and the windows over each bin."""
    strides = 2 ** np.arange(int(np.log2(SAMPLES // _DEGREE)) + 1)
    counts, bins = SAMPLES // (_HOP * strides) - 1, np.arange(SAMPLES // _HOP)
    stride = np.repeat(strides, counts)
    first = np.concatenate([np.arange(count) for count in counts]) * _HOP * stride
    offsets = (np.cumsum(counts) - counts)[:, None]
    over = [offsets + np.clip(bins // strides[:, None] - back, 0, counts[:, None] - 1) for back in (0, 1)]
    return (first + np.arange(_DEGREE + 1)[:, None] * stride).astype(np.int32), stride, np.vstack(over).astype(np.int32)


def _weights(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Arbitrary but fixed, and none of them small."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)


def _signal(terms: tuple[Any, ...], particles: Array, t: Array) -> Array:
    """One number that changes whenever a drive does, in the units of an energy."""
    total = jnp.zeros(())
    for index, (term, weight) in enumerate([*((x, 1) for x in terms[0]), *((x, particles) for x in terms[1])]):
        if isinstance(term, Drive):
            x = value_at(term, t)
            x = x.real + 0.7 * x.imag if jnp.iscomplexobj(x) else x
            total += weight * (x * _weights(x.shape, index)).sum()
    return total


@jax.custom_jvp
def _differentiated(*leaves: Any) -> tuple[Array, ...]:
    """For each array, how many derivatives by it are being taken. That is known only once it is done."""
    return tuple(jnp.zeros(()) for _ in leaves)


@partial(_differentiated.defjvp, symbolic_zeros=True)
def _differentiated_jvp(primals: Any, tangents: Any) -> Any:
    further = _differentiated(*primals)  # A derivative of this rule adds its own.
    flags = tuple(count + float(not isinstance(x, SymbolicZero)) for count, x in zip(further, tangents))
    return flags, tuple(jnp.zeros(()) for _ in flags)


def _flags(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(eqx.filter(tree, eqx.is_inexact_array))
    return jax.tree.unflatten(structure, jax.lax.stop_gradient(_differentiated(*leaves)))


def _drive_flags(terms: tuple[Any, ...]) -> Any:
    """For each array: 0 unless it is differentiated, and then the order of the derivative by all of them together."""
    together = sum(x.real.sum() for x in jax.tree.leaves(eqx.filter(terms, eqx.is_inexact_array)))
    order = _flags(jnp.asarray(together))
    return jax.tree.map(lambda flag: (flag > 0) * order, _flags(terms))


def _tangent_signal(terms: tuple[Any, ...], flags: Any, particles: Array, t: Array) -> Array:
    """The derivative of the signal, in an arbitrary direction among the numbers that are differentiated.

    For a higher derivative it is taken a little way along that direction, where it holds a share of all the others.
    """
    numbers, rest = eqx.partition(terms, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    orders = jax.tree.leaves(flags)
    direction = [
        jnp.asarray((order > 0) * _weights(x.shape, k) * (1 + 0.6j if jnp.iscomplexobj(x) else 1), x.dtype)
        for k, (x, order) in enumerate(zip(leaves, orders))
    ]
    leaves = [
        x + (order > 1) * d * jnp.where(x == 0, _FROM_ZERO, _NUDGE * jnp.abs(x)).astype(x.dtype)
        for x, d, order in zip(leaves, direction, orders)
    ]

    def signal(leaves: list[Any]) -> Array:
        return _signal(eqx.combine(jax.tree.unflatten(structure, leaves), rest), particles, t)

    value, pull_back = jax.vjp(signal, leaves)  # Reverse mode, which every differentiable function of a user's has.
    slopes = pull_back(jnp.ones_like(value))[0]
    total = sum(jnp.where(d != 0, slope * d, 0).sum().real for slope, d in zip(slopes, direction))
    return jnp.nan_to_num(total, posinf=0.0, neginf=0.0)


class Survey(NamedTuple):
    """The drives over the whole run."""

    start: Any
    spacing: Any  # Of the bins.
    reach: Any  # For each bin, the latest time that a step from within it may end at,
    longest: Any  # and the longest that such a step may be.
    size: Any  # The largest signal.

    def longest_step(self, t: Array) -> Array:
        index = jnp.clip((t - self.start) / self.spacing, 0, len(self.reach) - 1).astype(int)
        return jnp.minimum(jnp.asarray(self.reach)[index] - t, jnp.asarray(self.longest)[index])


class Tangent(NamedTuple):
    """What is known of a derivative that may be taken."""

    taken: Any
    flags: Any = None  # For each number of the drives, the order of the derivative that it takes part in.
    size: Any = None  # The largest tangent signal.


def _sample(f: Any, terms: tuple[Any, ...], times: Array) -> Array:
    elements = sum(int(np.prod(shape_of(term))) for term in (*terms[0], *terms[1]) if isinstance(term, Drive))
    batch = int(np.clip(2 ** int(np.log2(2**18 / elements)), 1, SAMPLES))
    # The last sample is taken with a batch of its own, so the others are padded to whole batches.
    padded = jnp.pad(times, (0, -len(times) % batch), mode="edge") if batch < SAMPLES else times
    return jax.lax.map(f, padded, batch_size=batch if batch < SAMPLES else len(times))[: len(times)]


@program
def survey(equation: Equation, first: Array, last: Array, atol: Array, flags: Any) -> tuple[Survey, Any]:
    """The survey, and the size of the tangent signal if there are `flags`."""
    terms, n = equation.terms, equation.particles
    spacing = (last - first) / SAMPLES
    times = first + spacing * jnp.clip(jnp.arange(SAMPLES + 1), 1e-6, SAMPLES - 1e-6)
    windows, stride, over = jax.lax.optimization_barrier(_windows())

    def rough(values: Array, allowed: Array) -> Array:
        values = jnp.nan_to_num(values, posinf=0.0, neginf=0.0)
        miss = jnp.abs(sum(w * values[index] for w, index in zip(_difference(_DEGREE) / 2**_DEGREE, windows)))
        return miss > allowed + 1e-14 * jnp.abs(values).max()

    values = _sample(lambda t: _signal(terms, n, t), terms, times)
    found, tangent_size = rough(values, _UNSEEN * atol / (spacing * stride + 1e-300)), None
    if flags is not None:
        slopes = _sample(lambda t: _tangent_signal(terms, flags, n, t), terms, times)
        tangent_size = jnp.abs(slopes).max()
        found |= rough(slopes, _UNSEEN * atol * tangent_size * (SAMPLES / 100) / stride)
    if len(breaks := equation.breaks):  # The integrator stops at those anyway.
        low, high = (times[windows[row]] + shift * spacing for row, shift in ((0, -1e-3), (-1, 1e-3)))
        found &= jnp.equal(*(jnp.searchsorted(jnp.sort(breaks), edge) for edge in (low, high)))
    longest = jnp.where(found, spacing * jnp.where(stride > 1, _HOP * stride, 1), jnp.inf)[over].min(0)
    entered = first + spacing * _HOP * jnp.arange(len(longest)) + longest
    reach = jax.lax.cummin(jnp.append(entered[1:], jnp.inf), reverse=True)
    return Survey(first, spacing * _HOP + 1e-300, reach, longest, jnp.nanmax(jnp.abs(values))), tangent_size


def look_ahead(equation: Equation, inputs: Any, times: Any, atol: Any) -> tuple[Survey | None, Tangent | None]:
    """`inputs` is all that a derivative could be taken by."""
    traced = is_traced(inputs)
    tangent = Tangent(sum(jax.tree.leaves(_flags(inputs))) > 0) if traced else None
    if not equation.driven:
        return None, tangent
    flags = _drive_flags(equation.terms) if traced else None
    found, size = survey(*held((equation, times[0, ...], times[-1, ...], atol)), flags)
    return found, tangent and tangent._replace(flags=flags, size=size)


def tangent_error(
    equation: Equation,
    tangent: Tangent,
    nodes: Any,
    step: Array,
    y: Array,
    order: int,
    tolerance: Array,
    duration: Array,
) -> Array:
    """The error of a step in the derivative, in units of the tolerance. `nodes` gives times from shares of the step.

    The tangent oscillates at the Bogoliubov frequencies, and is forced by the derivative of the drives.
    """
    phase = 0.9 * (order / 2) ** 2 * tolerance ** (1 / order)  # What a step may advance an oscillation by.
    representation = equation.representation
    coefficients, orbitals = representation.unflatten(y)
    now = equation.elements(nodes(1.0), orbitals)
    error = (step * representation.frequency(coefficients, now, equation.particles) / phase) ** order
    if orbitals is not None:  # A tangent may live at momenta that the state does not. None is then withheld, either.
        error += (step * kinetic_levels(equation).max() / (_GRID_PHASE * order)) ** order
    if tangent.flags is not None:
        signal = partial(_tangent_signal, equation.terms, tangent.flags, equation.particles)
        change = jnp.abs(_difference(order) @ jax.vmap(signal)(nodes(np.linspace(0, 1, order + 1))))
        share = jnp.minimum(1.0, 100 * step / duration)  # At a jump, it lets a short enough step pass.
        error += jnp.maximum(change / (tangent.size + 1e-300) - 1e-12, 0) * share * (order / phase) ** order
    return jnp.nan_to_num(error, posinf=0.0)


def stir(state: State, tangent: Tangent | None) -> Array:
    """Rounding errors for a state that may have none, so that the steps respect the tangent's stability too."""
    y = state.vector
    if tangent is None:
        return y
    magnitudes = state.representation.magnitudes(held(state.coefficients))
    return y + tangent.taken * 1e-15 * jnp.sin(jnp.arange(len(y)) ** 2.0) * (1.0 if magnitudes is None else magnitudes)
