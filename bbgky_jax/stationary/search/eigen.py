"""The lowest eigenvectors of a large symmetric operator H, or its slowest oscillations, by block iteration.

It is the locally optimal, preconditioned method of Knyazev (LOBPCG). Each iteration
solves the problem within a small subspace. It keeps the best vectors and those of the iteration before, and adds their
preconditioned residuals.

A vector has the shape (2, n), with the real and the imaginary part. A block has the shape (sectors, rows, length).
With two sectors, H must not couple the two parts. Each then has a subspace of its own, which halves the work.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base import TINY, Array, Linear, Scalar, array_module, times_minus_i

Block = Float[Array, "sectors rows length"]
_SPARE = 2  # Vectors that are kept beyond those that are refined.
_INDEPENDENT = 1e-12  # The least eigenvalue of the overlaps of unit vectors that rounding does not explain.


class Ritz(NamedTuple):
    """The solutions within a subspace, the lowest first, in its coordinates. They solve H x = B y."""

    values: Float[Array, "sectors rows"]  # Eigenvalues, or the moduli of frequencies.
    x: Block
    y: Block


class Eigenproblem(NamedTuple):
    apply: Linear  # H, on one vector.
    precondition: Callable[[Array, Array], Array]  # Of a residual, and the lowest value so far.
    project: Linear  # Onto the vectors that are allowed. H stays among them.
    tolerance: Callable[[Array], Array]  # Of each residual, from the norms of H x.
    oscillates: bool = False  # Whether B is J, and not 1.


class Iteration(NamedTuple):
    basis: Block  # Orthonormal rows, or zeros.
    images: Block  # H on each.
    used: Array  # Which rows are not zero.
    curvature: Block  # H within the subspace.
    form: Block  # J within it, from the other sector if there are two.
    ritz: Ritz
    before: Block  # The solutions of the iteration before.
    errors: Float[Array, "sectors rows"]  # The norms of their residuals, over the tolerance.
    iterations: Array
    ended: Array


def _symplectic(block: Block) -> Block:
    """J, which multiplies each vector by −i."""
    if len(block) == 2:
        return times_minus_i(block)
    real, imaginary = jnp.split(block, 2, -1)
    return jnp.concatenate([imaginary, -real], -1)


def _norms(rows: Block) -> Array:
    return jnp.sqrt(jnp.vecdot(rows, rows))


def _orthonormal(rows: Block, least: float, rescaled: bool = False) -> Block:
    """Rows that span the same space. Where they are dependent, the last ones are zero."""
    overlaps = rows @ rows.mT
    factors = jax.lax.rsqrt(jnp.diagonal(overlaps, 0, 1, 2)[:, None] + 1e-200) if rescaled else jnp.ones((1, 1, 1))
    sizes, mixing = jnp.linalg.eigh(overlaps * factors * factors.mT)
    weights = (sizes > least) * jax.lax.rsqrt(jnp.maximum(sizes, least))
    return ((mixing * weights[:, None]).mT * factors)[:, ::-1] @ rows


def _beyond(basis: Block, counts: Scalar, rows: Block, project: Linear = jnp.asarray) -> Block:
    """Orthonormal rows for what these add to those rows of a basis that count."""

    def outside(rows: Block) -> Block:
        return rows - (rows @ basis.mT * counts) @ basis

    # The second pass drops what was only rounding in the first.
    return _orthonormal(outside(project(_orthonormal(outside(rows), _INDEPENDENT, rescaled=True))), 0.25)


def _row_by_row(f: Linear, block: Block, wanted: Array) -> Block:
    """f on the vectors that are wanted, and zero for the others. One vector at a time stays in a CPU's cache."""

    def one(row: Array, block: jax.Array) -> jax.Array:
        vector = block[:, row].reshape(2, -1)
        # JAX hashes a branch, and a method of a traced chart has no hash.
        image = jax.lax.cond(wanted[row], lambda x: f(x), jnp.zeros_like, vector)
        return block.at[:, row].set(image.reshape(len(block), -1))

    return jax.lax.fori_loop(0, block.shape[1], one, block)


