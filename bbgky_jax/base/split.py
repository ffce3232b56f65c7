"""Complex arrays as two real ones.

XLA's CPU backend vectorises real arithmetic but not complex, and its real matrix products are faster.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .checks import is_traced
from .numbers import Array, Scalar
from .precision import like


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    real: Array
    imag: Array

    __array_ufunc__ = None  # So that a NumPy factor on the left defers to __rmul__.

    @staticmethod
    def of(z: Array) -> "Split":
        return Split(z.real, z.imag)

    def map(self, f: Callable[[Array], Array]) -> "Split":
        """Apply a map that is linear with real coefficients."""
        return Split(f(self.real), f(self.imag))

    def conj(self) -> "Split":
        return Split(self.real, -self.imag)

    def times_minus_i(self) -> "Split":
        return Split(self.imag, -self.real)

    def sum(self, axis: int, keepdims: bool = False) -> "Split":
        return self.map(lambda x: x.sum(axis, keepdims=keepdims))

    @property
    def whole(self) -> Array:
        """As one complex array."""
        if is_traced(self) and self.real.shape == self.imag.shape and self.real.dtype == self.imag.dtype:
            return jax.lax.complex(self.real, self.imag)  # XLA would really multiply by i.
        return self.real + 1j * self.imag

    @property
    def stacked(self) -> Array:
        """As one real array, with the two parts along a new first axis."""
        return jnp.stack([self.real, self.imag])

    @property
    def square(self) -> Array:
        """|z|²."""
        return self.real**2 + self.imag**2

    def transpose(self, *axes: int) -> "Split":
        return self.map(lambda x: x.transpose(*axes))

    def __getitem__(self, index: PyTree) -> "Split":
        return self.map(lambda x: x[index])

    def __add__(self, other: "Split | Scalar") -> "Split":
        if isinstance(other, Split):
            return Split(self.real + other.real, self.imag + other.imag)
        return Split(self.real + like(other, self.real), self.imag)

    def __mul__(self, other: "Split | Scalar") -> "Split":
        if not isinstance(other, Split):
            return self.map(lambda x: x * like(other, x))
        return Split(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def __sub__(self, other: "Split | Scalar") -> "Split":
        return self + other * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


def contract(subscripts: str, a: Split | Array, b: Split) -> Split:
    """einsum, in three real products. `a` may be a real array."""
    if not isinstance(a, Split):
        return b.map(lambda x: jnp.einsum(subscripts, a, x))
    first = jnp.einsum(subscripts, a.real, b.real)
    second = jnp.einsum(subscripts, a.imag, b.imag)
    return Split(first - second, jnp.einsum(subscripts, a.real + a.imag, b.real + b.imag) - first - second)


def ketbra(ket: Array, bra: Array) -> Array:
    """|ket⟩⟨bra|."""
    return ket[:, None] * bra.conj()


def as_blocks(matrix: Array) -> Array:
    """The real matrix that acts on stacked real and imaginary parts as the complex `matrix` does."""
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def gram(left: Array, right: Array) -> Array:
    """⟨left_i|right_j⟩ for rows of shape (2, count, length), real and imaginary part first."""
    m = left.shape[1]
    n = right.shape[1]
    blocks = left.reshape(2 * m, -1) @ right.reshape(2 * n, -1).T
    return blocks[:m, :n] + blocks[m:, n:] + 1j * (blocks[:m, n:] - blocks[m:, :n])


def transform(matrix: Array, rows: Array) -> Array:
    """matrix @ rows, for rows of shape (2, count, length)."""
    return (as_blocks(matrix) @ rows.reshape(-1, rows.shape[-1])).reshape(2, len(matrix), -1)


def times_minus_i(pair: Array) -> Array:
    return jnp.stack([pair[1], -pair[0]])
