"""Spectral operations whose derivatives survive degenerate eigenvalues."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .checks import array_module, is_traced
from .numbers import ROUNDING, Array

Linear = Callable[[Array], Array]
_WRITTEN_OUT = 6  # The size up to which a library call costs more than the product.
_WORTH_SPLITTING = 12  # The size from which three real products beat a complex one.
# Relative gaps: that of rounding, and where a slope errs less than a quotient.
_DEGENERATE = 1e-14
_CLOSE = 1e-5


def dagger(a: Array) -> Array:
    return a.conj().swapaxes(-1, -2)


@jax.custom_jvp
def _written_out(a: Array, b: Array) -> Array:
    return jnp.asarray(sum(a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])))


@_written_out.defjvp
def _written_out_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The tangent is one sum, since the transpose of each slice would be a kernel of its own."""
    a, b = primals
    da, db = tangents
    return _written_out(a, b), (da[..., None] * b[..., None, :, :] + a[..., None] * db[..., None, :, :]).sum(-2)


def matmul(a: Array, b: Array) -> Array:
    """a @ b. A tiny product is written out, so that it fuses with its neighbours and vectorises under vmap."""
    if a.shape[-1] <= _WRITTEN_OUT and a.shape[-2] * b.shape[-1] <= _WRITTEN_OUT**2:
        return _written_out(a, b)
    return jnp.matmul(a, b)


def _with_eigenvalues(vectors: Array, values: Array) -> Array:
    """V diag(values) V†. From the real and the imaginary part, it takes a CPU a fifth of the time."""
    if not jnp.iscomplexobj(vectors) or jnp.iscomplexobj(values) or len(vectors) < _WORTH_SPLITTING:
        return matmul(vectors * values, dagger(vectors))
    real = vectors.real
    imaginary = vectors.imag
    mixed = (imaginary * values) @ real.T
    return jax.lax.complex((real * values) @ real.T + (imaginary * values) @ imaginary.T, mixed - mixed.T)


def radius(x: Array) -> Array:
    """The largest magnitude of an eigenvalue of a Hermitian matrix, smoothly and roughly: from its moments."""
    square = matmul(x, x)
    return jnp.sqrt(jnp.vdot(square, square).real / (jnp.trace(square).real + 1e-100) + 1e-200)


def spread(x: Array) -> Array:
    """The distance between the extreme eigenvalues of a Hermitian matrix, as roughly as in `radius`."""
    return 2 * radius(x - jnp.trace(x) / len(x) * jnp.eye(len(x)))


def is_positive(matrix: Array) -> Array:
    """Whether a Hermitian matrix has no negative eigenvalue beyond rounding."""
    values = array_module(matrix).linalg.eigvalsh(matrix)
    return values[0] >= -ROUNDING * abs(values).max()


def _gaps(values: Array, rounding: float = _DEGENERATE) -> tuple[Array, Array]:
    """gaps[i, j] = λ_j − λ_i, and where that is lost in rounding."""
    gaps = values[None, :] - values[:, None]
    return gaps, jnp.abs(gaps) <= rounding * jnp.abs(values).max()


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _eigh(a: Array, within_degenerate: float) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(a, symmetrize_input=False)
    return values, vectors


@_eigh.defjvp
def _eigh_jvp(within_degenerate: float, primals: PyTree, tangents: PyTree) -> PyTree:
    values, vectors = eigh_in_rule(primals[0])
    change = dagger(vectors) @ tangents[0] @ vectors
    gaps, degenerate = _gaps(values, 1e-13 + 2e-15 * len(values))  # What LAPACK splits a degenerate level by.
    fill = jnp.where(jnp.eye(len(values), dtype=bool), 0.0, within_degenerate)
    mixing = jnp.where(degenerate, fill, 1 / jnp.where(degenerate, 1.0, gaps))
    return (values, vectors), (jnp.diagonal(change).real, vectors @ (mixing * change))


