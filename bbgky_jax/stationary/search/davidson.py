"""The lowest eigenvector of a large symmetric operator, by Davidson's method in arrays of a fixed size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...base import TINY, Array, Linear, Scalar

BASIS, _KEPT = 10, 3  # A restart keeps these many Ritz vectors, and the last step, which acts as momentum.


class _Search(NamedTuple):
    vectors: jax.Array
    images: jax.Array
    projected: jax.Array
    filled: Array
    ritz: Array  # Columns, in the basis.
    before: Array  # The lowest one of the step before.
    value: Array
    residual: Array
    steps: Array


def lowest_vector(
    apply: Linear, precondition: Callable[..., Array], start: Array, gap: Scalar, tolerance: Scalar, most_steps: Scalar
) -> tuple[Array, Array, Array]:
    """The eigenvalue, the unit vector and the norm of its residual.

    `precondition` takes a residual and the eigenvalue so far. `gap` is a rough distance to the next level.
    """
    slots = jnp.arange(BASIS)

    def restart(s: _Search) -> _Search:
        kept = jnp.linalg.qr(jnp.column_stack([s.ritz[:, :_KEPT], s.before]))[0]
        change = jnp.pad(kept, ((0, 0), (0, BASIS - _KEPT - 1)))
        return s._replace(
            vectors=change.T @ s.vectors,
            images=change.T @ s.images,
            projected=change.T @ s.projected @ change,
            filled=jnp.asarray(_KEPT + 1),
            ritz=change.T @ s.ritz,
        )

    def step(s: _Search) -> _Search:
        s = jax.lax.cond(s.filled == BASIS, restart, lambda s: s, s)
        # The first step only takes in the start. The preconditioner is positive, so every later one descends.
        new = precondition(s.residual.reshape(start.shape), s.value)
        new = jnp.where(s.steps == 0, start, new).ravel()
        for _ in range(2):
            new = new - (s.vectors @ new) @ s.vectors
            new = new / (jnp.linalg.norm(new) + TINY)
        image = apply(new.reshape(start.shape)).ravel()
        vectors, images = s.vectors.at[s.filled].set(new), s.images.at[s.filled].set(image)
        row = vectors @ image
        projected = s.projected.at[s.filled].set(row).at[:, s.filled].set(row)
        unused = (slots > s.filled) * (2 * jnp.abs(projected).sum() + gap)
        values, ritz = jnp.linalg.eigh(projected + jnp.diag(unused))
        residual = ritz[:, 0] @ images - values[0] * (ritz[:, 0] @ vectors)
        return _Search(vectors, images, projected, s.filled + 1, ritz, s.ritz[:, 0], values[0], residual, s.steps + 1)

    def going(s: _Search) -> Array:
        exhausted = s.filled >= start.size
        return (s.steps == 0) | ((jnp.linalg.norm(s.residual) > tolerance) & (s.steps < most_steps) & ~exhausted)

    empty, square, zero = jnp.zeros((BASIS, start.size)), jnp.zeros((BASIS, BASIS)), jnp.asarray(0)
    first = _Search(empty, empty, square, zero, square, square[0], jnp.zeros(()), empty[0], zero)
    s = jax.lax.while_loop(going, step, first)
    vector = s.ritz[:, 0] @ s.vectors
    return s.value, (vector / jnp.linalg.norm(vector)).reshape(start.shape), jnp.linalg.norm(s.residual)
