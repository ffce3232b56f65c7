"""A Hermitian matrix stored as the real X = Re + Im.

The real part is symmetric and the imaginary part antisymmetric, so nothing is lost, every real X is a
valid operator, and tr(AB) is the plain dot product. Trace and raise act on X as they do on the matrix.
"""

from collections.abc import Sequence

import jax.numpy as jnp

from ..base import Array, Split, array_module, banded, matmul


def pack(hermitian: Array | Split) -> Array:
    return hermitian.real + hermitian.imag


def parts(packed: Array) -> tuple[Array, Array]:
    """The real and the imaginary part."""
    transposed = packed.swapaxes(-1, -2)
    return (packed + transposed) / 2, (packed - transposed) / 2


def unpack(packed: Array) -> Array:
    return to_complex(parts(packed))


def to_complex(pair: Array | Sequence[Array]) -> Array:
    return pair[0] + 1j * pair[1]


def to_parts(z: Array) -> Array:
    """The inverse of `to_complex`: the real and the imaginary part along a new first axis."""
    return array_module(z).stack([z.real, z.imag])


def _half_products(h: Array, x: Array) -> tuple[Array, Array]:
    """(Im − Re) and (Im + Re) of the product HX, from three real products."""
    symmetric, antisymmetric = parts(h)
    first = matmul(antisymmetric, x)
    second = matmul(symmetric, x.T)
    return first - second, matmul(h, x + x.T) - first - second


def liouville(h: Array, x: Array) -> Array:
    """−i[H, X], all packed."""
    difference, total = _half_products(h, x)
    return difference + total.T


def sparse_liouville(h: Array, x: Array) -> Array:
    """−i[H, X] for a large H that may have few elements a row, as on a lattice."""
    symmetric, antisymmetric = parts(h)
    both = jnp.stack([x, x.T])
    real = banded(symmetric).apply(both, 1)
    imaginary = banded(antisymmetric).apply(both, 1)
    return imaginary[0] - real[1] + (real[0] + imaginary[1]).T


def anticommutator(h: Array, x: Array) -> Array:
    """{H, X}, all packed."""
    difference, total = _half_products(h, x)
    return total - difference.T