def eigh(a: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors. In the derivative, degenerate eigenvectors do not mix."""
    return _eigh(a, 0.0)


def eigh_in_rule(a: Array) -> tuple[Array, Array]:
    """`eigh` for the body of a derivative rule. A second derivative at a degeneracy is then NaN, not quietly wrong."""
    return _eigh(a, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(f: Callable[[Array, Array], Array], a: Array, scale: Array) -> Array:
    """f(a, scale) for a Hermitian `a`, where f acts on eigenvalues and varies on `scale` near zero."""
    values, vectors = eigh(a)
    return _with_eigenvalues(vectors, f(values, scale))


@matrix_function.defjvp
def _matrix_function_jvp(f: Callable[[Array, Array], Array], primals: PyTree, tangents: PyTree) -> PyTree:
    """The Daleckii-Krein formula, with divided differences that turn into slopes where eigenvalues meet."""
    a, scale = primals
    da, dscale = tangents
    values, vectors = eigh_in_rule(a)
    image, by_scale = jax.jvp(lambda s: f(values, s), (scale,), (dscale,))
    gaps, degenerate = _gaps(values)
    middle = values[:, None] + gaps / 2
    close = degenerate | (jnp.abs(gaps) <= _CLOSE * (jnp.abs(middle) + scale))
    slope = jax.jvp(lambda x: f(x, scale), (middle,), (jnp.ones_like(middle),))[1]
    quotient = jnp.where(close, slope, (image[None, :] - image[:, None]) / jnp.where(close, 1.0, gaps))
    change = quotient * (dagger(vectors) @ da @ vectors) + jnp.diag(by_scale)
    return (vectors * image) @ dagger(vectors), vectors @ change @ dagger(vectors)


def solve_positive(matrix: Array, wanted: Array) -> Array:
    """matrix⁻¹ wanted, for a positive matrix. Derivatives of any order reuse the factor, and need none of its own."""
    factor = jnp.linalg.cholesky(jax.lax.stop_gradient(matrix), symmetrize_input=False)

    def solve(_: Linear, x: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), x)

    return jax.lax.custom_linear_solve(lambda x: (matrix * x).sum(1), wanted, solve, symmetric=True)


def _regularised_reciprocal(x: Array, epsilon: Array) -> Array:
    return 1 / (x + epsilon * jnp.exp(jnp.minimum(-x / epsilon, 100.0)))


def regularised_inverse(a: Array, epsilon: Array) -> Array:
    """(a + ε exp(−a/ε))⁻¹, as is usual in MCTDH."""
    return matrix_function(_regularised_reciprocal, a, epsilon)


def _soft_negative(x: Array, width: Array) -> Array:
    x = jnp.minimum(x, 0.0)
    return x**3 / (x**2 + width**2)


def negative_part(a: Array, width: Array) -> Array:
    """The negative part of a's spectrum. It sets in smoothly over `width`, and is exactly zero for a ≥ 0."""
    return matrix_function(_soft_negative, a, width)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_derivative(x: object, reason: str) -> PyTree:
    """The identity, which raises `reason` when it is differentiated."""
    return x


@refuse_derivative.defjvp
def _refuse_derivative_jvp(reason: str, primals: PyTree, tangents: PyTree) -> PyTree:
    raise TypeError(reason)


def first_derivative_only(tree: PyTree, reason: str) -> PyTree:
    """The identity, which raises `reason` when it is differentiated twice."""

    @jax.custom_jvp
    def identity(x: Array) -> Array:
        return x

    identity.defjvp(lambda primals, tangents: (refuse_derivative(primals[0], reason), tangents[0]))
    return jax.tree.map(lambda x: identity(x) if is_traced(x) else x, tree)


def at_optimum(f: Callable[[PyTree, Array], Array], optimum: Callable[[PyTree], Array], x: PyTree) -> Array:
    """f(x, optimum(x)), for an f that is stationary there in its second argument.

    A first derivative then needs none of `optimum`, which may be expensive or singular. A second one does.
    """

    @jax.custom_jvp
    def value(x: PyTree) -> Array:
        return f(x, optimum(x))

    @value.defjvp
    def value_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        best = optimum(*primals)
        return value(*primals), jax.jvp(lambda x: f(x, best), primals, tangents)[1]

    return value(x)


# Relative residuals: at which to stop, and up to which rounding may hold a solve.
_AIM = 1e-10
_ACCEPTED = 1e-6


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    overlap: Array  # Of the last residual with its preconditioned self.
    steps: Array
    ended: Array


def checked_solve(apply: Linear, wanted: Array, precondition: Linear, most_steps: int) -> Array:
    """The x with apply(x) = wanted, by conjugate gradients. It is NaN unless its true residual is small."""
    size = jnp.linalg.norm(wanted)
    unit = wanted / jnp.where(size > 0, size, 1.0)

    def step(s: _Iterate) -> _Iterate:
        # The last step finds the true residual. So `apply` is compiled once, where JAX's own solver would take three.
        last = ~(jnp.linalg.norm(s.residual) > _AIM) | (s.steps >= most_steps)
        smooth = precondition(s.residual)
        overlap = jnp.vdot(s.residual, smooth)
        direction = smooth + overlap / s.overlap * s.direction
        image = apply(jnp.where(last, s.x, direction))
        length = overlap / jnp.vdot(direction, image)
        x = jnp.where(last, s.x, s.x + length * direction)
        residual = jnp.where(last, unit - image, s.residual - length * image)
        return _Iterate(x, residual, direction, overlap, s.steps + 1, last)

    zero = jnp.zeros_like(unit)
    start = _Iterate(zero, unit, zero, jnp.ones(()), jnp.asarray(0), jnp.asarray(False))
    found = jax.lax.while_loop(lambda s: ~s.ended, step, start)
    return jnp.where(jnp.linalg.norm(found.residual) <= _ACCEPTED, size * found.x, jnp.nan)