def _lowest_levels(s: Iteration) -> Ritz:
    """Solve H x = λ x within the subspace."""
    above = 2 * jnp.abs(s.curvature).sum() + TINY
    values, vectors = jnp.linalg.eigh(s.curvature + above * ~s.used[:, None] * np.eye(s.used.shape[1]))
    x = vectors.mT * s.used[:, None]
    return Ritz(values, x, values[..., None] * x)


def pencil(s: Iteration) -> tuple[Array, Array, Array]:
    """H and J within the subspace, over all its sectors. With a rate τ of the size of the frequencies.

    Either may be singular, but H + τJ is so only if a mode grows at just that rate.
    """
    sectors, size = s.used.shape
    known = s.ritz.values[0, : s.errors.shape[1]]
    largest = jnp.abs(s.curvature).max() + TINY
    rate = jnp.maximum(0.61 * jnp.where(known < largest, known, 0.0).max(), 1e-7 * largest)
    rate = jnp.where(s.iterations < 2, 0.37 * largest, rate)
    curvature = jax.scipy.linalg.block_diag(*s.curvature) + rate * jnp.diag(~s.used.ravel())
    return curvature, jnp.roll(jax.scipy.linalg.block_diag(*s.form), (sectors - 1) * size, 1), rate


def _slowest_modes(s: Iteration) -> Ritz:
    """The real vectors x that A = J⁻¹H turns into −ω² x in two steps, with y = A x.

    So ±ω are one, the solution stays within each sector, and a zero mode is no harder than another.
    """
    curvature, form, rate = pencil(s)
    sectors, size = s.used.shape
    plus, minus = jnp.linalg.solve(jnp.stack([curvature + rate * form, curvature - rate * form]), form[None])
    each = np.arange(sectors)
    # These are 1 / (τ² − A²), and A times that.
    even = ((plus - minus) / (2 * rate)).reshape(sectors, size, sectors, size)[each, :, each]
    odd = (-(plus + minus) / 2).reshape(sectors, size, sectors, size)[each[::-1], :, each]
    values, vectors = jnp.linalg.eig(even)
    is_mode = jnp.abs(values) * rate**2 > 1e-13
    inverses = 1 / jnp.where(is_mode, values, 1.0)
    frequencies = jnp.where(is_mode, jnp.sqrt(jnp.abs(inverses - rate**2)), np.inf)

    # Of two complex conjugates, one gives the real part and the other the imaginary one.
    x = vectors.mT * jnp.where(values.imag < 0, 1j, 1.0)[..., None] * s.used[:, None]
    x = x * is_mode[..., None] / (jnp.linalg.norm(x.real, axis=-1, keepdims=True) + TINY)
    order = jnp.argsort(frequencies, 1)[..., None]
    x, y = (jnp.take_along_axis(rows.real, order, 1) for rows in (x, inverses[..., None] * x @ odd.mT))
    return Ritz(jnp.sort(frequencies, 1), x, y[::-1])


def _bordered(matrix: Block, columns: Block, rows: Block) -> Block:
    count = columns.shape[2]
    return jnp.asarray(matrix).at[:, :, -count:].set(columns).at[:, -count:].set(rows)


