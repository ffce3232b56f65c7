"""All drives as one number in time, and its derivative by whatever is being differentiated."""

from functools import partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from ...base import Array
from ...systems.drive import Drive, Term, value_at

Terms = tuple[list[Term], list[Term]]  # Those of one body, and those of pairs.
_NUDGE = 1e-4  # A fraction of a number that moves a pulse by less than the narrowest width that is found.
_SIZE_OF_ZERO = 100.0  # A number that is zero has no scale. It is most likely an amplitude, which may grow freely.
_MIXING = 0.7  # Of an imaginary part into the real one. Any number serves that no symmetry singles out.


def _weights(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Arbitrary but fixed, and none of them small."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)


def signal(terms: Terms, particles: Array, t: Array) -> Array:
    """One number that changes whenever a drive does, in the units of an energy."""
    total = jnp.zeros(())
    weights = [np.ones(())] * len(terms[0]) + [cast(np.ndarray, particles)] * len(terms[1])
    for index, (term, weight) in enumerate(zip([*terms[0], *terms[1]], weights)):
        if isinstance(term, Drive):
            x = value_at(term, t)
            x = x.real + _MIXING * x.imag if jnp.iscomplexobj(x) else x
            total += weight * (x * _weights(x.shape, index)).sum()
    return total


@jax.custom_jvp
def _differentiated(*leaves: Array) -> tuple[Array, ...]:
    """For each array, how many derivatives by it are being taken. That is known only once it is done."""
    return tuple(jnp.zeros(()) for _ in leaves)


@partial(_differentiated.defjvp, symbolic_zeros=True)
def _differentiated_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    further = _differentiated(*primals)  # A derivative of this rule adds its own.
    flags = tuple(count + float(not isinstance(x, SymbolicZero)) for count, x in zip(further, tangents))
    return flags, tuple(jnp.zeros(()) for _ in flags)


def derivative_orders(tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(eqx.filter(tree, eqx.is_inexact_array))
    return jax.tree.unflatten(structure, jax.lax.stop_gradient(_differentiated(*leaves)))


def drive_orders(terms: Terms) -> PyTree:
    """For each array: 0 unless it is differentiated, and then the order of the derivative by all of them together."""
    together = sum(x.real.sum() for x in jax.tree.leaves(eqx.filter(terms, eqx.is_inexact_array)))
    order = derivative_orders(jnp.asarray(together))
    return jax.tree.map(lambda flag: (flag > 0) * order, derivative_orders(terms))


def _direction(leaves: list[Array], flags: PyTree) -> list[Array]:
    """An arbitrary one, among the numbers that are differentiated."""
    return [
        jnp.asarray((order > 0) * _weights(x.shape, k) * (1 + 0.6j if jnp.iscomplexobj(x) else 1), x.dtype)
        for k, (x, order) in enumerate(zip(leaves, jax.tree.leaves(flags)))
    ]


def nudged(terms: Terms, flags: PyTree, fraction: float) -> Terms:
    """The terms, with each number that is differentiated changed by about this fraction of itself."""
    numbers, rest = eqx.partition(terms, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    sizes = [fraction * jnp.where(x == 0, _SIZE_OF_ZERO, jnp.abs(x)).astype(x.dtype) for x in leaves]
    leaves = [x + size * d for x, size, d in zip(leaves, sizes, _direction(leaves, flags))]
    return eqx.combine(jax.tree.unflatten(structure, leaves), rest)


def tangent_signal(terms: Terms, flags: PyTree, particles: Array, t: Array) -> Array:
    """The derivative of the signal, in an arbitrary direction among the numbers that are differentiated.

    For a higher derivative it is taken a little way along that direction, where it holds a fraction of all the others.
    """
    terms = nudged(terms, jax.tree.map(lambda order: order > 1, flags), _NUDGE)
    numbers, rest = eqx.partition(terms, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    direction = _direction(leaves, flags)

    def moved(leaves: list[Array]) -> Array:
        return signal(eqx.combine(jax.tree.unflatten(structure, leaves), rest), particles, t)

    value, pull_back = jax.vjp(moved, leaves)  # Reverse mode, which every differentiable function of a user's has.
    slopes = pull_back(jnp.ones_like(value))[0]
    total = sum(jnp.where(d != 0, slope * d, 0).sum().real for slope, d in zip(slopes, direction))
    return jnp.nan_to_num(total, posinf=0.0, neginf=0.0)
