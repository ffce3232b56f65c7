"""Matrices over the components, as users give them: constant, or as functions of the place and the time."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base import Array, array_module, check_takes
from ..fock.components import Matrices
from .spaces import Space


def _wrong_shape(name: str, shape: tuple[int, ...], count: int) -> ValueError:
    return ValueError(f"{name} has shape {shape}, but it needs one row and one column a component: {(count, count)}.")


def as_uniform(name: str, count: int, matrix: Array) -> Matrices:
    if matrix.shape != (count, count):
        raise _wrong_shape(name, matrix.shape, count)
    return matrix[..., None]


def _one_by_one(name: str, f: Callable[..., PyTree], space: Space, count: int) -> Matrices:
    """Called with one point, a function cannot confuse the axes of the grid with those of the matrix."""

    def at(*point: Array) -> Array:
        matrix = jnp.asarray(f(*point))
        return as_uniform(name, count, jnp.squeeze(matrix) if matrix.ndim > 2 else matrix)[..., 0]

    points = (np.broadcast_to(x, space.base.shape).ravel() for x in space.coordinates)
    return jax.vmap(at, out_axes=-1)(*points)


def _all_at_once(name: str, f: Callable[..., PyTree], space: Space, count: int) -> Matrices:
    """The matrices of a function that uses NumPy. Its rows hold numbers, or arrays over the points."""
    rows = f(*(np.broadcast_to(x, space.base.shape) for x in space.coordinates))
    shape = space.base.shape
    if hasattr(rows, "shape") and rows.shape == (*shape, count, count) != (count, count, *shape):
        return rows.reshape(-1, count, count).transpose(1, 2, 0)
    if len(rows) != count or any(len(row) != count for row in rows):
        raise _wrong_shape(name, (len(rows), len(rows[0])), count)
    xp = array_module(rows)
    return xp.stack([xp.stack([xp.broadcast_to(x, shape).ravel() for x in row]) for row in rows])


def at_all_points(name: str, f: Callable[..., PyTree], space: Space, *later: Array) -> Matrices:
    """The values of f(*coordinates, *later)."""
    count = len(space.names)
    check_takes(name, f, len(space.coordinates) + len(later), "each coordinate" + ", and then t" * len(later))
    given = partial(_before, f, later)
    try:
        return _one_by_one(name, given, space, count)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return _all_at_once(name, given, space, count)


def _before(f: Callable[..., PyTree], later: tuple[Array, ...], *point: Array) -> PyTree:
    return f(*point, *later)