def _step(problem: Eigenproblem, wanted: Scalar, s: Iteration) -> Iteration:
    count = s.errors.shape[1]
    size = s.used.shape[1]
    is_first = s.iterations == 0
    is_kept = np.arange(size) < size - count
    best = _orthonormal(_orthonormal(s.ritz.x[:, : count + _SPARE], _INDEPENDENT), 0.25)
    kept = jnp.concatenate([best, _beyond(best, 1.0, s.before)], 1)

    # One pass over each large array gives the rows that stay, and in the place of the new ones the two sides.
    x = s.ritz.x[:, :count]
    y = s.ritz.y[:, :count]
    basis = jnp.concatenate([kept, y], 1) @ s.basis
    images = jnp.concatenate([kept, jnp.where(is_first, np.eye(size)[-count:], x)], 1) @ s.images
    left = images[:, -count:]
    right = basis[:, -count:]
    residuals = left - (_symplectic(right) if problem.oscillates else right)
    errors = _norms(residuals) / (problem.tolerance(_norms(left)) + TINY)
    converged = ~is_first & ~jnp.any((errors > 1) & (np.arange(count) < wanted))

    def smoothed(residual: Array) -> Array:
        return problem.project(jnp.where(is_first, residual, problem.precondition(residual, s.ritz.values[0, 0])))

    is_open = jnp.where(is_first, True, jnp.any(errors > 1, 0) & ~converged)
    new = _row_by_row(smoothed, residuals, is_open)
    new = _beyond(basis, is_kept, new, partial(_row_by_row, problem.project, wanted=np.arange(count) < is_open.sum()))
    is_new = _norms(new) > 0.5
    pushed = _row_by_row(problem.apply, new, jnp.any(is_new, 0))
    basis = basis.at[:, -count:].set(new)
    images = images.at[:, -count:].set(pushed)

    turn = jnp.pad(kept, ((0, 0), (0, count), (0, 0)))
    columns = basis @ pushed.mT
    s = s._replace(
        basis=basis,
        images=images,
        used=jnp.concatenate([_norms(kept) > 0.5, is_new], 1),
        curvature=_bordered(turn @ s.curvature @ turn.mT, columns, columns.mT),
    )
    if problem.oscillates:
        columns = basis @ _symplectic(new).mT
        s = s._replace(form=_bordered(turn @ s.form @ turn[::-1].mT, columns, -columns[::-1].mT))
    return s._replace(
        ritz=_slowest_modes(s) if problem.oscillates else _lowest_levels(s),
        before=x @ turn.mT,
        errors=errors,
        iterations=s.iterations + 1,
        ended=~jnp.any(is_new),
    )


def begun(start: Block) -> Iteration:
    """The search will refine as many vectors as `start` has rows."""
    sectors, count, _ = start.shape
    size = 3 * count + _SPARE
    images = array_module(start).pad(start, ((0, 0), (size - count, 0), (0, 0)))
    square = np.zeros((sectors, size, size))
    return Iteration(
        basis=np.zeros(images.shape),
        images=images,
        used=np.zeros((sectors, size), bool),
        curvature=square,
        form=square,
        ritz=Ritz(square[:, 0], square, square),
        before=square[:, :count],
        errors=square[:, 0, :count],
        iterations=np.asarray(0),
        ended=np.asarray(False),
    )


def advanced(problem: Eigenproblem, wanted: Scalar, search: Iteration, until: Scalar) -> Iteration:
    """Iterate until the first `wanted` rows are within their tolerance, or the count of iterations is `until`."""
    step = partial(_step, problem, wanted)
    return jax.lax.while_loop(lambda s: ~s.ended & (s.iterations < until), step, search)


def lowest_of(search: Iteration) -> tuple[Array, Array, Array]:
    """The lowest value, its flat unit vector, and its residual over the tolerance."""
    vector = search.ritz.x[0, 0] @ search.basis[0]
    return search.ritz.values[0, 0], vector / (array_module(vector).linalg.norm(vector) + TINY), search.errors[0, 0]


def lowest_vector(problem: Eigenproblem, start: Array, most: Scalar) -> tuple[Array, Array, Array]:
    """`lowest_of` a search from this start, within a compiled program. The vector has the shape of that start."""
    value, vector, error = lowest_of(advanced(problem, 1, begun(start.reshape(1, 1, -1)), most))
    return value, vector.reshape(start.shape), error
