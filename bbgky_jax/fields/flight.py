"""Free flight on a grid: exp(−i τ p²/2), exactly."""

import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base import Array, Split, like, rounded
from ..fock.kernels import computed_once
from ..systems.grids import AbstractGrid, FourierGrid

Flight = Split  # The phase of each level of p², for each component.
_TAYLOR = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]  # Up to π/4, they reach rounding.


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def phase(precision: np.dtype, angle: Array) -> Split:
    """exp(i angle). XLA vectorises a polynomial, but not its own sine and cosine.

    It is rounded only at the end. Each squaring would double the error of its modulus, which adds up over the kicks.
    """
    quarter = (angle - 2 * np.pi * jnp.round(angle * (0.5 / np.pi))) / 4
    cosine, sine = (reduce(lambda total, c: total * quarter**2 + c, _TAYLOR[n::2][::-1]) for n in (0, 1))
    root = Split(cosine, sine * quarter)
    root = root * root
    return rounded(root * root, precision)


@phase.defjvp
def _phase_jvp(precision: np.dtype, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Split, Split]:
    value = phase(precision, *primals)
    return value, value.times_minus_i() * -tangents[0]


def _is_periodic(grid: AbstractGrid) -> bool:
    """For many rows, an FFT then beats the dense matrices of `to_levels` at any size."""
    return all(isinstance(axis, FourierGrid) for axis in grid.axes)


def flight(grid: AbstractGrid, durations: Float[Array, " components"]) -> Flight:
    """Each duration is over its component's mass. The phases of the axes are multiplied, which spares most sines."""
    levels = [np.fft.ifftshift(axis.k) ** 2 / 2 if _is_periodic(grid) else axis.levels for axis in grid.axes]
    durations = durations.reshape(-1, *[1] * len(levels))
    angles = (-durations * x for x in np.ix_(*levels))
    return reduce(Split.__mul__, (Split(jnp.cos(x), jnp.sin(x)).map(computed_once) for x in angles))


def fly(grid: AbstractGrid, free: Flight, rows: Split) -> Split:
    shape, free = rows.real.shape, like(free, rows.real)
    if _is_periodic(grid):
        values, axes = jax.lax.complex(rows.real, rows.imag).reshape(-1, *free.real.shape), range(-len(grid.axes), 0)
        return Split.of(jnp.fft.ifftn(jnp.fft.fftn(values, axes=axes) * free.whole, axes=axes).reshape(shape))
    levels = Split(*grid.to_levels(rows.stacked.reshape(2, -1, len(free.real), grid.size)))
    levels *= free.map(lambda x: x.reshape(-1, grid.size))
    return Split(*grid.to_levels(levels.stacked, True).reshape(2, *shape))
