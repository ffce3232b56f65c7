"""Adam along the principal axes of each weight matrix's gradients. This is SOAP (Vyas et al., arXiv:2409.11321).

The loss of a closure has narrow valleys that lie askew to its weights. Plain Adam only scales each weight, and stalls.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..base import Array, dagger

if TYPE_CHECKING:
    import optax

# The decay of the mean gradient, and that of its second moments.
_MOMENTUM = 0.9
_MEMORY = 0.99
_FLOOR = 1e-8  # Adam's usual one, below which a gradient counts as none.
_LONGEST_SIDE = 512  # Diagonalising a larger matrix would cost more than a step. Such an array gets plain Adam.
_LAST_FRACTION = 0.01  # Of the highest rate: that at the start and at the end.
_WARM_UP = 20  # The steps in which the axes settle.


class _Side(NamedTuple):
    """The rows of a matrix, or its columns."""

    covariance: Array
    axes: Array

    def updated(self, gradient: Array) -> "_Side":
        covariance = _MEMORY * self.covariance + (1 - _MEMORY) * gradient @ dagger(gradient)
        return _Side(covariance, jnp.linalg.eigh(covariance)[1])


class _Moments(NamedTuple):
    mean: Array
    square: Array  # Along the axes.
    sides: tuple[_Side, ...]


def _as_matrix(x: Array) -> Array:
    return x.reshape(len(x) if x.ndim else 1, -1)


def _start(weights: Array) -> _Moments:
    zero = jnp.zeros_like(_as_matrix(weights))
    sizes = zero.shape if max(zero.shape) <= _LONGEST_SIDE else ()
    sides = tuple(_Side(jnp.zeros((n, n), zero.dtype), jnp.eye(n, dtype=zero.dtype)) for n in sizes)
    return _Moments(zero, zero.real, sides)


def _between(x: Array, sides: list[Array]) -> Array:
    return sides[0] @ x @ dagger(sides[1]) if sides else x


def _step(gradient: Array, old: _Moments, count: Array) -> tuple[Array, _Moments]:
    matrix = _as_matrix(gradient).astype(old.mean.dtype)
    sides = tuple(side.updated(x) for side, x in zip(old.sides, (matrix, dagger(matrix))))
    onto_axes = [dagger(side.axes) for side in sides]
    carried = _between(old.square, [jnp.abs(new @ side.axes) ** 2 for new, side in zip(onto_axes, old.sides)])
    mean = _MOMENTUM * old.mean + (1 - _MOMENTUM) * matrix
    square = _MEMORY * carried + (1 - _MEMORY) * jnp.abs(_between(matrix, onto_axes)) ** 2
    size = jnp.sqrt(square / (1 - _MEMORY**count)) + _FLOOR
    direction = _between(mean, onto_axes) / (1 - _MOMENTUM**count) / size
    return _between(direction, [side.axes for side in sides]).reshape(gradient.shape), _Moments(mean, square, sides)


def _init(weights: PyTree) -> tuple[Array, list[_Moments]]:
    return jnp.zeros((), int), [_start(x) for x in jax.tree.leaves(weights)]


def _update(gradients: PyTree, memory: PyTree, weights: PyTree = None) -> tuple[PyTree, PyTree]:
    count = memory[0] + 1
    leaves, structure = jax.tree.flatten(gradients)
    directions, moments = zip(*(_step(gradient, old, count) for gradient, old in zip(leaves, memory[1])))
    return jax.tree.unflatten(structure, directions), (count, list(moments))


@functools.lru_cache(8)  # A new one would be new functions, and compile again.
def default_optimiser(steps: int, rate: float) -> "optax.GradientTransformation":
    import optax

    lowest = _LAST_FRACTION * rate
    rates = optax.warmup_cosine_decay_schedule(lowest, rate, min(_WARM_UP, steps // 10), steps, lowest)
    return optax.chain(optax.GradientTransformation(_init, _update), optax.scale_by_learning_rate(rates))
